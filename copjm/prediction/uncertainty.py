"""Intervals for a subject's chances that allow for the uncertainty of the parameters and of the random effects."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from copjm.errors import ConfigError, FitError
from copjm.estimation.fit import Fit
from copjm.model.arrays import BATCH, Floats, Integers, batches
from copjm.model.matrices import ModelMatrices
from copjm.prediction.future import Future, checked_horizons, with_lone_incidence
from copjm.prediction.next_visit import NextVisit
from copjm.prediction.posterior import Mode, Posterior, find_mode, history_sizes

_TOLERANCE = 2e-4  # on a draw, where causes compete; the Monte Carlo error of a limit is far larger
_PROPOSAL_DF = 5
_PROPOSALS_A_DRAW = 2
_CANDIDATES = 4  # values of the random effects among which each draw of the parameters chooses
_SMALLER_BATCHES = 3  # than the usual, whose arrays would be fresh memory each time, which is slow to touch
_DRAWS_AT_ONCE, _HORIZONS_AT_ONCE = 1000, 128
_ENTRIES_AT_ONCE = 4 * BATCH  # visits x draws; with many of either, fewer draws are taken at once
_CHANCES_AT_ONCE = 32 * BATCH  # a quantile needs all of its draws


class _Randomness(NamedTuple):
    """All subjects share these random numbers, so that no interval depends on the other subjects."""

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
    matrices: ModelMatrices,
    fit: Fit,
    subject: Integers,
    landmark: Floats,
    horizons: Floats,
    rng: np.random.Generator,
    draws: int = 1000,
    level: float = 0.95,
    next_visit: NextVisit | None = None,
    advance: Callable[[int], None] = lambda _predictions: None,
) -> tuple[Floats, Floats]:
    """Returns lower and upper limits in the shape of `Forecast.chances`: quantiles over draws of theta and b."""
    fit.spec.require_one_marker()
    if not fit.converged:
        raise FitError(f"A fit that did not converge has no prediction intervals. {fit.reason}")
    if draws < 2 or not 0 < level < 1:
        raise ConfigError("An interval needs at least 2 draws, and a level between 0 and 1.")
    subject, landmark = np.asarray(subject, dtype=np.int64), np.asarray(landmark, dtype=float)
    horizons, sizes = checked_horizons(horizons, len(subject)), history_sizes(matrices, subject)
    thetas, randomness = _thetas(fit, rng, draws), _Randomness.draw(rng, draws, matrices.effects)
    groups = _runs(draws, min(_ENTRIES_AT_ONCE // int(sizes.max(initial=1)), _DRAWS_AT_ONCE))
    drawn = [fit.spec.draws(*map(fit.blocks.from_theta, thetas[group])) for group in groups]
    limits = np.empty((2, 1 + len(fit.spec.causes), *horizons.shape))
    blocks = _runs(horizons.shape[1], min(_CHANCES_AT_ONCE // (draws * limits.shape[1]), _HORIZONS_AT_ONCE))

    def varied(estimated: Posterior) -> Iterator[Posterior]:
        return (Posterior(estimated.matrices, fit.spec, each, next_visit) for each in drawn)

    for some in batches(sizes):
        estimated = Posterior.of(matrices, fit.spec, fit.parameters, subject[some], landmark[some], next_visit)
        mode = find_mode(estimated)
        for batch in batches((estimated.costs + Future.cost(estimated, horizons)) * draws * _SMALLER_BATCHES):
            part, pairs = estimated.take(batch), some[batch]
            effects = list(_effects(part, zip(groups, varied(part), strict=True), mode.take(batch), randomness))
            for block in blocks:
                futures = (Future(each, horizons[pairs, block], _TOLERANCE, by_cause=True) for each in varied(part))
                chances = np.concatenate(list(map(Future.chances, futures, effects)), axis=-1)
                quantiles = np.quantile(chances, [(1 - level) / 2, (1 + level) / 2], axis=-1)
                # A lone cause's incidence is 1 - survival, which swaps the limits.
                limits[:, :, pairs, block] = np.sort([with_lone_incidence(each) for each in quantiles], axis=0)
                advance(horizons[pairs, block].size)
    if np.isnan(limits).any():
        raise FitError("The estimates are too uncertain for a prediction interval. Simplify the model.")
    return limits[0], limits[1]


def _runs(count: int, length: int) -> list[slice]:
    length = max(length, 1)
    return [slice(start, start + length) for start in range(0, count, length)]


def _thetas(fit: Fit, rng: np.random.Generator, draws: int) -> Floats:
    errors = np.sqrt(fit.covariance.diagonal())  # taken out first: the entries of theta differ widely in scale
    root = errors[:, None] * np.linalg.cholesky(fit.covariance / errors / errors[:, None])
    return fit.theta + rng.standard_normal((draws, len(errors))) @ root.T


def _effects(
    estimated: Posterior, groups: Iterator[tuple[slice, Posterior]], mode: Mode, randomness: _Randomness
) -> Iterator[Floats]:
    """Yields (q, m, draws) for each group of draws of the parameters: b given them, resampled in two stages.

    The first samples the posterior at the estimates. Standard coordinates carry that sample to other parameters,
    all but the survival term, for which the second stage corrects. Its weights are compared within a draw only, so
    the subject's own data do not reweight the parameters.
    """
    cloud = mode.cloud(randomness.proposals)
    runs = _runs(cloud.shape[2], _PROPOSALS_A_DRAW * _ENTRIES_AT_ONCE // int(estimated.costs.sum()))
    log_density = np.hstack([estimated.log_density(cloud[:, :, run]) for run in runs])
    log_weights = log_density - randomness.log_proposal
    totals = np.cumsum(np.exp(log_weights - log_weights.max(axis=1, keepdims=True)), axis=1)
    order = np.argsort(randomness.shares, axis=None)
    rising, picks = randomness.shares.ravel()[order], np.empty((len(totals), len(order)), dtype=np.int64)
    for row, total in zip(picks, totals, strict=True):
        row[order] = np.searchsorted(total[:-1], rising * total[-1])
    rows, candidates = np.arange(len(totals))[:, None], picks.reshape(len(totals), _CANDIDATES, -1).transpose(1, 0, 2)
    for group, varied in groups:
        own = candidates[:, :, group]
        ratios = np.array([varied.log_density(cloud[:, rows, pick]) - log_density[rows, pick] for pick in own])
        chosen = (ratios + randomness.gumbels[:, None, group]).argmax(axis=0)
        yield varied.effects(cloud[:, rows, np.take_along_axis(own, chosen[None], axis=0)[0]])
