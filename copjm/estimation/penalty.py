"""What holds tau's coefficients back: a second-difference penalty with the choice of its weight k, and a prior.

The fit maximises l - eta' (k S + I / sd^2) eta / 2, where eta' S eta is the sum of the squared second differences.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, eigh

from copjm.estimation.request import TauRequest
from copjm.model.arrays import Floats
from copjm.model.likelihood.marginal import Evaluation
from copjm.model.parameters import ParameterBlocks, Role

_FIRST_WEIGHT = 1.0
_LIGHTEST, _HEAVIEST = 1e-4, 1e6  # past these the fit is unpenalised, or a straight line, to any purpose
_LOG_CHANGES = np.linspace(-3, 3, 61)  # the quadratic approximation is not trusted further in one step
_AVERAGED_WEIGHTS = np.geomspace(_LIGHTEST, _HEAVIEST, 101)
_MOST_UPDATES = 30  # the weight then stays, in case it and the estimates chase each other


class _OtherWeights(NamedTuple):
    """The fit at other weights, with l taken as quadratic. It differs along axes that have variance 1 at this one."""

    axes: Floats  # (P, rank)
    estimates: Floats  # (weights, rank) less those at this weight
    variances: Floats  # (weights, rank)
    log_posterior: Floats  # (weights,) of log k, up to a constant


class TauPenalty:
    def __init__(self, blocks: ParameterBlocks, request: TauRequest) -> None:
        etas = np.eye(blocks.size)[blocks[Role.TAU].in_theta]
        differences = np.diff(etas, 2, axis=0)
        self._roughness, self._rank = differences.T @ differences, len(differences)
        self._prior = etas.T @ etas * (0.0 if request.prior_sd is None else request.prior_sd**-2)
        self._chosen = request.penalty == "auto"
        self._updates_left = _MOST_UPDATES if self._chosen else 0
        self.weight = _FIRST_WEIGHT if request.penalty == "auto" else request.penalty or 0.0

    @property
    def matrix(self) -> Floats:
        return self.weight * self._roughness + self._prior

    def update(self, point: Evaluation) -> None:
        """Moves a weight that the data choose to the nearest peak of its posterior."""
        if self._updates_left == 0:
            return
        try:
            heights = self._at(self.weight * np.exp(_LOG_CHANGES), point).log_posterior
        except LinAlgError:
            return  # too far from the maximum to tell
        self._updates_left -= 1
        self.weight = float(np.clip(self.weight * np.exp(_nearest_peak(heights)), _LIGHTEST, _HEAVIEST))

    def lost_df(self, point: Evaluation) -> float:
        """How many fewer effective degrees of freedom there are than coefficients."""
        return float(np.trace(cho_solve(cho_factor(self.matrix - point.hessian), self.matrix)))

    def covariance_from_weight(self, point: Evaluation) -> Floats | float:
        """What a chosen weight adds to the covariance: E[V(k) + (theta(k) - theta)(theta(k) - theta)'] - V."""
        if not self._chosen:
            return 0.0
        axes, estimates, variances, log_posterior = self._at(_AVERAGED_WEIGHTS, point)
        shares = np.exp(log_posterior - log_posterior.max())
        shares /= shares.sum()
        return axes @ (np.diag(shares @ variances - 1) + (estimates.T * shares) @ estimates) @ axes.T

    def _at(self, weights: Floats, point: Evaluation) -> _OtherWeights:
        """The posterior of log k is the Laplace marginal likelihood over k, as from a flat prior on the variance 1 / k.

        The marginal likelihood alone is nearly level from a moderate k to a straight line wherever the data are weak,
        and its peak then flattens real curves. With two differences that prior leaves no peak, so it is flat on the SD.
        """
        sizes, axes = eigh(self._roughness, self.matrix - point.hessian, check_finite=False)
        sizes, axes = sizes[-self._rank :], axes[:, -self._rank :]
        here = axes.T @ (point.gradient - point.hessian @ point.theta)
        # As in Newton's steps, curvature of the wrong sign is turned over.
        information = np.abs(1 - self.weight * sizes)
        pull, variances = here * (information + self.weight * sizes), 1 / (information + weights[:, None] * sizes)
        log_marginal = ((pull**2 * variances + np.log(variances)).sum(axis=1) + self._rank * np.log(weights)) / 2
        log_prior = -np.log(weights) / (1 if self._rank > 2 else 2)
        return _OtherWeights(axes, pull * variances - here, variances, log_marginal + log_prior)


def _nearest_peak(heights: Floats) -> float:
    """Climbs from no change, and refines the top with a parabola."""
    k = len(heights) // 2
    uphill = 1 if heights[k + 1] > heights[k] else -1
    while 0 < k < len(heights) - 1 and heights[k + uphill] > heights[k]:
        k += uphill
    if k in (0, len(heights) - 1) or (bend := heights[k - 1] - 2 * heights[k] + heights[k + 1]) >= 0:
        return float(_LOG_CHANGES[k])
    return float(_LOG_CHANGES[k] + (_LOG_CHANGES[1] - _LOG_CHANGES[0]) * (heights[k - 1] - heights[k + 1]) / (2 * bend))
