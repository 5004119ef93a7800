"""What every pass needs of small dense matrices, compiled: NumPy's calls would take longer than the arithmetic."""

import math

from copjm.model.arrays import Floats
from copjm.model.compiled import kernel


@kernel
def add_up(totals: Floats, gradient: Floats, hessian: Floats) -> float:
    """Adds the blocks' bordered Hessians to these two. Returns the log-likelihood."""
    size, loglik = len(gradient), 0.0
    for block in range(len(totals)):
        loglik += totals[block, size, size]
        for row in range(size):
            gradient[row] += totals[block, size, row]
            for column in range(size):
                hessian[row, column] += totals[block, row, column]
    return loglik


@kernel
def newton_step(hessian: Floats, gradient: Floats, units: Floats, lower: Floats, step: Floats) -> float:
    """With u the units, L L' = -u u' * hessian and L L' step = u * gradient.

    Returns the decrement |L' step|^2, or -1 where there is no such L.
    """
    size, decrement = len(units), 0.0
    for row in range(size):
        forward = gradient[row] * units[row]
        for column in range(row + 1):
            rest = -hessian[row, column] * units[row] * units[column]
            for k in range(column):
                rest -= lower[row, k] * lower[column, k]
            if column < row:
                lower[row, column] = rest / lower[column, column]
                forward -= lower[row, column] * step[column]
            elif rest > 0:
                lower[row, row] = math.sqrt(rest)
            else:
                return -1.0
        step[row] = forward / lower[row, row]
        decrement += step[row] * step[row]
    for row in range(size - 1, -1, -1):
        step[row] /= lower[row, row]
        for k in range(row):
            step[k] -= lower[row, k] * step[row]
    return decrement
