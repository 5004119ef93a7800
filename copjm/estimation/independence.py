"""Tests of tau(t) = 0: that marker and event are independent given the random effects.

`etas` are the places in theta of the coefficients under test: all of them, or one cause's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from copjm.estimation.fit import ChiSquared, Fit, Tests
from copjm.estimation.penalty import Penalties, held_restraints
from copjm.model.arrays import Floats, Integers
from copjm.model.likelihood.marginal import Evaluation
from copjm.model.parameters import Role


class Null(NamedTuple):
    """The maximum at which the coefficients under test are 0."""

    theta: Floats
    loglik: float
    point: Evaluation  # a pass of the model with those copulas, there or close by


def tests(fit: Fit, causes: Sequence[int], null: Null | None) -> Tests:
    """Those that hold for these causes."""
    places, found = np.arange(fit.blocks.size), {}
    etas = np.concatenate([places[fit.blocks.own(Role.TAU, k)] for k in causes])
    held = Penalties.of(fit.blocks, fit.spec, held_restraints(fit, causes)) if null else None
    if fit.converged and null:
        found["lr"] = likelihood_ratio(fit, null, etas, held)
    if fit.converged and all(fit.details[k].penalty is None for k in causes):
        found["wald"] = wald(fit, etas)
    if null and null.point.finite:
        found["score"] = score(held.charged(null.point) if held else null.point, etas)
    return found


def likelihood_ratio(fit: Fit, null: Null, etas: Integers, held: Penalties | None) -> ChiSquared:
    """Both are charged the penalties that the null fit has, which are the same on the working scale."""
    charges = 0.0 if held is None else held.charge(fit.theta) - held.charge(null.theta)
    return ChiSquared(max(2 * (fit.loglik - null.loglik - charges), 0.0), len(etas))


def wald(fit: Fit, etas: Integers) -> ChiSquared:
    eta = fit.theta[etas]
    return ChiSquared(float(eta @ np.linalg.solve(fit.covariance[np.ix_(etas, etas)], eta)), len(eta))


def score(null: Evaluation, etas: Integers) -> ChiSquared:
    """From a pass of the copula model at the null fit, with the other parameters projected out.

    Far from independence the observed information there need not be positive definite. The subjects' scores then
    give the variance in its place.
    """
    projection = np.eye(len(null.theta))[:, etas]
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
