"""Reads when each visit was, when each subject's follow-up began, and when and how it ended."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from copjm.data.entry import read_entry
from copjm.data.fields import Field
from copjm.data.intervals import Intervals, check_visit_times
from copjm.data.needs import Needs
from copjm.data.settings import TimeKey
from copjm.data.sources import Rows
from copjm.data.status import read_status
from copjm.data.subjects import Subjects
from copjm.data.time_checks import checked
from copjm.data.times import Clock
from copjm.data.visits import VisitRows
from copjm.model.arrays import Flags, Floats, Integers
from copjm.wording import counted, listed, printable, quoted

_BLANK = "blank"
_MOST_NOTES = 20


@dataclass(frozen=True)
class FollowUp:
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

    def note(self, kept: Flags) -> str:
        def tally(subjects: Flags) -> str:
            counts = np.bincount(self.status[subjects].astype(int))
            return listed(np.flatnonzero(counts), lambda k: f"{printable(self.statuses[k])} ({counts[k]:,})") or "none"

        if self.causes:
            each = (f"{quoted(name)}: {tally(kept & (self.cause == k))}" for k, name in enumerate(self.causes, 1))
            return f"Status counted as {'; as '.join(each)}."
        return f"Status counted as the event: {tally(kept & self.event)}; as censoring: {tally(kept & ~self.event)}."

    def censoring_notes(self, subjects: Flags) -> Iterator[str]:
        """Counts each of their statuses that is in no cause, the commonest first."""
        counts = np.bincount(self.status[subjects & ~self.event & ~np.isnan(self.status)].astype(int))
        order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        words = ["a blank status" if each == _BLANK else f"the status {quoted(each)}" for each in self.statuses]
        groups = [(counts[k], words[k]) for k in order[:_MOST_NOTES]]
        if len(rest := order[_MOST_NOTES:]):
            groups.append((counts[rest].sum(), counted(len(rest), "other status value")))
        for count, status in groups:
            yield f"{counted(count, 'subject')} with {status} {'is' if count == 1 else 'are'} censored."


def read_follow_up(subjects: Subjects, needs: Needs, fitting: bool) -> tuple[FollowUp, VisitRows]:
    sources, settings = subjects.sources, subjects.settings
    status_field, level_causes = _status_field(subjects, fitting)
    clock = checked(Clock.read(_time_homes(subjects, needs, fitting), settings), fitting)
    intervals = Intervals.of(clock) if sources.intervals else None
    last_status = intervals.at_last(status_field) if intervals else status_field
    status, statuses, cause = _read_status(subjects, last_status, level_causes, fitting)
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
        entry = read_entry(subjects, clock, origin, end, fitting)

    recorded = Field.absent(settings.time, sources.visits)
    time = recorded.values.copy()
    if column := clock.columns.get("time"):
        recorded = column.field
        time = clock.elapsed("time", recorded.values, origin[recorded.home.subject]).copy()
    elif intervals and starts is not None and sources.intervals is sources.visits:
        check_visit_times(subjects, needs)
        recorded, time = replace(intervals.start, unreadable=np.isnan(starts)), starts.copy()
    visits = VisitRows(subjects, clock, recorded, time, np.ones(len(time), dtype=bool))
    return FollowUp(end, cause, tuple(settings.causes or ()), status, statuses, entry, starts), visits


def _status_field(subjects: Subjects, fitting: bool) -> tuple[Field, Integers]:
    settings = subjects.settings
    if home := _follow_up_home(subjects, settings.status, "status"):
        return read_status(home, settings, fitting)
    return Field.absent(settings.status, subjects.sources.intervals or subjects.sources.visits), np.zeros(0, np.int64)


def _follow_up_home(subjects: Subjects, name: str, key: str) -> Rows | None:
    if intervals := subjects.sources.intervals:
        return intervals if intervals.table.has(name) else None
    return subjects.sources.home(name, per_subject=True, use=f"`data.{key}`")


def _read_status(
    subjects: Subjects, field: Field, level_causes: Integers, fitting: bool
) -> tuple[Floats, tuple[str, ...], Integers]:
    """Comes first, since what to do about a subject with no follow-up depends on whether the others are censored."""
    settings = subjects.settings
    status, statuses = subjects.follow_up(field, "status"), field.levels or ()
    cause = np.append(level_causes, 0)[np.nan_to_num(status, nan=-1).astype(np.int64)]
    subjects.event[:] = cause > 0
    subjects.check_listed()
    if settings.missing_status:
        return np.where(field.lacking(subjects.size), len(statuses), status), (*statuses, _BLANK), cause
    if fitting:
        subjects.require(field, "If a blank means censored, set `data.missing_status: censored`.")
    return status, statuses, cause


def _time_homes(subjects: Subjects, needs: Needs, fitting: bool) -> dict[TimeKey, Rows]:
    sources, settings = subjects.sources, subjects.settings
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
    if end_at_visits and settings.end_column in (settings.time, *needs.markers):
        if fitting:
            sources.visits.table.request.problem(
                f"'{settings.end}' is a visit's own column here, so `data.end` must find it in a table of subjects. "
                "Set `data.subjects` to one that has it, or correct `data.end`."
            )
        homes["end"] = None
    elif end_at_visits and sources.visits.table.has("PARAMCD") and not sources.has(settings.status):
        homes["end"] = None
    return {key: home for key, home in homes.items() if home}
