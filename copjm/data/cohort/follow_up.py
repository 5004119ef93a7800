"""Reads when each visit was, when each subject's follow-up began, and when and how it ended."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from copjm.config.data import TimeKey
from copjm.data.cohort import ROUNDING
from copjm.data.cohort.needs import Needs
from copjm.data.cohort.subjects import Subjects
from copjm.data.cohort.visits import VisitRows
from copjm.data.columns.fields import Field, Rows
from copjm.data.columns.filters import filter_advice, kind_column
from copjm.data.columns.numbers import parse_numbers
from copjm.data.columns.status import read_status
from copjm.data.columns.text import name_key
from copjm.data.columns.times import Clock, checked_clock
from copjm.model.arrays import Flags, Floats, Integers
from copjm.wording import as_yaml, counted, listed, printable, quoted

_BLANK = "blank"
_MOST_NOTES = 20

_FROM_ZERO = "Write time zero for a subject who was followed from then."

_NO_GAPS = "A subject must be at risk throughout: add the missing rows, or remove the subject's rows after the gap."
_NO_OVERLAPS = "Each row must start where the one before stops."
_NO_EMPTY_ROWS = "Correct those rows, or remove them and keep their status in the row before."
_ONE_EVENT = (
    "A subject has one event, so remove the rows after the first. If the column repeats the subject's final status, "
    "set `data.status` to one that has the event in the last row only."
)


@dataclass(frozen=True)
class FollowUp:
    """Holds when each subject's follow-up began, and when and how it ended."""

    end: Floats
    cause: Integers  # 0 for censoring, else counted from 1 in `causes`; with none, 1 is the event
    causes: tuple[str, ...]
    status: Floats  # positions in `statuses`
    statuses: tuple[str, ...]
    entry: Floats  # NaN where the tables give none
    starts: Floats | None  # of each row of the table of intervals

    @property
    def event(self) -> Flags:
        return self.cause > 0

    def notes(self, kept: Flags) -> Iterator[str]:
        """Yields the notes that say what each status of these subjects was counted as."""

        def tally(subjects: Flags) -> str:
            counts = np.bincount(self.status[subjects].astype(int))
            return listed(np.flatnonzero(counts), lambda k: f"{printable(self.statuses[k])} ({counts[k]:,})") or "none"

        if self.causes:
            each = (f"{quoted(name)}: {tally(kept & (self.cause == k))}" for k, name in enumerate(self.causes, 1))
            yield f"Status counted as {'; as '.join(each)}."
            yield from self._censoring_notes(kept & np.isfinite(self.end))
        else:
            yield f"Status counted as the event: {tally(kept & self.event)}; as censoring: {tally(kept & ~self.event)}."

    def _censoring_notes(self, subjects: Flags) -> Iterator[str]:
        """Counts these subjects by each status that is in no cause, the commonest first."""
        counts = np.bincount(self.status[subjects & ~self.event & ~np.isnan(self.status)].astype(int))
        order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        words = ["a blank status" if each == _BLANK else f"the status {quoted(each)}" for each in self.statuses]
        groups = [(counts[k], words[k]) for k in order[:_MOST_NOTES]]
        if len(rest := order[_MOST_NOTES:]):
            groups.append((counts[rest].sum(), counted(len(rest), "other status value")))
        for count, status in groups:
            yield f"{counted(count, 'subject')} with {status} {'is' if count == 1 else 'are'} censored."


def read_follow_up(subjects: Subjects, needs: Needs) -> tuple[FollowUp, VisitRows]:
    """Returns the subjects' follow-up and the visits' times, all on the model's scale."""
    sources, settings, fitting = subjects.sources, subjects.settings, subjects.fitting
    status_field, level_causes = _status_field(subjects)
    clock = checked_clock(Clock.read(_time_homes(subjects, needs), settings), fitting)
    intervals = IntervalRows.of(clock) if sources.intervals else None
    last_status = intervals.at_last(status_field) if intervals else status_field
    status, statuses, cause = _read_status(subjects, last_status, level_causes)
    for note in clock.notes():
        subjects.problems.note(note)

    origin, end = np.zeros(subjects.size), np.full(subjects.size, np.nan)
    if column := clock.columns.get("origin"):
        origin = subjects.follow_up(column.field, "origin")
        subjects.require(column.field, "Fill in their time zero.")
    if column := clock.columns.get("end"):
        field = intervals.at_last(column.field) if intervals else column.field
        last_seen = f"A censored subject needs the time when they were last seen in '{field.name}'."
        end = clock.elapsed("end", subjects.follow_up(field, "end"), origin)
        if fitting:
            subjects.require(field, last_seen)
        subjects.refuse_follow_up(field, end < 0, "is before time zero", last_seen)
    cause, end = np.where(np.isnan(end), 0, cause), np.where(np.isnan(end) | (end < 0), np.inf, end)

    starts = None
    if intervals:
        starts = intervals.checked_starts(subjects, origin, status_field, level_causes > 0)
        entry = intervals.entry(subjects, starts)
        end[np.isnan(entry)] = np.inf  # their rows are refused, so that their visits need not be
    else:
        entry = _read_entry(subjects, clock, origin, end)

    recorded = Field.absent(settings.time, sources.visits)
    time = recorded.values.copy()
    if column := clock.columns.get("time"):
        recorded = column.field
        time = clock.elapsed("time", recorded.values, origin[recorded.home.subject]).copy()
    elif intervals and starts is not None and sources.intervals is sources.visits:
        _check_visit_times(subjects, needs)
        recorded, time = replace(intervals.start, unreadable=np.isnan(starts)), starts.copy()
    visits = VisitRows(subjects, clock, recorded, time, {name: np.ones(len(time), bool) for name in needs.markers})
    return FollowUp(end, cause, tuple(settings.causes or ()), status, statuses, entry, starts), visits


def _status_field(subjects: Subjects) -> tuple[Field, Integers]:
    settings = subjects.settings
    if home := _follow_up_home(subjects, settings.status, "status"):
        return read_status(home, settings)
    return Field.absent(settings.status, subjects.sources.intervals or subjects.sources.visits), np.zeros(0, np.int64)


def _follow_up_home(subjects: Subjects, name: str, key: str) -> Rows | None:
    if intervals := subjects.sources.intervals:
        return intervals if intervals.table.has(name) else None
    return subjects.sources.home(name, per_subject=True, use=f"`data.{key}`")


def _read_status(subjects: Subjects, field: Field, level_causes: Integers) -> tuple[Floats, tuple[str, ...], Integers]:
    """Returns each subject's status, the statuses' names, and each subject's cause.

    It is read first, since the rule for a subject with no follow-up depends on whether the others are censored.
    """
    settings = subjects.settings
    status, statuses = subjects.follow_up(field, "status"), field.levels or ()
    cause = np.append(level_causes, 0)[np.nan_to_num(status, nan=-1).astype(np.int64)]
    subjects.event[:] = cause > 0
    subjects.check_listed()
    if settings.missing_status:
        return np.where(field.lacking(subjects.size), len(statuses), status), (*statuses, _BLANK), cause
    if subjects.fitting:
        subjects.require(field, "If a blank means censored, set `data.missing_status: censored`.")
    return status, statuses, cause


def _time_homes(subjects: Subjects, needs: Needs) -> dict[TimeKey, Rows]:
    """Returns the table that holds each column of times."""
    sources, settings, fitting = subjects.sources, subjects.settings, subjects.fitting
    timed = sources.visits.table.has(settings.time) and sources.intervals is not sources.visits
    homes: dict[TimeKey, Rows | None] = {
        "time": sources.visits if timed else None,
        "start": sources.intervals,
        "end": _follow_up_home(subjects, settings.end_column, "end"),
        "entry": sources.home(settings.entry, per_subject=True, use="`data.entry`") if settings.entry else None,
        "origin": sources.home(settings.origin, per_subject=True, use="`data.origin`") if settings.origin else None,
    }
    if settings.start and fitting and not sources.intervals:  # reported, and the stops are no subject's end
        subjects.problems.raise_errors()
    end_at_visits = homes["end"] is sources.visits and not sources.intervals
    # In CDISC, AVAL and ADT are the end of follow-up in one table, and a visit's value and date in the other.
    if end_at_visits and settings.end_column in (settings.time, *needs.marker_columns):
        if fitting:
            sources.visits.table.request.problem(
                f"'{settings.end}' is a visit's own column here, so `data.end` must find it in a table of subjects. "
                "Set `data.subjects` to one that has it, or correct `data.end`."
            )
        homes["end"] = None
    elif end_at_visits and sources.visits.table.has("PARAMCD") and not sources.has(settings.status):
        homes["end"] = None
    return {key: home for key, home in homes.items() if home}


def _read_entry(subjects: Subjects, clock: Clock, origin: Floats, end: Floats) -> Floats:
    """Returns each subject's time of entry, or NaN where there is none or it was refused."""
    if "entry" not in clock.columns:
        return np.full(subjects.size, np.nan)
    field, ending, fitting = clock.columns["entry"].field, subjects.settings.end, subjects.fitting
    entry = clock.elapsed("entry", subjects.follow_up(field, "entry"), origin)
    if fitting:
        subjects.refuse_follow_up(field, field.lacking(subjects.size), "is missing", advice=_FROM_ZERO)
    at_end = np.isclose(entry, end, rtol=ROUNDING, atol=0)
    early, late, at_event = entry < 0, (entry > end) & ~at_end, at_end & subjects.event & fitting
    subjects.refuse_follow_up(field, early, "is before time zero", advice=_FROM_ZERO)
    units = f"Check that it has the clock and the unit of '{ending}'."
    subjects.refuse_follow_up(field, late, "is after the end of follow-up", advice=units)
    at_risk = f"A subject is at risk only after entry, so '{ending}' must be later."
    subjects.refuse_follow_up(field, at_event, "is the time of the event", advice=at_risk)
    return np.where(early | late | at_event, np.nan, np.minimum(entry, end))


def entry_times(subjects: Subjects, entry: Floats, subject: Integers, time: Floats) -> Floats | None:
    """Returns the entries of the cohort's subjects, or None if all are 0. A new subject's may be the first visit."""
    column = subjects.settings.entry or subjects.settings.start
    if column is None:
        return None
    first_visit = np.full(len(entry), np.nan)
    np.fmin.at(first_visit, subject, time)
    if unknown := np.isnan(entry).sum():
        subjects.problems.note(
            f"There is no '{column}' for {counted(unknown, 'subject')}, so the first visit was taken as the entry."
        )
    entry = np.nan_to_num(np.fmin(entry, first_visit))  # a visit may also precede it by a rounding error
    if not entry.any():
        return None
    if subjects.fitting:
        late, latest = counted((entry > 0).sum(), "subject"), entry.max()
        subjects.problems.note(f"Follow-up starts after time zero for {late}; the latest entry is at {latest:.4g}.")
    return entry


@dataclass(frozen=True)
class IntervalRows:
    """Holds a table with a start and a stop on each row, as R's tmerge writes it."""

    clock: Clock
    start: Field
    stop: Field
    following: Integers  # each row's next of the same subject, or -1

    @classmethod
    def of(cls, clock: Clock) -> "IntervalRows":
        start = clock.columns["start"].field
        stop = clock.columns["end"].field if "end" in clock.columns else Field.absent("stop", start.home)
        order = np.lexsort((stop.values, start.values, start.home.subject))
        following, same = np.full(len(order), -1), np.diff(start.home.subject[order]) == 0
        following[order[:-1][same]] = order[1:][same]
        return cls(clock, start, stop, following)

    def at_last(self, field: Field) -> Field:
        """Returns the field in each subject's last row."""
        return field.in_rows(self.following < 0)

    def checked_starts(self, subjects: Subjects, origin: Floats, status: Field, is_event: Flags) -> Floats:
        """Returns each row's start in the model's time, or NaN for a subject whose rows do not join up."""
        subject, continued = self.start.home.subject, self.following >= 0
        start = self.clock.elapsed("start", self.start.values, origin[subject])
        stop = self.stop.values
        if "end" in self.clock.columns:
            stop = self.clock.elapsed("end", stop, origin[subject])
        for field, blank in ((self.start, self.start.missing), (self.stop, self.stop.missing & continued)):
            if blank.any():
                subjects.refuse_follow_up(
                    field.in_rows(blank), subjects.among(subject[blank]), "is missing", advice="Fill it in."
                )
        sound = subjects.kept & ~subjects.among(subject[np.isnan(start)])
        apart = continued & ~np.isclose(start[self.following], stop, rtol=ROUNDING, atol=0)
        faults = [
            (stop <= start, f"'{self.stop.name}' is not after '{self.start.name}'", _NO_EMPTY_ROWS, False),
            (apart & (start[self.following] < stop), "intervals overlap", self._overlap_advice(subjects), True),
            (apart & (start[self.following] > stop), "there is a gap between intervals", _NO_GAPS, True),
        ]
        for rows, fault, advice, with_next in faults:
            if (rows := rows & sound[subject]).any():
                self.start.request.problem(f"{fault}: {self._examples(subjects, rows, with_next)}. {advice}")
                sound &= ~subjects.among(subject[rows])
        if (early := np.isin(status.values, np.flatnonzero(is_event)) & continued & sound[subject]).any():
            status.request.problem(
                f"'{status.name}' has an event before the last row for {subjects.locate(status, early)}. {_ONE_EVENT}"
            )
        return np.where(sound[subject], start, np.nan)

    def entry(self, subjects: Subjects, starts: Floats) -> Floats:
        """Returns each subject's first start, or NaN."""
        subject, entry = self.start.home.subject, np.full(subjects.size, np.nan)
        np.fmin.at(entry, subject, starts)
        if (early := starts < 0).any():
            subjects.refuse_follow_up(self.start.in_rows(early), entry < 0, "is before time zero", advice=_FROM_ZERO)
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


def _check_visit_times(subjects: Subjects, needs: Needs) -> None:
    """Checks that `data.time` means nothing else, where the visits are at the starts of the intervals."""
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
