"""Predictions and residuals under the general hazard, against the model as it is written on paper."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from copjm.model.copulas import Copula
from copjm.prediction.forecast import Forecast
from copjm.prediction.residuals import residuals
from tests.model.general import Case, Options

CASES = {
    "value and slope": Options("spline", "slope", ("value", "slope"), "spline", Copula("frank"), strata=True),
    "changing dose": Options("curve", "slope", ("value",), "singular", Copula("clayton", None, 270), varying=True),
    "marginal": Options(
        "own kink", "intercept", ("area",), "pieces", Copula("clayton", None, 90), truncation="marginal"
    ),
    "conditional": Options("interaction", "slope", ("value",), "rising", Copula(), True, True, "conditional"),
}
SUBJECTS, LANDMARK, HORIZON = np.array([0, 2, 3]), 2.5, 7.0


def forecast(case, method):
    return Forecast(case.matrices, case.spec, case.parameters, SUBJECTS, np.full(3, LANDMARK), method)


def on_paper(case, subject, b, weights, landmark=LANDMARK, horizon=HORIZON):
    now, then = (
        weights @ np.exp(case.log_given_b(subject, b, landmark, time)) for time in (landmark or 1e-30, horizon)
    )
    return then / now


@pytest.mark.parametrize("name", CASES)
def test_survival_holds_the_covariates_at_the_landmark(name):
    case, horizons = Case(CASES[name]), np.full((3, 1), HORIZON)
    held, at_mode = case.held_at(LANDMARK), forecast(case, "first-order")
    expected = [on_paper(held, each, b[None], np.ones(1)) for each, b in zip(SUBJECTS, at_mode.effects, strict=True)]
    assert_allclose(at_mode.survival(horizons)[:, 0], expected, rtol=1e-5)  # the time rule's error
    expected = [on_paper(held, each, *case.lattice(41)) for each in SUBJECTS]
    assert_allclose(forecast(case, "exact").survival(horizons)[:, 0], expected, atol=1e-4)  # twice its tolerance


def test_event_times_follow_a_weibull_curve():
    curves = forecast(Case(Options("no time", "intercept", baseline="singular", copula=Copula())), "first-order")
    assert_allclose(curves.survival(curves.median_time()[:, None]), 0.5, atol=1e-8)
    rates = -np.log(curves.survival(np.full((3, 1), HORIZON))[:, 0]) / (HORIZON**0.5 - LANDMARK**0.5)
    waits = [
        integrate.quad(lambda t, k: np.exp(k * (LANDMARK**0.5 - t**0.5)), LANDMARK, np.inf, (k,))[0] for k in rates
    ]
    assert_allclose(curves.expected_time(), LANDMARK + np.array(waits), rtol=1e-5)  # the time rule's error


@pytest.mark.parametrize("name", CASES)
def test_cox_snell_counts_from_entry(name):
    case, expected = Case(CASES[name]), []
    cohort, lattice = case.cohort, case.lattice(41)
    for subject in SUBJECTS:
        edges = np.unique([case.matrices.entry_times[subject], *cohort.time[cohort.subject == subject]])
        pairs = zip(edges, [*edges[1:], cohort.end[subject]], strict=True)
        expected.append(-sum(np.log(on_paper(case, subject, *lattice, *pair)) for pair in pairs))
    found = residuals(case.matrices, case.spec, case.parameters).cox_snell[SUBJECTS]
    assert_allclose(found, expected, atol=1e-3)  # its tolerance for one interval
