"""Follows through time the covariates that change. A row need not have a measurement to give them a value."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from copjm.config.formulas.expressions import Expression, columns_of
from copjm.data.cohort import ROUNDING
from copjm.data.cohort.follow_up import FollowUp
from copjm.data.cohort.subjects import Subjects
from copjm.data.cohort.values import undefined_message
from copjm.data.cohort.visits import VisitRows, group_means, repeats
from copjm.data.columns.fields import Field
from copjm.data.formulas.transforms import evaluate
from copjm.model.arrays import Flags, Floats, Integers
from copjm.wording import counted, printable

_NO_ROW = -1
_TOO_LATE = "A value counts only if it has a time, up to the end of follow-up. "


@dataclass(frozen=True)
class Series:
    """Holds one covariate's known values, sorted by subject and then time."""

    field: Field
    subject: Integers
    time: Floats
    values: Floats
    rows: Integers  # in the field's table, unless the value came from the other

    def latest(self, subject: Integers, time: Floats) -> Integers:
        """Returns the position of each subject's last value by that time, or else of the first, or else -1."""
        # Complex numbers sort by their parts in turn. A visit with no time takes the last value.
        keys = subject + 1j * np.nan_to_num(time, nan=np.finfo(float).max)
        last = np.searchsorted(self.subject + 1j * self.time, keys, side="right") - 1
        first, after = (np.searchsorted(self.subject, subject, side) for side in ("left", "right"))
        return np.where(first < after, np.maximum(last, first), -1)

    def at(self, subject: Integers, time: Floats) -> Floats:
        return np.append(self.values, np.nan)[self.latest(subject, time)]

    def at_visits(self, visits: VisitRows) -> Field:
        """Returns the values at the visits. A visit at a row's start has that row's value, as in a single table."""
        values = self.at(visits.subject, visits.time * (1 + ROUNDING))
        return Field(self.field.name, visits.recorded.home, values, np.isnan(values), self.field.levels)


@dataclass(frozen=True)
class Timeline:
    """Knows when each row of the tables was recorded, and so gives each covariate its series."""

    visits: VisitRows
    follow_up: FollowUp
    visit_times: Floats  # before any is moved to time zero
    measured: dict[str, Flags]  # by marker, the visit table's rows that have a value, whether or not they are kept

    def informative(self, markers: Collection[str], fields: Sequence[Field]) -> Flags:
        """Flags the visit table's rows that have a value of any of these markers or covariates."""
        own = [~field.missing for field in fields if field.home is self.visits.recorded.home]
        return np.asarray(np.any([*(self.measured[name] for name in markers), *own], axis=0))

    def series(self, field: Field, informative: Flags, spare: Floats, why: str) -> Series:
        """Returns the covariate's values through time, after applying the rules for gaps and repeats.

        `spare` has the values of subjects who have none in the field's table. `why` says why they need one.
        """
        subjects, subject = self.visits.subjects, field.home.subject
        if field.home is subjects.sources.intervals and self.follow_up.starts is not None:
            time, rows = self.follow_up.starts, subjects.kept[subject]
        else:
            time, rows = self.visit_times, subjects.kept[subject] & informative
            self._require_times(field, rows)
        # Rows after the end hold at no time of follow-up. Those with no time, or no readable value, were reported.
        reported = np.zeros(subjects.size, dtype=bool)
        reported[subject[field.unreadable | (rows & np.isnan(time) & ~self._untimed(field))]] = True
        rows = rows & (time <= self.follow_up.end[subject])
        _resolve_gaps(field, subjects, rows, np.isnan(spare) & ~reported, why)
        order = np.flatnonzero(rows & ~np.isnan(field.values))
        order, values = self._one_at_a_time(field, time, order[np.lexsort((time[order], subject[order]))])
        others = np.flatnonzero(~np.isnan(spare))
        places = np.searchsorted(subject[order], others)
        return Series(
            field,
            np.insert(subject[order], places, others),
            np.insert(time[order], places, 0.0),
            np.insert(values, places, spare[others]),
            np.insert(order, places, _NO_ROW),
        )

    def _untimed(self, field: Field) -> Flags | np.bool:
        """Flags the rows whose time is blank, where `missing_times` leaves them out."""
        if field.home is self.visits.recorded.home and self.visits.subjects.settings.missing_times == "drop":
            return self.visits.recorded.missing
        return np.False_

    def _require_times(self, field: Field, rows: Flags) -> None:
        """Applies `missing_times` to the rows that give the covariate a value but are no visit."""
        subjects, recorded = self.visits.subjects, self.visits.recorded
        if not (rows := rows & recorded.missing & ~self.informative(self.measured, ()) & ~field.missing).any():
            return
        if subjects.settings.missing_times == "drop":
            subjects.problems.exclude(rows.sum(), "value", f"of '{field.name}' with no time")
        else:
            field.request.problem(
                f"'{field.name}' has a value but '{recorded.name}' is missing for {subjects.locate(field, rows)}. Set "
                "`data.missing_times: drop` to leave those values out."
            )

    def _one_at_a_time(self, field: Field, time: Floats, order: Integers) -> tuple[Integers, Floats]:
        """Applies `duplicate_visits` to these sorted rows. Returns a row and a value for each subject and time."""
        subjects, values = self.visits.subjects, field.values[order]
        new = ~repeats(field.home.subject[order], time[order])
        if new.all():
            return order, values
        rule, firsts, group = subjects.settings.duplicate_visits, np.flatnonzero(new), np.cumsum(new) - 1
        means, differs = group_means(values, new)
        at_visits = field.home is self.visits.recorded.home
        # A clash among one marker's visits is reported with the visits.
        reported = [np.logical_and.reduceat(own.kept[order], firsts) for own in self.visits.by_marker() if at_visits]
        if (clash := differs & ~np.any(reported, axis=0)).any():
            rows = np.isin(np.arange(len(time)), order[clash[group]])
            fault = f"'{field.name}' has two values at one time"
            if rule == "error" or (rule == "mean" and field.levels):
                choices = "first or last" if field.levels else "first, last or mean"
                field.request.problem(
                    f"{fault} for {subjects.locate(field, rows)}. Set `data.duplicate_visits` to {choices}."
                )
            else:
                field.request.note(f"{fault} in {field.home.table.at(rows)}, and their {rule} was used.")
        if rule == "mean" and not field.levels:
            return order[firsts], means
        chosen = np.roll(new, -1) if rule == "last" else new
        return order[chosen], values[chosen]


def _resolve_gaps(field: Field, subjects: Subjects, rows: Flags, needed: Flags, why: str) -> None:
    """Applies `missing_covariates` to these rows. The `needed` subjects must have a value in one of them."""
    subject, gaps = field.home.subject, rows & field.missing
    lacking = ~subjects.among(subject[rows & ~field.missing]) & needed & subjects.kept
    hint = _TOO_LATE if (lacking & ~field.lacking(subjects.size)).any() else ""
    subjects.resolve_gaps(field, gaps, lacking, why, ["carry-forward to let its last value hold"], hint)
    if subjects.settings.missing_covariates != "error" and (count := (gaps & subjects.kept[subject]).sum()):
        subjects.problems.note(
            f"'{field.name}' is missing in {counted(count, 'row')}. There the subject's last earlier value holds, "
            "or with none the first."
        )


@dataclass(frozen=True)
class CovariateRecords:
    """Holds several covariates at each time when any of them was recorded."""

    subjects: Subjects
    series: Mapping[str, Series]
    subject: Integers
    time: Floats
    columns: dict[str, Floats]

    @classmethod
    def of(cls, series: Mapping[str, Series], subjects: Subjects) -> "CovariateRecords":
        """Merges the series. Whatever was recorded up to time zero makes one record, at time zero."""
        subject = np.concatenate([each.subject for each in series.values()])
        time = np.maximum(np.concatenate([each.time for each in series.values()]), 0.0)
        order = np.lexsort((time, subject))
        subject, time = subject[order], time[order]
        wanted = subjects.kept[subject] & ~repeats(subject, time)
        subject, time = subject[wanted], time[wanted]
        return cls(subjects, series, subject, time, {name: each.at(subject, time) for name, each in series.items()})

    def cover(self, tree: Expression, constants: Mapping[str, Floats]) -> bool:
        """Tells whether the expression changes with these covariates and with nothing else."""
        changing = set(columns_of(tree)) - set(constants)
        return bool(changing) and changing <= set(self.columns)

    def check_defined(self, label: str, tree: Expression, constants: Mapping[str, Floats]) -> None:
        """Reports the rows where an expression such as log(albumin) has no finite value."""
        names = columns_of(tree)
        series = {name: self.series[name] for name in names if name in self.series}
        if any(each.field.levels for each in series.values()):
            return
        columns = {name: self.columns[name] if name in series else constants[name][self.subject] for name in names}
        undefined = ~np.isfinite(evaluate(tree, columns)) & ~np.isnan(list(columns.values())).any(axis=0)
        if not undefined.any():
            return
        rows = {name: each.rows[each.latest(self.subject, self.time)] for name, each in series.items()}

        def cell(name: str, record: int) -> str:
            field, row = series[name].field, rows[name][record]
            place = "the subject table" if row == _NO_ROW else f"row {field.home.table.rows[row]}"
            return f"'{name}' is {field.show(columns[name][record])} in {place}"

        def describe(record: int) -> str:
            subject = printable(self.subjects.sources.ids[self.subject[record]])
            return f"{' and '.join(cell(name, record) for name in series)} (id {subject})"

        next(iter(series.values())).field.request.problem(undefined_message(label, undefined, describe))
