"""Finds, before fitting, the parameters about which the data say nothing."""

from collections.abc import Iterator

import numpy as np

from copjm.estimation.advice import Advice
from copjm.estimation.fit import Cause, Failure, Status
from copjm.estimation.qr import qr_factor
from copjm.model.arrays import Floats
from copjm.model.hazard.baseline import Baseline
from copjm.model.matrices import ModelMatrices
from copjm.model.tau import TauBasis

# A column is collinear when the earlier ones leave less than this share of its length.
_COLLINEAR = 1e-9


def data_obstacles(matrices: ModelMatrices, baseline: Baseline, advice: Advice) -> Iterator[Failure]:
    if len(matrices.y) <= matrices.x.shape[1] + matrices.random.size:
        reason = f"{len(matrices.y)} measurements are too few for the marker's model. Use fewer terms."
        yield Failure(Status.SINGULAR, Cause.FEW_MEASUREMENTS, reason)
        return
    redundant = _first_redundant(np.column_stack([matrices.x, matrices.y]))
    if redundant == len(matrices.x_names):
        reason = "The longitudinal formula explains the marker exactly, so sigma is 0."
        yield Failure(Status.BOUNDARY, Cause.ZERO_VARIANCE, reason, "sigma")
    elif redundant is not None:
        yield _collinear("longitudinal", matrices.x, matrices.x_names, redundant)
    with_baseline = np.column_stack([np.ones(matrices.subjects), matrices.w])
    if (redundant := _first_redundant(with_baseline)) is not None:
        yield _collinear("survival", with_baseline, ("the baseline hazard", *matrices.w_names), redundant)
    z = matrices.random.at(matrices.time)
    if (redundant := _first_redundant(z)) is not None:
        yield _collinear("random", z, matrices.random.names, redundant)

    if not matrices.event.any():
        yield Failure(Status.BOUNDARY, Cause.NO_EVENTS, f"No subject has the event. {advice.more_events}")
        return
    for k in np.flatnonzero(baseline.events(matrices.end, matrices.event) == 0).tolist():
        reason = f"{baseline.describe(k)} has no events. {advice.simpler_baseline}"
        yield Failure(Status.BOUNDARY, Cause.NO_EVENTS, reason, baseline.parameters[k].name)


def tau_obstacles(
    matrices: ModelMatrices, tau: TauBasis, values: Floats, penalised: bool, advice: Advice
) -> Iterator[Failure]:
    """`values` are tau's functions at the visits.

    A penalty carries tau across stretches with no visits, so it needs data for a straight line only.
    """
    if penalised:
        values = TauBasis.clamped(2, *tau.range).at(matrices.time)
    if (redundant := _first_redundant(values[matrices.time < matrices.end[matrices.subject]])) is not None:
        low, high = max(tau.knots[redundant], tau.range[0]), min(tau.knots[redundant + tau.degree + 1], tau.range[1])
        yield Failure(
            Status.SINGULAR,
            Cause.FEW_VISIT_TIMES,
            f"Too few distinct visit times from {low:g} to {high:g} inform function {redundant + 1} of tau's spline. "
            + advice.tau_with_visits,
        )


def _first_redundant(columns: Floats) -> int | None:
    triangle = qr_factor(columns)
    redundant = triangle.diagonal() <= _COLLINEAR * np.sqrt(np.square(triangle).sum(axis=0))
    return int(redundant.argmax()) if redundant.any() else None


def _collinear(formula: str, columns: Floats, names: tuple[str, ...], redundant: int) -> Failure:
    lengths = np.linalg.norm(columns, axis=0)
    if lengths[redundant] == 0:
        fault = "is 0 in all of the data"
    else:
        shares = np.linalg.lstsq(
            columns[:, :redundant] / lengths[:redundant], columns[:, redundant] / lengths[redundant]
        )[0]
        fault = f"is collinear with {', '.join(names[k] for k in np.flatnonzero(np.abs(shares) > 1e-6))}"
    advice = "Remove the term, merge levels, or give a spline fewer functions."
    return Failure(Status.SINGULAR, Cause.COLLINEAR, f"In the {formula} formula, {names[redundant]} {fault}. {advice}")
