"""The keys that a pair of CDISC ADaM tables needs. Screening visits and tests after the event are usual there."""

from collections.abc import Iterator

import numpy as np

from copjm.data.guessing.survey import Survey
from copjm.data.settings import DAYS_IN
from copjm.data.time_checks import OUTLASTING, SLIVER, USUAL_UNITS
from copjm.wording import counted


def adam_lines(survey: Survey) -> Iterator[str]:
    roles, subject, owner = survey.roles, survey.subject, survey.owner
    time, end, marker = roles.time.column, roles.end.column, roles.marker.column
    if not (time and end and marker and time.ordered and end.ordered):
        return
    size = max(subject.max(), owner.max()) + 1
    times, ends = time.times, end.by_subject(owner, size)[subject]
    if roles.origin and roles.origin.column:
        start = roles.origin.column.by_subject(owner, size)[subject]
        times, ends = times - start, ends - start
    unit = _unit_of_follow_up(survey) if end.kind == "number" else None
    ends = ends * DAYS_IN[unit or "days"]
    reach = np.nanmax(times) / np.nanmax(ends)
    if unit and (unit != "days" or not SLIVER < reach < OUTLASTING):
        yield f"recorded_in: {{time: days, end: {unit}}}  # GUESS: by the subject table, AVAL is in {unit}"
        yield f"unit: {unit}"
    measured = ~np.isnan(marker.values)
    timed = measured & ~np.isnan(times)
    faults = {
        "missing_follow_up: drop-subjects": (len(np.unique(subject[np.isnan(ends)])), "subject", "no follow-up"),
        "missing_times: drop": (np.sum(measured & np.isnan(time.values)), "measurement", "no time"),
        "visits_after_end: drop": (np.sum(timed & (times > ends)), "visit", "a time after the end of follow-up"),
        "negative_times: baseline": (np.sum(timed & (times < 0)), "visit", "a time before 0"),
        "duplicate_visits: mean": (
            timed.sum() - len({*zip(subject[timed], times[timed], strict=True)}),
            "visit",
            "the time of another",
        ),
    }
    if reach > OUTLASTING and end.kind == "number" and not unit:  # more likely another unit, which `check` will say
        del faults["visits_after_end: drop"]
    for line, (count, noun, fault) in faults.items():
        if count:
            yield f"{line}  # GUESS: for {counted(count, noun)} with {fault}"


def _unit_of_follow_up(survey: Survey) -> str | None:
    """From the dates beside AVAL, from AVALU, or from a PARAM such as "Survival (months)"."""
    columns = survey.follow_up.columns
    start, stop, length = (next((c for c in columns if c.called(name)), None) for name in ("startdt", "adt", "aval"))
    if start and stop and length and start.kind == stop.kind == "date" and start.ordered and stop.ordered:
        days = np.nanmax(stop.values - start.values) / np.nanmax(length.values)
        if unit := next((unit for unit in USUAL_UNITS if abs(days / DAYS_IN[unit] - 1) < 0.1), None):
            return unit
    stated = [word for column in columns if column.called("avalu") for word in column.words]
    stated += [word.rpartition("(")[2] for column in columns if column.called("param") for word in column.words]
    units = (word.casefold().rstrip("s)") + "s" for word in stated)
    return next((unit for unit in units if unit in USUAL_UNITS), None)
