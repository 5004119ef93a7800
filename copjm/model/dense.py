"""What every fit needs of small dense matrices, compiled: NumPy's calls would take longer than the arithmetic."""

import math

import numpy as np

from copjm.model.arrays import Floats
from copjm.model.compiled import kernel, step


@step
def packed(row: int, column: int) -> int:
    """The place of an entry in a lower triangle whose rows are laid end to end."""
    return (row * (row + 1) >> 1) + column


@kernel
def add_up(totals: Floats, gradient: Floats, hessian: Floats) -> float:
    """Sets these two from the blocks' packed, bordered Hessians. Returns the log-likelihood."""
    size, loglik = len(gradient), 0.0
    for row in range(size + 1):
        target, length = hessian[row] if row < size else gradient, min(row + 1, size)
        for column in range(length):
            target[column] = 0.0
        for block in range(len(totals)):
            source = totals[block, packed(row, 0) :]
            for column in range(length):
                target[column] += source[column]
        for column in range(row if row < size else 0):
            hessian[column, row] = target[column]
    for block in range(len(totals)):
        loglik += totals[block, -1]
    return loglik


@step
def factorise(matrix: Floats) -> bool:
    """Puts the Cholesky factor in place of the lower triangle. Returns False where there is none."""
    for row in range(len(matrix)):
        for column in range(row + 1):
            rest = matrix[row, column]
            for k in range(column):
                rest -= matrix[row, k] * matrix[column, k]
            if column < row:
                matrix[row, column] = rest / matrix[column, column]
            elif rest > 0:
                matrix[row, row] = math.sqrt(rest)
            else:
                return False
    return True


@step
def whiten(matrix: Floats) -> bool:
    """Puts the inverse of the Cholesky factor in the matrix's place."""
    if not factorise(matrix):
        return False
    for row in range(len(matrix)):
        inverse = 1 / matrix[row, row]
        for column in range(row):
            total = 0.0
            for k in range(column, row):
                total += matrix[row, k] * matrix[k, column]
            matrix[row, column], matrix[column, row] = -total * inverse, 0.0
        matrix[row, row] = inverse
    return True


@kernel
def _whiten(matrix: Floats) -> bool:
    return bool(whiten(matrix))


def whitening_of(matrix: Floats) -> Floats:
    """The lower triangular W with W'W = matrix^-1. Raises LinAlgError unless the matrix is positive definite."""
    if not _whiten(result := np.array(matrix, float, order="C")):
        raise np.linalg.LinAlgError("it is not positive definite")
    return result


@kernel
def newton_step(hessian: Floats, gradient: Floats, units: Floats, lower: Floats, step: Floats) -> tuple[float, ...]:
    """With u the units, L L' = -u u' * hessian and L L' step = u * gradient.

    Returns the decrement |L' step|^2, or -1 where there is no such L, the step's largest size and L's least pivot.
    """
    size, decrement, length, pivot = len(units), 0.0, 0.0, math.inf
    for row in range(size):
        for column in range(row + 1):
            lower[row, column] = -hessian[row, column] * units[row] * units[column]
    if not factorise(lower):
        return -1.0, length, pivot
    for row in range(size):
        forward = gradient[row] * units[row]
        for column in range(row):
            forward -= lower[row, column] * step[column]
        step[row] = forward / lower[row, row]
        decrement += step[row] * step[row]
    for row in range(size - 1, -1, -1):
        step[row] /= lower[row, row]
        for k in range(row):
            step[k] -= lower[row, k] * step[row]
        length, pivot = max(length, abs(step[row])), min(pivot, lower[row, row])
    return decrement, length, pivot
