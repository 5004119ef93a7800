"""Small dense matrices go straight to LAPACK: NumPy's checks take longer than the arithmetic."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri

from copjm.model.arrays import Floats


def whitening_of(matrix: Floats) -> Floats:
    """Returns the lower triangular W with W'W = matrix^-1. Raises LinAlgError unless it is positive definite."""
    if not len(matrix):
        return np.zeros((0, 0))
    lower, fault = dpotrf(matrix, lower=True)
    if fault or not lower[-1, -1] > 0:  # some builds of LAPACK let a NaN pass
        raise np.linalg.LinAlgError("it is not positive definite")
    return dtrtri(lower, lower=True, overwrite_c=True)[0]


def newton_step(hessian: Floats, gradient: Floats, units: Floats, lower: Floats, step: Floats) -> tuple[float, ...]:
    """With u the units, sets L and the step so that L L' = -u u' * hessian and L L' step = u * gradient.

    Returns the decrement |L' step|^2, or -1 where there is no such L, the step's largest size and L's least pivot.
    """
    lower[:], fault = dpotrf(hessian * -units * units[:, None], lower=True)
    if fault or not lower[-1, -1] > 0:
        return -1.0, 0.0, np.inf
    step[:] = dpotrs(lower, score := gradient * units, lower=True)[0]
    return max(float(score @ step), 0.0), max(map(abs, step.tolist())), min(lower.diagonal().tolist())
