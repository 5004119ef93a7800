"""Newton's method for a log-likelihood whose derivatives have no quadrature error."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from scipy.linalg.lapack import dposv

from copjm.model.arrays import Floats

_MOST_STEPS, _MOST_HALVINGS = 100, 30
_DECREMENT = 1e-10  # the maximum is then within 1e-5 standard errors
_NEAR = 1e-5  # below this decrement a gain can be lost in rounding, so the decrement itself judges the steps


class Derivatives(Protocol):
    theta: Floats
    loglik: float
    gradient: Floats
    information: Floats


Point = TypeVar("Point", bound=Derivatives)


def ascend(evaluate: Callable[[Floats], Point], point: Point) -> tuple[Point, Floats, bool]:
    """The last point, the step from there, and whether that step has nothing left to gain."""
    decrement = np.inf
    for _ in range(_MOST_STEPS):
        step = _step(point)
        before, decrement = decrement, float(step @ point.gradient)
        if decrement < _DECREMENT or before <= decrement < _NEAR:
            return point, step, True
        for halving in range(_MOST_HALVINGS):
            trial = evaluate(point.theta + step / 2**halving)
            gains = trial.loglik > point.loglik - (decrement < _NEAR) * np.sqrt(_NEAR)
            if gains and np.isfinite(trial.loglik + trial.information.sum()):
                break
        else:
            break
        point = trial
    return point, step, False


def _step(point: Derivatives) -> Floats:
    """Curvature of the wrong sign is turned over."""
    _, step, fault = dposv(point.information, point.gradient)
    if not fault:
        return step
    scale = np.sqrt(np.maximum(np.abs(point.information.diagonal()), np.finfo(float).tiny))
    sizes, axes = np.linalg.eigh(point.information / scale / scale[:, None])
    return axes @ (point.gradient / scale @ axes / np.maximum(np.abs(sizes), 1e-14)) / scale
