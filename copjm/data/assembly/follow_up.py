"""Reads when each visit was, when each subject's follow-up began, and when and how it ended."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from copjm.config.data import TimeKey
from copjm.data.assembly.subjects import Subjects
from copjm.data.assembly.visits import VisitRows
from copjm.data.cohort import ROUNDING, Factor
from copjm.data.columns.fields import Field, Rows
from copjm.data.columns.filters import filter_advice, kind_column
from copjm.data.columns.numbers import parse_numbers
from copjm.data.columns.status import read_status
from copjm.data.columns.text import name_key
from copjm.data.columns.times import Clock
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


def read_follow_up(subjects: Subjects) -> VisitRows:
    """Fills in the subjects' follow-up, and returns the visit table's rows. All times are on the model's scale."""
    sources, settings = subjects.sources, subjects.settings
    if home := _follow_up_home(subjects, settings.status, "status"):
        status, causes = read_status(home, settings)
    else:
        status, causes = Field.absent(settings.status, sources.intervals or sources.visits), np.zeros(0, np.int64)
    clock = Clock.read(_time_homes(subjects), settings, subjects.fitting)
    intervals = IntervalRows(subjects, clock) if sources.intervals else None
    # The status comes first, since the rule for a subject with no follow-up depends on whether the others are censored.
    _read_status(subjects, intervals.at_last(status) if intervals else status, causes)
    for note in clock.notes():
        subjects.problems.note(note)

    origin = np.zeros(subjects.size)
    if column := clock.columns.get("origin"):
        origin = subjects.follow_up(column, "origin")
        subjects.refuse_follow_up(column, column.lacking, "is missing", "Fill in their time zero.")
    if column := clock.columns.get("end"):
        field = intervals.at_last(column) if intervals else column
        last_seen = f"A censored subject needs the time when they were last seen in '{field.name}'."
        subjects.end = clock.elapsed("end", subjects.follow_up(field, "end"), origin)
        subjects.refuse_follow_up(field, field.lacking & subjects.fitting, "is missing", last_seen)
        subjects.refuse_follow_up(field, subjects.end < 0, "is before time zero", last_seen)
    subjects.cause[np.isnan(subjects.end)] = 0
    subjects.end[np.isnan(subjects.end) | (subjects.end < 0)] = np.inf
    if intervals:
        intervals.read_starts(origin, status, causes > 0)
    elif "entry" in clock.columns:
        _read_entry(subjects, clock, origin)

    recorded, time = Field.absent(settings.time, sources.visits), np.full(len(sources.visits.subject), np.nan)
    if column := clock.columns.get("time"):
        recorded, time = column, clock.elapsed("time", column.values, origin[column.home.subject])
    elif subjects.starts is not None and sources.intervals is sources.visits:
        _check_visit_times(subjects)
        recorded, time = replace(clock.columns["start"], unreadable=np.isnan(subjects.starts)), subjects.starts
    return VisitRows.read(subjects, clock, recorded, time)


def status_notes(subjects: Subjects) -> Iterator[str]:
    """Yields the notes that say what each status of the kept subjects was counted as."""
    status, causes = subjects.status, subjects.settings.causes

    def counts_of(cause: int) -> Integers:
        return np.bincount(status.codes[subjects.kept & (subjects.cause == cause) & (status.codes >= 0)])

    def tally(cause: int) -> str:
        counts = counts_of(cause)
        return listed(np.flatnonzero(counts), lambda k: f"{printable(status.levels[k])} ({counts[k]:,})") or "none"

    if not causes:
        yield f"Status counted as the event: {tally(1)}; as censoring: {tally(0)}."
        return
    yield f"Status counted as {'; as '.join(f'{quoted(name)}: {tally(k)}' for k, name in enumerate(causes, 1))}."
    counts = counts_of(0)
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    words = ["a blank status" if each == _BLANK else f"the status {quoted(each)}" for each in status.levels]
    groups = [(counts[k], words[k]) for k in order[:_MOST_NOTES]]
    if len(rest := order[_MOST_NOTES:]):
        groups.append((counts[rest].sum(), counted(len(rest), "other status value")))
    for count, which in groups:
        yield f"{counted(count, 'subject')} with {which} {'is' if count == 1 else 'are'} censored."


def _follow_up_home(subjects: Subjects, name: str, key: str) -> Rows | None:
    if intervals := subjects.sources.intervals:
        return intervals if intervals.table.has(name) else None
    return subjects.sources.home(name, per_subject=True, use=f"`data.{key}`")


def _read_status(subjects: Subjects, field: Field, causes: Integers) -> None:
    """Fills in each subject's status and cause. `causes` has the cause of each of the field's levels."""
    codes, levels = np.nan_to_num(subjects.follow_up(field, "status"), nan=-1).astype(np.int64), field.levels or ()
    subjects.status = Factor(np.where(field.lacking, len(levels), codes), (*levels, _BLANK))
    subjects.cause = np.append(causes, 0)[codes]
    subjects.check_listed()
    if subjects.fitting and not subjects.settings.missing_status:
        if_censored = "If a blank means censored, set `data.missing_status: censored`."
        subjects.refuse_follow_up(field, field.lacking, "is missing", if_censored)


def _time_homes(subjects: Subjects) -> dict[TimeKey, Rows]:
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
    has_status = any(home.table.has(settings.status) for home in sources.both)
    # In CDISC, AVAL and ADT are the end of follow-up in one table, and a visit's value and date in the other.
    if end_at_visits and settings.end_column in (settings.time, *subjects.needs.marker_columns):
        if fitting:
            sources.visits.table.request.problem(
                f"'{settings.end}' is a visit's own column here, so `data.end` must find it in a table of subjects. "
                "Set `data.subjects` to one that has it, or correct `data.end`."
            )
        homes["end"] = None
    elif end_at_visits and sources.visits.table.has("PARAMCD") and not has_status:
        homes["end"] = None
    return {key: home for key, home in homes.items() if home}


def _read_entry(subjects: Subjects, clock: Clock, origin: Floats) -> None:
    """Fills in each subject's time of entry, except where it is refused."""
    field, end, ending, fitting = clock.columns["entry"], subjects.end, subjects.settings.end, subjects.fitting
    entry = clock.elapsed("entry", subjects.follow_up(field, "entry"), origin)
    subjects.refuse_follow_up(field, field.lacking & fitting, "is missing", advice=_FROM_ZERO)
    at_end = np.isclose(entry, end, rtol=ROUNDING, atol=0)
    early, late, at_event = entry < 0, (entry > end) & ~at_end, at_end & subjects.event & fitting
    subjects.refuse_follow_up(field, early, "is before time zero", advice=_FROM_ZERO)
    units = f"Check that it has the clock and the unit of '{ending}'."
    subjects.refuse_follow_up(field, late, "is after the end of follow-up", advice=units)
    at_risk = f"A subject is at risk only after entry, so '{ending}' must be later."
    subjects.refuse_follow_up(field, at_event, "is the time of the event", advice=at_risk)
    subjects.entry = np.where(early | late | at_event, np.nan, np.minimum(entry, end))


def entry_times(subjects: Subjects, subject: Integers, time: Floats) -> Floats | None:
    """Returns the entries of the cohort's subjects, or None if all are 0. A new subject's may be the first visit."""
    entry, column = subjects.entry[subjects.kept], subjects.settings.entry or subjects.settings.start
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


class IntervalRows:
    """Reads a table with a start and a stop on each row, as R's tmerge writes it."""

    def __init__(self, subjects: Subjects, clock: Clock) -> None:
        self._subjects, self._clock, self._start = subjects, clock, clock.columns["start"]
        self._home = self._start.home
        self._stop = clock.columns.get("end") or Field.absent("stop", self._home)
        order = np.lexsort((self._stop.values, self._start.values, self._home.subject))
        same = np.diff(self._home.subject[order]) == 0
        self._next = np.full(len(order), -1)  # each row's next of the same subject
        self._next[order[:-1][same]] = order[1:][same]

    def at_last(self, field: Field) -> Field:
        """Returns the field in each subject's last row."""
        return field.in_rows(self._next < 0)

    def read_starts(self, origin: Floats, status: Field, is_event: Flags) -> None:
        """Fills in each row's start and each subject's entry, except for subjects whose rows are refused."""
        subjects, home, subject = self._subjects, self._home, self._home.subject
        start = self._clock.elapsed("start", self._start.values, origin[subject])
        stop = self._stop.values
        if "end" in self._clock.columns:
            stop = self._clock.elapsed("end", stop, origin[subject])
        for field, blank in ((self._start, self._start.missing), (self._stop, self._stop.missing & (self._next >= 0))):
            subjects.refuse_follow_up(field.in_rows(blank), home.subjects_in(blank), "is missing", advice="Fill it in.")
        sound = self._joined(start, stop)
        if (rows := np.isin(status.values, np.flatnonzero(is_event)) & (self._next >= 0) & sound).any():
            fault = f"'{status.name}' has an event before the last row for {home.locate(rows)}."
            status.request.problem(f"{fault} {_ONE_EVENT}")
        early = home.subjects_in(rows := sound & (start < 0))
        subjects.refuse_follow_up(self._start.in_rows(rows), early, "is before time zero", advice=_FROM_ZERO)
        subjects.starts = np.where(sound & ~early[subject], start, np.nan)
        np.fmin.at(subjects.entry, subject, subjects.starts)
        subjects.end[np.isnan(subjects.entry)] = np.inf  # their rows are refused, so their visits need not be

    def _joined(self, start: Floats, stop: Floats) -> Flags:
        """Flags the rows of the kept subjects whose intervals join up, and reports the others."""
        home, following, overlaps = self._home, start[self._next], _NO_OVERLAPS
        sound = self._subjects.kept & ~home.subjects_in(np.isnan(start))
        apart = (self._next >= 0) & ~np.isclose(following, stop, rtol=ROUNDING, atol=0)
        if kind := kind_column(home.table):
            key = "where" if home is self._subjects.sources.visits else "subjects_where"
            overlaps = filter_advice(home.table, kind, key)
        faults = [
            (stop <= start, f"'{self._stop.name}' is not after '{self._start.name}'", _NO_EMPTY_ROWS, self._one_row),
            (apart & (following < stop), "intervals overlap", overlaps, self._two_rows),
            (apart & (following > stop), "there is a gap between intervals", _NO_GAPS, self._two_rows),
        ]
        for rows, fault, advice, describe in faults:
            if (rows := rows & sound[home.subject]).any():
                home.table.request.problem(f"{fault}: {listed(np.flatnonzero(rows), describe, most=5)}. {advice}")
                sound &= ~home.subjects_in(rows)
        return sound[home.subject]

    def _one_row(self, row: int) -> str:
        return f"{self._home.id_at(row)} ({self._span(row)})"

    def _two_rows(self, row: int) -> str:
        return f"{self._home.id_at(row)} ({self._span(row)}, then {self._span(self._next[row])})"

    def _span(self, row: int) -> str:
        table = self._home.table
        start, stop = (printable(table.column(each.name).text(row)) for each in (self._start, self._stop))
        return f"{start} to {stop} in row {table.rows[row]}"


def _check_visit_times(subjects: Subjects) -> None:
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
    if name_key(start) in map(name_key, subjects.needs.covariates):
        table.request.problem(f"'{start}' is the time of the visit, but a formula uses it as a covariate. {advice}")
