"""Fits in which tau comes close to 1 or -1, so that posteriors have cliffs."""

import numpy as np
import pytest
from scipy.special import ndtr

from copjm.estimation.failures import Advice, diagnose
from copjm.estimation.fit import Fault, Status
from copjm.estimation.quadrature import QuadratureControl
from copjm.estimation.request import TauRequest
from copjm.estimation.scaling import Scaling
from copjm.estimation.search import JointSearch
from copjm.model.copulas import Copula
from copjm.model.hazard.piecewise import PiecewiseRequest
from copjm.model.likelihood.kernel.layout import LaneLayout
from copjm.model.likelihood.kernel.rules import product_rule
from copjm.model.likelihood.marginal import Evaluation, Likelihood
from copjm.model.parameters import Role
from copjm.model.tau import TauBasis, r_of, tau_of
from tests.estimation.designs import cell_of, fitted, matrices_of, one_cause
from tests.model.simple import simple_spec
from tests.prediction.cohorts import model, simulate
from tests.reference import likelihood_sample

FINEST = 400  # beyond any rule that a fit without a prior can use


def fit_of(key, candidate, replicate):
    cell = cell_of("full-grid", key)
    matrices = matrices_of(cell, replicate)
    return matrices, fitted(matrices, cell.model(candidate).request, replicate=True)


def steepest(matrices, fit):
    return np.abs(tau_of(fit.spec.causes[0].tau.at(matrices.markers[0].time) @ fit.parameters.causes[0].eta[0])).max()


def finest_pass(matrices, fit):
    likelihood = Likelihood(LaneLayout(matrices, fit.spec), fit.spec, even_from=19)
    return likelihood.evaluate(fit.theta, FINEST, likelihood.settled(fit.theta, 19, 0.01))


def assert_is_a_maximum(matrices, fit):
    point = finest_pass(matrices, fit)
    covariance = np.linalg.inv(-point.hessian)
    # The documented limit of a steep fit's error is a quarter: of a standard error, and in one.
    assert np.sqrt(point.gradient @ covariance @ point.gradient) < 0.25
    np.testing.assert_allclose(np.sqrt(fit.covariance.diagonal()), np.sqrt(covariance.diagonal()), rtol=0.25)


@pytest.mark.long
def test_a_steep_fit_that_converges_has_the_finest_rules_estimates_and_standard_errors():
    request = one_cause(Copula("gaussian"), PiecewiseRequest(given=(2.5, 6)), TauRequest(1))
    drawn = [simulate(*model("gaussian", tau), 300, seed)[0] for tau in (0.95, -0.95) for seed in range(3)]
    converged = [(each, fit) for each in drawn if (fit := fitted(each, request, replicate=True)).converged]
    assert converged
    for matrices, fit in converged:
        assert steepest(matrices, fit) > 0.9
        assert_is_a_maximum(matrices, fit)


@pytest.mark.parametrize(
    ("key", "candidate"),
    [("visits6/case2/gaussian", "GJM-6"), ("visits6/case3/gaussian", "T4JM-4")],
)
@pytest.mark.long
def test_with_few_events_a_steep_fit_is_a_maximum_or_has_no_standard_errors(key, candidate):
    """Which fits fail is up to the optimiser. What each one claims must be true."""
    for matrices, fit in (fit_of(key, candidate, replicate) for replicate in range(1, 41)):
        if fit.failure:
            assert (fit.status is Status.BOUNDARY) == (steepest(matrices, fit) > 0.999)
            assert np.isnan(fit.standard_errors).all()
        elif steepest(matrices, fit) > 0.9:
            assert_is_a_maximum(matrices, fit)


@pytest.mark.parametrize(
    ("key", "candidate", "replicate"), [("visits21/case1/t4", "GJM-4", 216), ("visits21/case2/gaussian", "T4JM-6", 87)]
)
def test_a_fit_comes_back_from_steps_that_went_past_the_maximum(key, candidate, replicate):
    """In these, steps on the rough rule lead beyond tau = 0.99."""
    matrices, fit = fit_of(key, candidate, replicate)
    assert fit.converged
    assert steepest(matrices, fit) < 0.98
    assert_is_a_maximum(matrices, fit)


class Constructed:
    """A likelihood that is quadratic in all but a constant r. `of_r` gives that part, with two derivatives."""

    spec = simple_spec(copula=Copula("gaussian"), tau=TauBasis.clamped(1, 0, 1))
    matrices = likelihood_sample()
    blocks = spec.blocks(matrices)

    def __init__(self, of_r):
        self.of_r, self.place = of_r, self.blocks[Role.TAU].in_theta.start

    def evaluate(self, theta, *_):
        others, hessian = np.delete(theta, self.place), -np.eye(len(theta))
        value, slope, hessian[self.place, self.place] = self.of_r(theta[self.place])
        gradient, loglik = np.insert(-others, self.place, slope), value - others @ others / 2
        return Evaluation(theta, np.array([4]), loglik, gradient, hessian, None, None)

    steepest = Likelihood.steepest

    def r_range(self, theta, _cause):
        return min(theta[self.place], 0), max(theta[self.place], 0)

    def outcome(self, start, error=0.0):
        """Newton's result and its diagnosis, when the finest rule leaves this error."""

        class Control(QuadratureControl):
            def refine(self, _likelihood, point, *_):
                return point, error

        point = self.evaluate(np.insert(np.zeros(self.blocks.size - 1), self.place, start))
        result = JointSearch(self, point, np.ones(self.blocks.size), Control.of(2, True, None)).maximum()
        advice = Advice(self.matrices, one_cause(self.spec.causes[0].copula, tau=TauRequest(6)))
        converged = result.status is Status.CONVERGED
        return result, None if converged else diagnose(result, self.spec, Scaling.of(self.matrices, self.spec), advice)


def peak_at(tau):
    return Constructed(lambda r: (-((r - r_of(tau)) ** 2), -2 * (r - r_of(tau)), -2))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_likelihood_that_keeps_rising_ends_at_a_boundary(sign):
    _, failure = Constructed(lambda r: 1000 * np.exp(-sign * r) * np.array([-1, sign, -1])).outcome(0.0)
    assert failure[:2] == (Status.BOUNDARY, Fault.EXTREME_TAU)
    assert failure.reason.startswith(f"tau runs towards {sign:+}")
    assert "tau.prior_sd: 5" in failure.reason


def test_a_point_past_the_maximum_is_not_taken_for_a_boundary():
    result, failure = peak_at(0.97).outcome(r_of(0.99999))
    assert failure is None
    assert result.theta[Constructed.blocks[Role.TAU].in_theta.start] == pytest.approx(r_of(0.97))


def test_a_maximum_that_no_rule_can_confirm_is_not_called_converged():
    _, failure = peak_at(0.97).outcome(0.0, error=0.5)
    assert failure[:2] == (Status.NOT_CONVERGED, Fault.EXTREME_TAU)
    assert failure.reason.startswith("tau passes +0.9")


def test_a_fit_gives_up_when_its_steps_only_follow_the_error_of_the_rule():
    """The score never vanishes, and no step along it gains."""
    flat = Constructed(lambda r: (0.0, 0.3, -1))
    result, failure = flat.outcome(r_of(0.97), error=0.1)
    assert failure.status is Status.NOT_CONVERGED
    assert result.theta[flat.place] == r_of(0.97)


def test_an_even_rule_integrates_across_a_cliff():
    """For standard normal a and b, the mean of Phi((a + 2 b + 0.3) / w) is Phi(0.3 / sqrt(5 + w^2))."""
    (lines, axis), width = product_rule(160, 2, True, lean=True), 0.1
    a, b = axis[:, 0], lines[:, 1, None]
    weights = np.exp(lines[:, -1, None] + axis[:, 1] - (a**2 + b**2) / 2)
    found = (weights * ndtr((a + 2 * b + 0.3) / width)).sum()
    assert found == pytest.approx(ndtr(0.3 / np.sqrt(5 + width**2)), abs=1e-8)  # the mass beyond the rule's reach
