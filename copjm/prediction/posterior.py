"""The posterior of the random effects, given the measurements up to a landmark and survival to it.

It is written in standard coordinates u, with b = mean + root u, in which f(b | y) is N(0, I):

    log posterior(u) = -u'u / 2 + log P(T > landmark | y, b) + constant

`root` is upper triangular, so a random slope varies along the last axis only. Newton's method finds the mode, or a
direct search does where the density has a cusp.
"""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from copjm.errors import ConfigError, FitError
from copjm.estimation.linear_algebra import turned_over
from copjm.model.arrays import Flags, Floats, Integers, batches
from copjm.model.likelihood.conditional import ConditionalLikelihood
from copjm.model.matrices import ModelMatrices, histories
from copjm.model.parameters import Parameters
from copjm.model.spec import ModelSpec
from copjm.prediction.next_visit import NextVisit, VisitTimes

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


def history_sizes(matrices: ModelMatrices, subject: Integers) -> Integers:
    """Returns the most rows that a copy of each of these subjects takes: one for itself, and one a measurement."""
    counts = (
        each.subject.searchsorted(subject, "right") - each.subject.searchsorted(subject) for each in matrices.markers
    )
    return sum(counts, np.ones(len(subject), dtype=np.int64))


class Posterior:
    """Holds the posteriors of m histories, each censored at its landmark. Clouds of u or b are (q, m, points)."""

    def __init__(
        self, matrices: ModelMatrices, spec: ModelSpec, draws: Parameters, next_visit: NextVisit | None = None
    ) -> None:
        self.matrices, self.spec, self.draws, self.landmark = matrices, spec, draws, matrices.end
        self.next_visit = next_visit  # None where there is never one
        self.likelihood = ConditionalLikelihood(matrices, spec, draws)
        self._mean, self._root = self.likelihood.given_measurements()
        # Roughly how many array entries one value of b takes: for an interval, and for each history.
        self.interval_cost = sum(1 if each.closed_form else 8 for each in self.likelihood.hazards)
        self.costs = history_sizes(matrices, np.arange(len(self))) * self.interval_cost

    @classmethod
    def of(
        cls,
        matrices: ModelMatrices,
        spec: ModelSpec,
        parameters: Parameters,
        subject: Integers,
        landmark: Floats,
        next_visit: NextVisit | None = None,
    ) -> "Posterior":
        """Takes a history for each pair of a subject's position and a landmark."""
        subject, landmark = np.asarray(subject, dtype=np.int64), np.asarray(landmark, dtype=float)
        if subject.ndim != 1 or subject.shape != landmark.shape:
            raise ConfigError("A prediction needs one landmark for each subject.")
        if not ((subject >= 0) & (subject < matrices.subjects)).all():
            raise ConfigError(f"A subject's position must be between 0 and {matrices.subjects - 1}.")
        if not (np.isfinite(landmark) & (landmark >= 0)).all():
            raise ConfigError("A landmark must be a finite time, 0 or later.")
        return cls(histories(matrices, subject, landmark), spec, spec.draws(parameters), next_visit)

    def __len__(self) -> int:
        return len(self.landmark)

    def take(self, pairs: Integers) -> "Posterior":
        """Returns the posteriors of some of the histories, whose positions are in rising order."""
        if len(pairs) == len(self):
            return self
        return Posterior(histories(self.matrices, pairs, self.landmark[pairs]), self.spec, self.draws, self.next_visit)

    @cached_property
    def knots(self) -> Floats:
        """Returns the times at which some cause's hazard is not smooth."""
        return np.unique(np.concatenate([each.knots for each in self.likelihood.hazards]))

    @cached_property
    def last_visits(self) -> tuple[Integers, Floats]:
        """Returns, for each cause and history, the row and the time of the visit whose copula covers the landmark.

        Where there is none, they are -1 and the landmark.
        """
        rows, times = (
            np.full((len(self.spec.causes), len(self)), -1),
            np.tile(self.landmark, (len(self.spec.causes), 1)),
        )
        for k, visits in enumerate(self.likelihood.visits):
            last = np.flatnonzero(np.diff(visits.subject, append=-1))
            rows[k, visits.subject[last]], times[k, visits.subject[last]] = last, visits.time[last]
        return rows, times

    @cached_property
    def next_visits(self) -> VisitTimes:
        """Returns when the last visit's copulas may end. A history without one has no chance of that."""
        rows, times = self.last_visits
        if self.next_visit is None or (rows < 0).all():
            return VisitTimes(*np.zeros((2, len(self), 0)))
        times, chances = self.next_visit.after(times.min(axis=0), self.landmark)
        return VisitTimes(times, chances * (rows.max(axis=0) >= 0)[:, None])

    def effects(self, u: Floats) -> Floats:
        q = len(u)
        return np.stack([self._mean[i] + sum(self._root[i, j] * u[j] for j in range(i, q)) for i in range(q)])

    def log_density(self, u: Floats) -> Floats:
        """Returns the log density (m, points), up to a constant for each history and draw."""
        return self.likelihood.log(self.effects(u)) - np.square(u).sum(axis=0) / 2

    def expansion(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        """Returns the log density, its gradient and minus its Hessian, for one draw and u of shape (m, q)."""
        value, gradient, hessian = self.likelihood.log_with_derivatives(self.effects(u.T[:, :, None]))
        root = self._root[..., 0].transpose(2, 0, 1)
        curvature = np.eye(u.shape[1]) - root.mT @ hessian @ root
        return value - np.square(u).sum(axis=1) / 2, np.einsum("mij,mi->mj", root, gradient) - u, curvature


class Mode(NamedTuple):
    """Holds each posterior's mode and spread, in standard coordinates."""

    centre: Floats  # (m, q)
    root: Floats  # (m, q, q) upper triangular; root root' approximates the posterior's covariance

    def take(self, pairs: np.ndarray) -> "Mode":
        return Mode(self.centre[pairs], self.root[pairs])

    def cloud(self, points: Floats) -> Floats:
        """Moves standard points (n, q) onto each posterior, which gives (q, m, n)."""
        return (self.centre[:, :, None] + self.root @ points.T).transpose(1, 0, 2)


def find_mode(posterior: Posterior) -> Mode:
    """Raises FitError rather than return a point that is not a maximum."""
    m, q = len(posterior), posterior.matrices.effects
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
    """Raises every eigenvalue to `least`. Gershgorin's bound spares most matrices the decomposition."""
    diagonal = np.einsum("mii->mi", curvature)
    suspect = (diagonal + np.abs(diagonal) - np.abs(curvature).sum(axis=2)).min(axis=1) < least
    if suspect.any():
        curvature = curvature.copy()
        curvature[suspect] = turned_over(curvature[suspect], least, 1e-12)
    return curvature


def _newton(posterior: Posterior) -> tuple[Floats, Floats, Flags]:
    """Steps all histories at once. Returns each last point, the curvature there, and whether it is a maximum."""
    m, q = len(posterior), posterior.matrices.effects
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
    likelihood, cusped = posterior.likelihood, np.zeros(len(posterior), dtype=bool)
    for k in posterior.spec.with_copula:
        family, visits = posterior.spec.causes[k].copula.family, likelihood.visits[k]
        sharp = (family.sign * likelihood.r[k][:, :, 0] < family.cusp_r).any(axis=0) & (visits.time < visits.stop)
        cusped[visits.subject[sharp]] = True
    return cusped


def _search(posterior: Posterior, start: Floats, spread: float) -> tuple[Floats, Floats, Flags]:
    """Searches with a cloud that moves onto its best points and takes their shape, so that it can follow a ridge.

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
    """Returns the search's standard points (generations, points, q), which are the same in every run."""
    half = np.random.default_rng(0).standard_normal((_MOST_GENERATIONS, _POINTS_AN_EFFECT * effects // 2, effects))
    return np.concatenate([half, -half], axis=1)
