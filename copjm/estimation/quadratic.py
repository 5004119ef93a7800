"""The log-likelihood near one pass, from which Newton's method takes a step."""

import numpy as np

from copjm.estimation.fit import Status
from copjm.estimation.penalty import Penalties
from copjm.model.arrays import Floats
from copjm.model.dense import newton_step, whitening_of
from copjm.model.likelihood.marginal import Evaluation

_QUADRATURE_NOISE = 1.0  # a fall in the log-likelihood that moving the nodes could cause
RUNAWAY = 0.2  # a step this long that gains nothing is on its way to infinity
_FLAT = 1e-6
_MOST_EXTRAPOLATED = 0.1  # of the information, in any direction


class Quadratic:
    """The local model at one pass, on the scale of `units`. Curvature of the wrong sign is turned over."""

    def __init__(self, point: Evaluation, units: Floats, penalty: Penalties | None) -> None:
        self._units, self._penalty = units, penalty
        self._hessian = point.hessian if penalty is None else point.hessian - penalty.matrix
        self._lower, self.value = np.zeros(self._hessian.shape), self.value_at(point)
        # The least pivot of the information's Cholesky factor is small where some direction is flat.
        self.step, (self.decrement, self.length, self.least_pivot) = self._newton_from(point)
        self.definite = self.decrement != -1
        if not self.definite:
            sizes, vectors = np.linalg.eigh(self._hessian * (scale := -units * units[:, None]))
            self.worst = vectors[:, 0]
            self._hessian = (vectors * np.maximum(np.abs(sizes), 1e-9 * np.abs(sizes).max())) @ vectors.T / scale
            self.step, (self.decrement, self.length, self.least_pivot) = self._newton_from(point)
            if self.decrement == -1:
                raise np.linalg.LinAlgError("the information is 0")

    def verdict(self, near_enough: float) -> Status | None:
        """How the search ends here, if it does."""
        if self.definite and self.length < RUNAWAY:
            return Status.CONVERGED if self.decrement < near_enough else None
        if self.decrement < _FLAT:
            return Status.BOUNDARY if self.definite else Status.SINGULAR
        return None

    def whitening(self, largest_error: float) -> Floats:
        """Maps a change in the score to the change in the estimates, in standard errors up to the largest."""
        information = self._lower @ self._lower.T + np.eye(len(self._units)) / largest_error**2
        return whitening_of(information) * self._units

    def value_at(self, point: Evaluation) -> float:
        if self._penalty is None:
            return point.loglik
        return point.loglik - float(point.theta @ self._penalty.matrix @ point.theta) / 2

    def _newton_from(self, point: Evaluation) -> tuple[Floats, tuple[float, float, float]]:
        gradient = point.gradient if self._penalty is None else point.gradient - self._penalty.matrix @ point.theta
        step = np.empty(len(gradient))
        return step, newton_step(self._hessian, gradient, self._units, self._lower, step)

    def improved_by(self, trial: Evaluation) -> bool:
        """Where the gain is within quadrature error, a smaller gradient decides (Deuflhard's monotonicity test)."""
        if not trial.finite:
            return False
        gain = self.value_at(trial) - self.value
        return gain > 0 or (gain > -_QUADRATURE_NOISE and self._newton_from(trial)[1][0] < self.decrement)

    def extrapolated(self, before: Evaluation, after: Evaluation) -> Floats | None:
        """What the Hessian gains on the way to the maximum, or None if too much to trust. `step` allows for it.

        Over the last step s the Hessian changed by M. Split this step as d = alpha s + e, with a'e = 0 and a's = 1 for
        a along (information) s. All that is known of the Hessian's change over d is then, with p = M e,

            T = alpha M + p a' + a p' - (s'p) a a',    and the gradient at the end of d is T d / 2
        """
        s, M, d = after.theta - before.theta, after.hessian - before.hessian, self.step * self._units
        a = self._hessian @ s
        a /= a @ s
        p = M @ (d - (alpha := a @ d) * s)
        half = a[:, None] * (p - (s @ p) / 2 * a)
        T, root = alpha * M + half + half.T, whitening_of(-self._hessian)
        relative = root.T @ (root @ T)
        if not np.vdot(relative, relative.T) < _MOST_EXTRAPOLATED**2:
            return None
        self.step = self.step + relative @ d / (2 * self._units)
        return T
