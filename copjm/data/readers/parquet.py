"""Reads Parquet files, and unpacks only the columns in use."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from copjm.data.columns.table import ReadRequest, SourceTable
from copjm.data.columns.text import TextColumn
from copjm.data.readers.frames import series_cells, typed_table
from copjm.data.readers.limits import check_expansion, check_shape
from copjm.errors import DataError

_TEXT_TYPES = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def read_parquet(path: Path, request: ReadRequest) -> SourceTable:
    from pyarrow import parquet

    pa.array(pd.array([], "period[D]"))  # makes pandas teach Arrow its type for periods
    content = pa.py_buffer(path.read_bytes())
    with _as_parquet(request):
        plain = parquet.ParquetFile(content)
        about, schema = plain.metadata, plain.schema_arrow
        check_shape(about.num_rows, len(schema), request)
        check_expansion(8 * about.num_rows * len(request.wanted), content.size, request)
        # Texts are read as codes, so that each distinct one is held once.
        texts = [field.name for field in schema if field.type in _TEXT_TYPES]
        file = parquet.ParquetFile(content, metadata=about, read_dictionary=texts)
        from_pandas = schema.pandas_metadata or {}
    fields = [field for field in schema if not field.name.startswith("__index_level_")]
    # pandas keeps an evenly spaced index, and the type of categories that are not texts, in its own metadata alone.
    ranges = [each for each in from_pandas.get("index_columns", ()) if isinstance(each, dict) and each["name"]]
    ranges = [each for each in ranges if each["name"] not in schema.names]
    categorical = {
        each["field_name"] for each in from_pandas.get("columns", ()) if each["pandas_type"] == "categorical"
    }
    positions = {plain.schema.column(k).path: k for k in range(about.num_columns)}

    def cells(position: int) -> TextColumn:
        if position >= len(fields):
            index = ranges[position - len(fields)]
            return series_cells(pd.Series(index["start"] + index["step"] * pd.RangeIndex(about.num_rows)))
        field = fields[position]
        if field.name not in positions:
            return TextColumn.unusable(about.num_rows, f"has the type {field.type}, with several values a row.")
        parts = (about.row_group(k).column(positions[field.name]) for k in range(about.num_row_groups))
        width = field.type.byte_width * about.num_rows if pa.types.is_fixed_size_binary(field.type) else 0
        check_expansion(max(sum(part.total_uncompressed_size for part in parts), width), content.size, request)
        with _as_parquet(request):
            return _cells(file.read([field.name], use_threads=False).column(0), field, field.name in categorical)

    names = [field.name for field in fields] + [each["name"] for each in ranges]
    return typed_table(names, about.num_rows, cells, request)


def _cells(column: Any, field: pa.Field, categorical: bool) -> TextColumn:
    # Nullable integers keep long ids exact where some are missing.
    values = column.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    cells = series_cells(values.astype("category") if categorical else values)
    if field.type in _TEXT_TYPES and not categorical:
        cells = replace(cells, order=None)
    # Such as arrow.r.vctrs, in which R keeps haven's missing-value codes.
    kind = (field.metadata or {}).get(b"ARROW:extension:name")
    return replace(cells, unknown=f"the type {kind.decode(errors='replace')}") if kind else cells


@contextmanager
def _as_parquet(request: ReadRequest) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, ValueError, OSError) as error:
        raise DataError(f"{request.name} cannot be read as Parquet: {error}") from None
