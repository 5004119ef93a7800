"""Residuals against the plain likelihood, and their calibration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from copjm.prediction.forecast import Forecast
from copjm.prediction.residuals import residuals
from tests.model.simple import changed
from tests.prediction.cohorts import model, simulate
from tests.reference import LINEAR, QUADRATIC, likelihood_sample, plain

LARGEST_Z = 4.1  # 24 such scores exceed this for one seed in 1000


def worst_z(event, cox_snell):
    """Events against exposure in four bands of the residual. A unit exponential has a hazard of 1 in each."""
    edges = np.array([0, 0.05, 0.3, 1, np.inf])
    exposure = (np.clip(cox_snell[:, None], edges[:-1], edges[1:]) - edges[:-1]).sum(axis=0)
    return np.abs((np.histogram(cox_snell[event], edges)[0] - exposure) / np.sqrt(exposure)).max()


@pytest.mark.parametrize(
    ("name", "tau", "subjects"),
    [
        ("independence", 0, 2000),
        ("gaussian", 0.6, 2000),
        ("t4", -0.5, 2000),
        ("frank", 0.5, 2000),
        ("clayton", 0.5, 2000),
        ("clayton", -0.5, 400),
    ],
)
def test_cox_snell_is_unit_exponential_under_the_true_model(name, tau, subjects):
    matrices, _ = simulate(*model(name, tau), subjects, seed=4, schedule=(0.5, 2, 4, 6, 8))
    result = residuals(matrices, *model(name, tau))
    assert worst_z(matrices.event, result.cox_snell) < LARGEST_Z
    assert_allclose(result.martingale, matrices.event - result.cox_snell)


def test_cox_snell_shows_a_wrong_baseline_hazard():
    spec, parameters = model("gaussian", 0.6)
    falling = changed(parameters, baseline=np.array([0.4, 0.1, 0.03]))
    matrices, _ = simulate(spec, falling, 2000, seed=4, schedule=(0.5, 2, 4, 6, 8))
    assert worst_z(matrices.event, residuals(matrices, spec, falling).cox_snell) < LARGEST_Z
    assert worst_z(matrices.event, residuals(matrices, spec, parameters).cox_snell) > LARGEST_Z


def test_martingale_residuals_show_a_missing_copula():
    # A wrong copula keeps the margins, so the residuals' distribution alone hardly shows it.
    # The past cannot predict a martingale, so the first measurement is unrelated to the residual that follows it.
    spec, parameters = model("gaussian", 0.6)
    matrices, _ = simulate(spec, parameters, 2000, seed=5, schedule=(0, 5))

    def z(result):
        products = result.marginal[0][matrices.markers[0].time == 0] * result.martingale
        return abs(products.sum()) / np.sqrt(np.square(products).sum())

    assert z(residuals(matrices, spec, parameters)) < LARGEST_Z
    assert z(residuals(matrices, *model("independence"))) > LARGEST_Z


@pytest.mark.parametrize(("random", "variances"), [(LINEAR, [2, 0.2]), (QUADRATIC, [2, 0.1, 1e-3])])
def test_cox_snell_adds_up_exact_predictions(random, variances):
    matrices, (spec, parameters) = likelihood_sample(random), model("gaussian", 0.5, variances)
    intervals, n = matrices.visits([0]), matrices.subjects
    late = np.flatnonzero(intervals.uncovered > 0)
    subject, start = (
        np.concatenate([late, matrices.markers[0].subject]),
        np.concatenate([np.zeros(len(late)), matrices.markers[0].time]),
    )
    stop = np.concatenate([intervals.uncovered[late], intervals.stop])
    survival = Forecast(matrices, spec, parameters, subject, start, "exact").survival(stop[:, None])[:, 0]
    expected = np.bincount(subject, -np.log(survival), n)
    assert_allclose(residuals(matrices, spec, parameters).cox_snell, expected, atol=2e-3)  # 1e-3 an interval at most


def test_effects_and_marker_residuals():
    matrices, (spec, parameters) = likelihood_sample(), model("frank")
    result = residuals(matrices, spec, parameters)
    for i in range(0, matrices.subjects, 4):
        root = np.diag(result.effects_sd[i])
        _, mean, covariance = plain.quadrature(matrices, spec, parameters, i, result.effects[i], root, 41)
        sd = np.sqrt(covariance.diagonal())
        assert_allclose((result.effects[i] - mean) / sd, 0, atol=5e-3)  # the ladder's tolerance
        assert_allclose(result.effects_sd[i], sd, rtol=5e-3)
    assert_allclose(result.marginal[0], matrices.markers[0].y - matrices.markers[0].x @ parameters.beta1)
    b = result.effects[matrices.markers[0].subject]
    assert_allclose(
        result.subject_level[0], result.marginal[0] - b[:, 0] - b[:, 1] * matrices.markers[0].time, atol=1e-12
    )
