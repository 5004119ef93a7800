"""A first guess at D and sigma^2: a few EM steps, which are slow to finish, but safe from any start.

With y the least-squares residual, V_i = (Z_i'Z_i / sigma^2 + D^-1)^-1 and m_i = V_i Z_i'y_i / sigma^2, a step is

    D = mean_i S_i,    N sigma^2 = y'y + sum_i (tr(S_i Z_i'Z_i) - 2 m_i'Z_i'y_i),    S_i = V_i + m_i m_i'
"""

import numpy as np

from copjm.model.arrays import Floats
from copjm.model.compiled import kernel, step
from copjm.model.dense import whiten

_STEPS = 3


@step
def _invert(matrix: Floats, inverse: Floats) -> None:
    """Overwrites the matrix."""
    whiten(matrix)
    for row in range(len(matrix)):
        for column in range(len(matrix)):
            inverse[row, column] = 0.0
            for k in range(len(matrix)):
                inverse[row, column] += matrix[k, row] * matrix[k, column]


@kernel
def _take_steps(products: Floats, visits: int, y_squared: float, D: Floats, room: Floats) -> float:
    q, variance = len(D), y_squared / 2
    prior, precision, covariance, mean = room[0], room[1], room[2], room[3, 0]
    for _ in range(_STEPS):
        _invert(D, prior)
        explained = 0.0
        for i in range(len(products)):
            for row in range(q):
                for column in range(q):
                    precision[row, column] = products[i, row, column] / variance + prior[row, column]
            _invert(precision, covariance)
            for row in range(q):
                mean[row] = 0.0
                for k in range(q):
                    mean[row] += covariance[row, k] * products[i, k, q] / variance
            for row in range(q):
                explained += 2 * mean[row] * products[i, row, q]
                for column in range(q):
                    second = covariance[row, column] + mean[row] * mean[column]
                    D[row, column] = (D[row, column] if i else 0.0) + second / len(products)
                    explained -= second * products[i, row, column]
        variance = y_squared - explained / visits
    return variance


def rough_variances(products: Floats, visits: int, y_size: float, z_size: Floats) -> tuple[Floats, float]:
    """`products` (n, q, q + 1) has Z_i'[Z_i y_i] of the subjects with a measurement. Sizes are root mean squares."""
    D, q = np.diag(y_size**2 / 2 / z_size**2), len(z_size)
    return D, _take_steps(np.ascontiguousarray(products), visits, y_size**2, D, np.empty((4, q, q)))
