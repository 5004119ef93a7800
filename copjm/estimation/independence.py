"""Tests tau(t) = 0: that marker and event are independent given the random effects.

`etas` are the places in theta of the coefficients under test: all of them, one cause's, or one linked marker's.
"""

import math
from typing import NamedTuple

import numpy as np

from copjm.estimation.fit import ChiSquared, Fit, Tests
from copjm.estimation.linear_algebra import whitening_of
from copjm.estimation.penalties import PenaltyMatrix
from copjm.model.arrays import Floats, Integers
from copjm.model.likelihood.marginal import Evaluation, Likelihood

_LEAST_IN_SINGLE = 1e-4  # of the information's eigenvalues, relative to the largest: below it, rounding tells


class Null(NamedTuple):
    """Holds the maximum at which the coefficients under test are 0."""

    theta: Floats
    loglik: float
    point: Evaluation  # a pass of the model with those copulas, there or close by
    likelihood: Likelihood  # of that model


def tests(fit: Fit, tested: slice, null: Null | None, penalised: bool) -> Tests:
    """Returns the tests that hold for the etas at these places. None does if their roughness is `penalised`."""
    etas, found = np.arange(tested.start, tested.stop), {}
    held = PenaltyMatrix.of_a_null(fit, tested) if null else None
    if fit.converged and null:
        found["lr"] = likelihood_ratio(fit, null, etas, held)
    if fit.converged and not penalised:
        found["wald"] = wald(fit, etas)
    if null and null.point.finite:
        found["score"] = score(null.point, etas, null.likelihood, held)
    return found


def likelihood_ratio(fit: Fit, null: Null, etas: Integers, held: PenaltyMatrix | None) -> ChiSquared:
    """Charges both fits the penalties of the null fit, which are the same on the working scale."""
    charges = 0.0 if held is None else held.charge(fit.theta) - held.charge(null.theta)
    return ChiSquared(max(2 * (fit.loglik - null.loglik - charges), 0.0), len(etas))


def wald(fit: Fit, etas: Integers) -> ChiSquared:
    standardised = whitening_of(fit.covariance[etas[:, None], etas]) @ fit.theta[etas]
    return ChiSquared(float(standardised @ standardised), len(etas))


def score(point: Evaluation, etas: Integers, likelihood: Likelihood, held: PenaltyMatrix | None = None) -> ChiSquared:
    """Tests the score in a pass of the copula model at the null fit, with the other parameters projected out.

    Far from independence the observed information there need not be positive definite. The subjects' scores then
    give the variance in its place.
    """
    null = held.charged(point) if held else point
    others = np.array(sorted(set(range(len(null.theta))) - set(etas.tolist())))
    projection, rows = np.zeros((len(null.theta), len(etas))), null.hessian.take(others, axis=0)
    projection[etas, np.arange(len(etas))] = 1.0
    projection[others] = -np.linalg.solve(rows.take(others, axis=1), rows.take(etas, axis=1))
    efficient = null.gradient @ projection
    sizes, axes = np.linalg.eigh(-projection.T @ null.hessian @ projection)
    if sizes[0] <= 0:
        scores = null.subject_scores @ projection
        sizes, axes = np.linalg.eigh(scores.T @ scores)
    if null.single and sizes[0] < _LEAST_IN_SINGLE * sizes[-1]:
        return score(likelihood.in_double(point), etas, likelihood, held)
    rounding, pairs = sizes[-1] * len(sizes) * math.ulp(1.0), zip(efficient @ axes, sizes, strict=True)
    return ChiSquared(float(sum(along * along / size for along, size in pairs if size > rounding)), len(sizes))
