"""Defines the `Cohort`: a validated data set, before any formula is applied."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from copjm.config.data import CENSORED
from copjm.errors import ConfigError
from copjm.model.arrays import Flags, Floats, Integers, rows_of
from copjm.model.paths import CovariateIntervals

if TYPE_CHECKING:
    import pandas as pd

ROUNDING = 1e-9  # the relative error within which two times are one: 0.7 + 0.1 falls short of 0.8


@dataclass(frozen=True)
class Factor:
    """Holds a categorical column. The first level is the reference."""

    codes: NDArray[np.integer[Any]]  # positions in `levels`
    levels: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Integers | Flags | slice) -> "Factor":
        return Factor(self.codes[rows], self.levels)


Column = Floats | Factor


def joined(parts: Sequence[Column]) -> Column:
    """Concatenates the columns. Factors must have the same levels."""
    values: NDArray[Any] = np.concatenate([part.codes if isinstance(part, Factor) else part for part in parts])
    return Factor(values, parts[0].levels) if isinstance(parts[0], Factor) else values


@dataclass(frozen=True)
class CovariateHistory:
    """Holds the hazard's covariates that change with time, as S records sorted by subject and then time.

    Every subject has a record, and no value is missing. A record holds from just after its time, and a subject's first
    holds before that too. It needs no measurement of a marker.
    """

    subject: Integers  # (S,)
    time: Floats  # (S,)
    columns: dict[str, Column]  # (S,) each

    def take(self, chosen: Integers) -> "CovariateHistory":
        subject, rows = rows_of(self.subject, chosen)
        return CovariateHistory(subject, self.time[rows], {name: each[rows] for name, each in self.columns.items()})


class Measurements(NamedTuple):
    """Says at which of a cohort's visits one marker was measured."""

    name: str = ""  # a model with a single formula gives its marker no name
    at: Flags | None = None  # (N,); None stands for every visit

    def among(self, visits: Integers) -> "Measurements":
        return self if self.at is None else Measurements(self.name, self.at[visits])


@dataclass(frozen=True)
class Cohort:
    """Holds N visits of n subjects, sorted by subject and then time. A subject may have no visit.

    A visit measures at least one of the `markers`. At the others' visits, a column that only one marker uses may be
    missing: NaN, or a factor's code of -1. `of_marker` gives a cohort without such gaps. Two visits share a subject and
    a time only if they have no marker in common.
    """

    ids: NDArray[np.str_]  # (n,)
    subject: Integers  # (N,) the position of each visit's subject
    time: Floats  # (N,)
    end: Floats  # (n,)
    event: Flags  # (n,)
    visits: dict[str, Column]  # (N,) each: the markers' columns, the time column and time-varying covariates
    baseline: dict[str, Column]  # (n,) each: covariates that are constant within a subject
    notes: tuple[str, ...] = ()  # what was inferred or left out
    warnings: tuple[str, ...] = ()  # what may have been misread
    logical: frozenset[str] = frozenset()  # the covariates that were written as true and false
    entry: Floats | None = None  # (n,) when follow-up starts, at or before the first visit; None where all start at 0
    history: CovariateHistory | None = None  # its columns are not in `baseline`
    causes: tuple[str, ...] = ()  # of the event, where they are told apart
    cause: Integers | None = None  # (n,) with causes: the one that struck, counted from 1, and 0 for censoring
    markers: tuple[Measurements, ...] = (Measurements(),)

    @property
    def entry_times(self) -> Floats:
        return np.zeros(len(self.ids)) if self.entry is None else self.entry

    def of_marker(self, name: str) -> "Cohort":
        """Returns the same subjects with one marker's visits alone. A lone marker without a name answers to any."""
        by_name = {each.name: each for each in self.markers}
        found = by_name["" if by_name.keys() == {""} else name]
        if found.at is None:
            return self if len(self.markers) == 1 else replace(self, markers=(found,))
        visits = {column: values[found.at] for column, values in self.visits.items()}
        subject, time = self.subject[found.at], self.time[found.at]
        return replace(self, subject=subject, time=time, visits=visits, markers=(Measurements(found.name),))

    def counting(self, *causes: str) -> "Cohort":
        """Returns the cohort with these causes pooled as its one event, and the other causes as censoring."""
        if self.cause is None:
            return self
        event = np.isin(self.cause, [self.causes.index(name) + 1 for name in causes])
        return replace(self, event=event, causes=(), cause=None)

    def take(self, subject_positions: Integers | Sequence[int]) -> "Cohort":
        """Returns the subjects at these positions, in this order. A position may repeat."""
        chosen = np.asarray(subject_positions, dtype=np.int64)
        subject, rows = rows_of(self.subject, chosen)
        return replace(
            self,
            ids=self.ids[chosen],
            subject=subject,
            time=self.time[rows],
            end=self.end[chosen],
            event=self.event[chosen],
            visits={name: column[rows] for name, column in self.visits.items()},
            baseline={name: column[chosen] for name, column in self.baseline.items()},
            entry=None if self.entry is None else self.entry[chosen],
            history=self.history and self.history.take(chosen),
            cause=None if self.cause is None else self.cause[chosen],
            markers=tuple(each.among(rows) for each in self.markers),
        )

    def at_visits(self) -> dict[str, Column]:
        """Returns every column, with a value for each visit."""
        return self.covariates_at(self.subject, self.time) | self.visits

    def covariates_at(self, subject: Integers, times: Floats) -> dict[str, Column]:
        """Returns these subjects' covariates at these times. One that changes has its last recorded value."""
        columns = {name: column[subject] for name, column in self.baseline.items()}
        if history := self.history:
            latest = CovariateIntervals(history.subject, history.time).holding(subject, times, just_after=True)
            columns |= {name: column[latest] for name, column in history.columns.items()}
        return columns

    def over_time(self, names: Iterable[str] | None = None) -> dict[str, Column]:
        """Returns the covariates for each record of the history if it has any of `names`, else for each subject."""
        history = self.history
        if history is None or (names is not None and history.columns.keys().isdisjoint(names)):
            return self.baseline
        return {name: column[history.subject] for name, column in self.baseline.items()} | history.columns

    def table_rows(self) -> tuple[Integers, Integers]:
        """Returns the subject and visit of each row of the long table. A subject with no visit has a row, of -1."""
        unseen = np.flatnonzero(np.bincount(self.subject, minlength=len(self.ids)) == 0)
        subject = np.concatenate([self.subject, unseen])
        order = np.argsort(subject, kind="stable")
        return subject[order], np.where(order < len(self.subject), order, -1)

    def covariates_on(self, subject: Integers, visit: Integers) -> dict[str, Column]:
        """Returns the covariates on rows of the long table. With no visit, a subject's first record holds."""
        return self.covariates_at(subject, np.append(self.time, 0.0)[visit])

    def frame(
        self, id: str = "id", end: str = "end", status: str = "status", entry: str = "entry", time: str = "time"
    ) -> "pd.DataFrame":
        """Returns the long table, with these names for its own columns. `time` is the visits' column of times.

        The status is 0 or 1. With causes it is the cause's name, or `censored`.
        """
        import pandas as pd

        subject, visit = self.table_rows()
        covariates = self.covariates_on(subject, visit)
        entries = {} if self.entry is None else {entry: self.entry[subject]}
        for name in {id, end, status, *entries} & {*self.visits, *covariates}:
            raise ConfigError(f"The table needs the name '{name}' for itself, but a covariate has it; rename that.")

        def series(column: Column) -> "pd.Series":
            if isinstance(column, Factor):
                return pd.Series(pd.Categorical.from_codes(column.codes, list(column.levels)))
            return pd.Series(column)

        cause = None if self.cause is None else Factor(self.cause, (CENSORED, *self.causes))
        at_visits = {name: series(column).reindex(visit).array for name, column in self.visits.items()}
        if (history := self.history) and time in at_visits:  # a record needs its time, even without a visit
            at_visits[time][visit < 0] = history.time[np.searchsorted(history.subject, subject[visit < 0])]
        return pd.DataFrame(
            {
                id: self.ids[subject],
                **at_visits,
                **{name: series(column) for name, column in covariates.items()},
                **entries,
                end: self.end[subject],
                status: self.event[subject].astype(np.int64) if cause is None else series(cause[subject]),
            }
        )
