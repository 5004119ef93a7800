"""Tables with a start and a stop on each row, as R's tmerge writes them."""

from dataclasses import dataclass

import numpy as np

from copjm.data.entry import FROM_ZERO
from copjm.data.fields import Field
from copjm.data.needs import Needs
from copjm.data.numbers import parse_numbers
from copjm.data.row_kinds import filter_advice, kind_column
from copjm.data.subjects import Subjects
from copjm.data.text_column import name_key
from copjm.data.times import ROUNDING, Clock
from copjm.model.arrays import Flags, Floats, Integers
from copjm.wording import as_yaml, listed, printable

_NO_GAPS = "A subject must be at risk throughout: add the missing rows, or remove the subject's rows after the gap."
_NO_OVERLAPS = "Each row must start where the one before stops."
_NO_EMPTY_ROWS = "Correct those rows, or remove them and keep their status in the row before."
_ONE_EVENT = (
    "A subject has one event, so remove the rows after the first. If the column repeats the subject's final status, "
    "set `data.status` to one that has the event in the last row only."
)


@dataclass(frozen=True)
class Intervals:
    clock: Clock
    start: Field
    stop: Field
    following: Integers  # each row's next of the same subject, or -1

    @classmethod
    def of(cls, clock: Clock) -> "Intervals":
        start = clock.columns["start"].field
        stop = clock.columns["end"].field if "end" in clock.columns else Field.absent("stop", start.home)
        order = np.lexsort((stop.values, start.values, start.home.subject))
        following, same = np.full(len(order), -1), np.diff(start.home.subject[order]) == 0
        following[order[:-1][same]] = order[1:][same]
        return cls(clock, start, stop, following)

    def at_last(self, field: Field) -> Field:
        return field.in_rows(self.following < 0)

    def checked_starts(self, subjects: Subjects, origin: Floats, status: Field, is_event: Flags) -> Floats:
        """Each row's start, in the model's time. NaN for a subject whose rows do not join up."""
        subject, continued = self.start.home.subject, self.following >= 0
        start = self.clock.elapsed("start", self.start.values, origin[subject])
        stop = (
            self.clock.elapsed("end", self.stop.values, origin[subject])
            if "end" in self.clock.columns
            else self.stop.values
        )

        def having(rows: Flags) -> Flags:
            return np.bincount(subject[rows], minlength=subjects.size) > 0

        for field, blank in ((self.start, self.start.missing), (self.stop, self.stop.missing & continued)):
            if blank.any():
                subjects.refuse_follow_up(field.in_rows(blank), having(blank), "is missing", advice="Fill it in.")
        sound = subjects.kept & ~having(np.isnan(start))
        apart = continued & ~np.isclose(start[self.following], stop, rtol=ROUNDING, atol=0)
        faults = [
            (stop <= start, f"'{self.stop.name}' is not after '{self.start.name}'", _NO_EMPTY_ROWS, False),
            (apart & (start[self.following] < stop), "intervals overlap", self._overlap_advice(subjects), True),
            (apart & (start[self.following] > stop), "there is a gap between intervals", _NO_GAPS, True),
        ]
        for rows, fault, advice, with_next in faults:
            if (rows := rows & sound[subject]).any():
                self.start.home.table.request.problem(f"{fault}: {self._examples(subjects, rows, with_next)}. {advice}")
                sound &= ~having(rows)
        if (early := np.isin(status.values, np.flatnonzero(is_event)) & continued & sound[subject]).any():
            status.home.table.request.problem(
                f"'{status.name}' has an event before the last row for {subjects.locate(status, early)}. {_ONE_EVENT}"
            )
        return np.where(sound[subject], start, np.nan)

    def entry(self, subjects: Subjects, starts: Floats) -> Floats:
        """Each subject's first start, or NaN."""
        subject, entry = self.start.home.subject, np.full(subjects.size, np.nan)
        np.fmin.at(entry, subject, starts)
        if (early := starts < 0).any():
            subjects.refuse_follow_up(self.start.in_rows(early), entry < 0, "is before time zero", advice=FROM_ZERO)
            starts[(entry < 0)[subject]] = np.nan
        return np.where(entry < 0, np.nan, entry)

    def _overlap_advice(self, subjects: Subjects) -> str:
        table = self.start.home.table
        key = "where" if self.start.home is subjects.sources.visits else "subjects_where"
        return filter_advice(table, kind, key) if (kind := kind_column(table)) else _NO_OVERLAPS

    def _examples(self, subjects: Subjects, rows: Flags, with_next: bool) -> str:
        table, ids = self.start.home.table, subjects.sources.ids[self.start.home.subject]

        def span(row: int) -> str:
            start, stop = (printable(table.column(each.name).text(row)) for each in (self.start, self.stop))
            return f"{start} to {stop} in row {table.rows[row]}"

        def describe(row: int) -> str:
            return f"id {printable(ids[row])} ({span(row)}{f', then {span(self.following[row])}' if with_next else ''})"

        return listed(np.flatnonzero(rows), describe, most=5)


def check_visit_times(subjects: Subjects, needs: Needs) -> None:
    """Where the visits are the starts, formulas call them by `data.time`, which must not mean something else."""
    table, time, start = subjects.sources.visits.table, subjects.settings.time, subjects.settings.time_column("start")
    if name_key(time) == name_key(start):
        return
    advice = f"Set `data.time: {as_yaml(start)}`, and call the time {start} in the formulas."
    if table.has(time):
        ours, theirs = table.column(start), table.column(time)
        same = parse_numbers(table, start)[ours.codes] == parse_numbers(table, time)[theirs.codes]
        same |= np.array(ours.words)[ours.codes] == np.array(theirs.words)[theirs.codes]
        if (differs := ~same & ~table.may_be_missing(time)[theirs.codes]).any():
            table.request.problem(
                f"the marker is taken as measured at '{start}', but '{time}' differs from that in {table.at(differs)}. "
                f"{advice} If the visits have times of their own, give the intervals as a table of subjects."
            )
            return
    if name_key(start) in map(name_key, needs.covariates):
        table.request.problem(f"'{start}' is the time of the visit, but a formula uses it as a covariate. {advice}")
