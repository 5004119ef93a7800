"""A candidate's stored estimates as matrices, whether its parameters follow from its config or from its results."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from copjm.config.models import Model
from copjm.model.arrays import Flags, Floats
from copjm.store.reader import matrix
from copjm.store.rows import OWN_INFERENCE
from copjm.study.rejections import LEVEL, rejects_zero

REPORTED_COLUMNS = ("estimate", "se", *OWN_INFERENCE.values())  # where the fields of `Reported` are stored


class Reported(NamedTuple):
    """Each is (fits, parameters), with NaN where a fit has none. Only a user's method has the last three."""

    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats
    p: Floats

    @classmethod
    def of(cls, rows: pa.Table, names: list[str]) -> "Reported":
        """If some fits were stored without their own limits, none is judged by them."""
        columns = [rows[name] for name in REPORTED_COLUMNS]
        if rows[OWN_INFERENCE["lower"]].null_count > rows["names"].null_count:
            columns[2:] = [pa.nulls(len(rows))] * len(OWN_INFERENCE)
        return cls(*(_aligned(column, rows["names"], names) for column in columns))

    def at(self, index: Any) -> "Reported":
        return Reported(*(each[index] for each in self))

    def complete(self) -> "Reported":
        """Drops an estimate that lacks a number which other fits have, so that no measure mixes two procedures."""
        absent = [np.isnan(each) for each in self]
        lacking = np.any([each & ~each.all(axis=0) for each in absent], axis=0)
        return Reported(*(np.where(lacking, np.nan, each) for each in self)) if lacking.any() else self

    def rejects(self) -> Flags:
        """Whether 0 is rejected: by the method's own p-value, or else by its own interval, or else by Wald's test."""
        by_interval = np.where(np.isnan(self.lower), rejects_zero(self.estimate, self.se), self.own_interval_misses(0))
        return np.where(np.isnan(self.p), by_interval, self.p < LEVEL)

    def own_interval_misses(self, value: Floats | float) -> Flags:
        return (value < self.lower) | (value > self.upper)


def reported_names(rows: pa.Table, model: Model) -> list[str]:
    """A user's method has those that any of its fits has, in their order."""
    if model.is_users:
        return pc.unique(pc.list_flatten(rows["names"])).to_pylist()
    return [each.name for each in model.parameters]


def _aligned(column: pa.ChunkedArray, labels: pa.ChunkedArray, names: list[str]) -> Floats:
    if column.null_count == len(column):
        return np.broadcast_to(np.nan, (len(column), len(names)))
    values, present = np.full((len(column), len(names)), np.nan), column.is_valid()
    if labels.null_count < len(labels):
        places = pc.index_in(pc.list_flatten(labels.filter(present)), pa.array(names, pa.string()))
        values[pc.list_parent_indices(column).to_numpy(), places.to_numpy()] = pc.list_flatten(column).to_numpy()
    else:
        values[present.to_numpy(zero_copy_only=False)] = matrix(column.drop_null())
    return values
