"""Guesses the keys that a pair of CDISC's ADaM tables needs, with their screening visits and late tests."""

from collections.abc import Iterator

import numpy as np

from copjm.config.data import DAYS_IN
from copjm.data.assembly.ties import written_step
from copjm.data.columns.times import OUTLASTING, SLIVER, USUAL_UNITS
from copjm.data.guessing.roles import Roles
from copjm.data.guessing.survey import Survey
from copjm.wording import counted


def adam_lines(survey: Survey, roles: Roles) -> Iterator[str]:
    """Yields the config's lines for the unit of follow-up, and for each kind of irregular row that occurs."""
    time, end, marker, subject = roles.time.column, roles.end.column, roles.marker.column, survey.visit_rows.subject
    if not (time and end and marker and time.ordered and end.ordered):
        return
    times, ends = time.times, survey.at_visits(end)
    if roles.origin and roles.origin.column:
        start = survey.at_visits(roles.origin.column)
        times, ends = times - start, ends - start
    unit = _unit_of_follow_up(survey) if end.kind == "number" and end.called("aval") else None
    ends = ends * DAYS_IN[unit or "days"]
    rounding = written_step(end.values).max() / 2 * DAYS_IN[unit or "days"] * (end.kind == "number")
    reach = np.nanmax(times) / np.nanmax(ends)
    if unit and (unit != "days" or not SLIVER < reach < OUTLASTING):
        yield f"recorded_in: {{time: days, end: {unit}}}  # GUESS: by the subject table, AVAL is in {unit}"
        yield f"unit: {unit}"
    measured = ~np.isnan(marker.values)
    timed = measured & ~np.isnan(times)
    late, repeated = timed & (times - ends > rounding), timed.sum() - len(np.unique(subject[timed] + 1j * times[timed]))
    faults = {
        "missing_follow_up: drop-subjects": (len(np.unique(subject[np.isnan(ends)])), "subject", "no follow-up"),
        "missing_times: drop": (np.sum(measured & np.isnan(time.values)), "measurement", "no time"),
        "visits_after_end: drop": (late.sum(), "visit", "a time after the end of follow-up"),
        "negative_times: baseline": (np.sum(timed & (times < 0)), "visit", "a time before 0"),
        "duplicate_visits: mean": (repeated, "visit", "the time of another"),
    }
    if reach > OUTLASTING and end.kind == "number" and not unit:  # more likely another unit, which `check` will say
        del faults["visits_after_end: drop"]
    for line, (count, noun, fault) in faults.items():
        if count:
            yield f"{line}  # GUESS: for {counted(count, noun)} with {fault}"


def _unit_of_follow_up(survey: Survey) -> str | None:
    """Returns the unit of AVAL, from the dates beside it, from AVALU, or from a PARAM such as `Survival (months)`."""
    columns = survey.follow_up.columns
    start, stop, length = map(survey.follow_up.called, ("startdt", "adt", "aval"))
    if start and stop and length and start.kind == stop.kind == "date" and start.ordered and stop.ordered:
        days = np.nanmax(stop.values - start.values) / np.nanmax(length.values)
        if unit := next((unit for unit in USUAL_UNITS if abs(days / DAYS_IN[unit] - 1) < 0.1), None):
            return unit
    stated = [word for column in columns if column.called("avalu") for word in column.words]
    stated += [word.rpartition("(")[2] for column in columns if column.called("param") for word in column.words]
    units = (word.casefold().rstrip("s)") + "s" for word in stated)
    return next((unit for unit in units if unit in USUAL_UNITS), None)
