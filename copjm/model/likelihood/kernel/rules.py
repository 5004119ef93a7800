"""Quadrature rules on the scale of a standardised posterior."""

import itertools
import math
from functools import lru_cache

import numpy as np

from copjm.model.arrays import Floats

_MOST_GAUSS_HERMITE = 13  # lines, along each other axis
_FURTHEST = 7.5  # standard deviations
_GOLDEN = (1 + math.sqrt(5)) / 2
# Directions of an icosahedron's 12 vertices, 20 faces and 30 edges, but for their signs and cyclic shifts.
_VERTICES = ((0, 1, _GOLDEN),)
_FACES = (1, 1, 1), (0, _GOLDEN, 1 / _GOLDEN)
_EDGES = (0, 0, 2), (1, 1 / _GOLDEN, _GOLDEN)
# In three dimensions, the centre and these shells have the normal's moments to the same total degree as 3 to 6
# Gauss-Hermite nodes an axis, with 13, 33, 45 and 87 points. Each has its directions, radius and share of the weight.
_SHELLS = {
    3: ((_VERTICES, math.sqrt(5), 3 / 5),),
    4: ((_VERTICES, 1.945969312297492, 0.6905821433546011), (_FACES, 3.639043924868081, 0.02906564643717376)),
    5: ((_VERTICES, math.sqrt(3), 25 / 36), (_FACES, 3, 5 / 54), (_VERTICES, math.sqrt(15), 1 / 180)),
    6: (
        (_VERTICES, 1.412944197855917, 0.6381322299121871),
        (_FACES, 2.493068452564725, 0.19648323746324473),
        (_VERTICES, 2.7511682679716, 0.04858325922458875),
        (_VERTICES, 3.801354978945166, 0.0025162526082725067),
        (_EDGES, 3.932442194761133, 0.0065132689162469915),
    ),
}


@lru_cache(maxsize=32)
def product_rule(nodes: int, effects: int, even: bool, lean: bool = False) -> tuple[Floats, Floats]:
    """Returns a `Rule`'s lines and axis. The weights are divided by the normal density, so any integrand will do.

    The hazard and the copula bend the integrand most along the intercept's axis, so a `lean` rule has fewer lines.
    """
    across = round(min(nodes, 2.2 + 0.39 * nodes, 6.2 * math.sqrt(nodes))) if lean else nodes
    if lean and effects == 4 and across in _SHELLS:
        points, log_weights = _shells(across)
    else:
        abscissae, each = _even(across) if even and across > _MOST_GAUSS_HERMITE else _gauss_hermite(across)
        places = np.array(list(itertools.product(range(across), repeat=effects - 1)), dtype=int)
        points, log_weights = abscissae[places], each[places].sum(axis=1)
    lines = np.column_stack([np.zeros(len(points)), points, log_weights])
    return np.ascontiguousarray(lines), np.column_stack(_even(nodes) if even else _gauss_hermite(nodes))


def node_by_node(lines: Floats, axis: Floats) -> tuple[Floats, Floats]:
    """Returns the same rule with a line for each node, for when the first effect stays in the time integral."""
    nodes = lines.repeat(len(axis), axis=0)
    nodes[:, [0, -1]] += np.tile(axis, (len(lines), 1))
    return nodes, np.zeros((1, 2))


def _gauss_hermite(nodes: int) -> tuple[Floats, Floats]:
    abscissae, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return abscissae, np.log(weights / weights.sum()) + abscissae**2 / 2


def _even(nodes: int) -> tuple[Floats, Floats]:
    """Returns the trapezoidal rule, for cliffs. Further Gauss-Hermite nodes would go mostly to the far tails."""
    reach = min(2.3 + math.log(nodes), _FURTHEST)  # 4.9 at 13 nodes
    abscissae, spacing = np.linspace(-reach, reach, nodes, retstep=True)
    weight, hermite = spacing / math.sqrt(2 * math.pi), np.polynomial.hermite_e.hermevander(abscissae, 4)
    # A factor within 0.2% of 1 makes up for the tails in a normal's first four moments. Without it, a variance that
    # heads for 0 finds a false maximum on the way.
    products = np.einsum("ni,nj,n->ij", hermite, hermite, weight * np.exp(-(abscissae**2) / 2))
    return abscissae, np.log(weight * np.einsum("ni,i->n", hermite, np.linalg.inv(products)[0]))


def _shells(like: int) -> tuple[Floats, Floats]:
    points, weights = [np.zeros((1, 3))], [1 - sum(share for *_, share in _SHELLS[like])]
    for directions, radius, share in _SHELLS[like]:
        signed = np.array(directions)[:, None] * np.array(list(itertools.product((1, -1), repeat=3))) + 0.0
        vertices = np.unique(np.concatenate([np.roll(signed, k, axis=2).reshape(-1, 3) for k in range(3)]), axis=0)
        points.append(vertices * (radius / np.linalg.norm(vertices[0])))
        weights += [share / len(vertices)] * len(vertices)
    return np.concatenate(points), np.log(weights) + np.square(np.concatenate(points)).sum(axis=1) / 2
