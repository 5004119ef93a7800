"""Applies CDISC's rules on time: study days have no day 0, and need not start where ADTTE's AVAL does."""

import re

import numpy as np
import pandas as pd

from copjm.config.data import SECONDS_IN_DAY, DataSettings
from copjm.data.assembly.sources import Sources
from copjm.data.columns.dates import holds_dates, read_dates
from copjm.data.columns.fields import Rows
from copjm.data.columns.filters import derived_rows
from copjm.data.columns.numbers import parse_numbers
from copjm.data.columns.text import name_key
from copjm.model.arrays import Flags, Floats
from copjm.wording import as_yaml, counted, named, printable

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
    origin, study_days = settings.origin, _STUDY_DAY.fullmatch(name_key(time))
    if study_days and visits.table.has("ADT"):
        lag = days_after_start(follow_up, visits, "ADT", time)
        end = "`data.end: ADT`, " if follow_up.table.has("ADT") else ""
        advice = (
            f"Use the dates: set `data.time: ADT`, {end}`data.origin: STARTDT` and "
            f"`data.unit: {settings.unit or 'days'}`, and write ADT for {time} in the formulas."
        )
    elif study_days and not origin:
        lag = days_after_start(follow_up, follow_up if follow_up.table.has("TRTSDT") else visits, "TRTSDT")
        advice = (
            f"That is if it counts from 'TRTSDT', as is usual. Add the visits' dates, as ADT; or, if {time} does "
            "count from STARTDT, set `data.origin: STARTDT`."
        )
    elif origin and not study_days:
        lag = days_after_start(follow_up, follow_up if follow_up.table.has(origin) else visits, origin)
        advice = f"Set `data.origin: STARTDT`; or, to count from {as_yaml(origin)}, make `data.end` a column of dates."
    else:
        return
    if (apart := np.abs(lag) >= 1).any():
        visits.table.request.problem(
            f"'{time}' and '{settings.end}' are on different clocks. {settings.end} counts from 'STARTDT', but for "
            f"{counted(apart.sum(), 'subject')} ({named('id', visits.ids[apart], printable)}) {time} counts from a day "
            f"that is up to {counted(np.abs(lag[apart]).max(), 'day')} from that. {advice}"
        )


def days_after_start(follow_up: Rows, home: Rows, name: str, time: str | None = None) -> Floats:
    """Returns each subject's days from STARTDT to the date in the column `name`, or NaN.

    With `time`, the date is a visit's, and the days run to the day from which that column counts.
    """
    (dates, dated), (starts, alike) = _days(home, name), _days(follow_up, "STARTDT")
    if time:
        days = _days(home, time)[0]
        dates = dates - days + (are_study_days(time, days) & (days > 0))
        dates[derived_rows(home.table)] = np.nan  # an imputed row may keep the date of its source
    return _medians(dates, home) - _medians(starts, follow_up) if dated == alike else np.full(len(home.ids), np.nan)


def _days(rows: Rows, name: str) -> tuple[Floats, bool]:
    """Returns each row's day or NaN, and whether they are dates."""
    table = rows.table.quietly()
    if not table.has(name) or table.cells(table.positions(name)[0]).fault:
        return np.full(len(rows.subject), np.nan), False
    if holds_dates(table, name):
        return read_dates(table, [name])[name][0] // SECONDS_IN_DAY, True
    return parse_numbers(table, name)[table.column(name).codes], False


def _medians(values: Floats, rows: Rows) -> Floats:
    """Returns each subject's lower median, which a stray row does not move, or NaN."""
    medians = pd.Series(values).groupby(rows.subject).quantile(0.5, interpolation="lower")
    return medians.reindex(range(len(rows.ids))).to_numpy()
