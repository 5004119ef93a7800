"""Where the quadrature nodes sit.

They are kept relative to f(b | y), so they follow the parameters, and after each pass they move onto the posterior.
Every factor is upper triangular, so only the first random effect varies along the first axis.
The matrices here are NumPy arrays of a kernel's vectors.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from copjm.model.compiler.tracing import loop, totals, when
from copjm.model.covariance import normal_posterior
from copjm.model.likelihood.kernel.records import Pass, Work, second_derivative
from copjm.model.likelihood.kernel.slots import Slots

_MOST_CHANGE = 4.0  # in a variance from one pass to the next: nodes that miss the posterior misjudge its spread


def matrix_at(affine: Any, q: int) -> np.ndarray:
    """Reads one block's affine map."""
    return np.array([[affine[i, j] if j >= i else 0.0 for j in range(q + 1)] for i in range(q)])


def _store(matrix: np.ndarray, affine: Any) -> None:
    for place, entry in np.ndenumerate(matrix):
        affine[place] = entry


def _composed(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    return outer @ np.vstack([inner, np.eye(len(inner) + 1)[-1]])


def place_nodes(q: int, prior: Slots, markers: Iterable[Slots], task: Pass) -> Any:
    """Places a block's nodes, if they are to follow. Returns the size of the terms in b that largely cancel there.

    f(b | y) is taken from one Newton step at b = 0, which is exact for Gaussian markers.
    """
    work, block, pairs = prior.work, prior.block, [(i, j) for i in range(q) for j in range(i + 1)]
    for k in range(q):
        work.b[k] = 0.0
    work.intercepts[0] = 0.0

    def of_measurements() -> Iterable[list[Any]]:
        for slots in markers:
            slots.evaluate(1)
            for slot in loop(slots.count):
                z, results = [slots.loadings[0, i, slot] for i in range(q)], slots.own.results[0, slot]
                information = (-results[second_derivative(0, 0, slots.terms.predictors)]).at_least(0.0)
                yield [*(results[1] * each for each in z), *(information * z[i] * z[j] for i, j in pairs)]

    sums, linear = totals(of_measurements(), q + len(pairs)), prior.own.linear
    root: Any = np.array([[linear[k, 1 + j] if j < k else float(j == k) for j in range(q)] for k in range(q)], object)
    root *= np.exp(-np.array([[linear[k, 0]] for k in range(q)]))
    precision = root.T @ root
    for (i, j), entry in zip(pairs, sums[q:], strict=True):
        precision[i, j] += entry
    with when(task.follow > 0):
        mean, spread = normal_posterior(precision, np.array(sums[:q]))
        _store(_composed(np.column_stack([spread, mean]), matrix_at(task.anchor[block], q)), task.placed[block])
    placed = matrix_at(task.placed[block], q)
    return (placed * placed).sum(axis=1) @ precision.diagonal()


def adapt_nodes(q: int, work: Work, task: Pass, block: Any) -> None:
    """Sets the posterior of b, and the next anchor, from the weighted moments of the standard nodes."""
    first, sizes = work.phi.shape[0], range(q + 1)
    moments = np.array([[work.moments[first + max(i, j), first + min(i, j)] for j in sizes] for i in sizes])
    moments *= 1 / moments[q, q]
    mean, placed = moments[:, q], matrix_at(task.placed[block], q)
    spread = (moments - np.outer(mean, mean))[:q, :q]
    _store(np.column_stack([placed[:, :q] @ spread @ placed[:, :q].T, placed @ mean]), task.posterior[block])

    change = np.zeros((q, q), dtype=object)
    for j in reversed(range(q)):  # a Cholesky factor, from the last column back
        column = spread[: j + 1, j] - change[: j + 1] @ change[j]
        change[j, j] = column[j].at_least(1 / _MOST_CHANGE).at_most(_MOST_CHANGE).sqrt()
        change[:j, j] = column[:j] / change[j, j]
    _store(_composed(matrix_at(task.anchor[block], q), np.column_stack([change, mean[:q]])), task.adapted[block])
