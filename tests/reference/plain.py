"""The joint likelihood as it is written on paper: slow, one subject at a time, and with nothing from copjm.

It reads the fields of a sample, a structure and parameters, and calls only the sample's z(t). Probabilities are not
held as logs, so it is for ordinary parameter values: far out in the tails a term underflows to a density of 0.
"""

import itertools
from functools import cache

import numpy as np
from scipy import integrate, interpolate, optimize, special, stats

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def frank_tau(alpha):
    debye = integrate.quad(lambda t: 1 / special.exprel(t), 0, min(alpha, 700), epsabs=0, epsrel=1e-13)[0] / alpha
    return 1 - 4 * (1 - debye) / alpha


@cache
def frank_alpha(tau):
    size = abs(tau)
    return np.sign(tau) * optimize.brentq(lambda alpha: frank_tau(alpha) - size, size, 5 / (1 - size), xtol=1e-14)


def _quantile(distribution, below, above):
    return np.where(below < above, 1, -1) * distribution.ppf(np.minimum(below, above))


@cache
def _t(df):
    return stats.t(df)


def copula_terms(name, df, tau, hazard, residual, rotation=0):
    """P(U > u | V = v) and the density c(u, v), at u = 1 - exp(-hazard), v = Phi(residual) and tau."""
    if rotation in (180, 270):
        return copula_terms(name, df, -tau, hazard, -residual, 90 * (rotation == 180))
    if rotation == 90:
        above, density = copula_terms(name, df, -tau, -np.log(-np.expm1(-hazard)), residual)
        return 1 - above, density
    u, not_u, v, not_v = -np.expm1(-hazard), np.exp(-hazard), stats.norm.cdf(residual), stats.norm.sf(residual)
    if name == "independence":
        return not_u, np.ones_like(u)
    rho = np.sin(np.pi * tau / 2)
    if name == "gaussian":
        x, scale = _quantile(stats.norm, u, not_u), np.sqrt(1 - rho**2)
        given = (x - rho * residual) / scale
        return stats.norm.sf(given), stats.norm.pdf(given) / scale / stats.norm.pdf(x)
    if name == "t":
        x, y = _quantile(_t(df), u, not_u), _quantile(_t(df), v, not_v)
        scale = np.sqrt((df + y**2) * (1 - rho**2) / (df + 1))
        given = (x - rho * y) / scale
        return _t(df + 1).sf(given), _t(df + 1).pdf(given) / scale / _t(df).pdf(x)
    if name == "clayton":
        alpha = 2 * tau / (1 - tau)
        base = u**-alpha + v**-alpha - 1
        inside, base = base > 0, np.abs(base)
        below = v ** (-alpha - 1) * base ** (-1 / alpha - 1)
        density = (1 + alpha) * (u * v) ** (-alpha - 1) * base ** (-1 / alpha - 2)
        return np.where(inside, np.maximum(1 - below, 0), 1), np.where(inside, density, 0)
    if name == "frank":
        alpha = np.vectorize(frank_alpha)(tau)
        whole, of_u, of_v = np.expm1(-alpha), np.expm1(-alpha * u), np.expm1(-alpha * v)
        base = whole + of_u * of_v
        return (whole - of_u) / base, -alpha * whole * np.exp(-alpha * (u + v)) / base**2
    raise ValueError(f"There is no plain formula for the {name} copula.")


def tau_at(spec, parameters, times):
    knots, degree = spec.causes[0].tau.knots, spec.causes[0].tau.degree
    if not knots:
        return np.zeros_like(times)
    held = np.clip(times, knots[degree], knots[-degree - 1])
    r = interpolate.BSpline(knots, parameters.causes[0].eta[0], degree)(held)
    return (np.exp(r) - 1) / (np.exp(r) + 1)


def hazard(random, cuts, parameters, w, b, times):
    """(len(b), len(times)). A piece includes its right end."""
    (own,) = parameters.causes
    baseline = own.baseline[np.sum(times[:, None] > np.array(cuts), axis=1)]
    return baseline * np.exp(w @ own.beta2 + own.gamma * b @ random.at(times).T)


def cumulative_hazard(random, cuts, parameters, w, b, start, stop):
    """For each row of b, by Gauss-Legendre rules between the times where the hazard is not smooth."""
    edges = np.unique([start, stop, *(t for t in (*cuts, *random.knots) if start < t < stop)])
    half = np.diff(edges)[:, None] / 2
    times = (edges[:-1, None] + half * (_POINTS + 1)).ravel()
    return hazard(random, cuts, parameters, w, b, times) @ (half * _WEIGHTS).ravel()


def log_joint(matrices, spec, parameters, subject, b):
    """The log density of one subject's measurements, follow-up and random effects, for each row of b."""
    (marker,), (cause,), sigma = matrices.markers, spec.causes, parameters.markers[0].sigma
    mine, end, event = marker.subject == subject, matrices.end[subject], matrices.event[subject]
    times, model = (
        marker.time[mine],
        (marker.random, cause.baseline.knots, parameters, matrices.causes[0].w[subject], b),
    )
    residuals = (marker.y[mine] - marker.x[mine] @ parameters.beta1 - b @ marker.random.at(times).T) / sigma
    total = stats.multivariate_normal(cov=parameters.D).logpdf(b)
    total += (stats.norm.logpdf(residuals) - np.log(sigma)).sum(axis=1)
    if event:
        total += np.log(hazard(*model, np.array([end]))[:, 0])

    edges, taus = [*times[times < end], end], tau_at(spec, parameters, times)
    total -= cumulative_hazard(*model, 0, edges[0])
    with np.errstate(all="ignore"):
        for j, (start, stop) in enumerate(itertools.pairwise(edges)):
            exposure, copula = cumulative_hazard(*model, start, stop), cause.copula
            survival, density = copula_terms(
                copula.name, copula.df, taus[j], exposure, residuals[:, j], copula.rotation
            )
            term = np.log(density) - exposure if event and stop == end else np.log(survival)
            total += np.where(np.exp(-exposure) > 1e-100, term, -np.inf)
    return total


def quadrature(matrices, spec, parameters, subject, centre, root, nodes):
    """The log-likelihood and the posterior mean and covariance, by a Gauss-Hermite rule at b = centre + root x."""
    axis, weights = special.roots_hermitenorm(nodes)
    grid = np.array(list(itertools.product(range(nodes), repeat=len(centre))))
    b = centre + axis[grid] @ root.T
    terms = log_joint(matrices, spec, parameters, subject, b) + (np.log(weights) + axis**2 / 2)[grid].sum(axis=1)
    total = special.logsumexp(terms)
    shares = np.exp(terms - total)
    mean = shares @ b
    return total + np.linalg.slogdet(root)[1], mean, (b - mean).T * shares @ (b - mean)


def loglik(matrices, spec, parameters, subject, nodes):
    """A coarse rule on the distribution of b given the measurements finds the posterior; a fine one integrates."""
    (marker,), sigma = matrices.markers, parameters.markers[0].sigma
    mine = marker.subject == subject
    z, errors = marker.random.at(marker.time[mine]), marker.y[mine] - marker.x[mine] @ parameters.beta1
    covariance = np.linalg.inv(np.linalg.inv(parameters.D) + z.T @ z / sigma**2)
    mean = covariance @ z.T @ errors / sigma**2
    for count in (nodes // 2, nodes):
        root = np.linalg.cholesky(covariance)
        value, mean, covariance = quadrature(matrices, spec, parameters, subject, mean, root, count)
    return value
