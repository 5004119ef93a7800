"""A normal prior on tau's coefficients."""

import numpy as np
import pytest

from copjm.estimation.fit import Fault
from copjm.model.likelihood.kernel.layout import LaneLayout
from copjm.model.likelihood.marginal import Likelihood
from copjm.model.parameters import Role
from tests.estimation.designs import cell_of, fitted, matrices_of, with_tau


def fit_of(prior_sd, key="visits21/case2/gaussian", candidate="GJM-6", replicate=1, quick=False, **tau):
    cell = cell_of("full-grid", key)
    matrices, request = matrices_of(cell, replicate), cell.model(candidate).request
    request = with_tau(request, prior_sd=prior_sd, **tau)
    return matrices, fitted(matrices, request, replicate=quick)


def posterior_at(matrices, fit, nodes):
    """The log-likelihood, and the log posterior's gradient and covariance, from a pass with a fixed rule."""
    likelihood = Likelihood(LaneLayout(matrices, fit.spec), fit.spec, even_from=19)
    point = likelihood.evaluate(fit.theta, nodes, likelihood.settled(fit.theta, min(nodes, 68), 0.01))
    precision = np.zeros(fit.blocks.size)
    precision[fit.blocks[Role.TAU].in_theta] = fit.details[0].prior_sd ** -2
    return point.loglik, point.gradient - precision * fit.theta, np.linalg.inv(np.diag(precision) - point.hessian)


@pytest.mark.parametrize("size", [1, 2, 6])
def test_the_estimate_is_the_posterior_mode_and_the_criteria_leave_the_prior_out(size):
    matrices, fit = fit_of(0.3, size=size)
    loglik, gradient, covariance = posterior_at(matrices, fit, 36)
    # The accuracy of one analysis.
    assert np.sqrt(gradient @ covariance @ gradient) < 0.01
    np.testing.assert_allclose(fit.covariance.diagonal(), covariance.diagonal(), rtol=0.01)
    assert fit.loglik == pytest.approx(loglik, abs=0.02)
    lost = covariance.diagonal()[fit.blocks[Role.TAU].in_theta].sum() / 0.3**2
    assert (fit.details[0].tau_df, fit.details[0].penalty) == (pytest.approx(size - lost, abs=0.01), None)
    assert fit.aic == pytest.approx(2 * (fit.blocks.size - lost - loglik), abs=0.05)


def test_the_tests_are_no_larger_than_those_of_maximum_likelihood():
    plain, wide, narrow = (fit_of(sd)[1].tests for sd in (None, 1e4, 0.5))
    assert narrow["score"] == plain["score"]
    for test in ("lr", "wald"):
        assert wide[test] == pytest.approx(plain[test], rel=0.005)  # the accuracy of one analysis
        assert narrow[test].statistic < 0.9 * plain[test].statistic
        assert narrow[test].df == 6


def test_a_function_without_visits_keeps_its_prior():
    assert fit_of(None, size=8, range=(0, 40))[1].failure.fault is Fault.FEW_VISIT_TIMES
    _, fit = fit_of(5, size=8, range=(0, 40))
    assert (fit.estimates[-1], fit.standard_errors[-1]) == pytest.approx((0, 5), abs=1e-6)


@pytest.mark.parametrize(
    ("key", "replicate"), [("visits6/case3/gaussian", 95), ("visits6/case3/frank", 379), ("visits6/case3/frank", 14)]
)
def test_a_steep_maximum_is_found_where_the_likelihood_has_none(key, replicate):
    assert fit_of(None, key, "GJM-4", replicate, quick=True)[1].failure.fault is Fault.EXTREME_TAU
    matrices, fit = fit_of(5, key, "GJM-4", replicate, quick=True)
    assert (max(fit.nodes) > 54) == (replicate == 14)  # that one needs a second search, with finer rules
    _, gradient, covariance = posterior_at(matrices, fit, 700)
    assert np.sqrt(gradient @ covariance @ gradient) < 0.05  # a replicate's accuracy, and that of this rule
    np.testing.assert_allclose(np.sqrt(fit.covariance.diagonal()), np.sqrt(covariance.diagonal()), rtol=0.05)
