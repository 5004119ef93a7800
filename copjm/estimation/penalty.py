"""The second-difference penalty on tau's coefficients, and the choice of its weight."""

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, eigh

from copjm.model.arrays import Floats
from copjm.model.likelihood.marginal import Evaluation
from copjm.model.parameters import ParameterBlocks, Role

_FIRST_WEIGHT = 1.0
_LIGHTEST, _HEAVIEST = 1e-4, 1e6  # past these the fit is unpenalised, or a straight line, to any purpose
_LOG_CHANGES = np.linspace(-3, 3, 61)  # the quadratic approximation is not trusted further in one step
_MOST_UPDATES = 30  # the weight then stays, in case it and the estimates chase each other


class DifferencePenalty:
    """Takes weight / 2 times the sum of eta's squared second differences from the log-likelihood."""

    def __init__(self, blocks: ParameterBlocks, weight: float | None) -> None:
        """With no weight given, `update` chooses one."""
        differences = np.diff(np.eye(blocks.size)[blocks[Role.TAU].in_theta], 2, axis=0)
        self._shape, self._rank = differences.T @ differences, len(differences)
        self._updates_left = _MOST_UPDATES if weight is None else 0
        self.weight = _FIRST_WEIGHT if weight is None else weight

    @property
    def matrix(self) -> Floats:
        return self.weight * self._shape

    def update(self, point: Evaluation) -> None:
        """Maximises the Laplace approximation to the marginal likelihood, taking the log-likelihood as quadratic."""
        if self._updates_left == 0:
            return
        try:
            sizes, vectors = eigh(self._shape, self.matrix - point.hessian, check_finite=False)
        except LinAlgError:
            return  # too far from the maximum to tell
        self._updates_left -= 1
        sizes, vectors = np.minimum(sizes[-self._rank :], 1 / self.weight), vectors[:, -self._rank :]
        squares = np.square(vectors.T @ (point.gradient - point.hessian @ point.theta))
        weights = self.weight * np.exp(_LOG_CHANGES)
        curvatures = 1 + (weights[:, None] - self.weight) * sizes
        marginal = (squares / curvatures - np.log(curvatures)).sum(axis=1) + self._rank * _LOG_CHANGES
        self.weight = float(np.clip(self.weight * np.exp(_nearest_peak(marginal)), _LIGHTEST, _HEAVIEST))

    def lost_df(self, point: Evaluation) -> float:
        """How many fewer effective degrees of freedom there are than coefficients."""
        return float(np.trace(cho_solve(cho_factor(self.matrix - point.hessian), self.matrix)))


def _nearest_peak(heights: Floats) -> float:
    """Climbs from no change, and refines the top with a parabola."""
    k = len(heights) // 2
    uphill = 1 if heights[k + 1] > heights[k] else -1
    while 0 < k < len(heights) - 1 and heights[k + uphill] > heights[k]:
        k += uphill
    if k in (0, len(heights) - 1) or (bend := heights[k - 1] - 2 * heights[k] + heights[k + 1]) >= 0:
        return float(_LOG_CHANGES[k])
    return float(_LOG_CHANGES[k] + (_LOG_CHANGES[1] - _LOG_CHANGES[0]) * (heights[k - 1] - heights[k + 1]) / (2 * bend))
