"""Tests of tau(t) = 0: that marker and event are independent given the random effects."""

import numpy as np

from copjm.estimation.fit import ChiSquared, Fit
from copjm.model.likelihood import Evaluation
from copjm.model.parameters import Places


def likelihood_ratio(fit: Fit, null: Fit) -> ChiSquared:
    return ChiSquared(max(2 * (fit.loglik - null.loglik), 0.0), fit.structure.tau.size)


def wald(fit: Fit) -> ChiSquared:
    etas = fit.places.etas
    eta = fit.theta[etas]
    return ChiSquared(float(eta @ np.linalg.solve(fit.covariance[etas, etas], eta)), len(eta))


def score(null: Evaluation, at: Places) -> ChiSquared | None:
    """From a pass of the copula model at the independence fit. None where the information there is not definite."""
    try:
        root = np.linalg.cholesky(-null.hessian)
    except np.linalg.LinAlgError:
        return None
    others = np.r_[: at.eta, at.covariance : at.size]
    whole = np.square(np.linalg.solve(root, null.gradient)).sum()
    rest = null.gradient[others] @ np.linalg.solve(-null.hessian[np.ix_(others, others)], null.gradient[others])
    return ChiSquared(float(whole - rest), at.covariance - at.eta)
