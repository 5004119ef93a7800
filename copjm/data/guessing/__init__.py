"""Guesses a starting config from a user's files, for `copjm init`."""

import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from copjm.config.data import DAYS_IN
from copjm.config.formulas.expressions import quote
from copjm.data.assembly.ties import written_step
from copjm.data.columns.times import OUTLASTING, SLIVER, USUAL_UNITS
from copjm.data.columns.wide import wide_as_yaml
from copjm.data.guessing.profiles import Guess, Profile
from copjm.data.guessing.roles import Roles
from copjm.data.guessing.status import guess_causes, guess_events, prefer_causes, status_lines
from copjm.data.guessing.survey import Survey, SurveyedTable
from copjm.wording import as_yaml, counted, listed, printable

_EVENTS_A_COVARIATE = 10
_MOST_CHANGING = 12


def guess_config(
    path: Path, written: str | None = None, subjects: Path | None = None, subjects_written: str | None = None
) -> str:
    """Returns the config as commented YAML. Each guess is marked GUESS, and what is left open is marked FILL IN.

    `written` and `subjects_written` are the paths as the config is to give them.
    """
    survey = Survey(path := Path(path), subjects)
    roles = Roles(survey)
    prefer_causes(survey, roles)
    lines = [
        f"# A starting config for {printable(path.name)}. Check each line marked GUESS, then run `copjm check` on it.",
        *_column_list("Columns", survey.visits),
        *(_column_list("Of the subjects", survey.subjects) if survey.subjects else ()),
        "data:",
        f"  file: {as_yaml(written or str(path))}",
        *([f"  subjects: {as_yaml(subjects_written or str(subjects))}"] if subjects else ()),
        *(f"  {line}" for line in _data_lines(survey, roles)),
        "",
        "model:",
        *_model_lines(survey, roles),
        "",
        "candidates:",
        "  RJM: {family: independence}  # the regular joint model",
        "  GJM: {family: gaussian, tau: {basis: 1}}  # a Gaussian copula with a constant tau",
        "",
        "# prediction: {landmarks: [1, 2], window: 1}  # to measure the accuracy of predictions too",
    ]
    return "\n".join(lines) + "\n"


def _column_list(title: str, sheet: SurveyedTable) -> list[str]:
    names = listed(sheet.names, printable, most=60)
    return textwrap.wrap(f"{title}: {names}", 110, initial_indent="# ", subsequent_indent="#   ")


def _data_lines(survey: Survey, roles: Roles) -> Iterator[str]:
    yield _column_line("id", survey.id, "identifies the subject")
    if survey.wide:
        yield f"wide: {wide_as_yaml(*survey.wide)}  # GUESS: each column's time, from its name"
    yield _column_line("time", roles.time, "the time of the visit")
    if roles.start:
        yield _column_line("start", Guess(roles.start), "where each row's interval starts; the first is the entry")
        yield _column_line("stop", roles.end, "where it stops; the last is the end of follow-up")
        yield _column_line("status", roles.status, "how follow-up ended, in a subject's last row")
    else:
        if roles.entry:
            yield _column_line("entry", Guess(roles.entry), "when each subject came under observation")
        yield _column_line("end", roles.end, "the time of the event or of censoring, one a subject")
        yield _column_line("status", roles.status, "how follow-up ended, one value a subject")
    if status := roles.status.column:
        yield from status_lines(survey, status, roles.status.likely)
    if not (survey.subjects or roles.start or (roles.end.column and status)):
        yield "# If follow-up is in a second table, such as ADTTE, run `copjm init` again with --subjects FILE."
    yield from _clock_lines(roles)
    for key, sheet, meaning in (("where", survey.visits, "marker"), ("subjects_where", survey.subjects, "endpoint")):
        if sheet and sheet.where:
            conditions = ", ".join(f"{as_yaml(name)}: {as_yaml(value)}" for name, value in sheet.where.items())
            yield f"{key}: {{{conditions}}}  # GUESS: the {meaning}, one of {listed(sheet.kinds, printable)}"
        elif sheet and survey.visits.where:
            yield "subjects_where: {}  # so that `where` filters the visits alone"
    if survey.is_adam:
        yield from _adam_lines(survey, roles)
    elif roles.changing:
        names = ", ".join(map(as_yaml, [*dict.fromkeys(each.name for each in roles.changing)][:_MOST_CHANGING]))
        yield f"# time_varying: [{names}]  # these change within a subject; list those that `survival` uses"


def _clock_lines(roles: Roles) -> Iterator[str]:
    time, end = roles.time.column, roles.end.column
    if time and roles.origin:
        yield _column_line("origin", roles.origin, "the date of each subject's time zero")
        if time.kind == "number":
            yield "recorded_in: days  # GUESS: the dates are day numbers, as in a spreadsheet"
        if time.packed:
            yield f"date_format: {as_yaml(time.packed)}  # GUESS: the dates are written as numbers"
    if roles.origin or (time and end and time.unit and end.unit):
        yield "unit: years  # GUESS: the model's unit of time"


def _adam_lines(survey: Survey, roles: Roles) -> Iterator[str]:
    """Yields the config's lines for CDISC's ADaM: the unit of follow-up, and each kind of irregular row that occurs."""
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


def _model_lines(survey: Survey, roles: Roles) -> list[str]:
    events, sizing = len(roles.covariates) * _EVENTS_A_COVARIATE, []
    if (status := roles.status.column) and (causes := guess_causes(status)):
        events, rarest = min((len(survey.subjects_with(status, values)), name) for name, values in causes.items())
        sizing = [
            f"  # The next line applies to each cause, and suits the rarest: {rarest} ({counted(events, 'event')}).",
            "  # A candidate's `causes` block can set it for one cause.",
        ]
    elif status:
        events = len(survey.subjects_with(status, guess_events(status) or status.words[-1:]))
    time = quote(roles.time.column.name if roles.time.column else _placeholder("time"))
    marker = quote(roles.marker.column.name if roles.marker.column else _placeholder("marker"))
    if roles.marker.column and _is_skewed(roles.marker.column):
        marker = f"log({marker})"
    covariates = list(map(_term, roles.covariates))
    in_hazard = covariates[: events // _EVENTS_A_COVARIATE]
    longitudinal, survival = f"{marker} ~ {' + '.join([time, *covariates])}", f"~ {' + '.join(in_hazard) or 1}"
    about = _comment(roles.marker, "the marker's model")
    return [
        f"  longitudinal: {_formula(longitudinal)}  # {about}",
        f"  random: {_formula(f'~ {time}')}  # GUESS: a random intercept and slope",
        *sizing,
        f"  survival: {_formula(survival)}  # GUESS: the hazard's covariates",
        "  association: value  # the marker's current value is in the hazard; or slope, or random for its random part",
    ]


def _column_line(key: str, guess: Guess, meaning: str) -> str:
    return f"{key}: {as_yaml(guess.column.name) if guess.column else _placeholder(key)}  # {_comment(guess, meaning)}"


def _comment(guess: Guess, meaning: str) -> str:
    others = listed([column.name for column in guess.likely], printable, most=6)
    if guess.column:
        return f"GUESS: {meaning}" + (f". Also possible: {others}" if others else "")
    return f"FILL IN: {meaning}. " + (f"Likely columns: {others}" if others else "No column has such values")


def _placeholder(key: str) -> str:
    return f"your_{key}_column"


def _term(column: Profile) -> str:
    codes = column.kind == "number" and 2 < column.distinct <= 6 and not column.called("age.*")
    return f"factor({quote(column.name)})" if codes else quote(column.name)


def _is_skewed(marker: Profile) -> bool:
    values = marker.known
    return bool(values.min() > 0 and np.mean((values - values.mean()) ** 3) > values.std() ** 3)


def _formula(text: str) -> str:
    return text if re.fullmatch(r"[\w~][\w.()~+ ]*", text) else as_yaml(text)
