"""Sources whose columns have types: data frames and Parquet."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from copjm.data.cells import PADDING, Cells
from copjm.data.table import Request, Table
from copjm.errors import DataError

ValueLabels = Mapping[str, Mapping[Any, str]]


def from_frame(frame: pd.DataFrame, request: Request, labels: ValueLabels | None = None) -> Table:
    """Named levels of the index count as columns. Rows are numbered from 1."""
    indexed = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if indexed:
        frame = frame.reset_index(indexed)

    def cells(position: int) -> Cells:
        name = str(frame.columns[position])
        return _labelled(_cells(frame.iloc[:, position], name, request), (labels or {}).get(name, {}))

    header = tuple(str(name).strip(PADDING) for name in frame.columns)
    return Table(request, header, np.arange(1, len(frame) + 1), cache(cells))


def read_parquet(path: Path, request: Request) -> Table:
    from pyarrow import parquet

    try:
        with path.open("rb") as file:
            stored = parquet.ParquetFile(file).read()
        # Nullable integers keep long ids exact where some are missing.
        return from_frame(stored.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get), request)
    except (pa.ArrowException, ValueError) as error:
        raise DataError(f"{request.name} cannot be read as Parquet: {error}") from None


def _cells(column: pd.Series, name: str, request: Request) -> Cells:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = _cells(pd.Series(column.cat.categories), name, request)
        order = [levels.text(row) for row in range(len(levels.codes))]
        texts = pa.array([*order, ""], pa.string()).take(column.cat.codes.to_numpy(np.int64) % (len(order) + 1))
        return replace(Cells.of(texts), typed=levels.typed, order=tuple(dict.fromkeys(order)))
    if pd.api.types.is_timedelta64_dtype(column):
        raise DataError(f"{request.name}: '{name}' holds durations; divide it by a unit of time to give numbers.")
    try:
        values = pa.array(column, from_pandas=True)
        if pa.types.is_timestamp(values.type):  # in UTC, which needs no database of time zones
            values = values.cast(pa.timestamp(values.type.unit))
        typed = pa.types.is_floating(values.type) or pa.types.is_decimal(values.type)
        return replace(Cells.of(_whole(values) if pa.types.is_floating(values.type) else values), typed=typed)
    except (pa.ArrowException, TypeError, ValueError, OverflowError):  # mixed objects
        return Cells.of(pa.array(column.astype(str).where(column.notna(), "").tolist(), pa.string()))


def _whole(values: pa.Array) -> pa.Array:
    """Whole numbers as integers, so that an id stored as a float is not written 1e+10."""
    try:
        return values.cast(pa.int64())
    except pa.ArrowInvalid:
        return values


def _labelled(cells: Cells, labels: Mapping[Any, str]) -> Cells:
    """Value labels make a factor only where every value has one; otherwise they annotate a number."""
    by_text = {str(code).removesuffix(".0"): str(label).strip() for code, label in labels.items()}
    if not by_text or not set(cells.words) - {""} <= by_text.keys():
        return cells
    codes = sorted(labels, key=lambda code: (isinstance(code, str), code))
    return replace(cells, labels=by_text, order=tuple(dict.fromkeys(str(labels[code]).strip() for code in codes)))
