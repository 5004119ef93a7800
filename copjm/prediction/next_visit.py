"""The next visit, which ends the copula of the last one: when it comes, and what error its measurement may have."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from copjm.errors import FitError
from copjm.model.arrays import Floats, Integers
from copjm.model.copulas import Copula
from copjm.model.likelihood.conditional import Linked, log_terms
from copjm.model.parameters import Parameters
from copjm.model.spec import ModelSpec
from copjm.prediction.accuracy import life_table
from copjm.wording import quoted

_TIMES_OF_GAPS, _TIMES_OF_JITTER = 5, 4  # how many times stand for each distribution
_MOST_GAPS = 400  # that a fit keeps
_DIGITS = 9  # of the longest gap; beyond them, differences of times are rounding error
_GAP_COUNTS = np.concatenate([np.arange(1, 128), 2.0 ** np.arange(7, 80)])

_SPACINGS = 0.8 / 1.3 ** np.arange(17)  # of the rule over an unseen error
_SPACINGS_OF_A_DRAW = 8  # the first so many; even at a tau of 1, the error is then under 0.02
_CHECKED_LOG_H, _CHECKED_TIMES = np.linspace(-8, 2, 41), 50
_ROUGHEST = 1e-3  # the error that the finest rule may have, in one interval between visits


class VisitTimes(NamedTuple):
    """When each of m subjects may next be seen. What the chances leave of 1 is the chance of no further visit."""

    times: Floats  # (m, n) rising from the landmark
    chances: Floats  # (m, n)


class NextVisit(Protocol):
    def after(self, last: Floats, landmark: Floats) -> VisitTimes:
        """Returns the times of the next visit, given that none has come between the last one and the landmark."""

    def following(self, visit: Floats, until: float) -> Floats:
        """Returns (m, any) typical times of the visits after these, rising to `until` or beyond."""


@dataclass(frozen=True)
class PlannedGap:
    """Visits follow each other at a fixed gap, and one that is overdue comes at once."""

    gap: float

    def after(self, last: Floats, landmark: Floats) -> VisitTimes:
        return VisitTimes(np.maximum(last + self.gap, landmark)[:, None], np.ones((len(last), 1)))

    def following(self, visit: Floats, until: float) -> Floats:
        """Returns the visits that follow this one. Far ahead the gaps double, so that any horizon takes few."""
        counts = _GAP_COUNTS[_GAP_COUNTS * self.gap < until - visit.min(initial=np.inf)]
        return visit[:, None] + self.gap * counts


@dataclass(frozen=True)
class Schedule:
    """Visits follow a study's planned times. Each but the first moves uniformly, by less than half of a gap."""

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
        """Returns the position of the planned time that is nearest to each visit."""
        planned = np.array(self.planned)
        return np.searchsorted((planned[:-1] + planned[1:]) / 2, visit)


@dataclass(frozen=True)
class VisitGaps:
    """Visits follow each other at random gaps, whose distribution comes from a data set."""

    gaps: tuple[float, ...]  # rising
    chances: tuple[float, ...]
    never: float  # the chance of a gap longer than any that was seen to end

    @classmethod
    def of(cls, subject: Integers, time: Floats, end: Floats) -> "VisitGaps":
        """Estimates the gaps by Kaplan-Meier: the end of follow-up, where it is known, censors each last gap."""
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
        """Returns the next visit's times and chances. One that is overdue by every gap in the data comes at once."""
        waited = landmark - last + 10.0**-_DIGITS * max(self.gaps, default=0.0)
        first, kind = np.unique(np.searchsorted(self._sums[0], waited), return_inverse=True)
        gaps, chances = self._grouped(first, min(_TIMES_OF_GAPS, max(len(self.gaps), 1)))
        chances[chances.sum(axis=1) + self.never == 0, 0] = 1
        chances /= chances.sum(axis=1, keepdims=True) + self.never
        return VisitTimes(np.maximum(last[:, None] + gaps[kind], landmark[:, None]), chances[kind])

    def following(self, visit: Floats, until: float) -> Floats:
        mean_gap = float(np.average(self.gaps, weights=self.chances)) if self.gaps else np.inf
        return PlannedGap(mean_gap).following(visit, until)

    @cached_property
    def _sums(self) -> tuple[Floats, Floats]:
        """Returns the gaps, and running sums from 0 of the chances, of chance x gap, and of the root of the density."""
        gaps, chances = np.array(self.gaps), np.array(self.chances)
        widths = np.gradient(gaps) if len(gaps) > 1 else gaps
        return gaps, np.pad(np.cumsum([chances, chances * gaps, np.sqrt(chances * widths)], axis=1), ((0, 0), (1, 0)))

    def _grouped(self, first: Integers, groups: int) -> tuple[Floats, Floats]:
        """Groups the gaps from each `first` on, and returns the groups' means and chances.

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


def next_visit_of(setting: str | float, expected: Callable[[], NextVisit]) -> NextVisit | None:
    """Reads the setting `next_visit`. None stands for "never"."""
    if isinstance(setting, str):
        return expected() if setting == "expected" else None
    return PlannedGap(setting)


def error_rule(
    spec: ModelSpec, draws: Parameters, start: float, stop: float, tolerance: float
) -> tuple[Floats, Floats]:
    """Returns standardised errors and their chances, which average over a measurement that is not taken yet.

    Averaged over that error, a copula's survival term must give exp(-H). The rule is refined until it does.
    """
    spacing, drawn = _SPACINGS[0], draws.D.shape[-1] > 1
    for k in spec.with_copula:
        cause = spec.causes[k]
        first, last = np.clip([start, stop], *cause.tau.range)
        (r,) = cause.tau.at(np.linspace(first, last, _CHECKED_TIMES)) @ draws.causes[k].eta
        # Of many draws, the most extreme are outside the interval anyway.
        lowest, highest = np.quantile(r.min(axis=0), 0.02), np.quantile(r.max(axis=0), 0.98)
        extremes = math.floor(8 * lowest) / 8, math.ceil(8 * highest) / 8
        own, error = _spacing(cause.copula, extremes, tolerance, _SPACINGS_OF_A_DRAW if drawn else len(_SPACINGS))
        if error > _ROUGHEST and not drawn:
            raise FitError(
                f"The tau of the cause {quoted(cause.name)} is too near 1 or -1 to predict past the next visit. "
                "Set tau.prior_sd, lower tau.basis, or use a nearer horizon."
            )
        spacing = min(spacing, own)
    return _trapezoid(spacing / np.sqrt(len(spec.with_copula)), tolerance)  # a product of steps is steeper than each


@lru_cache(maxsize=256)
def _spacing(copula: Copula, extremes: tuple[float, float], tolerance: float, tries: int) -> tuple[float, float]:
    """Returns a rule's spacing and error. Near a cusp finer rules gain little, so their tolerance is wider."""
    r = np.array(extremes)[:, None, None]
    for spacing in _SPACINGS[:tries]:
        errors, weights = _trapezoid(spacing, tolerance)
        log_h = np.broadcast_to(_CHECKED_LOG_H[:, None], (2, len(_CHECKED_LOG_H), len(errors)))
        survival = np.exp(log_terms(copula, log_h, Linked(errors, r))[()]) @ weights
        error = np.abs(survival - np.exp(-np.exp(_CHECKED_LOG_H))).max()
        if error < min(tolerance * max(0.3 / spacing, 1) ** 2, _ROUGHEST):
            break
    return float(spacing), float(error)


def _trapezoid(spacing: float, tolerance: float) -> tuple[Floats, Floats]:
    half = int(-ndtri(tolerance / 20) / spacing)  # the two tails beyond have about a tenth of the tolerance
    errors = np.arange(-half, half + 1, dtype=np.float64) * spacing
    weights = np.exp(-np.square(errors) / 2)
    return errors, weights / weights.sum()
