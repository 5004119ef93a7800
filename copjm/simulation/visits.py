"""The visits that take place, with what the copula draws at each, and the measurement errors that follow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv, gammaincinv, ndtr, stdtrit

from copjm.model.arrays import Flags, Floats, Integers, expand
from copjm.simulation.trial import Recall

_SAME_TIME = 1e-9  # of `Recall.after`: a recall this close to the next planned visit is that visit
_NEARLY_NORMAL = 1e-4  # a skewness below which the gamma's quantiles lose more digits than they add

CopulaDraw = Callable[[Floats], tuple[Floats, Floats]]  # times to -log(1 - U) and the error's normal score
# Subjects, the planned visit whose covariates hold, times and errors in units of sigma, to measurements.
Measure = Callable[[Integers, int, Floats, Floats], Floats]


@dataclass(frozen=True)
class MeasurementErrors:
    """Turns the normal scores that the copulas draw into the marker's errors, in units of sigma.

    A score's uniform, V = Phi(score), is the error's distribution function given the subject's earlier errors:

        e_j = rho e_(j-1) + sqrt(1 - rho^2) F^-1(V_j),   rho = serial^(t_j - t_(j-1)), and 0 at the first visit

    F has mean 0 and variance 1. So whatever the errors are, tau(t) stays the copula's.
    """

    df: float | None = None
    skew: float = 0.0
    serial: float = 0.0

    @property
    def as_modelled(self) -> bool:
        return self == MeasurementErrors()

    def of(self, scores: Floats, subject: Integers, time: Floats) -> Floats:
        """Returns the errors at visits that are sorted by subject and then time."""
        errors = self.innovations(scores)
        if self.serial and len(scores):
            errors, place = errors.copy(), expand(np.bincount(subject))[1]
            for rows in (np.flatnonzero(place == k) for k in range(1, place.max() + 1)):
                errors[rows] = self.following(errors[rows - 1], time[rows] - time[rows - 1], errors[rows])
        return errors

    def following(self, previous: Floats, gap: Floats, innovations: Floats) -> Floats:
        """Returns the errors that come a gap after the previous ones. An infinite gap stands for a first visit."""
        rho = self.serial**gap
        return rho * previous + np.sqrt(1 - rho**2) * innovations

    def innovations(self, scores: Floats) -> Floats:
        """Returns F^-1(Phi(score)), computed from the nearer tail."""
        if self.df:
            return -np.sign(scores) * stdtrit(self.df, ndtr(-np.abs(scores))) * np.sqrt(1 - 2 / self.df)
        if abs(self.skew) < _NEARLY_NORMAL:
            return scores
        shape, rising = 4 / self.skew**2, np.sign(self.skew) * scores
        gamma, low = np.empty_like(scores), rising < 0
        gamma[low], gamma[~low] = gammaincinv(shape, ndtr(rising[low])), gammainccinv(shape, ndtr(-rising[~low]))
        return (gamma - shape) * self.skew / 2


class DrawnVisits(NamedTuple):
    """Holds arrays (subjects, slots), as if nobody had the event. A slot that is not attended covers no time."""

    times: Floats
    attended: Flags
    at_event: Floats  # the H from the visit at which the event would happen
    scores: Floats
    planned: Integers  # (slots,) the planned visit that each is, or follows

    @classmethod
    def as_planned(cls, times: Floats, attended: Flags, draw: CopulaDraw) -> "DrawnVisits":
        return cls(times, attended, *draw(times), np.arange(times.shape[1]))

    def with_recalls(
        self, recall: Recall, censoring: Floats, draw: CopulaDraw, errors: MeasurementErrors, measure: Measure
    ) -> "DrawnVisits":
        """Adds a visit `recall.after` later than each bad measurement, unless the subject is seen by then anyway.

        It depends on the marker alone, so the event can be drawn afterwards from the same copula draws.
        """
        n, slots = len(censoring), []
        next_planned = np.minimum(np.column_stack([self.starts[:, 1:], censoring]), censoring[:, None])
        error, seen_at = np.zeros(n), np.full(n, -np.inf)
        for k in range(self.times.shape[1]):
            time, attended = self.times[:, k], self.attended[:, k]
            at_event, score = self.at_event[:, k], self.scores[:, k]
            while True:
                slots.append((time, attended, at_event, score, k))
                who = np.flatnonzero(attended & (time <= censoring))
                error[who] = errors.following(error[who], time[who] - seen_at[who], errors.innovations(score[who]))
                seen_at[who], attended = time[who], np.zeros(n, dtype=bool)
                attended[who] = recall.follows(measure(who, k, time[who], error[who])) if len(who) else False
                attended &= time + recall.after * (1 + _SAME_TIME) < next_planned[:, k]
                if not attended.any():
                    break
                time = time + recall.after * attended
                at_event, score = draw(time)
        *columns, planned = zip(*slots, strict=True)
        return DrawnVisits(*map(np.column_stack, columns), np.array(planned))  # type: ignore[call-arg]

    @property
    def starts(self) -> Floats:
        """Returns each slot's time if it is attended, and else that of the next one that is."""
        return np.minimum.accumulate(np.where(self.attended, self.times, np.inf)[:, ::-1], axis=1)[:, ::-1]
