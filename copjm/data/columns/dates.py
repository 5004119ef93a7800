"""Reads a column as dates. An order of day and month that the file does not settle is never guessed."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from copjm.config.data import SECONDS_IN_DAY
from copjm.data.columns.table import SourceTable
from copjm.data.columns.text import TextColumn, matching
from copjm.model.arrays import Flags, Floats
from copjm.wording import quoted

_ISO = r"[0-9]{4}-[0-9]{2}-[0-9]{2}([ T].*)?"
_OFFSET = r" ?(?:Z|[+-][0-9]{2}(?::?[0-9]{2})?)"  # from UTC
_CLOCK_AND_OFFSET = re.compile(rf"([ T][0-9]{{2}}:[0-9:.]+){_OFFSET}$")
_LOOKS_LIKE_DATE = (
    r"([0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{2,4}|[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]"
    r"|[0-9]{1,2}[- ]?[A-Za-z]{3,9}[- ]?[0-9]{2,4}|[A-Za-z]{3,9} [0-9]{1,2}, [0-9]{4})([ T:].*)?"
)
_DAYS = (
    *(mark.join(parts) for mark in "/.-" for parts in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"), ("%Y", "%m", "%d"))),
    *("%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
)
_CLOCKS = (" %H:%M", " %H:%M:%S", ":%H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_PACKED = {"%Y%m%d": 8, "%d%m%Y": 8, "%m%d%Y": 8, "%Y%j": 7}  # with their numbers of digits
_LIKELY_SECONDS = (-70 * 365.25 * SECONDS_IN_DAY, 130 * 365.25 * SECONDS_IN_DAY)  # from 1900 to 2100


def holds_dates(table: SourceTable, name: str) -> bool:
    """Tells whether most of the column's distinct values look like dates."""
    cells, stated = table.column(name), table.request.format.date_format or table.request.fallback.date_format
    if cells.typed and not stated:
        return False
    present = ~table.may_be_missing(name)
    dated = cells.matching(_LOOKS_LIKE_DATE) & ~cells.matching(r"[0-9]{1,3}(\.[0-9]{3})+")
    if stated:
        dated |= ~np.isnan(_seconds(cells.texts.to_pylist(), stated))
    return bool(2 * (dated & present).sum() > present.sum())


def packed_format(table: SourceTable, name: str) -> str | None:
    """Returns the format in which every number of the column is a date, as 20010430 is, or else None."""
    cells = table.column(name)
    texts = cells.texts.filter(~table.may_be_missing(name))
    if not len(texts) or not matching(texts, "[0-9]{7,8}").all():
        return None
    numbers = texts.to_pylist()
    for written, digits in _PACKED.items():
        seconds = _seconds(numbers, written)
        likely = (seconds > _LIKELY_SECONDS[0]) & (seconds < _LIKELY_SECONDS[1])
        if max(map(len, numbers)) <= digits and likely.all():
            return written
    return None


def are_moments(columns: Sequence[TextColumn]) -> bool:
    """Tells whether these dates are compared in UTC, as all have an offset from it and some have a time of day.

    Otherwise the local clock counts, so that a day is a day whatever the zone, and across summer time.
    """
    zoned = all(cells.matching(rf".*[ T][0-9]{{2}}:[0-9:.]+{_OFFSET}").any() for cells in columns)
    return zoned and any(cells.matching(rf".*[ T][0-9:.]*[1-9][0-9:.]*{_OFFSET}").any() for cells in columns)


def read_dates(table: SourceTable, names: Sequence[str], in_utc: bool = False) -> dict[str, tuple[Floats, Flags]]:
    """Returns each column's seconds since 1970 and its unreadable rows. The columns share one format."""
    request = table.request
    missing = {name: table.missing(name, numeric=True) for name in names}
    local: set[str] = set()
    for name in names:
        texts = table.column(name).texts.filter(~missing[name])
        local.update(texts.filter(~matching(texts, _ISO)).to_pylist())
    formats = [request.format.date_format] if request.format.date_format else _best_formats(table, sorted(local))
    if len(formats) > 1:
        request.problem(
            f"dates such as {quoted(min(local))} in {', '.join(map(quoted, names))} can be read day first or month "
            f"first. Set {' or '.join(request.key('date_format', repr(each)) for each in formats[:2])}."
        )
        return {name: (np.full(len(table.rows), np.nan), np.ones(len(table.rows), bool)) for name in names}
    if formats and not request.format.date_format:
        request.note(f"dates were read as {formats[0]}.")
    written = formats[0] if formats else None
    return {name: _read_column(table, name, missing[name], written, in_utc) for name in names}


def _read_column(
    table: SourceTable, name: str, missing: Flags, written: str | None, in_utc: bool
) -> tuple[Floats, Flags]:
    cells = table.column(name)
    texts = np.array(cells.texts.to_pylist(), dtype=object)
    seconds = _in_format(texts.tolist(), written) if written else np.full(len(texts), np.nan)
    iso = np.isnan(seconds) & cells.matching(_ISO)
    seconds[iso] = _seconds([text if in_utc else _CLOCK_AND_OFFSET.sub(r"\1", text) for text in texts[iso]], "ISO8601")
    seconds[missing] = np.nan
    unreadable = (np.isnan(seconds) & ~missing)[cells.codes]
    if unreadable.any():
        table.request.problem(
            f"'{name}' must hold dates, but has {table.quote(name, unreadable)}. Correct them, or set "
            f"{table.request.key('date_format')}, such as '%d/%m/%y'."
        )
    return seconds[cells.codes], unreadable


def _best_formats(table: SourceTable, texts: list[str]) -> list[str]:
    """Returns the formats that read the most texts. Of those that read them alike, it returns one."""
    if not texts:
        return []
    probe = texts[:: max(1, len(texts) // 20)]
    candidates = [day for day in _DAYS if not np.isnan(_in_format(probe, day)).all()]
    fallback = table.request.fallback.date_format
    if fallback and not np.isnan(_in_format(texts, fallback)).any():
        return [fallback]
    readings = {day: _in_format(texts, day) for day in candidates}
    fewest = min((np.isnan(seconds).sum() for seconds in readings.values()), default=0)
    best = {seconds.tobytes(): day for day, seconds in readings.items() if np.isnan(seconds).sum() == fewest}
    return list(best.values())


def _in_format(texts: list[str], day: str) -> Floats:
    """Returns the seconds since 1970 or NaN. Each text may have a clock time, as spreadsheets omit midnight."""
    seconds = _seconds(texts, day)
    for clock in _CLOCKS:
        left = [k for k in np.flatnonzero(np.isnan(seconds)) if ":" in texts[k]]
        if left:
            seconds[left] = _seconds([texts[k] for k in left], day + clock)
    return seconds


def _seconds(texts: list[str], written: str) -> Floats:
    if written in _PACKED:  # a spreadsheet drops the 0 of 01052001, and strptime would make other digits do
        texts = [text.zfill(_PACKED[written]) if len(text) == _PACKED[written] - 1 else text for text in texts]
    moments = pd.to_datetime(pd.Series(texts, dtype=object), format=written, errors="coerce", utc=True)
    moments = moments.where(~pd.Series(texts, dtype=object).isin(["now", "today"]))  # pandas reads these in any format
    stamps = moments.dt.tz_localize(None).to_numpy().astype("datetime64[us]")
    return np.where(np.isnat(stamps), np.nan, stamps.astype(np.int64) / 1e6)
