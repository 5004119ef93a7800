"""A study's tables, from one candidate in one cell at a time, so that memory does not grow with the grid."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import chdtri

from copjm.config.models import Model
from copjm.model.arrays import Floats
from copjm.model.parameters import OF_A_CAUSE
from copjm.model.tau import tau_of
from copjm.report.causes import cause_column, pooled
from copjm.report.measures.columns import Columns, stacked
from copjm.report.measures.criteria import Scores, compared, of_each_cause
from copjm.report.measures.performance import Z95, performance, share_error
from copjm.store.folder import Folder
from copjm.store.reader import matrix
from copjm.store.rows import FIT_GROUP, TESTS, converged, stored_fits
from copjm.study.progress import CellCandidate, FitCounts, entries
from copjm.study.truth import true_r, true_values

LEVEL = 0.05
_CURVES_AT_ONCE = 20_000

# Takes one candidate's stored rows in one cell, with the columns that name its parameters.
EstimateSink = Callable[[CellCandidate, pa.Table, dict[str, list[str]]], None]


def study_tables(folder: Folder, sink: EstimateSink) -> dict[str, pd.DataFrame]:
    """Every measure is over the fits that converged."""
    fits, with_causes = stored_fits(folder), bool(folder.config.causes)
    parts: dict[str, list[Columns]] = defaultdict(list)
    for in_cell in entries(folder).values():
        scores: list[Scores] = []
        for entry in in_cell:
            rows, keys = fits.read(entry.group), dict(zip(FIT_GROUP, entry.group, strict=True))
            count, used = FitCounts.of(rows, entry.study.simulation.replicates), converged(rows)
            model = entry.cell.model(entry.candidate)
            labels = _labels(model, with_causes)
            if len(rows):
                sink(entry, rows, labels)
            parts["status"].append(keys | {name: [value] for name, value in count._asdict().items()})
            parts["failures"].append(keys | _failures(rows.filter(~used)))
            if len(rows) == 0:
                continue
            rows = rows if used.all() else rows.filter(used)
            counts = {"used": count.done, "failed": count.failed}
            parts["performance"].append(keys | labels | _performance(rows, entry, model) | counts)
            scores.append(Scores.of(keys, counts, rows, model))
            for table, columns in _dependence(rows, entry, model) if count.done else ():
                parts[table].append(keys | columns)
        parts["criteria"] += compared(scores, with_causes)
    tables = {name: stacked(columns) for name, columns in parts.items()}
    return {name: table for name, table in tables.items() if len(table)}


def _labels(model: Model, with_causes: bool) -> dict[str, list[str]]:
    causes = [each.cause or pooled(model.events) if each.role in OF_A_CAUSE else "" for each in model.parameters]
    return ({"cause": causes} if with_causes else {}) | {"parameter": list(model.blocks.names)}


def _failures(rows: pa.Table) -> Columns:
    """For each status, the commonest reason and the first replicate that has it."""
    by_status: dict[str, Counter[str]] = defaultdict(Counter)
    first: dict[str, dict[str, Any]] = {}
    for row in rows.select(["status", "reason", "replicate", "cause"]).to_pylist():
        by_status[row["status"]][row["reason"]] += 1
        first.setdefault(row["reason"], row)
    reasons = [counts.most_common(1)[0][0] for counts in by_status.values()]
    fits = [counts.total() for counts in by_status.values()]
    examples = {key: [first[each][key] for each in reasons] for key in ("replicate", "reason", "cause")}
    return {"status": list(by_status), "fits": fits} | examples


def _performance(rows: pa.Table, entry: CellCandidate, model: Model) -> Columns:
    true = np.array(list(true_values(entry.cell.generator, model).values()))
    return {"true": true} | performance(matrix(rows["estimate"]), matrix(rows["se"]), true)


def _dependence(rows: pa.Table, entry: CellCandidate, model: Model) -> Iterator[tuple[str, Columns]]:
    """The rows of `tau` and `independence`. The tests of several copulas at once have an empty cause."""
    sizes = []
    for cause, own, fits in of_each_cause(rows, model):
        if rule := own.request.only.tau:
            sizes.append(rule.size)
            yield "tau", cause_column(cause) | _tau(fits, entry, own.request.only.cause)
            yield "independence", cause_column(cause) | _rejections(fits, rule.size)
    if len(sizes) > 1:
        yield "independence", {"cause": ""} | _rejections(rows, sum(sizes))


def _tau(rows: pa.Table, entry: CellCandidate, cause: str) -> Columns:
    times = entry.cell.times
    r_true = true_r(entry.cell.generator, times, cause)
    totals = np.zeros((5, len(times)))
    for start in range(0, len(rows), _CURVES_AT_ONCE):
        r, se = (matrix(rows[name].slice(start, _CURVES_AT_ONCE)).astype(float) for name in ("r", "r_se"))
        tau, covered = tau_of(r), np.abs(r - r_true) <= Z95 * se
        terms = (tau, tau_of(r - Z95 * se), tau_of(r + Z95 * se), np.square(tau - tau_of(r_true)), covered)
        totals += [term.sum(axis=0) for term in terms]
    tau, lower, upper, mse, cp = totals / len(rows)
    return {
        "time": times,
        "tau": tau,
        "lower": lower,
        "upper": upper,
        "true": tau_of(r_true),
        "rmse": mse**0.5,
        "cp": np.where(np.isnan(r_true), np.nan, cp),
    }


def _rejections(rows: pa.Table, df: int) -> Columns:
    columns: Columns = {name: [] for name in ("test", "df", "rejection", "rejection_mcse", "used")}
    for test in TESTS:
        statistics: Floats = rows[test].drop_null().to_numpy()
        if used := len(statistics):
            share = float((statistics > chdtri(df, LEVEL)).mean())
            for column, value in zip(columns.values(), (test, df, share, share_error(share, used), used), strict=True):
                column.append(value)
    return columns
