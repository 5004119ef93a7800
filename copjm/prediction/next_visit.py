"""When a subject is next seen. That visit ends the copula of the last one."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from copjm.model.arrays import Floats, Integers
from copjm.prediction.life_table import life_table

_TIMES_OF_GAPS, _TIMES_OF_JITTER = 5, 4  # how many times stand for each distribution
_MOST_GAPS = 400  # that a fit keeps
_DIGITS = 9  # of the longest gap; beyond them, differences of times are rounding error
_GAP_COUNTS = np.concatenate([np.arange(1, 128), 2.0 ** np.arange(7, 80)])


class VisitTimes(NamedTuple):
    """For m subjects. What the chances leave of 1 is the chance of no further visit."""

    times: Floats  # (m, n) rising from the landmark
    chances: Floats  # (m, n)


class NextVisit(Protocol):
    def after(self, last: Floats, landmark: Floats) -> VisitTimes:
        """Given the last visit, and that none has come since, up to the landmark."""

    def following(self, visit: Floats, until: float) -> Floats:
        """(m, any) rising: typical times of the visits after these, up to `until` or beyond."""


@dataclass(frozen=True)
class PlannedGap:
    """A visit that is overdue comes at once."""

    gap: float

    def after(self, last: Floats, landmark: Floats) -> VisitTimes:
        return VisitTimes(np.maximum(last + self.gap, landmark)[:, None], np.ones((len(last), 1)))

    def following(self, visit: Floats, until: float) -> Floats:
        """Far ahead the gaps double, so that any horizon takes few of them."""
        counts = _GAP_COUNTS[_GAP_COUNTS * self.gap < until - visit.min(initial=np.inf)]
        return visit[:, None] + self.gap * counts


@dataclass(frozen=True)
class Schedule:
    """A study's planned times. Each but the first moves uniformly, by less than half of a gap."""

    planned: tuple[float, ...]
    jitter: float

    def after(self, last: Floats, landmark: Floats) -> VisitTimes:
        planned, count = np.array(self.planned), _TIMES_OF_JITTER if self.jitter else 1
        following = self._place(last) + 1
        due = planned[np.minimum(following, len(planned) - 1)]
        earliest, latest = (np.maximum(due + move, landmark)[:, None] for move in (-self.jitter, self.jitter))
        times = earliest + (latest - earliest) * (np.arange(count) + 0.5) / count
        return VisitTimes(times, np.outer(following < len(planned), np.full(count, 1 / count)))

    def following(self, visit: Floats, until: float) -> Floats:
        planned = np.array([*self.planned, np.inf])
        ahead = np.arange(1, np.searchsorted(planned, until) - self._place(visit).min(initial=len(planned)))
        return planned[np.minimum(self._place(visit)[:, None] + ahead, len(self.planned))]

    def _place(self, visit: Floats) -> Integers:
        """Of the nearest planned time."""
        planned = np.array(self.planned)
        return np.searchsorted((planned[:-1] + planned[1:]) / 2, visit)


@dataclass(frozen=True)
class VisitGaps:
    """The distribution of the time from one visit to the next."""

    gaps: tuple[float, ...]  # rising
    chances: tuple[float, ...]
    never: float  # the chance of a gap longer than any that was seen to end

    @classmethod
    def of(cls, subject: Integers, time: Floats, end: Floats) -> "VisitGaps":
        """Kaplan-Meier: the end of follow-up censors each subject's last gap. One of unknown length is left out."""
        ended = np.diff(subject, append=-1) == 0
        lengths = np.where(ended, np.roll(time, -1), end[subject]) - time
        ended, lengths = ended[np.isfinite(lengths)], lengths[np.isfinite(lengths)]
        lengths = lengths.round(_DIGITS - int(np.floor(np.log10(lengths.max(initial=0) or 1))))
        gaps, counts, at_risk = life_table(lengths, ended)
        longer = np.cumprod([1.0, *(1 - counts / at_risk)])
        whole = cls(tuple(gaps.tolist()), tuple((-np.diff(longer)).tolist()), float(longer[-1]))
        if len(gaps) <= _MOST_GAPS:
            return whole
        (means,), (chances,) = whole._grouped(np.zeros(1, dtype=np.int64), _MOST_GAPS)
        return cls(tuple(means.tolist()), tuple(chances.tolist()), whole.never)

    def after(self, last: Floats, landmark: Floats) -> VisitTimes:
        """Where every gap in the data had ended by now, the visit is overdue and comes at once."""
        waited = landmark - last + 10.0**-_DIGITS * max(self.gaps, default=0.0)
        first, kind = np.unique(np.searchsorted(self._sums[0], waited), return_inverse=True)
        gaps, chances = self._grouped(first, min(_TIMES_OF_GAPS, max(len(self.gaps), 1)))
        chances[chances.sum(axis=1) + self.never == 0, 0] = 1
        chances /= chances.sum(axis=1, keepdims=True) + self.never
        return VisitTimes(np.maximum(last[:, None] + gaps[kind], landmark[:, None]), chances[kind])

    def following(self, visit: Floats, until: float) -> Floats:
        """At the mean gap."""
        return PlannedGap(float(np.average(self.gaps, weights=self.chances)) if self.gaps else np.inf).following(
            visit, until
        )

    @cached_property
    def _sums(self) -> tuple[Floats, Floats]:
        """The gaps, and running sums from 0 of: the chances, chance x gap, and the root of the density."""
        gaps, chances = np.array(self.gaps), np.array(self.chances)
        widths = np.gradient(gaps) if len(gaps) > 1 else gaps
        return gaps, np.pad(np.cumsum([chances, chances * gaps, np.sqrt(chances * widths)], axis=1), ((0, 0), (1, 0)))

    def _grouped(self, first: Integers, groups: int) -> tuple[Floats, Floats]:
        """The gaps from each `first` on, in groups: their means and chances. With few gaps, each has its own group.

        Groups have equal sums of the root of the density (the cum-root-f rule), so a long tail gets several.
        """
        (chance, moment, root), steps, size = self._sums[1], np.arange(groups + 1), len(self.gaps)
        edges = np.searchsorted(root, np.linspace(root[first], root[-1], groups + 1, axis=1))
        edges[:, 0], edges[:, -1] = first, size
        edges = np.maximum.accumulate(np.minimum(edges - steps, np.maximum(size - groups, first[:, None])), axis=1)
        edges = np.minimum(edges + steps, size)
        chances = np.diff(chance[edges])
        means = np.divide(np.diff(moment[edges]), chances, out=np.zeros_like(chances), where=chances > 0)
        return np.maximum.accumulate(means, axis=1), chances
