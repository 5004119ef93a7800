"""Tests of tau(t) = 0: that marker and event are independent given the random effects."""

import numpy as np

from copjm.estimation.fit import ChiSquared, Fit
from copjm.model.likelihood.marginal import Evaluation
from copjm.model.parameters import ParameterIndex


def likelihood_ratio(fit: Fit, null: Fit) -> ChiSquared:
    return ChiSquared(max(2 * (fit.loglik - null.loglik), 0.0), fit.spec.tau.size)


def wald(fit: Fit) -> ChiSquared:
    etas = fit.index.etas
    eta = fit.theta[etas]
    return ChiSquared(float(eta @ np.linalg.solve(fit.covariance[etas, etas], eta)), len(eta))


def score(null: Evaluation, index: ParameterIndex) -> ChiSquared:
    """From a pass of the copula model at the independence fit, with the other parameters projected out.

    Far from independence the observed information there need not be positive definite. The subjects' scores then
    give the variance in its place.
    """
    etas, others = np.arange(index.eta, index.covariance), np.r_[: index.eta, index.covariance : index.size]
    projection = np.eye(index.size)[:, etas]
    projection[others] = -np.linalg.solve(null.hessian[np.ix_(others, others)], null.hessian[np.ix_(others, etas)])
    efficient, variance = null.gradient @ projection, -projection.T @ null.hessian @ projection
    if np.linalg.eigvalsh(variance)[0] <= 0:
        scores = null.subject_scores @ projection
        variance = scores.T @ scores
    return ChiSquared(float(efficient @ np.linalg.lstsq(variance, efficient)[0]), len(etas))
