"""One data set as arrays, and the intervals into which its visits split the follow-up."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from copjm.model.arrays import Flags, Floats, Integers, expand


@dataclass(frozen=True)
class RandomDesign:
    """z(t), the covariates of the random effects. The first is the intercept."""

    names: tuple[str, ...]
    at: Callable[[Floats], Floats]  # times (m,) to z (m, q)
    linear: bool  # z(t) is a straight line
    knots: tuple[float, ...] = ()  # times where z(t) is not smooth
    last_visit: float = 1.0  # sets the scale of the rule that integrates over time

    @property
    def size(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class ModelMatrices:
    """N measurements of n subjects, sorted by subject and then time. A subject may have no measurement."""

    subject: Integers  # (N,) the position of each measurement's subject
    time: Floats  # (N,)
    y: Floats  # (N,)
    x: Floats  # (N, p) fixed effects of the marker
    end: Floats  # (n,) end of follow-up
    event: Flags  # (n,)
    w: Floats  # (n, s) covariates of the hazard, without an intercept
    random: RandomDesign
    x_names: tuple[str, ...]
    w_names: tuple[str, ...]

    @property
    def subjects(self) -> int:
        return len(self.end)


class Intervals(NamedTuple):
    """Each visit's copula covers the time to the next visit, or to the end of follow-up.

    A visit exactly at the end covers no time, so it has no copula term: an event then ends the interval before it.
    """

    stop: Floats  # (N,)
    ends_in_event: Flags  # (N,)
    uncovered: Floats  # (n,) the time before the first visit, which has no copula

    @classmethod
    def of(cls, matrices: ModelMatrices) -> "Intervals":
        subject, end = matrices.subject, matrices.end[matrices.subject]
        continues = subject[1:] == subject[:-1]
        stop = end.copy()
        stop[:-1][continues] = matrices.time[1:][continues]
        first = np.ones(len(subject), dtype=bool)
        first[1:] = ~continues
        uncovered = matrices.end.copy()
        uncovered[subject[first]] = matrices.time[first]
        return cls(stop, matrices.event[subject] & (stop == end) & (matrices.time < end), uncovered)


def histories(matrices: ModelMatrices, subject: Integers, until: Floats, seen: Floats | None = None) -> ModelMatrices:
    """Copies of subjects, censored at `until`, with the measurements up to then or up to the earlier times `seen`."""
    first = np.searchsorted(matrices.subject, subject)
    copy, place = expand(np.searchsorted(matrices.subject, subject, side="right") - first)
    kept = matrices.time[first[copy] + place] <= (until if seen is None else seen)[copy]
    visits = {name: getattr(matrices, name)[(first[copy] + place)[kept]] for name in ("time", "y", "x")}
    no_event = np.zeros(len(subject), dtype=bool)
    return replace(matrices, subject=copy[kept], end=until, event=no_event, w=matrices.w[subject], **visits)


def events_at_a_visit(matrices: ModelMatrices) -> int:
    return int(np.count_nonzero(matrices.event[matrices.subject] & (matrices.time == matrices.end[matrices.subject])))
