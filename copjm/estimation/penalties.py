"""Holds coefficients back by priors and second-difference penalties, and chooses the penalties' weights k.

The fit maximises l - theta' (sum of k S + F) theta / 2. Each theta' S theta is the sum of the squared second
differences of one baseline hazard or one tau, and F has tau's priors. A baseline's weight is chosen with no copula.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh

from copjm.estimation.fit import CauseDetails, Fit
from copjm.model.arrays import Floats
from copjm.model.hazard.baseline import Penalty
from copjm.model.likelihood.marginal import Evaluation
from copjm.model.parameters import ParameterBlocks, Role
from copjm.model.spec import ModelSpec

_FIRST_WEIGHT = 1.0
_LIGHTEST, _HEAVIEST = 1e-4, 1e6  # past these the fit is unpenalised, or a straight line, to any purpose
_LOG_CHANGES = np.linspace(-3, 3, 61)  # the quadratic approximation is not trusted further in one step
_AVERAGED_WEIGHTS = np.geomspace(_LIGHTEST, _HEAVIEST, 101)
_MOST_UPDATES = 30  # the weight then stays, in case it and the estimates chase each other


class Penalties(NamedTuple):
    """Says what holds one cause's coefficients back."""

    of_baseline: Penalty = None
    of_tau: Penalty = None
    prior_sd: float | None = None


class _OtherWeights(NamedTuple):
    """Describes the fit at other weights, with l taken as quadratic, along axes that have variance 1 at this one."""

    axes: Floats  # (P, rank)
    estimates: Floats  # (weights, rank) less those at this weight
    variances: Floats  # (weights, rank)
    log_posterior: Floats  # (weights,) of log k, up to a constant


class PenaltyMatrix:
    """Sums the penalties and priors of all causes. A cause's strata share a weight, and so do its linked markers."""

    def __init__(self, blocks: ParameterBlocks, spec: ModelSpec, penalties: Sequence[Penalties]) -> None:
        entries, prior = np.eye(blocks.size), np.zeros((blocks.size, blocks.size))
        roughness: dict[tuple[Role, int], _Roughness] = {}
        for k, (cause, (of_baseline, of_tau, prior_sd)) in enumerate(zip(spec.causes, penalties, strict=True)):
            if of_baseline is not None:
                alphas = entries[blocks.own(Role.BASELINE, k)].reshape(-1, len(cause.baseline.intercept), blocks.size)
                differences = (cause.baseline.differences() @ alphas).reshape(-1, blocks.size)
                roughness[Role.BASELINE, k] = _Roughness(differences, of_baseline)
            if of_tau is not None:
                differences = np.vstack([np.diff(entries[etas], 2, axis=0) for etas in blocks.etas(k)])
                roughness[Role.TAU, k] = _Roughness(differences, of_tau)
            if prior_sd is not None:
                # A penalised spline needs huge coefficients to bend near its ends, so its prior is on values of r(t).
                tau = cause.tau
                held = np.eye(tau.size) if of_tau is None else tau.at(np.linspace(*tau.range, tau.size))
                for etas in blocks.etas(k):
                    prior[etas, etas] = held.T @ held * prior_sd**-2
        self._blocks, self._penalties, self._roughness, self._prior = blocks, penalties, roughness, prior

    @classmethod
    def of_a_null(cls, fit: Fit, tested: slice, precision: float = 0.0) -> "PenaltyMatrix | None":
        """Returns the penalties that a fit ended with, but with a prior of this precision on the `tested` etas."""
        penalties = [Penalties(own.baseline_penalty, own.penalty, own.prior_sd) for own in fit.details]
        if not precision and not any(map(any, penalties)):
            return None
        held = cls(fit.blocks, fit.spec, penalties)
        held._prior[tested, tested] = precision * np.eye(tested.stop - tested.start)
        return held

    @property
    def matrix(self) -> Floats:
        return sum((each.weight * each.matrix for each in self._roughness.values()), self._prior)

    def update(self, point: Evaluation) -> None:
        """Chooses each weight in turn, given the others."""
        for each in self._roughness.values():
            if each.updates_left:
                each.update(point, self.matrix)

    def details(self, maximum: Evaluation | None) -> tuple[CauseDetails, ...]:
        """Returns each cause's weights, and its effective degrees of freedom if there is a maximum."""
        kept, details = np.full(self._blocks.size, np.nan), []
        if maximum is not None:
            kept = 1 - cho_solve(cho_factor(self.matrix - maximum.hessian), self.matrix).diagonal()
        for k, (*_, prior_sd) in enumerate(self._penalties):
            of_tau, of_baseline = (self._roughness.get((role, k)) for role in (Role.TAU, Role.BASELINE))
            tau_df, baseline_df = (float(kept[self._blocks.own(role, k)].sum()) for role in (Role.TAU, Role.BASELINE))
            own = CauseDetails(of_tau.weight if of_tau else None, prior_sd, tau_df if of_tau or prior_sd else None)
            details.append(
                own._replace(baseline_penalty=of_baseline.weight, baseline_df=baseline_df) if of_baseline else own
            )
        return tuple(details)

    def charge(self, theta: Floats) -> float:
        return float(self.matrix @ theta @ theta) / 2

    def charged(self, point: Evaluation) -> Evaluation:
        """Returns the pass with the penalised log-likelihood's totals."""
        loglik, gradient = point.loglik - self.charge(point.theta), point.gradient - self.matrix @ point.theta
        return replace(point, loglik=loglik, gradient=gradient, hessian=point.hessian - self.matrix)

    def covariance_from_weights(self, point: Evaluation) -> Floats | float:
        return sum((each.covariance(point, self.matrix) for each in self._roughness.values() if each.chosen), 0.0)


class _Roughness:
    """Holds one matrix S and its weight. The methods' `total` is the matrix of all penalties, with this one."""

    def __init__(self, differences: Floats, weight: float | Literal["auto"]) -> None:
        self.matrix, self._rank, self.chosen = differences.T @ differences, len(differences), weight == "auto"
        self.updates_left = _MOST_UPDATES if self.chosen else 0
        self.weight = _FIRST_WEIGHT if weight == "auto" else weight

    def update(self, point: Evaluation, total: Floats) -> None:
        """Moves the weight to the nearest peak of its posterior."""
        try:
            heights = self._at(self.weight * np.exp(_LOG_CHANGES), point, total).log_posterior
        except np.linalg.LinAlgError:
            return  # too far from the maximum to tell
        self.updates_left -= 1
        self.weight = float(np.clip(self.weight * np.exp(_nearest_peak(heights)), _LIGHTEST, _HEAVIEST))

    def covariance(self, point: Evaluation, total: Floats) -> Floats:
        """Returns what choosing the weight adds to the covariance: E[V(k) + d(k) d(k)'] - V, where theta moves by d."""
        axes, estimates, variances, log_posterior = self._at(_AVERAGED_WEIGHTS, point, total)
        shares = np.exp(log_posterior - log_posterior.max())
        shares /= shares.sum()
        return axes @ (np.diag(shares @ variances - 1) + (estimates.T * shares) @ estimates) @ axes.T

    def _at(self, weights: Floats, point: Evaluation, total: Floats) -> _OtherWeights:
        """Approximates the fits at other weights k of the penalty, from the fit at this point.

        The posterior of log k is the Laplace marginal likelihood over k, as from a flat prior on the variance 1 / k.
        The marginal likelihood alone is nearly level from a moderate k to a straight line wherever the data are weak,
        and its peak then flattens real curves. With two differences that prior leaves no peak, so it is flat on the SD.
        """
        sizes, axes = eigh(self.matrix, total - point.hessian, check_finite=False)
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
