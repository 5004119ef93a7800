"""One data set as arrays, and the intervals into which its visits split the follow-up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from copjm.model.arrays import Flags, Floats, Integers, rows_of
from copjm.model.causes import OneCause, SeveralCauses
from copjm.model.paths import Path, Rows, Stretches


@dataclass(frozen=True)
class RandomDesign:
    """z(t), the covariates of the random effects. The first is the intercept."""

    names: tuple[str, ...]
    at: Callable[[Floats], Floats]  # times (m,) to z (m, q)
    linear: bool  # z(t) is a straight line
    knots: tuple[float, ...] = ()  # times where z(t) is not smooth
    last_visit: float = 1.0  # sets the scale of the rule that integrates over time
    degree: float = np.inf  # as a polynomial between the knots
    derivative: Callable[[Floats], Floats] | None = None

    @property
    def size(self) -> int:
        return len(self.names)

    def path(self) -> Path:
        slope, degree, varies = self.derivative, 1 if self.linear else self.degree, np.arange(self.size) > 0
        derivative = None if slope is None else lambda _, times: slope(times)
        return Path(lambda _, times: self.at(times), varies, degree, self.knots, self.last_visit, derivative)


@dataclass(frozen=True)
class MeanDesign:
    """x(t) between the visits: time runs, and the other columns are as one record has them."""

    at: Rows  # of records
    derivative: Rows
    record: Integers  # (S,) the one that holds on each stretch
    varies: Flags  # (p,)
    degree: float
    knots: tuple[float, ...]
    kinks: Floats  # (records, any) further times where x(t) is not smooth, as in pmax(time - onset, 0)
    mixing: Floats | None = None  # (p, p) by which the rows are multiplied

    def path(self, stretches: Stretches | None, last_visit: float) -> Path:
        def of_subjects(rows: Rows) -> Rows:
            def at(subject: Integers, times: Floats) -> Floats:
                x = rows(self.record[subject if stretches is None else stretches.holding(subject, times)], times)
                return x if self.mixing is None else x @ self.mixing

            return at

        breaks = stretches
        if self.kinks.shape[1]:
            breaks = (stretches or Stretches.whole(len(self.record))).cut_at(self.kinks[self.record])
        at, derivative = of_subjects(self.at), of_subjects(self.derivative)
        return Path(at, self.varies, self.degree, self.knots, last_visit, derivative, breaks)


@dataclass(frozen=True)
class ModelMatrices(OneCause):
    """N measurements of n subjects, sorted by subject and then time. A subject may have no measurement."""

    subject: Integers  # (N,) the position of each measurement's subject
    time: Floats  # (N,)
    y: Floats  # (N,)
    x: Floats  # (N, p) fixed effects of the marker
    end: Floats  # (n,) end of follow-up
    event: Flags  # (n,)
    w: Floats  # (S, s) covariates of the hazard on each stretch, without an intercept
    random: RandomDesign
    x_names: tuple[str, ...]
    w_names: tuple[str, ...]
    stretches: Stretches | None = None  # on which the hazard's covariates are constant; by default, one a subject
    mean: MeanDesign | None = None  # where the hazard depends on it
    strata: tuple[str, ...] = ()
    stratum: Integers | None = None  # (n,)
    entry: Floats | None = None  # (n,) None where all enter at 0

    @property
    def subjects(self) -> int:
        return len(self.end)

    @cached_property
    def z(self) -> Floats:
        """(N, q)."""
        return self.random.at(self.time)

    @cached_property
    def entry_times(self) -> Floats:
        return np.zeros(self.subjects) if self.entry is None else self.entry

    @cached_property
    def w_varies(self) -> Flags:
        """(s,) whether each covariate of the hazard changes within a subject."""
        if self.stretches is None:
            return np.zeros(self.w.shape[1], dtype=bool)
        return (self.w != self.w[self.stretches.first[self.stretches.subject]]).any(axis=0)

    def with_columns(self, **changed: Any) -> "ModelMatrices":
        """The same subjects and visits, so z is not worked out again."""
        other = replace(self, **changed)
        vars(other)["z"] = self.z
        return other

    def in_strata(self) -> list[Flags]:
        """The subjects of each stratum, or all of them as one."""
        if self.stratum is None:
            return [np.ones(self.subjects, dtype=bool)]
        return [self.stratum == k for k in range(len(self.strata))]

    def at_risk(self, landmarks: Floats) -> Flags:
        """(n, landmarks)."""
        return (self.entry_times[:, None] <= landmarks) & (self.end[:, None] > landmarks)


class CompetingMatrices(SeveralCauses):
    """Those of each cause, in which the other causes are censoring. `event` is that of any cause."""

    def __init__(self, causes: Sequence[ModelMatrices]) -> None:
        self.causes, first = tuple(causes), causes[0]
        self.subject, self.time, self.y, self.x, self.z = first.subject, first.time, first.y, first.x, first.z
        self.subjects, self.end, self.entry, self.entry_times = (
            first.subjects,
            first.end,
            first.entry,
            first.entry_times,
        )
        self.random, self.x_names, self.at_risk = first.random, first.x_names, first.at_risk
        self.event: Flags = np.any([each.event for each in causes], axis=0)


Matrices = ModelMatrices | CompetingMatrices


def joined_matrices(causes: Sequence[ModelMatrices]) -> Matrices:
    return causes[0] if len(causes) == 1 else CompetingMatrices(causes)


class Intervals(NamedTuple):
    """Each visit's copula covers the time to the next visit, or to the end of follow-up.

    A visit exactly at the end covers no time, so it has no copula term: an event then ends the interval before it.
    """

    stop: Floats  # (N,)
    ends_in_event: Flags  # (N,)
    uncovered: Floats  # (n,) the time before the first visit, which has no copula

    @classmethod
    def of(cls, matrices: Matrices) -> "Intervals":
        subject, end = matrices.subject, matrices.end[matrices.subject]
        continues = subject[1:] == subject[:-1]
        stop = end.copy()
        stop[:-1][continues] = matrices.time[1:][continues]
        first = np.ones(len(subject), dtype=bool)
        first[1:] = ~continues
        uncovered = matrices.end.copy()
        uncovered[subject[first]] = matrices.time[first]
        return cls(stop, matrices.event[subject] & (stop == end) & (matrices.time < end), uncovered)


def histories(matrices: Matrices, subject: Integers, until: Floats, seen: Floats | None = None) -> Matrices:
    """Copies of subjects, censored at `until`, with the measurements up to then or up to the earlier times `seen`.

    The hazard's covariates keep the values that they have at `until`.
    """
    return joined_matrices([_histories(each, subject, until, seen) for each in matrices.causes])


def _histories(matrices: ModelMatrices, subject: Integers, until: Floats, seen: Floats | None) -> ModelMatrices:
    copy, rows = rows_of(matrices.subject, subject)
    kept = matrices.time[rows] <= (until if seen is None else seen)[copy]
    stretches, own = matrices.stretches, subject
    if stretches is not None:
        owner, own = rows_of(stretches.subject, subject)
        known = stretches.start[own] <= until[owner]
        stretches, own = Stretches(owner[known], stretches.start[own[known]]), own[known]
    return replace(
        matrices,
        subject=copy[kept],
        **{name: getattr(matrices, name)[rows[kept]] for name in ("time", "y", "x")},
        end=until,
        event=np.zeros(len(subject), dtype=bool),
        w=matrices.w[own],
        stretches=stretches,
        mean=matrices.mean and replace(matrices.mean, record=matrices.mean.record[own]),
        stratum=None if matrices.stratum is None else matrices.stratum[subject],
        entry=None if matrices.entry is None else matrices.entry[subject],
    )


def events_at_a_visit(matrices: Matrices) -> int:
    return int(np.count_nonzero(matrices.event[matrices.subject] & (matrices.time == matrices.end[matrices.subject])))
