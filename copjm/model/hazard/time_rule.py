"""The rules that integrate a hazard over time.

Time is cut into panels on which the hazard is smooth, and at each subject's own breaks. An interval has a part in each
panel that it meets. Drawing and prediction use fine panels, which depend on the model alone. A fit starts from a few
`Panels`, and halves them until its estimates stop moving.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from copjm.model.arrays import Flags, Floats, Integers, expand
from copjm.model.paths import TINY_TIME, Stretches, legendre

LOG_EMPTY = -1e20  # the log of a width of 0: finite, so that differences of two are not NaN
POINTS = 5  # on a whole panel
_FEWEST_PANELS = 4  # over the longest follow-up
# Near 0, t^(shape - 1) is integrated in u = t^(1 / _POWER), where it is u^(_POWER shape - 1): smooth from a shape of
# about 0.3. Elsewhere a part whose ends are within this ratio is far enough from 0.
_POWER, _POWER_POINTS, _WIDEST_RATIO = 6, 12, 3.0


class TimeRule(NamedTuple):
    """For rows of intervals. Those in a row share their parts, some of which are then empty."""

    first: Integers  # (rows + 1,) each row's parts, by panel; every row has at least one
    row: Integers  # (parts,)
    start: Floats  # (parts, columns)
    stop: Floats
    log_weight: Floats

    @classmethod
    def of_panels(cls, start: Floats, stop: Floats, edges: Floats) -> "TimeRule":
        """For intervals (start, stop] of shape (rows, columns), cut at the edges. A part's weight is its width."""
        first, row = np.arange(len(start) + 1), np.arange(len(start))
        if len(edges):
            present, ends = stop > start, np.concatenate([[0], edges, [np.inf]])
            lowest = np.searchsorted(edges, np.where(present, start, np.inf).min(axis=1), side="right")
            highest = np.searchsorted(edges, np.where(present, stop, -np.inf).max(axis=1), side="left")
            counts = np.maximum(highest - lowest, 0) + 1
            first, (row, place) = np.concatenate([[0], np.cumsum(counts)]), expand(counts)
            panel = np.where(present.any(axis=1), lowest, 0)[row] + place
            start, stop = (np.clip(end[row], ends[panel, None], ends[panel + 1, None]) for end in (start, stop))
        stop, empty = np.maximum(stop, start), ~(stop > start)
        log_width = np.log(stop - start + empty)
        np.putmask(log_width, empty, LOG_EMPTY)
        return cls(first, row, start, stop, log_width)

    @classmethod
    def of_stretches(cls, subject: Integers, start: Floats, stop: Floats, edges: Floats, own: Stretches) -> "TimeRule":
        """The same, cut also where the stretches of each interval's subject meet."""
        lowest, highest = own.holding(subject, start, just_after=True), own.holding(subject, stop)
        row, place = expand(np.where(stop > start, highest - lowest, 0).max(axis=1, initial=0) + 1)
        stretch = lowest[row] + place[:, None]
        inside, stretch = stretch <= highest[row], np.minimum(stretch, highest[row])
        until = np.minimum(stop[row], own.stop[stretch])
        rule = cls.of_panels(np.where(inside, np.maximum(start[row], own.start[stretch]), until), until, edges)
        row = row[rule.row]
        order = np.lexsort((np.searchsorted(edges, rule.stop.max(axis=1)), row))
        return cls(np.searchsorted(row, np.arange(len(start) + 1)), row, *(each[order] for each in rule[2:]))

    def gauss_legendre(self, points: Integers, near_zero: Flags) -> "TimeRule":
        """Each part replaced by its number of points, which start where they stop."""
        counts, (part, place) = np.unique(points), expand(points)
        shares, weights = np.hstack([np.zeros((2, 0)), *(legendre(count) for count in counts.tolist())])
        place += (np.cumsum(counts) - counts)[np.searchsorted(counts, points)][part]
        share, log_weight = shares[place, None], np.log(weights)[place, None]
        times, log_width = self.start[part] + (self.stop - self.start)[part] * share, self.log_weight[part]
        if len(graded := np.flatnonzero(near_zero[part])):
            low, high = ((end[near_zero] ** (1 / _POWER)).repeat(points[near_zero], axis=0) for end in self[2:4])
            root = low + (high - low) * share[graded]
            times[graded] = np.clip(root**_POWER, self.start[part[graded]], self.stop[part[graded]])
            width = _POWER * root ** (_POWER - 1) * (high - low)
            log_width[graded] = np.log(width, where=width > 0, out=np.full_like(width, LOG_EMPTY))
        times = np.maximum(times, TINY_TIME)  # even an empty part must not ask for log 0
        first = np.concatenate([[0], np.cumsum(points)])[self.first]
        return TimeRule(first, self.row[part], times, times, log_width + log_weight)


class Panels(NamedTuple):
    """Those of a fit, up to the longest follow-up."""

    longest: float
    halvings: int = 0

    def edges(self, knots: Floats) -> Floats:
        """The last is the end."""
        ends, widest = [0.0, *knots[knots < self.longest], self.longest], self.longest / _FEWEST_PANELS
        counts = np.ceil(np.diff(ends) / widest - 1e-9).astype(int).clip(min=1) << self.halvings
        return np.concatenate([np.linspace(*pair, n + 1)[1:] for pair, n in zip(pairwise(ends), counts, strict=True)])

    def points(self, rule: TimeRule, edges: Floats, singular: bool) -> TimeRule:
        """A quarter of a panel has with 3 points the error that the whole has with 5, and a half has it with 4."""
        panel = np.searchsorted(edges, rule.stop.max(axis=1)).clip(max=len(edges) - 1)
        share = (rule.stop - rule.start).max(axis=1) / np.diff(edges, prepend=0)[panel]
        near_zero = np.zeros(len(share), dtype=bool)
        if singular:
            ratio = np.where(rule.stop > rule.start, rule.stop / np.maximum(rule.start, 1e-30 * self.longest), 1.0)
            reach = np.log(ratio.max(axis=1, initial=1.0)) / np.log(_WIDEST_RATIO)
            share, near_zero = np.maximum(share, reach), reach > 1
        points = np.array([1, POINTS - 2, POINTS - 1, POINTS])[np.searchsorted([0, 0.25, 0.5], share)]
        return rule.gauss_legendre(np.where(near_zero, _POWER_POINTS + 6 * self.halvings, points), near_zero)
