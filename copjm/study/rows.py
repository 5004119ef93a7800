"""How a study's fits and the grades of its predictions are stored."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from copjm.config.models import Model, places_of
from copjm.estimation.fit import Fit, Status
from copjm.model.matrices import Floats
from copjm.model.parameters import Parameters
from copjm.model.spec import ModelSpec
from copjm.model.tau import TauBasis
from copjm.parallel import Task, results_of
from copjm.store.chunks import ChunkReader, ChunkWriter, Row
from copjm.store.folder import Folder
from copjm.study.grid import CellKey

TESTS = ("lr", "wald", "score")
FIT_GROUP = (*CellKey._fields, "candidate")
METRICS_GROUP = ("settings", *FIT_GROUP)

_NUMBERS, _CURVE = pa.list_(pa.float64()), pa.list_(pa.float32())
_COUNTERS = [("replicate", pa.int32()), ("attempt", pa.int32())]
FIT_SCHEMA = pa.schema(
    [
        *((name, pa.string()) for name in FIT_GROUP),
        *_COUNTERS,
        ("status", pa.string()),
        ("reason", pa.string()),
        ("passes", pa.int32()),
        *((name, pa.float64()) for name in ("parameters", "loglik", "aic", "bic", "penalty", "tau_df", *TESTS)),
        *((name, _NUMBERS) for name in ("estimate", "se", "cuts", "knots")),
        ("r", _CURVE),
        ("r_se", _CURVE),
    ]
)
METRICS_SCHEMA = pa.schema(
    [*((name, pa.string()) for name in METRICS_GROUP), *_COUNTERS, ("auc", _NUMBERS), ("pe", _NUMBERS)]
)


def stored_fits(folder: Folder) -> ChunkReader:
    return ChunkReader(folder.path / "fits", FIT_SCHEMA)


def fit_writer(folder: Folder) -> ChunkWriter:
    return ChunkWriter(folder.path / "fits", FIT_SCHEMA, FIT_GROUP)


def stored_metrics(folder: Folder) -> ChunkReader:
    return ChunkReader(folder.path / "predictions", METRICS_SCHEMA)


def metrics_writer(folder: Folder) -> ChunkWriter:
    return ChunkWriter(folder.path / "predictions", METRICS_SCHEMA, METRICS_GROUP)


def store_rows(
    writer: ChunkWriter,
    progress: AbstractContextManager[Callable[[int], None]],
    work: Callable[[Task], list[Row]],
    batches: Iterable[Task],
    processes: int,
) -> None:
    """The writer closes last, so that it saves what is finished however the workers end."""
    with writer, progress as advance, results_of(work, batches, processes) as results:
        for rows in results:
            writer.add(rows)
            advance(len(rows))


def fit_columns(fit: Fit, times: Floats) -> dict[str, Any]:
    """A fit that failed keeps the estimates at which it stopped, and has no standard errors or criteria."""
    columns: dict[str, Any] = {
        "status": fit.status.value,
        "reason": "" if fit.converged else fit.reason,
        "passes": fit.passes,
        "cuts": fit.spec.cuts,
        "knots": fit.spec.tau.knots,
    }
    if np.isfinite(fit.theta).all():
        columns["estimate"] = fit.estimates
    if fit.converged:
        columns |= {name: test.statistic for name, test in fit.tests.items()}
        columns |= {"parameters": fit.df, "loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic}
        columns |= {"se": fit.standard_errors, "penalty": fit.penalty, "tau_df": fit.tau_df}
        if fit.spec.tau.size:
            columns["r"], columns["r_se"] = (curve.astype(np.float32) for curve in fit.r_curve(times))
    return columns


def converged(rows: pa.Table) -> np.ndarray:
    return pc.equal(rows["status"], Status.CONVERGED.value).to_numpy(zero_copy_only=False)


def fitted_model(model: Model, estimate: Floats, cuts: Floats, knots: Floats) -> tuple[ModelSpec, Parameters]:
    """From a stored row's columns."""
    rule = model.request.tau
    tau = TauBasis(tuple(knots.tolist()), len(knots) - rule.size - 1) if rule else TauBasis()
    spec = ModelSpec(tuple(cuts.tolist()), model.request.copula, tau)
    return spec, Parameters.from_values(estimate, places_of(model.design, spec))
