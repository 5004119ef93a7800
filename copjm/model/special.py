"""Functions of one number, accurate far into both tails. Compiled code reads them from tables.

`log_h` is the log of a cumulative hazard H, and u = 1 - exp(-H) is the probability of the event that it implies.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from copjm.model.arrays import Floats

# A survival probability of exp(-1e26) is zero to any purpose; stopping there keeps squared derivatives finite.
LARGEST_LOG_HAZARD = 60.0
LEAST_LOG_HAZARD = -1e6  # a hazard of 0 to any purpose; further out, the terms' differences lose every digit


def _hazard(log_h: Floats) -> Floats:
    return np.exp(np.minimum(log_h, LARGEST_LOG_HAZARD + 10))


def log_u(log_h: Floats) -> Floats:
    hazard = _hazard(log_h)
    small = np.minimum(hazard, 1)
    return np.where(hazard < 1, log_h + np.log(special.exprel(-small)), np.log1p(-np.exp(-np.maximum(hazard, 1))))


def logit_u(log_h: Floats) -> Floats:
    return log_u(log_h) + _hazard(log_h)


def log_minus_log_u(log_h: Floats) -> Floats:
    return np.where(log_h < 4, np.log(-log_u(np.minimum(log_h, 4))), -_hazard(log_h))


def symmetric_quantile(upper_quantile: Callable[[Floats], Floats], log_h: Floats) -> Floats:
    """Returns a symmetric distribution's quantile at u, from the one that leaves a given log probability above it."""
    below, above = log_u(log_h), -_hazard(log_h)
    return np.where(below < above, -1, 1) * upper_quantile(np.minimum(below, above))


def log_exprel(x: Floats) -> Floats:
    """Returns log((e^x - 1) / x)."""
    return np.maximum(x, 0) + np.log(special.exprel(-np.abs(x)))


def log_exprel_derivatives(x: Floats) -> tuple[Floats, Floats]:
    small = np.abs(x) < 1e-2
    half = np.where(small, 1.0, x / 2)
    cotangent = 1 / np.tanh(half)
    slope = np.where(small, x / 12 - x**3 / 720, (cotangent - 1 / half) / 2)
    return 0.5 + slope, np.where(small, 1 / 12 - x**2 / 240, (1 + 1 / half**2 - cotangent**2) / 4)


def log_cosh(x: Floats) -> Floats:
    size = np.abs(x)
    small = np.log1p(2 * np.sinh(np.minimum(size, 1) / 2) ** 2)
    return np.where(size < 1, small, size + np.log1p(np.exp(-2 * size)) - np.log(2))


def atanh_correlation(r: Floats) -> Floats:
    """Returns atanh(rho) for rho = sin(pi tau / 2) and tau = tanh(r / 2)."""
    log_angle = np.log(np.pi / 2) + special.log_expit(-np.abs(r))  # of pi (1 - |tau|) / 4
    angle = np.exp(log_angle)
    return -np.sign(r) * (log_angle + np.log(np.sinc(angle / np.pi) / np.cos(angle)))
