from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from copjm.estimation import independence
from copjm.estimation.fitter import Fitter, Options
from copjm.estimation.request import TauRequest
from copjm.model.copulas import Copula
from copjm.model.hazard.piecewise import PiecewiseRequest
from copjm.model.likelihood.kernel.layout import LaneLayout
from copjm.model.likelihood.marginal import Likelihood
from copjm.model.parameters import Role
from tests.estimation.designs import cell_of, fitted, matrices_of, one_cause
from tests.model.simple import changed

GAUSSIAN = one_cause(Copula("gaussian"), tau=TauRequest(2, (0, 10.2)))
NULL = "visits21/tau0/independence"


@pytest.mark.long
def test_under_independence_each_statistic_is_chi_squared():
    cell = cell_of("test-size", NULL)
    fits = [fitted(matrices_of(cell, replicate), GAUSSIAN, replicate=True) for replicate in range(1, 151)]
    for name in ("lr", "wald", "score"):
        assert {fit.tests[name].df for fit in fits} == {2}
        # A correct test fails this for one seed in a thousand.
        assert stats.kstest([fit.tests[name].statistic for fit in fits], stats.chi2(2).cdf).pvalue > 0.001


def test_the_three_agree_in_a_large_sample_near_independence():
    cell = cell_of("test-power", "visits21/tau0.05/gaussian")
    tests = fitted(matrices_of(cell, subjects=4000), GAUSSIAN, replicate=True).tests
    assert tests["lr"].statistic > stats.chi2.isf(0.001, 2)
    for name in ("wald", "score"):  # they differ by a share of the order of tau
        assert tests[name].statistic == pytest.approx(tests["lr"].statistic, rel=0.1)


def test_the_likelihood_ratio_is_against_the_matching_independence_fit():
    matrices, hazard = matrices_of(cell_of("test-size", NULL)), PiecewiseRequest(3)
    fit, null = fitted(matrices, changed(GAUSSIAN, baseline=hazard)), fitted(matrices, one_cause(baseline=hazard))
    assert fit.tests["lr"].statistic == pytest.approx(2 * (fit.loglik - null.loglik))


def test_the_score_test_allows_for_the_other_parameters():
    matrices = matrices_of(cell_of("test-power", "visits21/tau0.2/gaussian"))
    fitter = Fitter(matrices, one_cause(baseline=PiecewiseRequest()), Options())
    fit, null = fitter.fit(GAUSSIAN), fitter.fit(one_cause())
    theta = fit.blocks.theta(changed(null.parameters, eta=np.zeros(2)))
    point = (likelihood := Likelihood(LaneLayout(matrices, fit.spec), fit.spec)).settled(theta, 15)
    whole = point.gradient @ np.linalg.solve(-point.hessian, point.gradient)  # Rao's form
    assert fit.tests["score"].statistic == pytest.approx(whole, rel=0.01)  # two quadrature rules

    etas = fit.blocks[Role.TAU].in_theta
    bent = point.hessian.copy()
    bent[etas, etas] *= -1
    found = independence.score(replace(point, hessian=bent), np.arange(fit.blocks.size)[etas], likelihood)
    assert found.statistic > stats.chi2.isf(0.05, 2)


def test_only_tests_that_hold_are_made():
    matrices = matrices_of(cell_of("test-size", NULL))
    assert set(fitted(matrices, changed(GAUSSIAN, copula=Copula("t", 4))).tests) == {"wald"}
    assert fitted(matrices, changed(GAUSSIAN, tau=TauRequest(8, penalty="auto"))).tests == {}
    assert fitted(matrices, one_cause()).tests == {}
