"""Reads data frames, and turns the typed columns of any source into cells that remember dates, units and labels."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from copjm.config.data import DAYS_IN, SECONDS_IN_DAY
from copjm.data.columns.table import ReadRequest, SourceTable
from copjm.data.columns.text import PADDING, TextColumn
from copjm.data.readers.limits import check_shape
from copjm.model.arrays import Floats, Integers

_MONTHS_IN = {"months": 1, "quarters": 3, "half-years": 6, "years": 12}
_SECONDS_IN = {"seconds": 1, "days": SECONDS_IN_DAY}
_HOUR = np.timedelta64(60, "m")
_FURTHEST_EAST = 13 * _HOUR  # New Zealand's summer
_MOST_OFFSETS = 3  # of one place over the years
_STATA_WEEKS = 52  # a year; the last has 8 or 9 days
_MOST_YEARS = 9_000  # from the epoch; a larger count is left as a number, to be refused as a date


def typed_table(
    names: Iterable[object], rows: int, cells: Callable[[int], TextColumn], request: ReadRequest
) -> SourceTable:
    """Builds the table of a source that has its own mark for a missing value. Its rows are numbered from 1."""
    header = tuple(str(name).strip(PADDING) for name in names)
    check_shape(rows, len(header), request)
    return SourceTable(request, header, np.arange(1, rows + 1), cache(lambda k: replace(cells(k), verbatim=True)))


def from_frame(frame: pd.DataFrame, request: ReadRequest) -> SourceTable:
    """Reads a pandas data frame. Named levels of its index count as columns."""
    indexed = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if indexed:
        frame = frame.reset_index(indexed)
    return typed_table(frame.columns, len(frame), lambda position: series_cells(frame.iloc[:, position]), request)


def series_cells(column: pd.Series) -> TextColumn:
    """Returns the cells of a pandas column of any type."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = series_cells(pd.Series(column.cat.categories))
        order = [levels.text(row) for row in range(len(levels.codes))]
        return replace(factor_cells(column.cat.codes.to_numpy(np.int64), order), typed=levels.typed, unit=levels.unit)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return _zoned_cells(column.dt.tz_convert(None).to_numpy("datetime64[us]"), column.dt.tz)
    try:
        values = pa.array(column, from_pandas=True)
        if pa.types.is_duration(values.type):
            return duration_cells(
                (pd.to_timedelta(column) / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan), "days"
            )
        if pa.types.is_timestamp(values.type):  # in UTC, which needs no database of time zones
            values = values.cast(pa.timestamp(values.type.unit))
        typed = pa.types.is_floating(values.type) or pa.types.is_decimal(values.type)
        return replace(TextColumn.of(_whole(values) if pa.types.is_floating(values.type) else values), typed=typed)
    except (pa.ArrowException, TypeError, ValueError, OverflowError):  # mixed objects
        return TextColumn.of(pa.array(column.astype(str).where(column.notna(), "").tolist(), pa.string()))


def factor_cells(codes: Integers, levels: Sequence[str]) -> TextColumn:
    """Returns the cells of a factor with these levels, in which a code of -1 is missing."""
    names = TextColumn.of(pa.array([*levels, ""], pa.string()))
    order = tuple(dict.fromkeys(names.text(row) for row in range(len(levels))))
    return replace(names.take(codes % (len(levels) + 1)), order=order)


def duration_cells(lengths: Floats, unit: str) -> TextColumn:
    """Returns the cells of lengths of time in this unit."""
    return replace(series_cells(pd.Series(lengths, dtype=float)), unit=unit)


def date_cells(counts: Floats, unit: str, epoch: str, zone: str | None = None) -> TextColumn:
    """Returns the dates that lie these counts of a unit after the epoch.

    A week, month, quarter or year stands for its first day. With a `zone`, the counts are from the epoch in UTC.
    """
    readable = np.abs(counts) * DAYS_IN[unit] < _MOST_YEARS * 365.25
    known = np.where(readable, counts, 0)
    if unit in _SECONDS_IN:
        moments = np.datetime64(epoch, "us") + np.round(known * _SECONDS_IN[unit] * 1e6).astype("timedelta64[us]")
    elif unit == "weeks":
        years, weeks = np.divmod(np.floor(known).astype(np.int64), _STATA_WEEKS)
        moments = (np.datetime64(epoch, "Y") + years).astype("datetime64[D]") + 7 * weeks
    else:
        moments = np.datetime64(epoch, "M") + np.floor(known * _MONTHS_IN[unit] + 1e-6).astype(np.int64)
    moments = moments.astype("datetime64[us]")
    if zone is not None and (readable | np.isnan(counts)).all():
        return _zoned_cells(np.where(readable, moments, np.datetime64("NaT")), zone)
    whole_days = (moments == moments.astype("datetime64[D]"))[readable].all()
    texts = np.datetime_as_string(moments, "D" if whole_days else "us").astype(object)
    texts[~readable] = ["" if np.isnan(count) else repr(count) for count in counts[~readable].tolist()]
    stored = None if unit == "seconds" else duration_cells(counts, unit)
    return replace(TextColumn.of(pa.array(texts, pa.string())), counts=stored)


def with_labels(cells: TextColumn, labels: Mapping[Any, str]) -> TextColumn:
    """Adds value labels, which make a factor only where every value has one, and otherwise annotate numbers."""
    by_text = {str(code).removesuffix(".0"): str(label).strip() for code, label in labels.items()}
    if not by_text or not set(cells.words) - {""} <= by_text.keys():
        return replace(cells, annotations=by_text)
    codes = sorted(labels, key=lambda code: (isinstance(code, str), code))
    return replace(cells, labels=by_text, order=tuple(dict.fromkeys(str(labels[code]).strip() for code in codes)))


def _zoned_cells(utc: np.ndarray, zone: Any) -> TextColumn:
    """Writes moments as the local clock showed them, with its offset from UTC: 2005-01-04T00:00:00+01:00."""
    known = ~np.isnat(utc)
    moments, codes = np.unique(utc[known], return_inverse=True)
    named = _offsets_in(zone, moments)
    offsets = _offsets_of_midnights(moments) if named is None else named
    minutes, which = np.unique(offsets // np.timedelta64(1, "m"), return_inverse=True)
    marks = np.array([f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in minutes.tolist()], object)
    clocks = np.datetime_as_string(moments + offsets, "us" if (moments != moments.astype("M8[s]")).any() else "s")
    rows = np.full(len(utc), len(moments))
    rows[known] = codes
    cells = TextColumn.of(pa.array([*clocks.astype(object) + marks[which], ""], pa.string())).take(rows)
    if named is None and offsets.any():
        remark = f"the times have no known zone, and are all midnights at UTC{' or '.join(marks)}, so they are dates."
        return replace(cells, remark=remark)
    return cells


def _offsets_in(zone: Any, utc: np.ndarray) -> np.ndarray | None:
    """Returns the local clock less UTC, or None where the zone has no name or is not known here."""
    try:
        return pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy() - utc if zone else None
    except (KeyError, ValueError):
        return None


def _offsets_of_midnights(utc: np.ndarray) -> np.ndarray:
    """Returns the offsets from UTC that make all the moments one place's midnights, or else zeros."""
    days = (utc + _FURTHEST_EAST).astype("datetime64[D]")
    distinct = np.unique(days - utc)
    on_different_days = len(utc) > 1 and len(np.unique(days)) == len(utc)
    regular = on_different_days and np.ptp(distinct) <= 2 * _HOUR and not (distinct % (_HOUR / 4)).any()
    return (days - utc) * bool(regular and len(distinct) <= _MOST_OFFSETS)


def _whole(values: pa.Array) -> pa.Array:
    """Casts whole numbers to integers, so that an id that is stored as a float is not written 1e+10."""
    try:
        return values.cast(pa.int64())
    except pa.ArrowInvalid:
        return values
