"""A study's tables, from one candidate in one cell at a time, so that memory does not grow with the grid."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from copjm.config.models import Model
from copjm.model.parameters import Parameter
from copjm.model.tau import tau_of
from copjm.report.causes import cause_column
from copjm.report.measures.cell import CandidateEstimates, in_common, labels_of, performance_rows
from copjm.report.measures.columns import Columns, stacked
from copjm.report.measures.criteria import Scores, compared, of_each_cause
from copjm.report.measures.performance import Z95, share_error
from copjm.store.folder import Folder
from copjm.store.reader import matrix
from copjm.store.record import KNOTS
from copjm.store.rows import BY_CAUSE, FIT_GROUP, FIT_SCHEMA, TESTS, converged, stored_fits, with_prior
from copjm.study.own_methods import require_one_source
from copjm.study.progress import CellCandidate, FitCounts, entries
from copjm.study.rejections import rejects_independence
from copjm.study.truth import true_r

_CURVES_AT_ONCE = 20_000

# Takes one candidate's stored rows in one cell, with the columns that name its parameters.
EstimateSink = Callable[[CellCandidate, pa.Table, dict[str, list[str]]], None]


def study_tables(folder: Folder, sink: EstimateSink) -> tuple[dict[str, pd.DataFrame], dict[str, Parameter]]:
    """Every measure is over the fits that converged. With them come the parameters that the tables name."""
    require_one_source([folder])
    cells, with_causes = entries(folder).values(), bool(folder.config.causes)
    fits = stored_fits(folder, order=[entry.group for in_cell in cells for entry in in_cell])
    # With a few rows a file, each column costs as much to read as any other.
    unread = {
        *FIT_GROUP,
        *KNOTS,
        "passes",
        *(() if any(run.config.causes for run in folder.runs) else BY_CAUSE.values()),
    }
    read = [name for name in FIT_SCHEMA.names if name not in unread]
    parts: dict[str, list[Columns]] = defaultdict(list)
    parameters: dict[str, Parameter] = {}
    uneven = False
    for in_cell in cells:
        scores: list[Scores] = []
        estimates: list[CandidateEstimates] = []
        for entry in in_cell:
            rows, keys = fits.read(entry.group, read), dict(zip(FIT_GROUP, entry.group, strict=True))
            count, used = FitCounts.of(rows, entry), converged(rows)
            rescued = {"with_prior": int(with_prior(rows).sum())}
            parts["status"].append(keys | {name: [value] for name, value in count._asdict().items()} | rescued)
            parts["failures"].append(keys | _failures(rows.filter(~used)))
            estimates.append(own := CandidateEstimates.of(entry, rows, with_causes))
            parameters |= own.known
            model = entry.cell.model(entry.candidate)
            if len(rows) and (labels := labels_of(rows, model, with_causes))["parameter"]:
                sink(entry, rows, labels)
            if len(rows) == 0 or model.method:
                continue
            rows = rows if used.all() else rows.filter(used)
            scores.append(Scores.of(keys, {"used": count.done, "failed": count.failed}, rows, model))
            for table, columns in _dependence(rows, entry, model) if count.done else ():
                parts[table].append(keys | columns)
        parts["performance"] += (measured := performance_rows(estimates))
        common = in_common(estimates)
        parts["common"] += performance_rows(common) if common else measured
        uneven |= bool(common) or any(len(each.replicate) < each.stored for each in estimates)
        parts["criteria"] += compared(scores, with_causes, max(each.stored for each in estimates))
    tables = {name: stacked(columns) for name, columns in parts.items() if uneven or name != "common"}
    return {name: table for name, table in tables.items() if len(table)}, parameters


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
        if used := len(rejects := rejects_independence(rows, test, df)):
            share = float(rejects.mean())
            for column, value in zip(columns.values(), (test, df, share, share_error(share, used), used), strict=True):
                column.append(value)
    return columns
