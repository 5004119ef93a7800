"""Reads when each visit was, and when and how each subject's follow-up ended."""

from dataclasses import dataclass

import numpy as np

from copjm.data.fields import Field
from copjm.data.needs import Needs
from copjm.data.settings import TimeKey
from copjm.data.sources import Rows
from copjm.data.status import read_status
from copjm.data.subjects import Subjects
from copjm.data.time_checks import checked
from copjm.data.times import Clock
from copjm.data.visits import VisitRows
from copjm.model.arrays import Flags, Floats
from copjm.wording import listed, printable

_BLANK = "blank"


@dataclass(frozen=True)
class FollowUp:
    end: Floats
    event: Flags
    status: Floats  # positions in `statuses`
    statuses: tuple[str, ...]

    def note(self, kept: Flags) -> str:
        def tally(subjects: Flags) -> str:
            counts = np.bincount(self.status[subjects].astype(int))
            return listed(np.flatnonzero(counts), lambda k: f"{printable(self.statuses[k])} ({counts[k]:,})") or "none"

        return f"Status counted as the event: {tally(kept & self.event)}; as censoring: {tally(kept & ~self.event)}."


def read_follow_up(subjects: Subjects, needs: Needs, fitting: bool) -> tuple[FollowUp, VisitRows]:
    sources, settings = subjects.sources, subjects.settings
    status, statuses = _read_status(subjects, fitting)
    clock = checked(Clock.read(_time_homes(subjects, needs, fitting), settings), fitting)
    for note in clock.notes():
        subjects.problems.note(note)

    origin, end = np.zeros(subjects.size), np.full(subjects.size, np.nan)
    if column := clock.columns.get("origin"):
        origin = subjects.follow_up(column.field, "origin")
        subjects.require(column.field, "Fill in their time zero.")
    if column := clock.columns.get("end"):
        last_seen = f"A censored subject needs the time when they were last seen in '{settings.end}'."
        end = clock.elapsed("end", subjects.follow_up(column.field, "end"), origin)
        if fitting:
            subjects.require(column.field, last_seen)
        subjects.refuse_follow_up(column.field, end < 0, "is before time zero", last_seen)
    follow_up = FollowUp(
        np.where(np.isnan(end) | (end < 0), np.inf, end), subjects.event & ~np.isnan(end), status, statuses
    )

    recorded = Field.absent(settings.time, sources.visits)
    time = recorded.values.copy()
    if column := clock.columns.get("time"):
        recorded = column.field
        time = clock.elapsed("time", recorded.values, origin[recorded.home.subject]).copy()
    return follow_up, VisitRows(subjects, clock, recorded, time, np.ones(len(time), dtype=bool))


def _read_status(subjects: Subjects, fitting: bool) -> tuple[Floats, tuple[str, ...]]:
    """Comes first, since what to do about a subject with no follow-up depends on whether the others are censored."""
    settings = subjects.settings
    field, is_event = Field.absent(settings.status, subjects.sources.visits), np.zeros(0, dtype=bool)
    if home := subjects.sources.home(settings.status, per_subject=True, use="`data.status`"):
        field, is_event = read_status(settings.status, home, settings.events, fitting)
    status, statuses = subjects.follow_up(field, "status"), field.levels or ()
    subjects.event[:] = np.isin(status, np.flatnonzero(is_event))
    subjects.check_listed()
    if settings.missing_status:
        return np.where(field.lacking(subjects.size), len(statuses), status), (*statuses, _BLANK)
    if fitting:
        subjects.require(field, "If a blank means censored, set `data.missing_status: censored`.")
    return status, statuses


def _time_homes(subjects: Subjects, needs: Needs, fitting: bool) -> dict[TimeKey, Rows]:
    sources, settings = subjects.sources, subjects.settings
    homes: dict[TimeKey, Rows | None] = {
        "time": sources.visits if sources.visits.table.has(settings.time) else None,
        "end": sources.home(settings.end, per_subject=True, use="`data.end`"),
        "origin": sources.home(settings.origin, per_subject=True, use="`data.origin`") if settings.origin else None,
    }
    # In CDISC, AVAL and ADT are the end of follow-up in one table, and a visit's value and date in the other.
    if homes["end"] is sources.visits and settings.end in (settings.time, *needs.markers):
        if fitting:
            sources.visits.table.request.problem(
                f"'{settings.end}' is a visit's own column here, so `data.end` must find it in a table of subjects. "
                "Set `data.subjects` to one that has it, or correct `data.end`."
            )
        homes["end"] = None
    elif homes["end"] is sources.visits and sources.visits.table.has("PARAMCD") and not sources.has(settings.status):
        homes["end"] = None
    return {key: home for key, home in homes.items() if home}
