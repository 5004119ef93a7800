"""A study's measures. They are made for one candidate in one cell at a time, so memory does not grow with the grid."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from statistics import mode

import numpy as np
import pandas as pd
import pyarrow as pa

from copjm.estimation.candidates import Model
from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.parameters import OF_A_CAUSE, Parameter, Role
from copjm.model.tau import tau_of
from copjm.report.grouping import owner_columns, pooled
from copjm.report.measures import Columns, stacked
from copjm.report.measures.criteria import Scores, compared, of_each_cause
from copjm.report.measures.estimates import EstimateSink
from copjm.report.measures.performance import (
    FURTHER_MEASURES,
    MEASURES,
    Z95,
    performance,
    precision_gain,
    share_error,
    too_few,
)
from copjm.store.chunks import matrix
from copjm.store.folder import Folder
from copjm.store.record import KNOTS
from copjm.store.rows import BY_CAUSE, FIT_GROUP, FIT_SCHEMA, TESTS, converged, stored_fits, with_prior
from copjm.study.results import REPORTED_COLUMNS, Reported, rejects_independence, reported_names
from copjm.study.running.progress import CellCandidate, FitCounts, require_one_source
from copjm.study.true_values import reported_truth, true_r

_CURVES_AT_ONCE = 20_000


def study_tables(
    folder: Folder, cells: Collection[list[CellCandidate]], sink: EstimateSink
) -> tuple[dict[str, pd.DataFrame], dict[str, Parameter]]:
    """Returns the tables, whose measures are over the fits that converged, and the parameters that they name."""
    require_one_source([folder])
    with_causes = bool(folder.config.causes)
    fits = stored_fits(folder, order=[entry.group for in_cell in cells for entry in in_cell])
    # With a few rows a file, each column costs as much to read as any other.
    has_causes = any(run.config.causes for run in folder.runs)
    unread = {*FIT_GROUP, *KNOTS, "passes", *(() if has_causes else BY_CAUSE.values())}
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
            parts["failures"] += (keys | each for each in _failures(rows.filter(~used)))
            estimates.append(own := CandidateEstimates.of(entry, rows, with_causes))
            parameters |= own.known
            model = entry.cell.model(entry.candidate)
            if len(rows) and (labels := labels_of(rows, model, with_causes))["parameter"]:
                sink(entry.group, rows, labels)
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


def _failures(rows: pa.Table) -> Iterator[Columns]:
    """Counts the fits of each status, and gives its commonest reason with the first replicate that has it."""
    by_status = defaultdict(list)
    for row in rows.select(["status", "replicate", "reason", "cause"]).to_pylist():
        by_status[row["status"]].append(row)
    for status, failed in by_status.items():
        reason = mode(row["reason"] for row in failed)
        yield {"status": status, "fits": [len(failed)]} | next(row for row in failed if row["reason"] == reason)


def _dependence(rows: pa.Table, entry: CellCandidate, model: Model) -> Iterator[tuple[str, Columns]]:
    """Yields the rows of `tau` and `independence`. The tests of several copulas at once have an empty cause."""
    tested = []
    for cause, request, fits in of_each_cause(rows, model):
        if request.tau:
            tested.append((owner_columns(cause), fits, request.tau.size))
            yield "tau", owner_columns(cause) | _tau(fits, entry, request.name)
    if len(tested) > 1:
        tested.append(({"cause": ""}, rows, sum(df for *_, df in tested)))
    for (owner, fits, df), test in product(tested, TESTS):
        if used := len(rejects := rejects_independence(fits, test, df)):
            rate = {"rejection": (share := float(rejects.mean())), "rejection_mcse": float(share_error(share, used))}
            yield "independence", owner | {"test": [test], "df": df} | rate | {"used": used}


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
    means = {"time": times, "tau": tau, "lower": lower, "upper": upper}
    return means | {"true": tau_of(r_true), "rmse": mse**0.5, "cp": np.where(np.isnan(r_true), np.nan, cp)}


@dataclass(frozen=True)
class CandidateEstimates:
    """Holds one candidate's estimates in one cell, from the fits that converged."""

    keys: Columns
    labels: dict[str, list[str]]
    known: dict[str, Parameter]  # those that a joint model has too
    true: Floats
    replicate: Integers
    fits: Reported
    with_prior: Flags  # the fits that had no maximum without one
    stored: int  # fits, with those that failed

    @classmethod
    def of(cls, entry: CellCandidate, rows: pa.Table, with_causes: bool) -> "CandidateEstimates":
        used = rows.select(["replicate", "names", "with_prior", *REPORTED_COLUMNS]).filter(converged(rows))
        names = reported_names(used, model := entry.cell.model(entry.candidate))
        model = model.reporting(names)
        truth = reported_truth(entry.cell.generator, model, entry.study.config.candidates[entry.candidate], names)
        return cls(
            dict(zip(FIT_GROUP, entry.group, strict=True)),
            labels_of(used, model, with_causes),
            {each.name: each for each in model.parameters if each.name in names},
            np.array([truth.get(name, np.nan) for name in names]),
            used["replicate"].to_numpy(),
            Reported.of(used, names).complete(),
            with_prior(used),
            len(rows),
        )

    def on(self, replicates: Integers) -> "CandidateEstimates":
        """Returns the estimates from these replicates alone."""
        kept = np.isin(self.replicate, replicates)
        return replace(self, replicate=self.replicate[kept], fits=self.fits.at(kept), with_prior=self.with_prior[kept])


def labels_of(rows: pa.Table, model: Model, with_causes: bool) -> dict[str, list[str]]:
    """Returns the columns that name each parameter: its cause, if the study has any, and its name."""
    names = reported_names(rows, model)
    own = (each for each in model.reporting(names).parameters if each.role in OF_A_CAUSE)
    causes = {each.name: each.cause or pooled(model.events) for each in own}
    return ({"cause": [causes.get(name, "") for name in names]} if with_causes else {}) | {"parameter": names}


def performance_rows(in_cell: list[CandidateEstimates]) -> list[Columns]:
    parts = []
    for each in (each for each in in_cell if each.stored):
        found, used = performance(each.fits, each.true), (~np.isnan(each.fits.estimate)).sum(axis=0)
        gain, error = precision_gain(each.fits.estimate, _reference(each, in_cell[0]))
        columns = each.keys | each.labels | {"true": each.true} | {name: found[name] for name in MEASURES}
        columns |= {"used": used, "failed": each.stored - used} | {name: found[name] for name in FURTHER_MEASURES}
        columns |= {"precision_gain": gain, "precision_gain_mcse": error}
        parts.append(columns | {"with_prior": int(each.with_prior.sum())})
    return parts


def in_common(in_cell: list[CandidateEstimates]) -> list[CandidateEstimates] | None:
    """Keeps the replicates that all solved, leaving aside a candidate with too few. None means no change."""
    most = max(each.stored for each in in_cell)
    few = [too_few(len(each.replicate), each.stored - len(each.replicate), most) for each in in_cell]
    solved = [each.replicate for each, left_out in zip(in_cell, few, strict=True) if not left_out]
    common = reduce(np.intersect1d, solved) if solved else np.zeros(0, dtype=np.int64)
    shared = [each.on(common[:0] if left_out else common) for each, left_out in zip(in_cell, few, strict=True)]
    return shared if any(len(a.replicate) < len(b.replicate) for a, b in zip(shared, in_cell, strict=True)) else None


def _reference(own: CandidateEstimates, first: CandidateEstimates) -> Floats:
    """Returns the first candidate's estimates of the same things from the same data, or NaN where it has none."""
    reference = np.full(own.fits.estimate.shape, np.nan)
    _, rows, theirs = np.intersect1d(own.replicate, first.replicate, return_indices=True)
    places = {name: k for k, name in enumerate(first.labels["parameter"])}
    for k, name in enumerate(own.labels["parameter"]):
        if name in places and (
            own is first or _same_estimand(own.known.get(name), own.true[k], first.true[places[name]])
        ):
            reference[rows, k] = first.fits.estimate[theirs, places[name]]
    return reference


def _same_estimand(parameter: Parameter | None, true: float, other: float) -> bool:
    """Compares true values. Without them, a spline's coefficients are taken to differ with their knots."""
    if np.isnan(true) and np.isnan(other):
        return parameter is None or parameter.role not in (Role.TAU, Role.BASELINE)
    return bool(np.isclose(true, other, rtol=1e-8, atol=0))
