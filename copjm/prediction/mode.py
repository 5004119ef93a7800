"""The mode of each pair's posterior, by Newton's method, or by a direct search where the density has a cusp."""

from functools import cache
from typing import NamedTuple

import numpy as np

from copjm.errors import FitError
from copjm.model.arrays import Flags, Floats, batches
from copjm.prediction.posterior import Posterior

_MOST_STEPS = 100
_FLAT = 1e-9  # the squared gradient, in standard coordinates
_SHORTEST_SHARE = 1e-3  # of a Newton step; one that must be shorter has met a cusp
_LONGEST_STEP = 4.0
_LEAST_CURVATURE = 1e-2
_IMPOSSIBLE = -1e15  # a log density below which rounding alone makes peaks

_SPREADS = (1.0, *(0.1, 1e-2, 1e-3, 1e-4) * 4)  # at the start of each search; a wide one can drift off a narrow peak
_NO_GAIN = 1e-6  # in the log density
_MOST_GENERATIONS = 400
_POINTS_AN_EFFECT = 24
_NARROW = 1e-6  # the spread at which the search ends


class Mode(NamedTuple):
    """In standard coordinates."""

    centre: Floats  # (m, q)
    root: Floats  # (m, q, q) upper triangular; root root' approximates the posterior's covariance

    def take(self, pairs: np.ndarray) -> "Mode":
        return Mode(self.centre[pairs], self.root[pairs])

    def cloud(self, points: Floats) -> Floats:
        """Standard points (n, q), moved onto each pair: (q, m, n)."""
        return (self.centre[:, :, None] + self.root @ points.T).transpose(1, 0, 2)


def find_mode(posterior: Posterior) -> Mode:
    """Raises FitError rather than return a point that is not a maximum."""
    m, q = len(posterior), posterior.matrices.random.size
    centre, curvature, found = np.zeros((m, q)), np.zeros((m, q, q)), np.zeros(m, dtype=bool)
    with np.errstate(all="ignore"):  # a trial that is not finite is never accepted
        for pairs in batches(posterior.costs * q * q):
            centre[pairs], curvature[pairs], found[pairs] = _newton(posterior.take(pairs))
        # A cusp can hold a higher peak than the smooth one that Newton's method found.
        doubtful = np.flatnonzero(~found | _has_cusp(posterior))
        for spread in _SPREADS:  # a search can stall on a ridge, so only one that gains nothing is believed
            for batch in batches(posterior.costs[doubtful] * _POINTS_AN_EFFECT * q):
                pairs = doubtful[batch]
                peak, gain, ended = _search(posterior.take(pairs), centre[pairs], spread)
                moved = (gain > _NO_GAIN) | ~found[pairs]
                centre[pairs[moved]], curvature[pairs[moved]] = peak[moved], np.eye(q)
                found[pairs[moved]] = (ended & (gain <= _NO_GAIN))[moved]
            doubtful = doubtful[~found[doubtful]]
    if not found.all():
        raise FitError(
            f"The posterior mode of the random effects was not found for {np.count_nonzero(~found)} of the "
            f"predictions, the first at landmark {posterior.landmark[found.argmin()]:g}. Look for outliers."
        )
    # Survival is a bounded factor, so a flat top does not make the posterior much wider than f(b | y).
    return Mode(centre, np.triu(np.linalg.inv(np.linalg.cholesky(_floored(curvature, 0.5))).mT))


def _floored(curvature: Floats, least: float) -> Floats:
    """With every eigenvalue raised to `least`. Gershgorin's bound spares most matrices the decomposition."""
    diagonal = np.einsum("mii->mi", curvature)
    suspect = (diagonal + np.abs(diagonal) - np.abs(curvature).sum(axis=2)).min(axis=1) < least
    if suspect.any():
        sizes, vectors = np.linalg.eigh(curvature[suspect])
        sizes = np.maximum(np.abs(sizes), np.maximum(least, 1e-12 * np.abs(sizes).max(axis=1, keepdims=True)))
        curvature = curvature.copy()
        curvature[suspect] = (vectors * sizes[:, None]) @ vectors.mT
    return curvature


def _newton(posterior: Posterior) -> tuple[Floats, Floats, Flags]:
    """The last point, the curvature there, and whether it is a maximum."""
    m, q = len(posterior), posterior.matrices.random.size
    u, step, share = np.zeros((m, q)), np.zeros((m, q)), np.ones(m)
    value, curvature, found = np.full(m, -np.inf), np.tile(np.eye(q), (m, 1, 1)), np.zeros(m, dtype=bool)
    held, moving = np.arange(m), np.ones(m, dtype=bool)
    for _ in range(_MOST_STEPS):
        trial = u[held] + share[held, None] * step[held]
        height, gradient, bend = posterior.expansion(trial)
        better = moving & (height >= value[held] - 1e-12 * (1 + np.abs(height))) & np.isfinite(bend.sum(axis=(1, 2)))
        share[held[moving & ~better]] /= 3
        pairs, gradient, bend = held[better], gradient[better], bend[better]
        u[pairs], value[pairs], curvature[pairs] = trial[better], height[better], bend
        upright = _floored(bend + 1e-14 * np.abs(bend) * np.eye(q), _LEAST_CURVATURE)
        newton = np.linalg.solve(upright, gradient[:, :, None])[:, :, 0]
        step[pairs] = newton / np.maximum(np.linalg.norm(newton, axis=1, keepdims=True) / _LONGEST_STEP, 1)
        share[pairs] = np.minimum(share[pairs] * 3, 1)
        concave = np.abs(upright - bend).max(axis=(1, 2)) < _LEAST_CURVATURE
        found[pairs] = concave & (np.square(gradient).sum(axis=1) < _FLAT) & (value[pairs] > _IMPOSSIBLE)
        moving = ~found[held] & (share[held] > _SHORTEST_SHARE)
        if not moving.any():
            break
        if 2 * moving.sum() < len(held) > 64:
            posterior, held, moving = posterior.take(np.flatnonzero(moving)), held[moving], moving[moving]
    return u + step * found[:, None], curvature, found


def _has_cusp(posterior: Posterior) -> Flags:
    matrices, families = posterior.matrices, [(each.spec.copula.family, each.r[:, 0]) for each in posterior.causes]
    cusped = np.any([family.sign * r < family.cusp_r for family, r in families], axis=0)
    cusped &= matrices.time < matrices.end[matrices.subject]
    return np.bincount(matrices.subject[cusped], minlength=len(posterior)) > 0


def _search(posterior: Posterior, start: Floats, spread: float) -> tuple[Floats, Floats, Flags]:
    """A cloud that moves onto its best points and takes their shape, so that it can follow a sharp ridge.

    Returns the best point, its gain in log density over the start, and whether the cloud closed in on it.
    """
    m, q = start.shape
    first_height = posterior.log_density(start.T[:, :, None])[:, 0]
    best, height = start.copy(), first_height.copy()
    centre, root = start.copy(), np.tile(spread * np.eye(q), (m, 1, 1))
    held, ended = np.arange(m), np.zeros(m, dtype=bool)
    for points in _patterns(q):
        cloud = Mode(centre[held], root[held]).cloud(points)
        heights = posterior.log_density(cloud)
        order = np.argsort(-heights, axis=1)[:, : len(points) // 4]
        rows, top = np.arange(len(held)), order[:, 0]
        better = (heights[rows, top] > height[held]) & ~ended[held]
        best[held[better]], height[held[better]] = cloud[:, rows, top].T[better], heights[rows, top][better]
        # The spread is taken about the old centre, so it grows along a slope and shrinks only around a peak.
        elite = points[order]
        centre[held] += np.einsum("mij,mj->mi", root[held], elite.mean(axis=1))
        root[held] = root[held] @ np.linalg.cholesky(0.15 * np.eye(q) + 0.85 * elite.mT @ elite / order.shape[1])
        ended[held] |= np.abs(root[held]).max(axis=(1, 2)) < _NARROW
        if ended.all():
            break
        if 2 * len(moving := np.flatnonzero(~ended[held])) < len(held):
            posterior, held = posterior.take(moving), held[moving]
    on_best = np.abs(centre - best).max(axis=1) < 100 * _NARROW
    return best, height - first_height, ended & on_best & (height > _IMPOSSIBLE)


@cache
def _patterns(effects: int) -> Floats:
    """(generations, points, q): the same for every pair and every run."""
    half = np.random.default_rng(0).standard_normal((_MOST_GENERATIONS, _POINTS_AN_EFFECT * effects // 2, effects))
    return np.concatenate([half, -half], axis=1)
