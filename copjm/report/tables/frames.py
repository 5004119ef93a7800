"""Any tidy frame as a table."""

import numpy as np
import pandas as pd

from copjm.report.tables.model import Column, Number, Table
from copjm.report.tables.numbers import count, measured, short

_TYPED_DECIMALS = 3  # a column with no more than these holds times or settings, not results
_SMALL, _LARGE, _HUGE = 1e-3, 1e3, 1e9


def table_of(frame: pd.DataFrame) -> Table:
    columns = [Column(str(name), left=not _is_numeric(values)) for name, values in frame.items()]
    stubs = next((place for place, column in enumerate(columns) if not column.left), 0)
    return Table("", columns, list(zip(*(_cells(values) for _, values in frame.items()), strict=True)), stubs)


def _is_numeric(values: pd.Series) -> bool:
    return values.name != "id" and values.dtype.kind in "iuf"


def _cells(values: pd.Series) -> list[str]:
    if not _is_numeric(values):
        return [
            "" if absent else str(each) for each, absent in zip(values.tolist(), values.isna().tolist(), strict=True)
        ]
    if values.dtype.kind != "f" and not values.hasnans:
        return list(map(count, values.tolist()))
    distinct, places = np.unique(values.to_numpy(dtype=float, na_value=np.nan), return_inverse=True)
    finite = distinct[np.isfinite(distinct)]
    largest = np.abs(finite).max(initial=0)
    if largest < _HUGE and (finite.round(_TYPED_DECIMALS) == finite).all():
        texts = [short(value, 12) for value in distinct.tolist()]
    else:
        form = "z.4f" if largest < _LARGE else "z.3f"
        texts = [
            Number(format(value, form)) if value == 0 or _SMALL <= abs(value) < _HUGE else measured(value, value / 10)
            for value in distinct.tolist()
        ]
    return [texts[place] for place in places.tolist()]
