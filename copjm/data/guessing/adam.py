"""Guesses the keys that a pair of CDISC's ADaM tables needs, with their screening visits and late tests."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from copjm.config.data import DAYS_IN
from copjm.data.cohort.adam import lag_of_study_days
from copjm.data.cohort.ties import written_step
from copjm.data.columns.fields import Rows
from copjm.data.columns.times import OUTLASTING, SLIVER, USUAL_UNITS
from copjm.data.guessing.roles import Guess
from copjm.data.guessing.survey import Survey
from copjm.wording import counted


def on_one_clock(survey: Survey) -> Survey:
    """Takes the dates where ADY counts from another day than AVAL does, as from treatment and not randomisation."""
    time, visits, follow_up = survey.roles.time.column, survey.visits, survey.follow_up
    dates = visits.called("adt"), follow_up.called("adt"), follow_up.called("startdt")
    if not (survey.is_adam and time and not survey.roles.origin and all(dates)):
        return survey
    tables = Rows(visits.table, survey.subject), Rows(follow_up.table, survey.owner)
    lag = lag_of_study_days(*tables, time.name, survey.size)
    if not (np.abs(lag) >= 1).any():
        return survey
    visit, end, origin = map(Guess, dates)
    return replace(survey, roles=replace(survey.roles, time=visit, end=end, origin=origin))


def adam_lines(survey: Survey) -> Iterator[str]:
    """Yields the config's lines for the unit of follow-up, and for each kind of irregular row that occurs."""
    roles, subject = survey.roles, survey.subject
    time, end, marker = roles.time.column, roles.end.column, roles.marker.column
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
