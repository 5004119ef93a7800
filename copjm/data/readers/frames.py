"""Sources whose columns have types, such as data frames."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from copjm.data.readers.columns import series_cells
from copjm.data.readers.limits import check_shape
from copjm.data.table import ReadRequest, SourceTable
from copjm.data.text_column import PADDING, TextColumn


def typed_table(
    names: Iterable[object], rows: int, cells: Callable[[int], TextColumn], request: ReadRequest
) -> SourceTable:
    """Rows are numbered from 1."""
    header = tuple(str(name).strip(PADDING) for name in names)
    check_shape(rows, len(header), request)
    return SourceTable(request, header, np.arange(1, rows + 1), cache(lambda k: replace(cells(k), verbatim=True)))


def from_frame(frame: pd.DataFrame, request: ReadRequest) -> SourceTable:
    """Named levels of the index count as columns."""
    indexed = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if indexed:
        frame = frame.reset_index(indexed)
    return typed_table(frame.columns, len(frame), lambda position: series_cells(frame.iloc[:, position]), request)
