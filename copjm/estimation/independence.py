"""Tests of tau(t) = 0: that marker and event are independent given the random effects."""

import numpy as np

from copjm.estimation.fit import ChiSquared, Fit
from copjm.model.likelihood.marginal import Evaluation
from copjm.model.parameters import ParameterBlocks, Role


def likelihood_ratio(fit: Fit, null: Fit) -> ChiSquared:
    """Both are charged the baseline hazard's penalty, since that is what they maximise."""

    def maximum(each: Fit) -> float:
        if each.baseline_penalty is None:
            return each.loglik
        baseline = each.spec.baseline
        alphas = each.theta[each.blocks[Role.BASELINE].in_theta].reshape(-1, len(baseline.intercept))
        return each.loglik - each.baseline_penalty * float(np.square(baseline.differences() @ alphas.T).sum()) / 2

    return ChiSquared(max(2 * (maximum(fit) - maximum(null)), 0.0), fit.spec.tau.size)


def wald(fit: Fit) -> ChiSquared:
    etas = fit.blocks[Role.TAU].in_theta
    eta = fit.theta[etas]
    return ChiSquared(float(eta @ np.linalg.solve(fit.covariance[etas, etas], eta)), len(eta))


def score(null: Evaluation, blocks: ParameterBlocks) -> ChiSquared:
    """From a pass of the copula model at the independence fit, with the other parameters projected out.

    Far from independence the observed information there need not be positive definite. The subjects' scores then
    give the variance in its place.
    """
    etas = np.arange(blocks.size)[blocks[Role.TAU].in_theta]
    others = np.delete(np.arange(blocks.size), etas)
    projection = np.eye(blocks.size)[:, etas]
    projection[others] = -np.linalg.solve(null.hessian[np.ix_(others, others)], null.hessian[np.ix_(others, etas)])
    efficient, variance = null.gradient @ projection, -projection.T @ null.hessian @ projection
    if np.linalg.eigvalsh(variance)[0] <= 0:
        scores = null.subject_scores @ projection
        variance = scores.T @ scores
    return ChiSquared(float(efficient @ np.linalg.lstsq(variance, efficient)[0]), len(etas))
