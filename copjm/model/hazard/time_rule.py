"""The rules that integrate a hazard over time.

Time is cut into panels on which the hazard is smooth, and at each subject's own breaks. An interval has a part in each
panel that it meets. Drawing and prediction use fine panels, which depend on the model alone. A fit starts from a few
`Panels`, and halves them until its estimates stop moving.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from copjm.model.arrays import Flags, Floats, Integers, expand
from copjm.model.paths import TINY_TIME, CovariateIntervals, legendre

LOG_EMPTY = -1e20  # the log of a width of 0: finite, so that differences of two are not NaN
POINTS = 5  # on a whole panel
_FEWEST_PANELS = 4  # over the longest follow-up
# Near 0, t^(shape - 1) is integrated in u = t^(1 / _POWER), where it is u^(_POWER shape - 1): smooth from a shape of
# about 0.3. Elsewhere a part whose ends are within this ratio is far enough from 0.
_POWER, _POWER_POINTS, _WIDEST_RATIO = 6, 12, 3.0


class TimeRule(NamedTuple):
    """A rule cuts intervals into parts. A part that starts where it stops is a point, and has a weight of its own."""

    interval: Integers  # (parts,) sorted, and then by time; every interval has at least one part
    start: Floats
    stop: Floats
    log_weight: Floats

    @classmethod
    def of_points(cls, times: Floats) -> "TimeRule":
        """Returns the rule whose sums are the hazard itself at these times."""
        return cls(np.arange(len(times)), times, times, np.zeros(len(times)))

    @classmethod
    def of_panels(cls, start: Floats, stop: Floats, edges: Floats) -> "TimeRule":
        """Cuts the intervals (start, stop] at the edges. A part's weight is its width."""
        interval = np.arange(len(start))
        if len(edges):
            present, ends = stop > start, np.concatenate([[0], edges, [np.inf]])
            lowest = edges.searchsorted(start, side="right") * present
            interval, place = expand(edges.searchsorted(stop) * present - lowest + 1)
            panel = lowest[interval] + place
            start, stop = (each[interval].clip(ends[panel], ends[panel + 1]) for each in (start, stop))
        stop, empty = np.maximum(stop, start), ~(stop > start)
        log_width = np.log(stop - start + empty)
        np.putmask(log_width, empty, LOG_EMPTY)
        return cls(interval, start, stop, log_width)

    @classmethod
    def of_subjects(
        cls, subject: Integers, start: Floats, stop: Floats, edges: Floats, breaks: CovariateIntervals
    ) -> "TimeRule":
        """Cuts the intervals at the edges, and also at each subject's own breaks."""
        lowest, highest = breaks.holding(subject, start, just_after=True), breaks.holding(subject, stop)
        interval, place = expand(np.where(stop > start, highest - lowest, 0) + 1)
        own = lowest[interval] + place
        start, stop = np.maximum(start[interval], breaks.start[own]), np.minimum(stop[interval], breaks.stop[own])
        rule = cls.of_panels(start, stop, edges)
        return rule._replace(interval=interval[rule.interval])

    def gauss_legendre(self, points: Integers, near_zero: Flags) -> "TimeRule":
        """Replaces each part by its number of points."""
        counts, (part, place) = np.unique(points), expand(points)
        shares, weights = np.hstack([np.zeros((2, 0)), *(legendre(count) for count in counts.tolist())])
        place += (np.cumsum(counts) - counts)[np.searchsorted(counts, points)][part]
        share, log_weight = shares[place], np.log(weights)[place]
        times, log_width = self.start[part] + (self.stop - self.start)[part] * share, self.log_weight[part]
        if len(graded := np.flatnonzero(near_zero[part])):
            low, high = ((end[near_zero] ** (1 / _POWER)).repeat(points[near_zero]) for end in (self.start, self.stop))
            root = low + (high - low) * share[graded]
            times[graded] = np.clip(root**_POWER, self.start[part[graded]], self.stop[part[graded]])
            width = _POWER * root ** (_POWER - 1) * (high - low)
            log_width[graded] = np.log(width, where=width > 0, out=np.full_like(width, LOG_EMPTY))
        times = np.maximum(times, TINY_TIME)  # even an empty part must not ask for log 0
        return TimeRule(self.interval[part], times, times, log_width + log_weight)


class Panels(NamedTuple):
    """A fit's panels reach to the longest follow-up."""

    longest: float
    halvings: int = 0

    def edges(self, knots: Floats) -> Floats:
        """Returns where each panel ends."""
        ends, widest = [0.0, *knots[knots < self.longest], self.longest], self.longest / _FEWEST_PANELS
        counts = np.ceil(np.diff(ends) / widest - 1e-9).astype(int).clip(min=1) << self.halvings
        return np.concatenate([np.linspace(*pair, n + 1)[1:] for pair, n in zip(pairwise(ends), counts, strict=True)])

    def points(self, rule: TimeRule, edges: Floats, singular: bool) -> TimeRule:
        """Gives each part its points. A quarter of a panel has with 3 the error that the whole has with 5."""
        panel = np.searchsorted(edges, rule.stop).clip(max=len(edges) - 1)
        share = (rule.stop - rule.start) / np.diff(edges, prepend=0)[panel]
        near_zero = np.zeros(len(share), dtype=bool)
        if singular:
            ratio = np.where(rule.stop > rule.start, rule.stop / np.maximum(rule.start, 1e-30 * self.longest), 1.0)
            reach = np.log(np.maximum(ratio, 1.0)) / np.log(_WIDEST_RATIO)
            share, near_zero = np.maximum(share, reach), reach > 1
        points = np.array([1, POINTS - 2, POINTS - 1, POINTS])[np.searchsorted([0, 0.25, 0.5], share)]
        return rule.gauss_legendre(np.where(near_zero, _POWER_POINTS + 6 * self.halvings, points), near_zero)
