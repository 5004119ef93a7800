"""Survival averaged over the posterior, by the trapezoidal rule on a lattice that is refined until it is accurate.

With few visits, a far horizon or a strong copula, survival is nearly a step in the random effects. Gauss-Hermite
rules then waste most of their nodes in the tails. An even lattice can be refined along just the axis that needs it.
"""

from functools import lru_cache

import numpy as np

from copjm.errors import FitError
from copjm.model.arrays import BATCH, Floats, Integers, batches, expand
from copjm.prediction.future import Future
from copjm.prediction.posterior import Mode, Posterior

TOLERANCE = 5e-5  # on the rules with twice the spacing; the one that is kept is usually far better
_SPACING, _FINER = 0.75, 1.5
_RADIUS, _WIDER = 5.6, 1.25
_RIM = 0.85  # nodes beyond this share of the radius stand in for what lies outside it
_AT_ONCE = BATCH // 2  # entries of an array: larger ones are fresh memory each time, which is slow to touch
_MOST_NODES = 6_000_000


def mean_chances(
    posterior: Posterior, mode: Mode, horizons: Floats, by_cause: bool, tolerance: Floats | float, versus: float | None
) -> Floats:
    """Returns the posterior mean (outcomes, m, k) of `Future.chances`, to absolute tolerances for the horizons.

    With `versus`, a mean only has to be on the right side of that value.
    """
    (m, q), tolerance = mode.centre.shape, np.broadcast_to(tolerance, horizons.shape)
    found = np.full((Future.outcomes(posterior, by_cause), *horizons.shape), np.nan)
    levels = np.zeros((m, q + 1), dtype=np.int64)  # how often each axis was refined, and the radius widened
    axes = (np.arange(1, 2**q)[:, None] >> np.arange(q)) & 1
    costs, waiting = posterior.costs + Future.cost(posterior, horizons), np.arange(m)
    while len(waiting):
        level = min(map(tuple, levels[waiting].tolist()), key=sum)
        alike = waiting[(levels[waiting] == level).all(axis=1)]
        points, kinds = _lattice(level)
        for batch in batches(costs[alike] * len(points)):
            pairs = alike[batch]
            mean, errors = _integrate(posterior.take(pairs), mode.take(pairs), horizons[pairs], by_cause, points, kinds)
            allowed = np.maximum(tolerance[pairs], 0 * mean if versus is None else np.abs(mean - versus) / 8)
            excess = (errors / allowed[..., None]).max(axis=(0, 2))
            # An error estimate can be small by chance, so a refined rule must also agree with the one before it.
            unsettled = (np.abs(mean - found[:, pairs]) > 2 * allowed).any(axis=(0, 2))
            worst = excess[:, :-1].max(axis=1)
            blamed = (excess[:, :-1] >= worst[:, None] / 3) & ((worst > 1) | unsettled)[:, None]
            levels[pairs] += np.column_stack([blamed @ axes > 0, excess[:, -1] > 1])
            found[:, pairs] = mean
        waiting = np.setdiff1d(waiting, alike[(levels[alike] == level).all(axis=1)])
    return np.minimum(found, 1)


def _integrate(
    posterior: Posterior, mode: Mode, horizons: Floats, by_cause: bool, points: Floats, kinds: Integers
) -> tuple[Floats, Floats]:
    """Returns the means, and 2^q errors of each: one for each way to drop every other node, and one for the rim."""
    future, peak = Future(posterior, horizons, TOLERANCE, by_cause), posterior.log_density(mode.centre.T[:, :, None])
    size = max(_AT_ONCE // (future.entries + int(posterior.costs.sum())), 16)
    signs, typical = _signs(points.shape[1]), np.exp(-np.square(points).sum(axis=1) / 2).mean()  # a node's weight
    mass = moment = np.zeros(1)
    for start in range(0, len(points), size):
        u, sign = mode.cloud(points[start : start + size]), signs[kinds[start : start + size]]
        weights = np.exp(posterior.log_density(u) - peak)[:, None]
        mass = mass + weights @ sign
        moment = moment + (weights * future.chances(posterior.effects(u), weights[:, 0] / typical)) @ sign
    mean = moment[..., :1] / mass[..., :1]
    errors = np.abs(moment - mean * mass)[..., 1:] / mass[..., :1]
    errors[..., -1] = np.maximum(moment[..., -1], mean[..., 0] * mass[..., -1]) / mass[..., 0] / 4
    mean[0, horizons <= posterior.landmark[:, None]] = 1
    return mean[..., 0], errors


@lru_cache(maxsize=4)
def _signs(effects: int) -> Floats:
    """Returns a row for each kind of node: 1, +1 or -1 for each way to drop every other node, and 1 on the rim."""
    kinds, ways = np.arange(2 ** (effects + 1)), np.arange(2**effects)
    return np.column_stack([1.0 - 2.0 * (np.bitwise_count(kinds[:, None] & ways) & 1), kinds >> effects])


def _lattice(level: tuple[int, ...]) -> tuple[Floats, Integers]:
    """Returns nodes (n, q) in a ball. A node's kind has a bit for each axis where it is odd, and for the rim."""
    radius = (_RADIUS + 0.25 * (len(level) - 2)) * _WIDER ** level[-1]
    points, kinds, squares = np.zeros((1, 0)), np.zeros(1, dtype=np.int64), np.zeros(1)
    for axis, refined in enumerate(level[:-1]):
        spacing = _SPACING / _FINER**refined
        reach = (np.sqrt(np.maximum(radius**2 - squares, 0)) / spacing).astype(np.int64)
        if (2 * reach + 1).sum() > _MOST_NODES or radius > 1e3:
            raise FitError(
                "The exact prediction did not reach its accuracy: survival changes too sharply with the random "
                "effects. Use a nearer horizon, or the first-order method."
            )
        parent, place = expand(2 * reach + 1)
        index = place - reach[parent]
        points = np.column_stack([points[parent], index * spacing])
        kinds, squares = kinds[parent] | (index & 1) << axis, squares[parent] + (index * spacing) ** 2
    return points, kinds | (squares > (_RIM * radius) ** 2).astype(np.int64) << (len(level) - 1)
