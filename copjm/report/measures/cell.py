"""The rows of `performance` for the candidates of one cell, on their own replicates and on those that all solved."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pyarrow as pa

from copjm.config.models import Model
from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.parameters import OF_A_CAUSE, Parameter, Role
from copjm.report.causes import pooled
from copjm.report.measures.columns import Columns
from copjm.report.measures.performance import FURTHER_MEASURES, MEASURES, performance, precision_gain, too_few
from copjm.store.rows import FIT_GROUP, converged, with_prior
from copjm.study.progress import CellCandidate
from copjm.study.reported import REPORTED_COLUMNS, Reported, reported_names
from copjm.study.truth import reported_truth


@dataclass(frozen=True)
class CandidateEstimates:
    """Of one candidate in one cell, from the fits that converged."""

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
        kept = np.isin(self.replicate, replicates)
        return replace(self, replicate=self.replicate[kept], fits=self.fits.at(kept), with_prior=self.with_prior[kept])


def labels_of(rows: pa.Table, model: Model, with_causes: bool) -> dict[str, list[str]]:
    """Each parameter's name, after its cause if the study has any."""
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
    """On the replicates that all solved, but for a candidate that solved too few. None if that changes nothing."""
    most = max(each.stored for each in in_cell)
    few = [too_few(len(each.replicate), each.stored - len(each.replicate), most) for each in in_cell]
    solved = [each.replicate for each, left_out in zip(in_cell, few, strict=True) if not left_out]
    common = reduce(np.intersect1d, solved) if solved else np.zeros(0, dtype=np.int64)
    shared = [each.on(common[:0] if left_out else common) for each, left_out in zip(in_cell, few, strict=True)]
    return shared if any(len(a.replicate) < len(b.replicate) for a, b in zip(shared, in_cell, strict=True)) else None


def _reference(own: CandidateEstimates, first: CandidateEstimates) -> Floats:
    """The first candidate's estimates of the same things from the same data, and NaN where it has none."""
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
    """With no true value to tell by, a spline's coefficients are taken to differ with their knots."""
    if np.isnan(true) and np.isnan(other):
        return parameter is None or parameter.role not in (Role.TAU, Role.BASELINE)
    return bool(np.isclose(true, other, rtol=1e-8, atol=0))
