"""Finds, before fitting, the parameters about which the data say nothing."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from copjm.data.cohort import Cohort
from copjm.estimation.advice import Advice
from copjm.estimation.fit import Status
from copjm.estimation.qr import qr_factor
from copjm.model.hazard import piece_of
from copjm.model.matrices import Floats, ModelMatrices
from copjm.model.tau import TauBasis

# A column is collinear when the earlier ones leave less than this share of its length.
_COLLINEAR = 1e-9


class Obstacle(NamedTuple):
    status: Status
    reason: str


def data_obstacles(matrices: ModelMatrices, cuts: tuple[float, ...], advice: Advice) -> list[Obstacle]:
    found = list(_obstacles(matrices, cuts, advice))
    if found and (cause := advice.too_few_repeats()):
        return [Obstacle(found[0].status, cause)]
    return found


def _obstacles(matrices: ModelMatrices, cuts: tuple[float, ...], advice: Advice) -> Iterator[Obstacle]:
    if len(matrices.y) <= matrices.x.shape[1] + matrices.random.size:
        yield Obstacle(
            Status.SINGULAR, f"{len(matrices.y)} measurements are too few for the marker's model. Use fewer terms."
        )
        return
    redundant = _first_redundant(np.column_stack([matrices.x, matrices.y]))
    if redundant == len(matrices.x_names):
        yield Obstacle(Status.BOUNDARY, "The longitudinal formula explains the marker exactly, so sigma is 0.")
    elif redundant is not None:
        yield _collinear("longitudinal", matrices.x, matrices.x_names, redundant)
    with_baseline = np.column_stack([np.ones(matrices.subjects), matrices.w])
    if (redundant := _first_redundant(with_baseline)) is not None:
        yield _collinear("survival", with_baseline, ("the baseline hazard", *matrices.w_names), redundant)
    z = matrices.random.at(matrices.time)
    if (redundant := _first_redundant(z)) is not None:
        yield _collinear("random", z, matrices.random.names, redundant)

    if not matrices.event.any():
        yield Obstacle(Status.BOUNDARY, f"No subject has the event. {advice.more_events}")
        return
    for piece in np.flatnonzero(events_by_piece(matrices, cuts) == 0):
        until = f"to {cuts[piece]:g}" if piece < len(cuts) else "on"
        yield Obstacle(
            Status.BOUNDARY,
            f"Hazard piece {piece + 1}, from {(0, *cuts)[piece]:g} {until}, has no events. {advice.fewer_pieces}",
        )


def tau_obstacles(
    matrices: ModelMatrices, tau: TauBasis, values: Floats, penalised: bool, advice: Advice
) -> Iterator[Obstacle]:
    """`values` are tau's functions at the visits.

    A penalty carries tau across stretches with no visits, so it needs data for a straight line only.
    """
    if penalised:
        values = TauBasis.clamped(2, *tau.range).at(matrices.time)
    if (redundant := _first_redundant(values[matrices.time < matrices.end[matrices.subject]])) is not None:
        low, high = max(tau.knots[redundant], tau.range[0]), min(tau.knots[redundant + tau.degree + 1], tau.range[1])
        yield Obstacle(
            Status.SINGULAR,
            f"Too few distinct visit times from {low:g} to {high:g} inform function {redundant + 1} of tau's spline. "
            + (advice.too_few_repeats() or advice.tau_with_visits),
        )


def events_by_piece(matrices: ModelMatrices | Cohort, cuts: tuple[float, ...]) -> np.ndarray:
    return np.bincount(piece_of(cuts, matrices.end[matrices.event]), minlength=len(cuts) + 1)


def _first_redundant(columns: Floats) -> int | None:
    triangle = qr_factor(columns)
    redundant = triangle.diagonal() <= _COLLINEAR * np.sqrt(np.square(triangle).sum(axis=0))
    return int(redundant.argmax()) if redundant.any() else None


def _collinear(formula: str, columns: Floats, names: tuple[str, ...], redundant: int) -> Obstacle:
    lengths = np.linalg.norm(columns, axis=0)
    if lengths[redundant] == 0:
        fault = "is 0 in all of the data"
    else:
        shares = np.linalg.lstsq(
            columns[:, :redundant] / lengths[:redundant], columns[:, redundant] / lengths[redundant]
        )[0]
        fault = f"is collinear with {', '.join(names[k] for k in np.flatnonzero(np.abs(shares) > 1e-6))}"
    advice = "Remove the term, merge levels, or give a spline fewer functions."
    return Obstacle(Status.SINGULAR, f"In the {formula} formula, {names[redundant]} {fault}. {advice}")
