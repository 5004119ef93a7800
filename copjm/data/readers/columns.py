"""Typed values to cells, with what the source knew about them: dates, lengths of time, factors and value labels."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from copjm.data.settings import DAYS_IN, SECONDS_IN_DAY
from copjm.data.text_column import TextColumn
from copjm.model.arrays import Floats, Integers

_MONTHS_IN = {"months": 1, "quarters": 3, "half-years": 6, "years": 12}
_SECONDS_IN = {"seconds": 1, "days": SECONDS_IN_DAY}
_STATA_WEEKS = 52  # a year; the last has 8 or 9 days
_MOST_YEARS = 9_000  # from the epoch; a larger count is left as a number, to be refused as a date


def series_cells(column: pd.Series) -> TextColumn:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = series_cells(pd.Series(column.cat.categories))
        order = [levels.text(row) for row in range(len(levels.codes))]
        return replace(factor_cells(column.cat.codes.to_numpy(np.int64), order), typed=levels.typed, unit=levels.unit)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = _without_zone(column)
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
    """A code of -1 is missing."""
    names = TextColumn.of(pa.array([*levels, ""], pa.string()))
    order = tuple(dict.fromkeys(names.text(row) for row in range(len(levels))))
    return replace(names.take(codes % (len(levels) + 1)), order=order)


def duration_cells(lengths: Floats, unit: str) -> TextColumn:
    return replace(series_cells(pd.Series(lengths, dtype=float)), unit=unit)


def date_cells(counts: Floats, unit: str, epoch: str, zone: str | None = None) -> TextColumn:
    """Counts of a unit since the epoch. A week, month, quarter or year stands for its first day."""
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
    if zone:
        with suppress(KeyError, ValueError):  # a zone that is not known here leaves the moments in UTC
            moments = _without_zone(
                pd.Series(moments).where(readable).dt.tz_localize("UTC").dt.tz_convert(zone)
            ).to_numpy()
    whole_days = (moments == moments.astype("datetime64[D]"))[readable].all()
    texts = np.datetime_as_string(moments, "D" if whole_days else "us").astype(object)
    texts[~readable] = ["" if np.isnan(count) else repr(count) for count in counts[~readable].tolist()]
    stored = None if unit == "seconds" else duration_cells(counts, unit)
    return replace(TextColumn.of(pa.array(texts, pa.string())), counts=stored)


def with_labels(cells: TextColumn, labels: Mapping[Any, str]) -> TextColumn:
    """Value labels make a factor only where every value has one; otherwise they annotate a number."""
    by_text = {str(code).removesuffix(".0"): str(label).strip() for code, label in labels.items()}
    if not by_text or not set(cells.words) - {""} <= by_text.keys():
        return replace(cells, annotations=by_text)
    codes = sorted(labels, key=lambda code: (isinstance(code, str), code))
    return replace(cells, labels=by_text, order=tuple(dict.fromkeys(str(labels[code]).strip() for code in codes)))


def _without_zone(moments: pd.Series) -> pd.Series:
    """Local midnights are dates, which summer time must not move. Other moments are taken in UTC."""
    with suppress(KeyError, ValueError):
        if ((local := moments.dt.tz_localize(None)) == local.dt.normalize())[local.notna()].all():
            return local
    return moments.dt.tz_convert(None)


def _whole(values: pa.Array) -> pa.Array:
    """Whole numbers as integers, so that an id stored as a float is not written 1e+10."""
    try:
        return values.cast(pa.int64())
    except pa.ArrowInvalid:
        return values
