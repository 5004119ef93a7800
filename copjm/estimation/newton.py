"""Newton's method, with a line search. Joint models, mixed models and Cox models all use it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy.linalg.lapack import dpotrs

from copjm.estimation.fit import Status
from copjm.estimation.linear_algebra import cholesky, turned_over, whitening_of
from copjm.model.arrays import Floats

_MOST_STEPS = 80
_MOST_EXTRAPOLATED = 0.1  # of the information, in any direction
_EXACT_DECREMENT = 1e-10  # the maximum is then within 1e-5 standard errors
_ROUNDING_DECREMENT = 1e-5  # below it a gain can be lost in rounding


class Point(Protocol):
    """Holds a log-likelihood and its derivatives at one theta."""

    theta: Floats
    loglik: float
    gradient: Floats
    hessian: Floats


P = TypeVar("P", bound=Point)


class Quadratic:
    """Approximates the log-likelihood near a point, and holds the step to that approximation's peak.

    `units` has a change that is large for each entry of theta. `length` is the step's largest entry in those units,
    and `decrement` its squared length in standard errors. `least_pivot` is small where some direction is flat.
    """

    def __init__(self, point: Point, units: Floats) -> None:
        self.point, self._units, self._scale = point, units, units * units[:, None]
        self._information = point.hessian * -self._scale
        self.definite = (lower := cholesky(self._information)) is not None
        if lower is None:
            self._information = turned_over(self._information)
            if (lower := cholesky(self._information)) is None:
                raise np.linalg.LinAlgError("the information is 0")
        self._lower, self.least_pivot = lower, min(lower.diagonal().tolist())
        step, self.decrement = self._solve(point.gradient)
        self.step, self.length = step * units, max(map(abs, step.tolist()))

    def _solve(self, gradient: Floats) -> tuple[Floats, float]:
        """Returns the step, in units, and the decrement that a gradient gives with this curvature."""
        step = dpotrs(self._lower, score := gradient * self._units, lower=True)[0]
        return step, max(float(score @ step), 0.0)

    def flattest_direction(self) -> Floats:
        """Returns the change in theta about which there is least information."""
        return np.linalg.eigh(self.point.hessian * -self._scale)[1][:, 0] * self._units

    def whitening(self, largest_error: float) -> Floats:
        """Maps a change in the score to the change in the estimates, in standard errors up to the largest."""
        information = self._information + np.eye(len(self._units)) / largest_error**2
        return whitening_of(information) * self._units

    def improved_by(self, trial: Point, noise: float) -> bool:
        """Tells whether the trial point is better. For a loss within the noise, Deuflhard's gradient test decides."""
        if not math.isfinite(gain := trial.loglik - self.point.loglik):
            return False
        return gain > 0 or (gain > -noise and self._solve(trial.gradient)[1] < self.decrement)

    def extrapolated(self, before: Point) -> Floats | None:
        """Returns what the Hessian gains on the way to the peak, or None if too much to trust. `step` allows for it.

        Over the last step s the Hessian changed by M. Split this step as d = alpha s + e, with a'e = 0 and a's = 1 for
        a along (information) s. All that is known of the Hessian's change over d is then, with p = M e,

            T = alpha M + p a' + a p' - (s'p) a a',    and the gradient at the end of d is T d / 2
        """
        s, M, d = self.point.theta - before.theta, self.point.hessian - before.hessian, self.step
        a = self.point.hessian @ s
        a /= a @ s
        p = M @ (d - (alpha := a @ d) * s)
        half = a[:, None] * (p - (s @ p) / 2 * a)
        T, root = alpha * M + half + half.T, whitening_of(-self.point.hessian)
        relative = root.T @ (root @ T)
        if not np.vdot(relative, relative.T) < _MOST_EXTRAPOLATED**2:
            return None
        self.step = d + relative @ d / 2
        return T


class Newton(ABC, Generic[P]):
    """Climbs from a first point. A subclass says how a step is tried, and when the search ends."""

    longest_step = math.inf  # in units
    most_halvings = 30

    def __init__(self, point: P, units: Floats) -> None:
        self.point, self.units, self._reach = point, units, self.longest_step

    def run(self) -> tuple[Status, Quadratic]:
        """Returns how the search ended, and its last approximation."""
        for _ in range(_MOST_STEPS):
            local = self._approximation()
            if status := self._verdict(local):
                return status, local
            if not self._advance(local, local.length):
                break
        return Status.NOT_CONVERGED, local

    def _approximation(self) -> Quadratic:
        return Quadratic(self.point, self.units)

    def _advance(self, local: Quadratic, length: float) -> bool:
        """Halves a step of this length until it is taken. The next step may be twice as long as a whole one."""
        for halvings in range(self.most_halvings):
            length = min(self._reach, length)
            if self._take(self.point.theta + local.step * (length / local.length if length else 1.0), local, halvings):
                self._reach = min(self._reach * (1 if halvings else 2), self.longest_step)
                return True
            self._reach = length / 2
        return False

    @abstractmethod
    def _verdict(self, local: Quadratic) -> Status | None:
        """Returns how the search ends at this point, if it does."""

    @abstractmethod
    def _take(self, theta: Floats, local: Quadratic, halvings: int) -> bool:
        """Moves `point` to theta if that is an improvement. Returns False to have the step halved."""


class ExactNewton(Newton[P]):
    """Maximises a log-likelihood whose only error is rounding."""

    def __init__(self, evaluate: Callable[[Floats], P], point: P) -> None:
        super().__init__(point, np.maximum(np.abs(point.hessian.diagonal()), 1e-100) ** -0.5)
        self._evaluate, self._decrement = evaluate, math.inf

    def _verdict(self, local: Quadratic) -> Status | None:
        before, self._decrement = self._decrement, local.decrement
        settled = local.decrement < _EXACT_DECREMENT or before <= local.decrement < _ROUNDING_DECREMENT
        return Status.CONVERGED if settled else None

    def _take(self, theta: Floats, local: Quadratic, halvings: int) -> bool:
        trial, rounding = self._evaluate(theta), (local.decrement < _ROUNDING_DECREMENT) * _ROUNDING_DECREMENT**0.5
        if gains := trial.loglik > self.point.loglik - rounding and math.isfinite(trial.loglik + trial.hessian.sum()):
            self.point = trial
        return gains
