"""Quadrature rules on the scale of a standardised posterior."""

import itertools
import math
from functools import lru_cache

import numpy as np

from copjm.model.arrays import Floats

_SQUARE_UP_TO = 19
_FURTHEST = 6.2  # standard deviations


@lru_cache(maxsize=32)
def product_rule(nodes: int, effects: int, even: bool) -> tuple[Floats, Floats]:
    """The kernel's `lines` and `axis`. The weights are divided by the normal density, so any integrand will do."""
    along = _even(nodes) if even else _gauss_hermite(nodes)
    abscissae, log_weights = _even(_nodes_across(nodes)) if even else along
    others = np.array(list(itertools.product(range(len(abscissae)), repeat=effects - 1)), dtype=int)
    lines = np.column_stack([log_weights[others].sum(axis=1), abscissae[others], np.ones(len(others))])
    return np.ascontiguousarray(lines), np.column_stack(along)


def _nodes_across(along: int) -> int:
    """A line along the intercept's axis crosses the cliff, so its integral is smoother in the other effects."""
    return min(along, round(_SQUARE_UP_TO * (along / _SQUARE_UP_TO) ** (1 / 3)))


def _gauss_hermite(nodes: int) -> tuple[Floats, Floats]:
    abscissae, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return abscissae, np.log(weights / weights.sum()) + abscissae**2 / 2


def _even(nodes: int) -> tuple[Floats, Floats]:
    """The trapezoidal rule, for posteriors with a cliff, which a tau near 1 or -1 makes.

    Further Gauss-Hermite nodes go mostly to the far tails: 61 of them resolve a cliff no better than 28 of these.
    """
    reach = min(1.3 + 1.2 * math.log(nodes), _FURTHEST)  # 4.8 at 19 nodes
    abscissae, spacing = np.linspace(-reach, reach, nodes, retstep=True)
    return abscissae, np.full(nodes, math.log(spacing / math.sqrt(2 * math.pi)))
