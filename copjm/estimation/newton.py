"""Damped Newton steps on the log-likelihood, moving the quadrature nodes between them."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri

from copjm.estimation.fit import Status
from copjm.estimation.penalty import DifferencePenalty
from copjm.estimation.quadrature_control import TOO_ROUGH, QuadratureControl
from copjm.model.likelihood.marginal import Evaluation, Likelihood
from copjm.model.matrices import Floats
from copjm.model.tau import r_of

LARGEST_R = r_of(0.999)  # the copula is then all but singular
STEEP_R = 3.0  # from a tau of 0.9, posteriors have cliffs
_BLIND_R = 5.0  # from a tau of 0.99, the rough rule leads away from the maximum
# Below this, Clayton's density rises infinitely steeply from 0, and the curvature at the nodes is not the integral's.
_CLIFF_R = r_of(-1 / 5)
_MOST_STEPS = 80
_MOST_HALVINGS = 8
_LONGEST_STEP = 2.0  # in `units`
_NEAR = 3.0  # the decrement below which the quadrature's error starts to matter
_FAR = 0.75  # in `units`: the nodes are checked again after moving this far
_QUADRATURE_NOISE = 1.0  # a fall in the log-likelihood that moving the nodes could cause
_RUNAWAY = 0.2  # a step this long that gains nothing is on its way to infinity
_FLAT = 1e-6


@dataclass(frozen=True)
class NewtonResult:
    point: Evaluation  # the last pass
    step: Floats  # from there to the maximum
    status: Status
    passes: int
    quadrature_error: float = 0.0  # in standard errors


class _Quadratic:
    """The local model at one pass, on the scale of `units`. Curvature of the wrong sign is turned over."""

    def __init__(self, point: Evaluation, units: Floats, penalty: DifferencePenalty | None) -> None:
        self._units, self._penalty = units, penalty
        information = -point.hessian if penalty is None else penalty.matrix - point.hessian
        information = information * units * units[:, None]
        self._root, fault = dpotrf(information)
        self.definite = fault == 0
        if not self.definite:
            sizes, vectors = np.linalg.eigh(information)
            self.worst = vectors[:, 0]
            self._root, _ = dpotrf((vectors * np.maximum(np.abs(sizes), 1e-9 * np.abs(sizes).max())) @ vectors.T)
        self.value = self.value_at(point)
        self.step, self.decrement = self.newton_from(point)

    def whitening(self, largest_error: float) -> Floats:
        """Maps a change in the score to the change in the estimates, in standard errors up to the largest."""
        information = self._root.T @ self._root + np.eye(len(self._units)) / largest_error**2
        return dtrtri(dpotrf(information)[0])[0].T * self._units

    def value_at(self, point: Evaluation) -> float:
        if self._penalty is None:
            return point.loglik
        return point.loglik - float(point.theta @ self._penalty.matrix @ point.theta) / 2

    def newton_from(self, point: Evaluation) -> tuple[Floats, float]:
        gradient = point.gradient if self._penalty is None else point.gradient - self._penalty.matrix @ point.theta
        gradient = gradient * self._units
        step = dpotrs(self._root, gradient)[0]
        return step, step @ gradient

    def improved_by(self, trial: Evaluation) -> bool:
        """Where the gain is within quadrature error, a smaller gradient decides (Deuflhard's monotonicity test)."""
        if not trial.finite:
            return False
        gain = self.value_at(trial) - self.value
        return gain > 0 or (gain > -_QUADRATURE_NOISE and self.newton_from(trial)[1] < self.decrement)


def maximise(
    likelihood: Likelihood,
    point: Evaluation,
    units: Floats,
    control: QuadratureControl,
    penalty: DifferencePenalty | None,
    borrowed: bool = False,
) -> NewtonResult:
    """From a first pass. `units` gives, for each entry of theta, a change that is large.

    A `borrowed` pass comes from a fit to much the same data: its nodes will do, but it cannot end the search.
    """
    if not point.finite:
        return NewtonResult(point, np.zeros(len(units)), Status.NOT_CONVERGED, 1)
    passes, reach, error, stuck, rough_checks = 1, _LONGEST_STEP, 0.0, False, 0
    checked_at = point.theta if borrowed else None  # where the node counts were last chosen
    for steps in range(_MOST_STEPS):
        if penalty is not None:
            penalty.update(point)
        local = _Quadratic(point, units, penalty)
        length = float(np.abs(local.step).max())
        lowest, highest = _r_bounds(likelihood, point.theta)
        steepest = max(-lowest, highest)
        if steepest > LARGEST_R and checked_at is not None and _steepens(likelihood, point.theta, local.step * units):
            return NewtonResult(point, local.step * units, Status.BOUNDARY, passes)
        if not likelihood.family.smooth_below_zero and lowest < _CLIFF_R and (stuck or local.decrement < _NEAR):
            break
        if stuck and control.final and error > control.tolerance:  # the steps follow the ripples of the best rule
            break
        checked = checked_at is not None and np.abs((point.theta - checked_at) / units).max() < _FAR
        if stuck or (local.decrement < _NEAR and not checked) or (steepest > _BLIND_R and checked_at is None):
            whitening = local.whitening(control.largest_error)
            point, error = control.refine(likelihood, point, whitening, stricter=stuck and checked)
            passes, reach, checked_at, stuck = passes + 1, _LONGEST_STEP, point.theta, False
            if error > TOO_ROUGH:  # with tau near 1 or -1 it seldom mends
                rough_checks += 2 if steepest > STEEP_R else 1
            if not point.finite or rough_checks >= control.patience:
                break
            continue
        if (steps > 0 or not borrowed) and (status := _verdict(local, length, control.near_enough(error))):
            if error > TOO_ROUGH:
                break
            if status is Status.CONVERGED and steepest > STEEP_R and control.adaptive and not control.final:
                control, checked_at = control.at_a_steep_maximum(), None
                continue
            return NewtonResult(point, (local.step if local.definite else local.worst) * units, status, passes, error)

        nodes = control.rough if checked_at is None else point.nodes
        for halving in range(_MOST_HALVINGS):
            theta = point.theta + local.step * units * (reach / length if length > reach else 1.0)
            trial, passes = likelihood.evaluate(theta, nodes, point), passes + 1
            if local.improved_by(trial):
                point, reach = trial, min(reach * (1 if halving else 2), _LONGEST_STEP)
                break
            reach = min(reach, length) / 2
            if stuck := halving == 2 and checked_at is not point.theta:  # the fault may lie with the nodes
                break
        else:
            break
    return NewtonResult(point, local.step * units, Status.NOT_CONVERGED, passes, error)


def _r_bounds(likelihood: Likelihood, theta: Floats) -> tuple[float, float]:
    """A B-spline lies between its coefficients, which mostly spares evaluating it at every visit."""
    eta = theta[likelihood.index.etas]
    if likelihood.family.smooth_below_zero and (size := float(np.abs(eta).max(initial=0))) < STEEP_R:
        return -size, size
    return likelihood.r_range(theta)


def _steepens(likelihood: Likelihood, theta: Floats, step: Floats) -> bool:
    """Whether the step starts by raising the largest |tau|. If not, the last one went past a maximum."""
    now, then = (np.abs(likelihood.r_range(theta + share * step)).max() for share in (0, 0.01))
    return bool(then >= now)


def _verdict(local: _Quadratic, length: float, decrement: float) -> Status | None:
    if local.definite and length < _RUNAWAY:
        return Status.CONVERGED if local.decrement < decrement else None
    if local.decrement < _FLAT:
        return Status.BOUNDARY if local.definite else Status.SINGULAR
    return None
