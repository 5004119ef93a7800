"""Reads a study's stored rows as estimates, intervals and tests at the 5% level."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.special import chdtri, ndtri

from copjm.estimation.candidates import Model
from copjm.model.arrays import Flags, Floats
from copjm.store.chunks import matrix
from copjm.store.migrations.results import all_keep_own_inference
from copjm.store.rows import BY_CAUSE, OWN_INFERENCE

LEVEL = 0.05
Z = float(ndtri(1 - LEVEL / 2))
REPORTED_COLUMNS = ("estimate", "se", *OWN_INFERENCE.values())  # where the fields of `Reported` are stored
_CURVES = ("r", "r_se")
_METRICS = ("auc", "pe", "calibration")


def rejects_independence(rows: pa.Table, test: str, df: int) -> Flags:
    """Returns whether the test rejects tau(t) = 0, for each of the fits that has this test."""
    return rows[test].drop_null().to_numpy() > chdtri(df, LEVEL)


class Reported(NamedTuple):
    """Holds a candidate's results as matrices of fits by parameters, with NaN where a fit has no such number.

    Only a user's method or an import has limits and p-values of its own.
    """

    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats
    p: Floats

    @classmethod
    def of(cls, rows: pa.Table, names: list[str]) -> "Reported":
        """Reads the parameters with these names from stored rows."""
        columns = [rows[name] for name in REPORTED_COLUMNS]
        if not all_keep_own_inference(rows):  # one procedure must judge every fit
            columns[2:] = [pa.nulls(len(rows))] * len(OWN_INFERENCE)
        return cls(*(_aligned(column, rows["names"], names) for column in columns))

    def at(self, index: Any) -> "Reported":
        return Reported(*(each[index] for each in self))

    def complete(self) -> "Reported":
        """Drops an estimate that lacks a number which other fits have, so that no measure mixes two procedures."""
        absent = [np.isnan(each) for each in self]
        lacking = np.any([each & ~each.all(axis=0) for each in absent], axis=0)
        return Reported(*(np.where(lacking, np.nan, each) for each in self)) if lacking.any() else self

    def limits(self, z: float = Z, positive: Flags | bool = False) -> tuple[Floats, Floats]:
        """Returns the 95% limits: the method's own, or else Wald's, which are on the log scale where `positive`."""
        with np.errstate(all="ignore"):
            lower, upper = (
                np.where(positive, self.estimate * np.exp(step / self.estimate), self.estimate + step)
                for step in (-z * self.se, z * self.se)
            )
        is_wald = np.isnan(self.lower)
        return np.where(is_wald, lower, self.lower), np.where(is_wald, upper, self.upper)

    def misses(self, value: Floats | float, z: float = Z) -> Flags:
        """Returns whether each 95% interval leaves the value out."""
        lower, upper = self.limits(z)
        return (value < lower) | (value > upper)

    def rejects(self) -> Flags:
        """Returns whether each fit rejects 0: by the method's own p-value, or else by its interval."""
        return np.where(np.isnan(self.p), self.misses(0), self.p < LEVEL)


def reported_names(rows: pa.Table, model: Model) -> list[str]:
    """Returns the names of a candidate's parameters. A user's method has those that any of its fits reports."""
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


def fits_of_cause(rows: pa.Table, model: Model, cause: int) -> pa.Table:
    """Returns converged fits as those of the cause at this position in the model.

    The tests, `tau_df`, `penalty`, `r` and `r_se` become that cause's, and are null where it has none. With several
    causes there is also its `baseline_df`. The estimates and the criteria stay those of the whole fit.
    """
    if len(model.request.causes) == 1 or len(rows) == 0:
        return rows
    columns, coupled = dict(zip(rows.column_names, rows.columns, strict=True)), model.request.spec().with_copula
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
    """Returns the measures of the cause at this position among the study's, whichever the candidate models."""
    if causes <= 1 or len(rows) == 0:
        return rows
    return pa.table(
        {name: _part(rows[name], cause, causes) if name in _METRICS else rows[name] for name in rows.column_names}
    )


def _part(lists: pa.ChunkedArray, place: int, parts: int) -> pa.ChunkedArray:
    size = len(lists[0]) // parts
    return pc.list_slice(lists, place * size, (place + 1) * size)
