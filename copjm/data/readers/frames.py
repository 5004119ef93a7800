"""Sources whose columns have types: data frames and Parquet."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from copjm.data.readers.columns import series_cells
from copjm.data.table import ReadRequest, SourceTable
from copjm.data.text_column import PADDING, TextColumn
from copjm.errors import DataError


def typed_table(
    names: Iterable[object], rows: int, cells: Callable[[int], TextColumn], request: ReadRequest
) -> SourceTable:
    """Rows are numbered from 1."""
    return SourceTable(request, tuple(str(name).strip(PADDING) for name in names), np.arange(1, rows + 1), cache(cells))


def from_frame(frame: pd.DataFrame, request: ReadRequest) -> SourceTable:
    """Named levels of the index count as columns."""
    indexed = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if indexed:
        frame = frame.reset_index(indexed)
    return typed_table(frame.columns, len(frame), lambda position: series_cells(frame.iloc[:, position]), request)


def read_parquet(path: Path, request: ReadRequest) -> SourceTable:
    from pyarrow import parquet

    try:
        with path.open("rb") as file:
            stored = parquet.ParquetFile(file).read()
        # Nullable integers keep long ids exact where some are missing.
        table = from_frame(stored.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get), request)
    except (pa.ArrowException, ValueError) as error:
        raise DataError(f"{request.name} cannot be read as Parquet: {error}") from None
    for column in stored.schema:  # such as arrow.r.vctrs, in which R keeps haven's missing-value codes
        if (kind := (column.metadata or {}).get(b"ARROW:extension:name")) and table.has(column.name):
            cells = table.cells(table.positions(column.name)[0])
            table = table.with_column(column.name, replace(cells, unknown=f"the type {kind.decode(errors='replace')}"))
    return table
