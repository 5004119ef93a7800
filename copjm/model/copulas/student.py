"""The t copula, for any real number of degrees of freedom.

A t quantile overflows long before the probability behind it does, so it is held as s = asinh(quantile / sqrt(df)).
On that scale the density is cosh(s)^-df / B(df / 2, 1 / 2), and both tails are exponential.
"""

from functools import partial

import numpy as np
from scipy.special import betainc, betaincc, betaln, log_ndtr, ndtri_exp, roots_laguerre, stdtr

from copjm.model import special
from copjm.model.arrays import Floats
from copjm.model.compiler.vector import Vector
from copjm.model.copulas.family import Family, Functions, Link
from copjm.model.copulas.gaussian import correlated_normals, elliptical_link
from copjm.model.jets import Jet, Tables

_PURE_TAIL = 20.0  # beyond this s, cosh(s) is e^s / 2 to the last digit
_LARGEST_GAP, _LEAST_GAP = 2 * _PURE_TAIL, -300.0  # e^-300 is as good as 0, and can be divided by


def _log_pdf(df: float, s: Floats) -> Floats:
    return -df * special.log_cosh(s) - betaln(df / 2, 0.5)


def _log_mills_ratio(df: float, s: Floats) -> Floats:
    """Returns the log of P(S > s) over the density at s, for s >= 0."""
    ratio, log_pdf = np.full_like(s, -np.log(df)), _log_pdf(df, s)
    inner = s < _PURE_TAIL
    underflows = inner & (log_pdf < -200)
    near = inner & ~underflows & (s < 1)
    far = inner & ~underflows & ~near
    ratio[near] = np.log(betaincc(0.5, df / 2, np.tanh(s[near]) ** 2) / 2) - log_pdf[near]
    ratio[far] = np.log(betainc(df / 2, 0.5, np.cosh(s[far]) ** -2.0) / 2) - log_pdf[far]
    nodes, weights = roots_laguerre(12)
    start = s[underflows, None]
    rate = df * np.tanh(start)
    integrand = np.exp(nodes - df * (special.log_cosh(start + nodes / rate) - special.log_cosh(start)))
    ratio[underflows] = np.log((weights * integrand / rate).sum(axis=1))
    return ratio


def _upper_quantile(df: float, log_p: Floats) -> Floats:
    """Takes Newton's steps from the tail's asymptote. The log tail is concave, so they cannot overshoot."""
    s = np.log(2) - (log_p + np.log(df) + betaln(df / 2, 0.5)) / df
    moving = np.flatnonzero(s < _PURE_TAIL)
    while len(moving):
        log_ratio = _log_mills_ratio(df, s[moving])
        change = (log_ratio + _log_pdf(df, s[moving]) - log_p[moving]) * np.exp(log_ratio)
        s[moving] += change
        moving = moving[np.abs(change) > 1e-10]
    return s


def _log_cdf(df: float, x: Floats) -> Floats:
    s = np.arcsinh(np.abs(x) / np.sqrt(df))
    log_tail = _log_mills_ratio(df, s) + _log_pdf(df, s)
    return np.where(x < 0, log_tail, np.log1p(-np.exp(log_tail)))


def _functions(df: float) -> Functions:
    constant = betaln(df / 2, 0.5) - betaln((df + 1) / 2, 0.5) - np.log1p(df) / 2
    return {
        "atanh_rho": special.atanh_correlation,
        "event": partial(special.symmetric_quantile, partial(_upper_quantile, df)),
        "marker": lambda residual: np.sign(residual) * _upper_quantile(df, log_ndtr(-np.abs(residual))),
        "log_cdf": partial(_log_cdf, df + 1),
        "log_cosh": special.log_cosh,
        "log_pdf": lambda x: constant - (df + 2) / 2 * np.log1p(x * x / (df + 1)),
    }


class _Hyperbolic:
    """The hyperbolic functions of s are made from e^(-2 |s|) so that nothing overflows."""

    def __init__(self, s: Jet) -> None:
        self.s, self.sign, self.size = s, s.value.sign(), abs(s.value)
        self.decay = (self.size * -2.0).exp()
        self.share = 1 / (1 + self.decay)  # e^|s| / (2 cosh s)
        self.tanh, self.sech_squared = (self.share * 2.0 - 1) * self.sign, self.decay * self.share * self.share * 4.0

    def log_cosh(self, table: Tables) -> Jet:
        """The table keeps the digits of a small value, which a large df multiplies."""
        held = self.size.at_most(_PURE_TAIL)
        return self.s.chain(table("log_cosh", Jet(held)).value + (self.size - held), self.tanh, self.sech_squared)


def _link(r: Jet, table: Tables) -> Link:
    slope, scale = elliptical_link(r, table)
    root = (table.df + 1).sqrt()
    return slope * root, scale * root


def _conditional(event: _Hyperbolic, marker: _Hyperbolic, link: Link) -> tuple[Jet, Vector]:
    """Returns the conditional t's argument, slope tanh(marker) - scale sinh(event) / cosh(marker), and an excess.

    Where the argument would overflow, it is shrunk by e^excess.
    """
    (slope, scale), gap = link, event.size - marker.size
    # Not gap - excess, which for a huge gap is all rounding error.
    excess, growth = (gap - _LARGEST_GAP).at_least(0.0), gap.at_most(_LARGEST_GAP).at_least(_LEAST_GAP).exp()
    mirror = marker.decay / growth  # growth * event.decay, for one exponential fewer
    odd, share, bend = (growth - mirror) * event.sign, marker.share, marker.sech_squared
    # These two are sinh and sech up to constant factors that cancel.
    sinh = event.s.chain(odd, growth + mirror, odd)
    sech = marker.s.chain(share, -share * marker.tanh, share * (1 - 2.0 * bend))
    return slope * marker.s.chain(marker.tanh, bend, -2.0 * marker.tanh * bend) - scale * sinh * sech, excess


def _log_survival(log_h: Jet, residual: Jet, link: Link, table: Tables) -> Jet:
    x, excess = _conditional(_Hyperbolic(table("event", log_h)), _Hyperbolic(table("marker", residual)), link)
    return table("log_cdf", x) - (x.value < 0).where(excess * (table.df + 1), 0.0)


def _log_density(log_h: Jet, residual: Jet, link: Link, table: Tables) -> Jet:
    event, marker = _Hyperbolic(table("event", log_h)), _Hyperbolic(table("marker", residual))
    x, excess = _conditional(event, marker, link)
    jacobian = link[1].log() + event.log_cosh(table) * (table.df + 1) - marker.log_cosh(table)
    return table("log_pdf", x) - excess * (table.df + 2) + jacobian


def _draw(rng: np.random.Generator, r: Floats, df: float) -> tuple[Floats, Floats]:
    event, marker = np.array(correlated_normals(rng, r)) / np.sqrt(rng.chisquare(df, r.shape) / df)
    event_tail, marker_tail = stdtr(df, -np.abs(event)), stdtr(df, -np.abs(marker))
    hazard = -np.where(event > 0, np.log(event_tail), np.log1p(-event_tail))
    return hazard, -np.sign(marker) * ndtri_exp(np.log(marker_tail))


FAMILY = Family("t", _functions, _link, _log_survival, _log_density, _draw, independent_at_zero=False, has_df=True)
