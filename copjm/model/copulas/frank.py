"""The Frank copula, with tau = 1 - 4 (1 - D1(alpha)) / alpha for the Debye function D1.

Both terms follow from the conditional log odds of U <= u, which has no singularity at alpha = 0.
"""

from functools import cache

import numpy as np
from scipy.special import bernoulli, factorial, ndtr, spence

from copjm.model import special
from copjm.model.arrays import Floats
from copjm.model.compiler.tables import interpolate, tabulate
from copjm.model.copulas.family import Family, Functions, Link
from copjm.model.jets import Jet, Tables

_PURE_TAIL = 45.0  # beyond this r, alpha is 2 e^r to the last digit


def _r_of_alpha(alpha: Floats) -> Floats:
    """Returns r for a positive alpha."""
    order = np.arange(2, 41, 2)
    small, large = np.minimum(alpha, 2), np.maximum(alpha, 2)
    tau = 4 * small * np.polynomial.polynomial.polyval(small**2, bernoulli(40)[order] / factorial(order + 1))
    rest = -np.expm1(-large)
    one_minus_tau = 4 / large * (1 - (np.pi**2 / 6 + large * np.log(rest) - spence(rest)) / large)
    return np.where(alpha < 2, 2 * np.arctanh(tau), np.log(2 / one_minus_tau - 1))


def _log_alpha_over_r(r: Floats) -> Floats:
    size = np.abs(r)
    result = np.log(2) + size - np.log(size)
    inner = size[size < _PURE_TAIL]
    low, high = np.log(inner), inner + 2  # bounds on log alpha
    for _ in range(60):
        middle = (low + high) / 2
        above = _r_of_alpha(np.exp(middle)) > inner
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    result[size < _PURE_TAIL] = low - np.log(inner)
    return result


def _functions(_df: float) -> Functions:
    return {
        "log_alpha_over_r": _log_alpha_over_r,
        "logit_u": special.logit_u,
        "cdf": ndtr,
        "log_exprel": special.log_exprel,
        "softplus": lambda x: np.logaddexp(0, x),
    }


def _link(r: Jet, table: Tables) -> Link:
    alpha = r * table("log_alpha_over_r", r).exp()
    return alpha, table("log_exprel", -alpha)


def _parts(log_h: Jet, residual: Jet, alpha: Jet, table: Tables) -> tuple[Jet, Jet, Jet]:
    """Returns alpha (u - v), log exprel(-alpha (1 - u)), and -log P(U > u | v)."""
    above = alpha * (-log_h.exp()).exp()
    below = alpha - above
    gap = below - alpha * table("cdf", residual)
    upper = table("log_exprel", -above)
    return gap, upper, table("softplus", table("logit_u", log_h) + table("log_exprel", -below) - upper + gap)


def _log_survival(log_h: Jet, residual: Jet, link: Link, table: Tables) -> Jet:
    return -_parts(log_h, residual, link[0], table)[2]


def _log_density(log_h: Jet, residual: Jet, link: Link, table: Tables) -> Jet:
    alpha, log_scale = link
    gap, upper, minus_log_survival = _parts(log_h, residual, alpha, table)
    return log_scale + gap - (upper + minus_log_survival - log_h.exp()) * 2.0


@cache
def _alpha_table() -> Floats:
    return tabulate(_log_alpha_over_r)


def _draw(rng: np.random.Generator, r: Floats, _df: float) -> tuple[Floats, Floats]:
    residual, logit = rng.standard_normal(r.shape), rng.logistic(size=r.shape)
    alpha = r * np.exp(interpolate(_alpha_table(), r))
    # The copula is radially symmetric, so its conditional quantile at 1 - v is 1 - U.
    odds = logit + alpha * ndtr(-residual)
    tiny = np.abs(alpha) < 1e-7
    spread = np.logaddexp(0, odds) - np.logaddexp(0, odds - alpha)
    return np.where(
        tiny, np.logaddexp(0, -odds), -np.log(np.where(tiny, 1, spread / np.where(tiny, 1, alpha)))
    ), residual


FAMILY = Family("Frank", _functions, _link, _log_survival, _log_density, _draw)
