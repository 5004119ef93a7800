"""A first guess at D and sigma^2: a few EM steps, which are slow to finish, but safe from any start.

With y the least-squares residual, V_i = (Z_i'Z_i / sigma^2 + D^-1)^-1 and m_i = V_i Z_i'y_i / sigma^2, a step is

    D = mean_i S_i,    N sigma^2 = y'y + sum_i (tr(S_i Z_i'Z_i) - 2 m_i'Z_i'y_i),    S_i = V_i + m_i m_i'
"""

import numpy as np

from copjm.model.arrays import Floats
from copjm.model.covariance import normal_posterior

_STEPS = 3


def rough_variances(products: Floats, visits: int, y_size: float, z_size: Floats) -> tuple[Floats, float]:
    """`products` (q, q + 1, n) has Z_i'[Z_i y_i] of the subjects with a measurement. Sizes are root mean squares."""
    D, variance, zz, zy = np.diag(y_size**2 / 2 / z_size**2), y_size**2 / 2, products[:, :-1], products[:, -1]
    for _ in range(_STEPS):
        mean, root = normal_posterior(zz / variance + np.linalg.inv(D)[..., None], zy / variance)
        second = np.einsum("ikn,jkn->ijn", root, root) + mean * mean[:, None]
        D, variance = second.mean(axis=2), y_size**2 + (np.vdot(second, zz) - 2 * np.vdot(mean, zy)) / visits
    return D, float(variance)
