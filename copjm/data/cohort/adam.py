"""Applies CDISC's rules on time: study days have no day 0, and need not start where ADTTE's AVAL does."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from copjm.config.data import SECONDS_IN_DAY, DataSettings
from copjm.data.cohort.sources import Sources
from copjm.data.columns.dates import holds_dates, read_dates
from copjm.data.columns.fields import Rows
from copjm.data.columns.filters import derived_rows
from copjm.data.columns.numbers import parse_numbers
from copjm.data.columns.table import Problems
from copjm.data.columns.text import name_key
from copjm.model.arrays import Flags, Floats
from copjm.wording import as_yaml, counted

_STUDY_DAY = re.compile(r"(a|\w\w)(st|en)?dy")


def are_study_days(name: str, values: Floats) -> bool:
    """Tells whether the column counts study days, as ADY does: day 1 is that of time zero, and -1 the one before."""
    return bool(_STUDY_DAY.fullmatch(name_key(name))) and not (values == 0).any()


def baseline_records(visits: Rows) -> Flags:
    """Flags the rows that ABLFL marks as a subject's baseline."""
    if not visits.table.has("ABLFL"):
        return np.zeros(len(visits.subject), dtype=bool)
    cells = visits.table.column("ABLFL")
    return cells.matching("(?i)y")[cells.codes]


def check_one_clock(sources: Sources, settings: DataSettings) -> None:
    """Refuses visits that count from another day than STARTDT, which ADTTE's AVAL counts from."""
    visits, follow_up, time = sources.visits, sources.subjects, settings.time
    if follow_up is None or name_key(settings.end) != "aval" or not visits.table.has(time):
        return
    size, origin = len(sources.ids), settings.origin
    if _STUDY_DAY.fullmatch(name_key(time)):
        lag = lag_of_study_days(visits, follow_up, time, size)
        if visits.table.has("ADT"):
            end = "`data.end: ADT`, " if follow_up.table.has("ADT") else ""
            advice = (
                f"Use the dates: set `data.time: ADT`, {end}`data.origin: STARTDT` and "
                f"`data.unit: {settings.unit or 'days'}`, and write ADT for {time} in the formulas."
            )
        elif not origin:
            lag = _lag("TRTSDT", sources, size)
            advice = (
                f"That is if it counts from 'TRTSDT', as is usual. Add the visits' dates, as ADT; or, if {time} does "
                "count from STARTDT, set `data.origin: STARTDT`."
            )
        else:
            return
    elif origin:
        lag = _lag(origin, sources, size)
        advice = f"Set `data.origin: STARTDT`; or, to count from {as_yaml(origin)}, make `data.end` a column of dates."
    else:
        return
    if (apart := np.abs(lag) >= 1).any():
        visits.table.request.problem(
            f"'{time}' and '{settings.end}' are on different clocks. {settings.end} counts from 'STARTDT', but for "
            f"{counted(apart.sum(), 'subject')} ({sources.name_ids(apart)}) {time} counts from a day that is up to "
            f"{counted(np.abs(lag[apart]).max(), 'day')} from that. {advice}"
        )


def lag_of_study_days(visits: Rows, follow_up: Rows, time: str, size: int) -> Floats:
    """Returns, for each subject, the days from STARTDT to the day that `time` counts from by ADT, or NaN."""
    (dates, dated), (days, _), (starts, alike) = _days(visits, "ADT"), _days(visits, time), _days(follow_up, "STARTDT")
    if dated != alike:
        return np.full(size, np.nan)
    anchors = dates - days + (are_study_days(time, days) & (days > 0))
    anchors[derived_rows(visits.table)] = np.nan  # an imputed row may keep the date of its source
    return _medians(anchors, visits, size) - _medians(starts, follow_up, size)


def _lag(name: str, sources: Sources, size: int) -> Floats:
    """Returns, for each subject, the days from STARTDT to this column's date."""
    assert sources.subjects is not None
    home = sources.subjects if sources.subjects.table.has(name) else sources.visits
    (dates, dated), (starts, alike) = _days(home, name), _days(sources.subjects, "STARTDT")
    lag = _medians(dates, home, size) - _medians(starts, sources.subjects, size)
    return lag if dated == alike else np.full(size, np.nan)


def _days(rows: Rows, name: str) -> tuple[Floats, bool]:
    """Returns each row's day or NaN, and whether they are dates. The model needs none, so nothing is reported."""
    table = replace(rows.table, request=replace(rows.table.request, problems=Problems()))
    if not table.has(name) or table.cells(table.positions(name)[0]).fault:
        return np.full(len(rows.subject), np.nan), False
    if holds_dates(table, name):
        return read_dates(table, [name])[name][0] // SECONDS_IN_DAY, True
    return parse_numbers(table, name)[table.column(name).codes], False


def _medians(values: Floats, rows: Rows, size: int) -> Floats:
    """Returns each subject's lower median, which a stray row does not move, or NaN."""
    medians = pd.Series(values).groupby(rows.subject).quantile(0.5, interpolation="lower")
    return medians.reindex(range(size)).to_numpy()
