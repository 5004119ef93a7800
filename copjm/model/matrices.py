"""One data set as arrays, and the intervals into which its visits split the follow-up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from copjm.model.arrays import Flags, Floats, Integers, end_to_end, rows_of
from copjm.model.paths import CovariateIntervals, Path, Rows


@dataclass(frozen=True)
class RandomDesign:
    """The covariates z(t) of one marker's random effects are functions of time alone. The first is the intercept."""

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
    """A marker's x(t) between the visits: time runs, and the other columns are as one record of covariates has them."""

    at: Rows  # of records
    derivative: Rows
    record: Integers  # the one that holds on each of the `intervals`
    varies: Flags  # (p,)
    degree: float
    knots: tuple[float, ...]
    kinks: Floats  # (records, any) further times where x(t) is not smooth, as in pmax(time - onset, 0)
    intervals: CovariateIntervals | None = None  # by default, one a subject
    mixing: Floats | None = None  # (p, p) by which the rows are multiplied

    def path(self, last_visit: float) -> Path:
        def of_subjects(rows: Rows) -> Rows:
            def at(subject: Integers, times: Floats) -> Floats:
                x = rows(self.record[self.intervals.holding(subject, times) if self.intervals else subject], times)
                return x if self.mixing is None else x @ self.mixing

            return at

        breaks = self.intervals
        if self.kinks.shape[1]:
            breaks = (breaks or CovariateIntervals.whole(len(self.record))).cut_at(self.kinks[self.record])
        at, derivative = of_subjects(self.at), of_subjects(self.derivative)
        return Path(at, self.varies, self.degree, self.knots, last_visit, derivative, breaks)


@dataclass(frozen=True)
class MarkerMatrices:
    """One marker's N measurements are sorted by subject and then time. A subject may have none."""

    subject: Integers  # (N,) the position of each measurement's subject
    time: Floats  # (N,)
    y: Floats  # (N,)
    x: Floats  # (N, p) the covariates of the fixed effects
    random: RandomDesign
    x_names: tuple[str, ...]
    mean: MeanDesign | None = None  # where some hazard depends on it
    constant: int = 0  # so many of x's first columns are known never to change within a subject

    @cached_property
    def z(self) -> Floats:
        """The covariates of the random effects have a row for each measurement."""
        return self.random.at(self.time)

    def with_columns(self, **changed: Any) -> "MarkerMatrices":
        """Replaces fields other than the subjects and times, so that z need not be worked out again."""
        other = replace(self, **changed)
        vars(other)["z"] = self.z
        return other


@dataclass(frozen=True)
class CauseMatrices:
    """One cause's events and covariates. To it, the other causes' events are censoring."""

    event: Flags  # (n,)
    w: Floats  # the hazard's covariates, without an intercept, on each of the `intervals`
    w_names: tuple[str, ...]
    intervals: CovariateIntervals | None = None  # by default, one a subject
    strata: tuple[str, ...] = ()
    stratum: Integers | None = None  # (n,)

    @cached_property
    def w_varies(self) -> Flags:
        """This says, for each covariate, whether it changes within a subject."""
        if self.intervals is None:
            return np.zeros(self.w.shape[1], dtype=bool)
        return (self.w != self.w[self.intervals.first[self.intervals.subject]]).any(axis=0)

    def in_strata(self) -> list[Flags]:
        """Marks the subjects of each stratum, or all of them as one."""
        if self.stratum is None:
            return [np.ones(len(self.event), dtype=bool)]
        return [self.stratum == k for k in range(len(self.strata))]


@dataclass(frozen=True)
class ModelMatrices:
    """The data of n subjects, for each marker and each cause."""

    markers: tuple[MarkerMatrices, ...]
    causes: tuple[CauseMatrices, ...]
    end: Floats  # (n,) of follow-up
    entry: Floats | None = None  # (n,) None where all enter at 0

    @property
    def subjects(self) -> int:
        return len(self.end)

    @cached_property
    def event(self) -> Flags:
        """This marks the subjects with an event of any cause."""
        return np.any([each.event for each in self.causes], axis=0)

    @cached_property
    def entry_times(self) -> Floats:
        return np.zeros(self.subjects) if self.entry is None else self.entry

    @cached_property
    def in_b(self) -> list[slice]:
        """These are the places of each marker's random effects among all of them."""
        return end_to_end(each.random.size for each in self.markers)

    @cached_property
    def in_beta(self) -> list[slice]:
        """These are the places of each marker's fixed effects among all of them."""
        return end_to_end(each.x.shape[1] for each in self.markers)

    @property
    def effects(self) -> int:
        return int(self.in_b[-1].stop)

    def at_risk(self, landmarks: Floats) -> Flags:
        """Marks, with a column for each landmark, who has entered by then and is followed beyond it."""
        return (self.entry_times[:, None] <= landmarks) & (self.end[:, None] > landmarks)

    def visits(self, markers: Sequence[int]) -> "Visits":
        """Returns the times at which any of these markers was measured."""
        chosen = [self.markers[k] for k in markers]
        if len(chosen) == 1:  # sorting would take a twentieth of a replicate's time
            return Visits(chosen[0].subject, chosen[0].time, np.arange(len(chosen[0].time))[None], self.end)
        keys = [each.subject + 1j * each.time for each in chosen]  # complex numbers sort by their parts in turn
        pooled = np.unique(np.concatenate([np.zeros(0, complex), *keys]))
        measurement = np.full((len(chosen), len(pooled)), -1)
        for own, rows in zip(keys, measurement, strict=True):
            rows[pooled.searchsorted(own)] = np.arange(len(own))
        return Visits(pooled.real.astype(np.int64), pooled.imag.copy(), measurement, self.end)


class Visits(NamedTuple):
    """Each visit's copula covers the time to the next visit, or to the end of follow-up.

    A visit exactly at the end covers no time, so it has no copula term: an event then ends the interval before it.
    """

    subject: Integers  # (V,) sorted, and then by time
    time: Floats  # (V,)
    measurement: Integers  # (markers, V) each marker's row at the visit, or -1 where it was not measured
    end: Floats  # (n,) of each subject's follow-up

    @property
    def stop(self) -> Floats:
        """The interval that starts at each visit stops at this time."""
        stop, continues = self.end[self.subject], self.subject[1:] == self.subject[:-1]
        np.copyto(stop[:-1], self.time[1:], where=continues)
        return stop

    @property
    def uncovered(self) -> Floats:
        """Each subject has no copula until this time: its first visit, or else the end of its follow-up."""
        uncovered = self.end.copy()
        np.minimum.at(uncovered, self.subject, self.time)
        return uncovered

    def ends_in(self, event: Flags) -> Flags:
        """Marks the visits whose interval ends in one of these subjects' events."""
        end = self.end[self.subject]
        return event[self.subject] & (self.stop == end) & (self.time < end)

    def events_at_a_visit(self, event: Flags) -> int:
        return int(np.count_nonzero(event[self.subject] & (self.time == self.end[self.subject])))


def histories(matrices: ModelMatrices, subject: Integers, until: Floats, seen: Floats | None = None) -> ModelMatrices:
    """Returns copies of subjects, censored at `until`, with the measurements up to then, or up to the earlier `seen`.

    The hazard's covariates keep the values that they have at `until`.
    """

    def known(intervals: CovariateIntervals | None) -> tuple[CovariateIntervals | None, Integers]:
        if intervals is None:
            return None, subject
        owner, rows = rows_of(intervals.subject, subject)
        kept = intervals.start[rows] <= until[owner]
        return CovariateIntervals(owner[kept], intervals.start[rows[kept]]), rows[kept]

    markers, causes = [], []
    for marker in matrices.markers:
        copy, rows = rows_of(marker.subject, subject)
        kept = marker.time[rows] <= (until if seen is None else seen)[copy]
        if mean := marker.mean:
            intervals, own = known(mean.intervals)
            mean = replace(mean, record=mean.record[own], intervals=intervals)
        columns = {name: getattr(marker, name)[rows[kept]] for name in ("time", "y", "x")}
        markers.append(replace(marker, subject=copy[kept], mean=mean, **columns))
    for cause in matrices.causes:
        (intervals, own), stratum = known(cause.intervals), None if cause.stratum is None else cause.stratum[subject]
        causes.append(
            replace(cause, event=np.zeros(len(subject), bool), w=cause.w[own], intervals=intervals, stratum=stratum)
        )
    entry = None if matrices.entry is None else matrices.entry[subject]
    return ModelMatrices(tuple(markers), tuple(causes), until, entry)
