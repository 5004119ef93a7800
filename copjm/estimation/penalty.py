"""What holds coefficients back: a second-difference penalty with the choice of its weight k, and fixed terms.

The fit maximises l - theta' (k S + F) theta / 2, where theta' S theta is the sum of the squared second differences.
With no copula, S is the baseline hazard's. With one, S is tau's, and F has tau's prior and the baseline's penalty at
the weight that it got with no copula.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, eigh

from copjm.estimation.request import TauRequest
from copjm.model.arrays import Floats
from copjm.model.hazard.baseline import Baseline, Penalty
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


class Penalties:
    def __init__(self, differences: Floats, weight: Penalty, fixed: Floats | float = 0.0) -> None:
        self._roughness, self._rank, self._fixed = differences.T @ differences, len(differences), fixed
        self._chosen = weight == "auto"
        self._updates_left = _MOST_UPDATES if self._chosen else 0
        self.weight = _FIRST_WEIGHT if weight == "auto" else weight or 0.0

    @classmethod
    def of_baseline(cls, blocks: ParameterBlocks, baseline: Baseline, weight: Penalty) -> "Penalties | None":
        """The strata share the weight."""
        if weight is None:
            return None
        alphas = np.eye(blocks.size)[blocks[Role.BASELINE].in_theta].reshape(-1, len(baseline.intercept), blocks.size)
        return cls((baseline.differences() @ alphas).reshape(-1, blocks.size), weight)

    @classmethod
    def with_tau(cls, blocks: ParameterBlocks, tau: TauRequest | None, held: "Penalties | None") -> "Penalties | None":
        if tau is None or tau.unrestrained:
            return held
        etas = np.eye(blocks.size)[blocks[Role.TAU].in_theta]
        prior = etas.T @ etas * (0.0 if tau.prior_sd is None else tau.prior_sd**-2)
        return cls(np.diff(etas, 2, axis=0), tau.penalty, prior if held is None else prior + held.matrix)

    @property
    def matrix(self) -> Floats:
        return self.weight * self._roughness + self._fixed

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

    def lost_df(self, point: Evaluation) -> Floats:
        """For each entry of theta, by how much its effective degrees of freedom fall short of 1."""
        return cho_solve(cho_factor(self.matrix - point.hessian), self.matrix).diagonal()

    def charged(self, point: Evaluation) -> Evaluation:
        """The pass with the penalised log-likelihood's totals."""
        pull = self.matrix @ point.theta
        loglik = point.loglik - float(pull @ point.theta) / 2
        return replace(point, loglik=loglik, gradient=point.gradient - pull, hessian=point.hessian - self.matrix)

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
