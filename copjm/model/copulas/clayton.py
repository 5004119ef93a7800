"""The Clayton copula, with alpha = 2 tau / (1 - tau) = e^r - 1, extended to negative alpha.

With A = -log u and B = -log v, P(U <= u | v) = exp(-(1 + alpha) K), where K = y / alpha and
y = log(1 + e^(-alpha B) expm1(alpha A)). Nothing below divides by alpha, so tau = 0 is no special case.
"""

import numpy as np
from scipy.special import log_ndtr

from copjm.model import special
from copjm.model.arrays import Floats
from copjm.model.compiler.vector import Mask
from copjm.model.copulas.family import LOG_ZERO, Family, Functions, Link
from copjm.model.jets import Jet, Tables
from copjm.model.tau import r_of

_LARGEST_EXPONENT = 60.0  # beyond it, log(1 + alpha e^x) is linear in x
_TINY = 1e-300


def _functions(_df: float) -> Functions:
    return {
        "log_a": special.log_minus_log_u,
        "log_cdf": log_ndtr,
        "log_exprel": special.log_exprel,
        "log_u": special.log_u,
    }


def _parts(log_h: Jet, residual: Jet, alpha: Jet, table: Tables) -> tuple[Jet, Jet, Jet, Jet, Mask]:
    """Returns A, alpha B, y, log K, and whether (u, v) is in the support. NaN counts as in it, so it is kept."""
    log_a = table("log_a", log_h)
    a, alpha_b = log_a.exp(), alpha * -table("log_cdf", residual)
    exponent = log_a + table("log_exprel", alpha * a) - alpha_b
    excess = (exponent.value - _LARGEST_EXPONENT).at_least(0.0)
    base = 1 + alpha * (exponent - excess).exp()
    y = base.log() + excess
    # K = e^exponent y / expm1(y), and y / expm1(y) is the reciprocal of exprel.
    return a, alpha_b, y, exponent - table("log_exprel", y), ~(base.value < _TINY)


def _log_survival(log_h: Jet, residual: Jet, link: Link, table: Tables) -> Jet:
    alpha, r = link
    *_, log_k, supported = _parts(log_h, residual, alpha, table)
    return table("log_u", r + log_k).where(supported, 0.0)


def _log_cdf(log_h: Jet, residual: Jet, link: Link, table: Tables) -> Jet:
    alpha, r = link
    *_, log_k, supported = _parts(log_h, residual, alpha, table)
    return (-(r + log_k).exp()).where(supported, LOG_ZERO)


def _log_density(log_h: Jet, residual: Jet, link: Link, table: Tables) -> Jet:
    alpha, r = link
    a, alpha_b, y, log_k, supported = _parts(log_h, residual, alpha, table)
    return (r + (alpha + 1) * a - alpha_b - y * 2.0 - log_k.exp()).where(supported, LOG_ZERO)


def _draw(rng: np.random.Generator, r: Floats, _df: float) -> tuple[Floats, Floats]:
    residual = rng.standard_normal(r.shape)
    k = rng.standard_exponential(r.shape) * np.exp(-r)
    alpha = np.where(np.abs(r) < 1e-100, 1e-100, np.expm1(r))  # no different from 0, and safe to divide by
    log_size = np.log(np.abs(np.expm1(alpha * k))) - alpha * log_ndtr(residual)
    a = np.where(alpha > 0, np.logaddexp(0, log_size), np.log1p(-np.exp(np.where(alpha > 0, -1, log_size)))) / alpha
    return -special.log_u(np.log(a)), residual


# Near the edge the density is a distance to the power -2 - 1 / alpha, and P(U <= u | v) to the power -1 - 1 / alpha.
FAMILY = Family(
    "Clayton",
    _functions,
    lambda r, _table: (r.exp() - 1, r),
    _log_survival,
    _log_density,
    _draw,
    log_cdf=_log_cdf,
    edge_r=0.0,
    cliff_r=r_of(-1 / 7),
    cusp_r=r_of(-1 / 3),
)
