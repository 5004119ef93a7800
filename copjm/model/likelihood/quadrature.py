"""Quadrature rules on the scale of a standardised posterior."""

import itertools
import math
from functools import lru_cache

import numpy as np

from copjm.model.arrays import Floats

_MOST_GAUSS_HERMITE = 13
_FURTHEST = 7.5  # standard deviations


@lru_cache(maxsize=32)
def product_rule(nodes: int, effects: int, even: bool, square: bool = True) -> tuple[Floats, Floats]:
    """The kernel's `lines` and `axis`. The weights are divided by the normal density, so any integrand will do."""
    along = _even(nodes) if even else _gauss_hermite(nodes)
    across = nodes if square and not even else _nodes_across(nodes)
    abscissae, log_weights = _even(across) if even and across > _MOST_GAUSS_HERMITE else _gauss_hermite(across)
    others = np.array(list(itertools.product(range(len(abscissae)), repeat=effects - 1)), dtype=int)
    lines = np.column_stack([log_weights[others].sum(axis=1), abscissae[others], np.ones(len(others))])
    return np.ascontiguousarray(lines), np.column_stack(along)


def _nodes_across(along: int) -> int:
    """A line along the intercept's axis crosses the cliff, so its integral is smoother in the other effects."""
    return round(min(along, 2.2 + 0.39 * along, 6.2 * math.sqrt(along)))


def _gauss_hermite(nodes: int) -> tuple[Floats, Floats]:
    abscissae, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return abscissae, np.log(weights / weights.sum()) + abscissae**2 / 2


def _even(nodes: int) -> tuple[Floats, Floats]:
    """The trapezoidal rule, for posteriors with a cliff, which a tau near 1 or -1 makes.

    Further Gauss-Hermite nodes go mostly to the far tails: 61 of them resolve a cliff no better than 28 of these.
    """
    reach = min(2.3 + math.log(nodes), _FURTHEST)  # 5.2 at 18 nodes
    abscissae, spacing = np.linspace(-reach, reach, nodes, retstep=True)
    return abscissae, np.full(nodes, math.log(spacing / math.sqrt(2 * math.pi)))
