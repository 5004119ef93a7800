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
    etas = blocks[Role.TAU].in_theta
    projection = np.eye(blocks.size)[:, etas]
    others = ~projection.any(axis=1)
    rows = null.hessian[others]
    projection[others] = -np.linalg.solve(rows[:, others], rows[:, etas])
    efficient = null.gradient @ projection
    sizes, axes = np.linalg.eigh(-projection.T @ null.hessian @ projection)
    if sizes[0] <= 0:
        scores = null.subject_scores @ projection
        sizes, axes = np.linalg.eigh(scores.T @ scores)
    informed = sizes > sizes[-1] * len(sizes) * np.finfo(float).eps  # the rest is rounding error
    return ChiSquared(float(np.square(efficient @ axes)[informed] @ (1 / sizes[informed])), len(sizes))
