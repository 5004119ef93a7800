"""A candidate's stored estimates as matrices, whether its parameters follow from its config or from its results."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from copjm.config.models import Model
from copjm.model.arrays import Floats
from copjm.store.reader import matrix


def reported_names(rows: pa.Table, model: Model) -> list[str]:
    """A user's method has those that any of its fits has, in their order."""
    if model.is_users:
        return pc.unique(pc.list_flatten(rows["names"])).to_pylist()
    return [each.name for each in model.parameters]


def aligned(rows: pa.Table, names: list[str]) -> tuple[Floats, Floats]:
    """(fits, names) the estimates and their standard errors, and NaN for those that a fit lacks."""
    both = np.full((2, len(rows), len(names)), np.nan)
    for values, column in zip(both, (rows["estimate"], rows["se"]), strict=True):
        if rows["names"].null_count < len(rows):
            fit, given = pc.list_parent_indices(rows["names"]), pc.list_flatten(rows["names"])
            values[fit.to_numpy(), pc.index_in(given, pa.array(names, pa.string())).to_numpy()] = pc.list_flatten(
                column
            ).to_numpy()
        elif (present := column.is_valid().to_numpy(zero_copy_only=False)).any():
            values[present] = matrix(column.drop_null())
    return both[0], both[1]
