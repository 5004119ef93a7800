"""One cause's part of a study's stored rows, in the layout of a study that has one kind of event."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from copjm.config.models import Model
from copjm.model.spec import with_copula
from copjm.store.reader import matrix
from copjm.store.rows import BY_CAUSE

_CURVES = ("r", "r_se")
_METRICS = ("auc", "pe", "calibration")


def fits_of_cause(rows: pa.Table, model: Model, cause: int) -> pa.Table:
    """For fits that converged, and a position in `model.causes`.

    The tests, `tau_df`, `penalty`, `r` and `r_se` become that cause's, and are null where it has none. With several
    causes there is also its `baseline_df`. The estimates and the criteria stay those of the whole fit.
    """
    if len(model.causes) == 1 or len(rows) == 0:
        return rows
    columns, coupled = dict(zip(rows.column_names, rows.columns, strict=True)), with_copula(model.request.spec())
    for name, stored in BY_CAUSE.items():
        if stored in columns:
            values = matrix(columns.pop(stored))[:, cause]
            columns[name] = pa.array(values, mask=np.isnan(values))
    for name in columns.keys() & _CURVES:
        if cause in coupled:
            columns[name] = _part(rows[name], coupled.index(cause), len(coupled))
        else:
            columns[name] = pa.nulls(len(rows), rows[name].type)
    return pa.table(columns)


def metrics_of_cause(rows: pa.Table, cause: int, causes: int) -> pa.Table:
    """For a position among all of the study's causes, whichever of them the candidate models."""
    if causes <= 1 or len(rows) == 0:
        return rows
    return pa.table(
        {name: _part(rows[name], cause, causes) if name in _METRICS else rows[name] for name in rows.column_names}
    )


def _part(lists: pa.ChunkedArray, place: int, parts: int) -> pa.ChunkedArray:
    size = len(lists[0]) // parts
    return pc.list_slice(lists, place * size, (place + 1) * size)
