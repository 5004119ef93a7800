"""Follows through time the covariates that change. A row need not have a measurement to give them a value."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from copjm.data.assembly.visits import VisitRows, group_means, repeats
from copjm.data.cohort import ROUNDING
from copjm.data.columns.fields import Field
from copjm.model.arrays import Flags, Floats, Integers
from copjm.wording import counted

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
        return Field(self.field.name, visits.home, values, np.isnan(values), self.field.levels)

    def place(self, subject: int, time: float) -> str:
        """Says where in the tables the value stands that holds for this subject and time."""
        row = self.rows[self.latest(np.array([subject]), np.array([time]))[0]]
        return "the subject table" if row == _NO_ROW else f"row {self.field.home.table.rows[row]}"


def record_times(series: Collection[Series], kept: Flags) -> tuple[Integers, Floats]:
    """Returns each kept subject and time at which any of the series has a value. Times before zero count as zero."""
    subject = np.concatenate([each.subject for each in series])
    time = np.maximum(np.concatenate([each.time for each in series]), 0.0)
    order = np.lexsort((time, subject))
    order = order[kept[subject[order]] & ~repeats(subject[order], time[order])]
    return subject[order], time[order]


def read_series(field: Field, visits: VisitRows, informative: Flags, spare: Floats, why: str) -> Series:
    """Returns the covariate's values through time, after applying the rules for gaps and repeats.

    Of the visit table, only the `informative` rows count. `spare` has the values of subjects who have none in the
    field's table, and `why` says why they need one.
    """
    subjects, home, subject = visits.subjects, field.home, field.home.subject
    rule, rows = subjects.settings.missing_covariates, subjects.kept[subject]
    if home is subjects.sources.intervals and subjects.starts is not None:
        time = subjects.starts
    else:
        time, rows = visits.unmoved, rows & informative
        _require_times(field, visits, rows & ~visits.valued)
    # A subject with a row that has no time, or no readable value, was reported unless the row is to be left out.
    dropped = visits.recorded.missing if home is visits.home and subjects.settings.missing_times == "drop" else False
    reported = home.subjects_in(field.unreadable | (rows & np.isnan(time) & np.logical_not(dropped)))
    rows = rows & (time <= subjects.end[subject])  # later rows hold at no time of follow-up

    gaps = rows & field.missing
    lacking = ~home.subjects_in(rows & ~field.missing) & np.isnan(spare) & ~reported & subjects.kept
    hint = _TOO_LATE if (lacking & ~field.lacking).any() else ""
    subjects.resolve_gaps(field, gaps, lacking, why, ["carry-forward to let its last value hold"], hint)
    if rule != "error" and (count := (gaps & subjects.kept[subject]).sum()):
        subjects.problems.note(
            f"'{field.name}' is missing in {counted(count, 'row')}. There the subject's last earlier value holds, "
            "or with none the first."
        )

    order = np.flatnonzero(rows & ~np.isnan(field.values))
    order, values = _one_at_a_time(field, visits, time, order[np.lexsort((time[order], subject[order]))])
    others = np.flatnonzero(~np.isnan(spare))
    places = np.searchsorted(subject[order], others)
    return Series(
        field,
        np.insert(subject[order], places, others),
        np.insert(time[order], places, 0.0),
        np.insert(values, places, spare[others]),
        np.insert(order, places, _NO_ROW),
    )


def _require_times(field: Field, visits: VisitRows, rows: Flags) -> None:
    """Applies `missing_times` to those of these rows, which are no visits, that give the covariate a value."""
    if not (rows := rows & visits.recorded.missing & ~field.missing).any():
        return
    if visits.subjects.settings.missing_times == "drop":
        visits.subjects.problems.exclude(rows.sum(), "value", f"of '{field.name}' with no time")
    else:
        field.request.problem(
            f"'{field.name}' has a value but '{visits.recorded.name}' is missing for {field.home.locate(rows)}. Set "
            "`data.missing_times: drop` to leave those values out."
        )


def _one_at_a_time(field: Field, visits: VisitRows, time: Floats, order: Integers) -> tuple[Integers, Floats]:
    """Applies `duplicate_visits` to these sorted rows. Returns a row and a value for each subject and time."""
    home, values, rule = field.home, field.values[order], visits.subjects.settings.duplicate_visits
    new = ~repeats(home.subject[order], time[order])
    if new.all():
        return order, values
    firsts, (means, differs) = np.flatnonzero(new), group_means(values, new)
    # A clash among one marker's visits is reported with the visits.
    reported = [np.logical_and.reduceat(own.kept[order], firsts) for own in visits.by_marker() if home is visits.home]
    if (clash := differs & ~np.any(reported, axis=0)).any():
        rows = np.isin(np.arange(len(time)), order[clash[np.cumsum(new) - 1]])
        fault = f"'{field.name}' has two values at one time"
        if rule == "error" or (rule == "mean" and field.levels):
            choices = "first or last" if field.levels else "first, last or mean"
            field.request.problem(f"{fault} for {home.locate(rows)}. Set `data.duplicate_visits` to {choices}.")
        else:
            field.request.note(f"{fault} in {home.table.at(rows)}, and their {rule} was used.")
    if rule == "mean" and not field.levels:
        return order[firsts], means
    chosen = np.roll(new, -1) if rule == "last" else new
    return order[chosen], values[chosen]
