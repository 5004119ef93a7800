"""Fits in which tau comes close to 1 or -1, so that posteriors have cliffs."""

import numpy as np
import pytest
from scipy.special import ndtr

from copjm.estimation.fit import Status
from copjm.model.likelihood.layout import LaneLayout
from copjm.model.likelihood.marginal import Likelihood
from copjm.model.likelihood.quadrature import product_rule
from copjm.model.tau import tau_of
from tests.estimation.designs import cell_of, fitted, matrices_of

FINEST = 400  # beyond any rung that a fit can use


def fit_of(key, candidate, replicate):
    cell = cell_of("full-grid", key)
    matrices = matrices_of(cell, replicate)
    return matrices, fitted(matrices, cell.model(candidate).request, replicate=True)


def steepest(matrices, fit):
    return np.abs(tau_of(fit.spec.tau.at(matrices.time) @ fit.parameters.eta)).max()


def finest_pass(matrices, fit):
    likelihood = Likelihood(LaneLayout(matrices, fit.spec.cuts), fit.spec, even_from=19)
    return likelihood.evaluate(fit.theta, FINEST, likelihood.settled(fit.theta, 19, 0.01))


def assert_is_a_maximum(matrices, fit):
    point = finest_pass(matrices, fit)
    covariance = np.linalg.inv(-point.hessian)
    # The documented limit of a steep fit's error is a quarter: of a standard error, and in one.
    assert np.sqrt(point.gradient @ covariance @ point.gradient) < 0.25
    np.testing.assert_allclose(np.sqrt(fit.covariance.diagonal()), np.sqrt(covariance.diagonal()), rtol=0.25)


@pytest.fixture(scope="module")
def six_visits():
    """A handful of events decide each of six coefficients."""
    return [fit_of("visits6/case2/gaussian", "GJM-6", replicate) for replicate in range(1, 41)]


def test_a_steep_fit_that_converges_has_the_finest_rules_estimates_and_standard_errors(six_visits):
    steep = [(matrices, fit) for matrices, fit in six_visits if fit.converged and steepest(matrices, fit) > 0.9]
    assert steep
    for matrices, fit in steep:
        assert_is_a_maximum(matrices, fit)


def test_a_steep_fit_that_fails_claims_a_boundary_only_where_it_reached_one(six_visits):
    failed = [(matrices, fit) for matrices, fit in six_visits if not fit.converged]
    assert 0 < len(failed) < len(six_visits) / 2
    for matrices, fit in failed:
        reached = steepest(matrices, fit) > 0.999
        assert fit.status is (Status.BOUNDARY if reached else Status.NOT_CONVERGED)
        assert fit.reason.startswith("tau runs towards" if reached else "tau passes")
        assert "penalty: auto" in fit.reason
        assert np.isnan(fit.standard_errors).all()


@pytest.mark.parametrize(
    ("key", "candidate", "replicate"), [("visits21/case1/t4", "GJM-4", 216), ("visits21/case2/gaussian", "T4JM-6", 87)]
)
def test_a_fit_comes_back_from_steps_that_went_past_the_maximum(key, candidate, replicate):
    """In these, steps on the rough rule lead beyond tau = 0.99."""
    matrices, fit = fit_of(key, candidate, replicate)
    assert fit.converged
    assert steepest(matrices, fit) < 0.98
    assert_is_a_maximum(matrices, fit)


@pytest.mark.parametrize("replicate", [13, 34])
def test_a_fit_gives_up_when_its_steps_follow_the_ripples_of_the_rule(replicate):
    """Stepping on ends by chance at a small score, where standard errors are off by up to a third."""
    _, fit = fit_of("visits6/case3/gaussian", "T4JM-4", replicate)
    assert fit.status is Status.NOT_CONVERGED
    assert fit.reason.startswith("tau passes")


def test_a_likelihood_that_keeps_rising_ends_at_a_boundary():
    matrices, fit = fit_of("visits21/case2/t4", "GJM-6", 285)
    assert fit.status is Status.BOUNDARY
    assert "tau runs towards +1 near time 10" in fit.reason
    point = finest_pass(matrices, fit)
    assert np.linalg.solve(-point.hessian, point.gradient)[fit.index.etas][-1] > 0


def test_an_even_rule_integrates_across_a_cliff():
    """For standard normal a and b, the mean of Phi((a + 2 b + 0.3) / w) is Phi(0.3 / sqrt(5 + w^2))."""
    (lines, axis), width = product_rule(130, 2, True), 0.1
    a, b = axis[:, 0], lines[:, 1, None]
    weights = np.exp(lines[:, 0, None] + axis[:, 1] - (a**2 + b**2) / 2)
    found = (weights * ndtr((a + 2 * b + 0.3) / width)).sum()
    assert found == pytest.approx(ndtr(0.3 / np.sqrt(5 + width**2)), abs=1e-8)  # the mass beyond the rule's reach
