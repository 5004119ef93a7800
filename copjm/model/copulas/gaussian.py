"""The Gaussian copula, with correlation rho = sin(pi tau / 2)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from copjm.model import special
from copjm.model.arrays import Floats
from copjm.model.copulas.family import Family, Functions, Link
from copjm.model.jets import Jet, Tables


def normal_quantile(log_h: Floats) -> Floats:
    return special.symmetric_quantile(lambda log_p: -ndtri_exp(log_p), log_h)


def _functions(_df: float) -> Functions:
    return {"atanh_rho": special.atanh_correlation, "quantile": normal_quantile, "log_cdf": log_ndtr}


def elliptical_link(r: Jet, table: Tables) -> Link:
    """Returns rho / sqrt(1 - rho^2) and 1 / sqrt(1 - rho^2), which stay accurate as |rho| nears 1."""
    angle = table("atanh_rho", r)
    up, down = angle.exp() * 0.5, (-angle).exp() * 0.5
    return up - down, up + down


def correlated_normals(rng: np.random.Generator, r: Floats) -> tuple[Floats, Floats]:
    angle = np.pi / 2 * np.tanh(r / 2)
    second, noise = rng.standard_normal((2, *r.shape))
    return np.sin(angle) * second + np.cos(angle) * noise, second


def _log_survival(log_h: Jet, residual: Jet, link: Link, table: Tables) -> Jet:
    slope, scale = link
    return table("log_cdf", slope * residual - scale * table("quantile", log_h))


def _log_density(log_h: Jet, residual: Jet, link: Link, table: Tables) -> Jet:
    slope, scale = link
    quantile = table("quantile", log_h)
    conditional = slope * residual - scale * quantile
    return scale.log() + (quantile * quantile - conditional * conditional) * 0.5


def _pooled(links: Sequence[Link], measured: Sequence[Any]) -> tuple[list[Jet], Link]:
    """With a_k = tan(pi tau_k / 2) and noise eps, Phi^-1(U) = (sum_k a_k e_k + eps) / sqrt(1 + sum_k a_k^2).

    tau_k is then the partial Kendall's tau, given the other markers. One that was not measured joins the noise.
    """
    slopes, one = [slope for slope, _ in links], Jet(1.0)
    noise = sum((a * a * (1 - seen) for a, seen in zip(slopes, measured, strict=True)), one).inverse_sqrt()
    variance = sum((a * a for a in slopes), one)
    weights = [a * noise * seen for a, seen in zip(slopes, measured, strict=True)]
    return weights, (one, variance * variance.inverse_sqrt() * noise)


def _draw(rng: np.random.Generator, r: Floats, _df: float) -> tuple[Floats, Floats]:
    quantile, residual = correlated_normals(rng, r)
    return -log_ndtr(-quantile), residual


FAMILY = Family("Gaussian", _functions, elliptical_link, _log_survival, _log_density, _draw, pooled=_pooled)
