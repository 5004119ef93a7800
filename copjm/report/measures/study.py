"""A study's tables, from one candidate in one cell at a time, so that memory does not grow with the grid."""

from collections import Counter, defaultdict
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import chdtri

from copjm.config.models import Model
from copjm.model.arrays import Floats
from copjm.model.parameters import Role
from copjm.model.tau import tau_of
from copjm.report.causes import taus_of
from copjm.report.measures.performance import Z95, mean_with_error, performance, share_error
from copjm.store.folder import Folder
from copjm.store.reader import matrix
from copjm.store.rows import FIT_GROUP, TESTS, converged, stored_fits
from copjm.study.progress import CellCandidate, FitCounts, entries
from copjm.study.truth import true_r, true_values

LEVEL = 0.05
_CURVES_AT_ONCE = 20_000
_COMPARISONS = ("aic_delta", "bic_delta", "aic_wins", "bic_wins")

Columns = dict[str, Any]
# Takes one candidate's stored rows in one cell, with its parameters' names.
EstimateSink = Callable[[CellCandidate, pa.Table, list[str]], None]


def study_tables(folder: Folder, sink: EstimateSink) -> dict[str, pd.DataFrame]:
    """Every measure is over the fits that converged."""
    fits = stored_fits(folder)
    parts: dict[str, list[Columns]] = defaultdict(list)
    priors = {key.candidate: tau.prior_sd for key, tau in taus_of(folder.candidates).items()}
    for in_cell in entries(folder).values():
        scores: list[tuple[Columns, pa.Table]] = []
        for entry in in_cell:
            rows, keys = fits.read(entry.group), dict(zip(FIT_GROUP, entry.group, strict=True))
            count, used = FitCounts.of(rows, entry.study.simulation.replicates), converged(rows)
            model = entry.cell.model(entry.candidate)
            truth = true_values(entry.cell.generator, model)
            if len(rows):
                sink(entry, rows, list(truth))
            parts["status"].append(keys | {name: [value] for name, value in count._asdict().items()})
            parts["failures"].append(keys | _failures(rows.filter(~used)))
            if len(rows) == 0:
                continue
            rows = rows if used.all() else rows.filter(used)
            counts = {"used": count.done, "failed": count.failed}
            parts["performance"].append(keys | _performance(rows, truth) | counts)
            scores.append((keys | _criteria(rows, model) | counts, rows.select(["replicate", "aic", "bic"])))
            if (rule := model.request.only.tau) and count.done:
                parts["tau"].append(keys | _tau(rows, entry))
                parts["independence"].append(keys | _rejections(rows, rule.size))
        wins = _wins([rows for _, rows in scores])
        parts["criteria"] += [
            columns | shares | {"prior_sd": priors.get(columns["candidate"]) or np.nan}
            for (columns, _), shares in zip(scores, wins, strict=True)
        ]
    tables = {name: stacked(columns) for name, columns in parts.items()}
    return {name: table for name, table in tables.items() if len(table)}


def stacked(parts: list[Columns]) -> pd.DataFrame:
    """In each part, a single value is repeated down the columns that have several."""
    frames = [frame for frame in map(pd.DataFrame, parts) if len(frame)]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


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


def _performance(rows: pa.Table, truth: dict[str, float]) -> Columns:
    true = np.array(list(truth.values()))
    return {"parameter": list(truth), "true": true} | performance(matrix(rows["estimate"]), matrix(rows["se"]), true)


def _criteria(rows: pa.Table, model: Model) -> Columns:
    columns: Columns = {}
    for name in ("parameters", "loglik", "aic", "bic", "tau_df"):
        columns[name] = [float(mean_with_error(rows[name].to_numpy())[0])]
    columns["aic_mcse"] = float(mean_with_error(rows["aic"].to_numpy())[1])
    columns["baseline_df"] = _baseline_df(columns["parameters"][0], columns["tau_df"][0], model)
    return columns


def _baseline_df(total: float, tau_df: float, model: Model) -> float:
    """A study does not store it, but it is what the other blocks leave of the total."""
    if model.request.only.baseline.penalty is None:
        return np.nan
    sizes = Counter(each.role for each in model.parameters)
    of_tau = sizes[Role.TAU] if np.isnan(tau_df) else tau_df
    return total - of_tau - (sizes.total() - sizes[Role.TAU] - sizes[Role.BASELINE])


def _wins(scores: list[pa.Table]) -> list[Columns]:
    """Compares the candidates on the replicates in which all converged, leaving out any that never did.

    A criterion varies far more between data sets than between models, so means over different ones would mislead.
    """
    entrants = {k: rows for k, rows in enumerate(scores) if len(rows)}
    replicates = {k: rows["replicate"].to_numpy() for k, rows in entrants.items()}
    common = reduce(np.intersect1d, replicates.values()) if entrants else np.zeros(0)
    wins: list[Columns] = [dict.fromkeys(_COMPARISONS, np.nan) | {"compared": 0} for _ in scores]
    for name in ("aic", "bic") if len(common) else ():
        values = np.array([rows[name].to_numpy()[np.isin(replicates[k], common)] for k, rows in entrants.items()])
        counts, means = np.bincount(values.argmin(axis=0), minlength=len(values)), values.mean(axis=1)
        for k, count, delta in zip(entrants, counts, means - means.min(), strict=True):
            wins[k] |= {f"{name}_delta": delta, f"{name}_wins": count / len(common), "compared": len(common)}
    return wins


def _tau(rows: pa.Table, entry: CellCandidate) -> Columns:
    times = entry.cell.times
    r_true = true_r(entry.cell.generator, times)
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
        "cp": cp,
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
