"""A Gaussian-copula fit as one would write it in plain NumPy and SciPy, to time copjm against.

It has a random intercept and slope, a constant baseline hazard, and visits from time 0. It uses 5 x 5 Gauss-Hermite
nodes on f(b | y), BFGS, and finite differences for both the gradient and the standard errors.
"""

import itertools

import numpy as np
from scipy import optimize, special

from copjm.model.arrays import Floats
from copjm.model.matrices import ModelMatrices

_AXIS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_NODES = np.array(list(itertools.product(_AXIS, repeat=2)))
_NODE_WEIGHTS = np.outer(_WEIGHTS, _WEIGHTS).ravel() / (2 * np.pi)


def fit_baseline(matrices: ModelMatrices, basis: Floats) -> tuple[float, Floats]:
    """The maximised log-likelihood and the standard errors. `basis` has tau's B-splines at the visits."""
    (marker,), (cause,) = matrices.markers, matrices.causes
    beta = np.linalg.lstsq(marker.x, marker.y)[0]
    spread, rate = np.log((marker.y - marker.x @ beta).std()), np.log(matrices.event.sum() / matrices.end.sum())
    start = np.concatenate(
        [beta, [spread, 0, spread - 2, spread, 0, rate], np.zeros(cause.w.shape[1] + basis.shape[1])]
    )

    def objective(theta: Floats) -> float:
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(-_loglik(theta, matrices, basis) / matrices.subjects, nan=1e6, posinf=1e6))

    found = optimize.minimize(objective, start, method="BFGS", options={"gtol": 1e-4})
    hessian = optimize.approx_fprime(found.x, lambda theta: optimize.approx_fprime(theta, objective, 1e-4), 1e-4)
    return -found.fun * matrices.subjects, np.sqrt(np.linalg.inv(hessian * matrices.subjects).diagonal())


def _loglik(theta: Floats, matrices: ModelMatrices, basis: Floats) -> float:
    (marker,), (cause,) = matrices.markers, matrices.causes
    beta1, scalars, beta2, eta = np.split(theta, np.cumsum([marker.x.shape[1], 6, cause.w.shape[1]]))
    root = np.array([[np.exp(scalars[0]), 0], [scalars[1], np.exp(scalars[2])]])
    sigma, gamma, log_rate = np.exp(scalars[3]), scalars[4], scalars[5]
    subject, time, firsts = marker.subject, marker.time, np.flatnonzero(np.diff(marker.subject, prepend=-1))

    z, error = np.column_stack([np.ones(len(time)), time]), marker.y - marker.x @ beta1
    precision = np.add.reduceat(z[:, :, None] * z[:, None], firsts) / sigma**2 + np.linalg.pinv(root @ root.T)
    covariance, zy = np.linalg.inv(precision), np.add.reduceat(z * error[:, None], firsts) / sigma**2
    mean = np.einsum("nij,nj->ni", covariance, zy)
    of_marker = -len(time) * np.log(sigma * np.sqrt(2 * np.pi)) - (error @ error / sigma**2 - np.vdot(mean, zy)) / 2
    of_marker -= matrices.subjects * (scalars[0] + scalars[2]) + np.linalg.slogdet(precision)[1].sum() / 2

    b = (mean[:, :, None] + np.linalg.cholesky(covariance) @ _NODES.T)[subject]
    shared, last = b[:, 0] + b[:, 1] * time[:, None], np.append(subject[1:] != subject[:-1], True)
    width = (np.where(last, matrices.end[subject], np.roll(time, -1)) - time)[:, None]
    log_hazard, rise = (log_rate + cause.w @ beta2)[subject, None] + gamma * shared, gamma * b[:, 1] * width
    cumulative = np.exp(log_hazard) * width * special.exprel(rise)
    rho = np.sin(np.pi / 2 * np.tanh(basis @ eta / 2))[:, None]
    quantile, scale = -special.ndtri_exp(-cumulative), np.sqrt(1 - rho**2)
    given = (quantile - rho * (error[:, None] - shared) / sigma) / scale
    density = (quantile**2 - given**2) / 2 - np.log(scale) - cumulative + log_hazard + rise
    terms = np.where((last & matrices.event[subject])[:, None], density, special.log_ndtr(-given))
    return float(of_marker + special.logsumexp(np.add.reduceat(terms, firsts), b=_NODE_WEIGHTS, axis=1).sum())
