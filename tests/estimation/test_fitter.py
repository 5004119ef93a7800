from dataclasses import replace

import numpy as np
import pytest

from copjm.estimation.fit import Status
from copjm.estimation.request import TauRequest
from copjm.model.copulas import FAMILIES, Copula
from copjm.model.hazard.piecewise import PiecewiseRequest
from copjm.model.likelihood.kernel.layout import LaneLayout
from copjm.model.likelihood.marginal import Likelihood
from copjm.study.true_values import true_values
from tests.estimation.designs import OWN_FAMILY, cell_of, fitted, matrices_of, one_cause, pbc
from tests.model.simple import changed
from tests.reference import INTERCEPT, QUADRATIC, plain, table

GAUSSIAN = one_cause(Copula("gaussian"), PiecewiseRequest(), TauRequest(1))


@pytest.mark.parametrize("name", ["PRJM", "PGJM", "PT18JM"])
def test_pbc_matches_the_independent_fits(name):
    fit = pbc().fit(next(model for model in pbc().models if model.name == name)).fit
    expected = table("pbc_coefficients").query("candidate == @name")
    index = [fit.blocks.names.index(parameter) for parameter in expected.parameter]
    # The documented accuracy: estimates to 0.05 SE, standard errors to 2%, log-likelihoods to 0.05.
    assert (np.abs(fit.estimates[index] - expected.estimate) < 0.05 * expected.se).all()
    np.testing.assert_allclose(fit.standard_errors[index], expected.se, rtol=0.02)
    criteria = table("pbc_criteria").set_index("candidate").loc[name]
    assert fit.df == criteria.parameters
    assert fit.loglik == pytest.approx(criteria.loglik, abs=0.05)
    assert (fit.aic, fit.bic) == pytest.approx((criteria.aic, criteria.bic), abs=0.1)


@pytest.mark.parametrize("copula", ["gaussian", "t4", "clayton", "frank"])
@pytest.mark.parametrize("case", ["case1", "case2"])
def test_a_replicate_is_close_to_a_fine_rule(case, copula):
    cell = cell_of("full-grid", f"visits21/{case}/{copula}")
    matrices = matrices_of(cell)
    for model in cell.models:
        quick, fine = fitted(matrices, model.request, replicate=True), fitted(matrices, model.request, nodes=15)
        # The documented accuracy of a replicate.
        assert (np.abs(quick.estimates - fine.estimates) < 0.03 * fine.standard_errors).all()


def test_the_fit_maximises_the_plain_likelihood_and_has_its_curvature():
    """Along a line through the estimates, the plain likelihood is the parabola that the covariance implies."""
    matrices = matrices_of(cell_of("full-grid", "visits6/case1/gaussian"), subjects=40)
    matrices = changed(matrices, w=matrices.causes[0].w[:, :1], w_names=matrices.causes[0].w_names[:1])
    fit = fitted(matrices, GAUSSIAN)
    direction = np.random.default_rng(0).standard_normal(fit.blocks.size)
    step = 0.2 * np.linalg.cholesky(fit.covariance) @ (direction / np.linalg.norm(direction))  # 0.2 SE

    def plain_loglik(theta):
        parameters = fit.blocks.from_theta(theta)
        return sum(plain.loglik(matrices, fit.spec, parameters, k, 20) for k in range(matrices.subjects))

    below, top, above = (plain_loglik(fit.theta + sign * step) for sign in (-1, 0, 1))
    assert top == pytest.approx(fit.loglik, abs=0.015)  # the quadrature's tolerance for one analysis
    assert abs(above - below) / 0.4 < 0.01  # the slope, in SE; the cubic term leaves about 0.003
    assert (2 * top - above - below) / 0.2**2 == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize(("copula", "candidate"), OWN_FAMILY.items())
def test_each_family_recovers_its_truth_in_a_large_sample(copula, candidate):
    cell = cell_of("recovery", f"irregular/positive/{copula}")
    model = cell.model(candidate)
    fit = fitted(matrices_of(cell, subjects=5000), model.request, replicate=True)
    truth = np.array(list(true_values(cell.generator, model).values()))
    assert fit.converged
    # Of the 93 estimates in all, one lies beyond 4 SE by chance in under 1% of seeds.
    assert np.abs((fit.estimates - truth) / fit.standard_errors).max() < 4


def test_the_recovery_study_has_every_family():
    cell = cell_of("recovery", "irregular/positive/gaussian")
    assert {model.request.causes[0].copula.name for model in cell.models} == set(FAMILIES)


@pytest.mark.parametrize(
    ("random", "D"), [(INTERCEPT, [[1.0]]), (QUADRATIC, [[1, 0.05, 0], [0.05, 0.2, -0.01], [0, -0.01, 0.004]])]
)
def test_other_random_effects_are_recovered(random, D, monkeypatch):
    cell = cell_of("recovery", "irregular/positive/gaussian")
    monkeypatch.setattr(cell.generator.design.markers[0], "random", random)
    truth = changed(cell.generator.parameters, D=np.array(D))
    matrices = matrices_of(replace(cell, generator=replace(cell.generator, parameters=truth)), subjects=1500)
    fit = fitted(matrices, changed(GAUSSIAN, baseline=PiecewiseRequest(given=(2, 4))), replicate=True)
    assert np.abs((fit.estimates - fit.blocks.values(truth)) / fit.standard_errors).max() < 4  # as above


def test_units_and_origins_do_not_matter():
    matrices = matrices_of(cell_of("full-grid", "visits11/case1/gaussian"))
    days = changed(
        matrices,
        time=matrices.markers[0].time * 365,
        end=matrices.end * 365,
        y=matrices.markers[0].y * 1e4 + 1e6,
        x=matrices.markers[0].x * [1, 365, 1e7, 1, 1, 1],
        w=matrices.causes[0].w * [1e7, 1, 1, 1] + [0, 30, 0, 0],
    )
    request = changed(GAUSSIAN, tau=TauRequest(4))
    first, second = fitted(matrices, request), fitted(days, request)
    jacobian = len(matrices.markers[0].y) * np.log(1e4) + matrices.event.sum() * np.log(365)
    # Only rounding separates the two, amplified by the shift of y.
    assert second.loglik + jacobian == pytest.approx(first.loglik, abs=1e-5)
    np.testing.assert_allclose(second.parameters.causes[0].eta[0], first.parameters.causes[0].eta[0], atol=1e-5)
    assert second.parameters.causes[0].gamma * 1e4 == pytest.approx(first.parameters.causes[0].gamma, rel=1e-5)


def test_threads_change_no_digit():
    matrices = matrices_of(cell_of("full-grid", "visits6/case1/gaussian"), subjects=1200)
    one, two = (fitted(matrices, GAUSSIAN, replicate=True, threads=threads) for threads in (1, 2))
    assert np.array_equal(one.theta, two.theta)
    assert np.array_equal(one.covariance, two.covariance)


def test_the_sandwich_is_built_from_the_subjects_scores_on_the_users_scale():
    matrices = matrices_of(cell_of("full-grid", "visits11/case1/clayton"))
    fit = fitted(matrices, GAUSSIAN, sandwich=True)
    point = Likelihood(LaneLayout(matrices, fit.spec), fit.spec).settled(fit.theta, 25)
    bread = np.linalg.inv(point.hessian)
    expected = np.sqrt((bread @ point.subject_scores.T @ point.subject_scores @ bread).diagonal())
    np.testing.assert_allclose(np.sqrt(fit.covariance.diagonal()), expected, rtol=0.02)  # the documented accuracy
    assert not np.allclose(np.sqrt(-bread.diagonal()), expected, rtol=0.02)


def test_a_fixed_node_count_is_kept():
    fit = fitted(matrices_of(cell_of("full-grid", "visits6/case1/gaussian")), GAUSSIAN, nodes=7)
    assert (fit.status, fit.nodes) == (Status.CONVERGED, (7, 7))
