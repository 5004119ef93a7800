"""Intervals for a subject's chances that allow for the uncertainty of the parameters and of the random effects."""

from typing import NamedTuple

import numpy as np

from copjm.errors import ConfigError, FitError
from copjm.estimation.fit import Fit
from copjm.model.arrays import Floats, Integers, batches
from copjm.model.matrices import Matrices
from copjm.model.spec import draws_of
from copjm.prediction.future import checked_horizons
from copjm.prediction.mode import Mode, find_mode
from copjm.prediction.next_visit import NextVisit
from copjm.prediction.outcomes import Outcomes
from copjm.prediction.posterior import Posterior

_TOLERANCE = 2e-4  # on a draw, where causes compete; the Monte Carlo error of a limit is far larger
_PROPOSAL_DF = 5
_PROPOSALS_A_DRAW = 2
_CANDIDATES = 4  # values of the random effects among which each draw of the parameters chooses


class _Randomness(NamedTuple):
    """Shared by all subjects, so that none depends on the others."""

    proposals: Floats  # (proposals, q) from a standard t distribution
    log_proposal: Floats  # (proposals,) their log density
    shares: Floats  # (candidates, draws) stratified uniforms that pick proposals
    gumbels: Floats  # (candidates, draws) that pick a candidate

    @classmethod
    def draw(cls, rng: np.random.Generator, draws: int, effects: int) -> "_Randomness":
        count, picks = _PROPOSALS_A_DRAW * draws, _CANDIDATES * draws
        points = rng.standard_normal((count, effects)) / np.sqrt(rng.chisquare(_PROPOSAL_DF, (count, 1)) / _PROPOSAL_DF)
        log_density = -(_PROPOSAL_DF + effects) / 2 * np.log1p(np.square(points).sum(axis=1) / _PROPOSAL_DF)
        shares = ((rng.permutation(picks) + rng.random()) / picks).reshape(_CANDIDATES, draws)
        return cls(points, log_density, shares, rng.gumbel(size=shares.shape))


def prediction_intervals(
    matrices: Matrices,
    fit: Fit,
    subject: Integers,
    landmark: Floats,
    horizons: Floats,
    rng: np.random.Generator,
    draws: int = 1000,
    level: float = 0.95,
    next_visit: NextVisit | None = None,
) -> tuple[Floats, Floats]:
    """Lower and upper limits, shaped as `Forecast.chances`: their quantiles given theta and b, over draws of both."""
    if not fit.converged:
        raise FitError(f"A fit that did not converge has no prediction intervals. {fit.reason}")
    if draws < 2 or not 0 < level < 1:
        raise ConfigError("An interval needs at least 2 draws, and a level between 0 and 1.")
    estimated = Posterior.of(matrices, fit.spec, fit.parameters, subject, landmark, next_visit)
    horizons = checked_horizons(horizons, len(estimated))
    drawn = draws_of(fit.spec, matrices, *map(fit.blocks.from_theta, _thetas(fit, rng, draws)))
    randomness = _Randomness.draw(rng, draws, matrices.random.size)
    mode, outcomes = find_mode(estimated), Outcomes.all_of(estimated)
    limits = np.empty((2, 1 + len(fit.spec.causes), *horizons.shape))
    for pairs in batches((estimated.costs + outcomes.cost(estimated, horizons)) * draws):
        part = estimated.take(pairs)
        varied = Posterior(part.matrices, fit.spec, drawn, next_visit)
        effects = _effects(part, varied, mode.take(pairs), randomness)
        chances = outcomes.future(varied, horizons[pairs], _TOLERANCE).chances(effects)
        quantiles = np.quantile(chances, [(1 - level) / 2, (1 + level) / 2], axis=2)
        # A lone cause's incidence is 1 - survival, which swaps the limits.
        limits[:, :, pairs] = np.sort([outcomes.by_outcome(each) for each in quantiles], axis=0)
    if np.isnan(limits).any():
        raise FitError("The estimates are too uncertain for a prediction interval. Simplify the model.")
    return limits[0], limits[1]


def _thetas(fit: Fit, rng: np.random.Generator, draws: int) -> Floats:
    errors = np.sqrt(fit.covariance.diagonal())  # taken out first: the entries of theta differ widely in scale
    root = errors[:, None] * np.linalg.cholesky(fit.covariance / errors / errors[:, None])
    return fit.theta + rng.standard_normal((draws, len(errors))) @ root.T


def _effects(estimated: Posterior, varied: Posterior, mode: Mode, randomness: _Randomness) -> Floats:
    """(q, m, draws): for each draw of the parameters, one of b given them, by importance resampling in two stages.

    The first samples the posterior at the estimates. Standard coordinates carry that sample to other parameters,
    all but the survival term, for which the second stage corrects. Its weights are compared within a draw only, so
    the subject's own data do not reweight the parameters.
    """
    cloud = mode.cloud(randomness.proposals)
    log_density = estimated.log_density(cloud)
    log_weights = log_density - randomness.log_proposal
    totals = np.cumsum(np.exp(log_weights - log_weights.max(axis=1, keepdims=True)), axis=1)
    order = np.argsort(randomness.shares, axis=None)
    rising, picks = randomness.shares.ravel()[order], np.empty((len(totals), len(order)), dtype=np.int64)
    for row, total in zip(picks, totals, strict=True):
        row[order] = np.searchsorted(total[:-1], rising * total[-1])
    rows, candidates = np.arange(len(totals))[:, None], picks.reshape(len(totals), _CANDIDATES, -1).transpose(1, 0, 2)
    ratios = np.array([varied.log_density(cloud[:, rows, pick]) - log_density[rows, pick] for pick in candidates])
    chosen = (ratios + randomness.gumbels[:, None]).argmax(axis=0)
    return varied.effects(cloud[:, rows, np.take_along_axis(candidates, chosen[None], axis=0)[0]])
