"""Predictions against published values, the plain likelihood, and simulated outcomes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate

from copjm.errors import ConfigError, FitError
from copjm.model.matrices import RandomDesign
from copjm.prediction import posterior, posterior_mean
from copjm.prediction.forecast import Forecast, survival_at_landmarks
from tests.model.simple import changed
from tests.prediction import brute
from tests.prediction.cohorts import model, only, pbc, pbc_fit, simulate, with_visits
from tests.reference import INTERCEPT, LINEAR, QUADRATIC, REFERENCE_COPULAS, likelihood_model, likelihood_sample, table

SAMPLE = likelihood_sample()
METHODS = ["first-order", "exact"]
LATE = 13  # a subject whose first visit is after time 0
HELD = RandomDesign(("1", "held"), lambda t: np.column_stack([np.ones(len(t)), np.minimum(t, 5)]), False, (5.0,))
LOG = RandomDesign(("1", "log"), lambda t: np.column_stack([np.ones(len(t)), np.log1p(t)]), False)
CUBIC = RandomDesign(("1", "t", "t2", "t3"), lambda t: np.vander(t, 4, increasing=True), False)
CURVES = {
    "intercept": (INTERCEPT, [2], 201),
    "held": (HELD, [2, 0.2], 81),
    "log": (LOG, [2, 1], 81),
    "quadratic": (QUADRATIC, [2, 0.1, 1e-3], 31),
    "cubic": (CUBIC, [1, 0.05, 1e-3, 1e-5], 17),
}


def one(matrices, spec, parameters, subject, landmark, method="first-order"):
    return Forecast(matrices, spec, parameters, np.array([subject]), np.array([landmark]), method)


def everyone(matrices, spec, parameters, landmark, method="first-order"):
    n = matrices.subjects
    return Forecast(matrices, spec, parameters, np.arange(n), np.full(n, landmark), method)


@pytest.mark.parametrize("name", REFERENCE_COPULAS)
def test_reference_values(name):
    survival = survival_at_landmarks(
        SAMPLE, *likelihood_model(REFERENCE_COPULAS[name]), np.array([4.5]), 2.0, "first-order"
    )
    values = table("likelihood_values")
    assert_allclose(survival[:, 0], values.survival[values.copula == name], atol=1e-5)  # the file is good to 1e-6


@pytest.mark.parametrize(("candidate", "expected"), [("PRJM", 12.62), ("PGJM", 10.76), ("PT18JM", 10.80)])
def test_expected_event_time_of_pbc_patient_21(candidate, expected):
    (cohort, fitter), fit = pbc(), pbc_fit(candidate)
    matrices, subject = fitter.matrices, list(cohort.ids).index("21")
    landmark = matrices.markers[0].time[matrices.markers[0].subject == subject][-1]
    forecast = one(matrices, fit.spec, fit.parameters, subject, landmark)
    assert forecast.expected_time()[0] == pytest.approx(expected, abs=0.01)  # the last digit of the reference


@pytest.mark.parametrize(
    ("name", "tau"), [("independence", 0), ("gaussian", 0.8), ("t4", -0.5), ("frank", 0.6), ("clayton", 0.6)]
)
@pytest.mark.parametrize(("subject", "landmark"), [(2, 0.0), (2, 0.4), (4, 4.5), (LATE, 0.01)])
def test_exact_matches_brute_force(name, tau, subject, landmark):
    spec, parameters = model(name, tau)
    b = brute.grid(SAMPLE, parameters, subject, landmark, 151 if name == "gaussian" else 81)
    expected = brute.survival(SAMPLE, spec, parameters, subject, landmark, landmark + 6, b)
    forecast = one(SAMPLE, spec, parameters, subject, landmark, "exact")
    assert forecast.survival([[landmark + 6]])[0, 0] == pytest.approx(expected, abs=2e-5)  # the grid's own error


@pytest.mark.parametrize("tau", [-0.2, -0.5])
def test_exact_across_the_edge_of_the_extended_clayton(tau):
    spec, parameters = model("clayton", tau)
    expected = brute.survival(SAMPLE, spec, parameters, 4, 0.4, 3.0, brute.grid(SAMPLE, parameters, 4, 0.4, 501))
    survival = one(SAMPLE, spec, parameters, 4, 0.4, "exact").survival([[3.0]])
    assert survival[0, 0] == pytest.approx(expected, abs=1e-4)  # the promised accuracy


@pytest.mark.parametrize("curve", CURVES)
def test_any_random_design(curve):
    random, variances, nodes = CURVES[curve]
    matrices, (spec, parameters) = likelihood_sample(random), model("gaussian", 0.4, variances)
    case, forecast = (matrices, spec, parameters, 4, 2.2), one(matrices, spec, parameters, 4, 2.2)
    moves = 1e-4 * np.eye(random.size)
    up, down = (brute.log_joint(*case, 2.2, forecast.effects + sign * moves) for sign in (1, -1))
    assert_allclose((up - down) / 2e-4 * np.sqrt(variances), 0, atol=1e-5)  # the error of the differences
    assert forecast.survival([[7.0]])[0, 0] == pytest.approx(brute.survival(*case, 7.0, forecast.effects), abs=1e-7)
    expected = brute.survival(*case, 5.0, brute.grid(matrices, parameters, 4, 2.2, nodes))
    assert one(*case, "exact").survival([[5.0]])[0, 0] == pytest.approx(expected, abs=2e-5)  # the grid's own error


@pytest.mark.parametrize(("name", "tau"), [("clayton", -0.5), ("clayton", -0.25), ("t4", 0.8), ("gaussian", -0.9)])
def test_nothing_near_the_mode_is_higher(name, tau):
    spec, parameters = model(name, tau)
    matrices, _ = simulate(spec, parameters, 40, seed=1)
    subjects = np.flatnonzero(matrices.end > 3.5)
    modes = Forecast(matrices, spec, parameters, subjects, np.full(len(subjects), 3.5)).effects
    moves = np.random.default_rng(0).standard_normal((600, 2)) * np.geomspace(1e-4, 1e-2, 600)[:, None]
    for subject, b in zip(subjects, modes, strict=True):
        heights = brute.log_joint(matrices, spec, parameters, subject, 3.5, 3.5, np.vstack([b, b + moves]))
        assert heights[1:].max() < heights[0] + 1e-4  # on a cusp, a square root magnifies rounding


@pytest.mark.parametrize("name", ["gaussian", "t4", "frank", "clayton"])
@pytest.mark.long
def test_exact_predictions_are_calibrated_until_the_next_visit(name):
    spec, parameters = model(name, 0.5)
    matrices, _ = simulate(spec, parameters, 3000, seed=2, schedule=(0, 1, 2, 5), censoring=0.0)
    matrices = only(matrices, matrices.end > 2.2)
    exact = survival_at_landmarks(matrices, spec, parameters, np.array([2.2]), 2.5, "exact")[:, 0]
    unlinked = survival_at_landmarks(matrices, *model("independence"), np.array([2.2]), 2.5, "exact")[:, 0]

    def worst_z(predicted):
        thirds = np.array_split(np.argsort(exact), 3)
        errors, variances = (matrices.end > 4.7) - predicted, exact * (1 - exact)
        return max(abs(errors[them].sum()) / np.sqrt(variances[them].sum()) for them in thirds)

    assert worst_z(exact) < 3.9  # 12 such scores exceed this for one seed in 1000
    assert worst_z(unlinked) > 3.9


@pytest.mark.parametrize("method", METHODS)
def test_only_the_past_is_used(method):
    spec, parameters = likelihood_model(REFERENCE_COPULAS["t4"])
    unknown = changed(
        SAMPLE,
        y=np.where(SAMPLE.markers[0].time > 3, 99.0, SAMPLE.markers[0].y),
        end=np.full(SAMPLE.subjects, np.inf),
        event=~SAMPLE.event,
    )
    horizons = np.full((SAMPLE.subjects, 1), 5.0)
    assert_array_equal(*(everyone(s, spec, parameters, 3.0, method).survival(horizons) for s in (SAMPLE, unknown)))


@pytest.mark.parametrize("name", REFERENCE_COPULAS)
@pytest.mark.parametrize("tau", [-0.5, 0.0, 0.3, 0.6])
def test_a_landmark_at_a_visit_is_the_limit_of_later_ones(name, tau):
    horizons = np.full((SAMPLE.subjects, 1), 3.0)
    at, after = (everyone(SAMPLE, *model(name, tau), landmark).survival(horizons) for landmark in (0.0, 1e-30))
    assert_allclose(at, after, atol=1e-9)


def test_a_measurement_at_the_landmark_counts():
    spec, parameters = model("gaussian")
    visit = SAMPLE.markers[0].time[SAMPLE.markers[0].subject == 4][2]
    before, at, after = (one(SAMPLE, spec, parameters, 4, visit + d).effects for d in (-1e-9, 0, 1e-9))
    assert_allclose(at, after, atol=1e-5)
    assert np.abs(at - before).max() > 1e-2


@pytest.mark.parametrize("method", METHODS)
def test_landmark_0_has_everyone_at_risk(method):
    survival = survival_at_landmarks(SAMPLE, *model("frank"), np.array([0.0, 99.0]), 1.0, method)
    assert ((survival[:, 0] > 0) & (survival[:, 0] < 1)).all()
    assert np.isnan(survival[:, 1]).all()
    assert np.isnan(survival_at_landmarks(SAMPLE, *model("frank"), np.array([99.0]), 1.0, method)).all()


@pytest.mark.parametrize("method", METHODS)
def test_without_measurements_the_copula_plays_no_part(method):
    blank = with_visits(SAMPLE, slice(0))
    first, second = (one(blank, *model(name), 0, 2.0, method).survival([[4.0]]) for name in ("t4", "independence"))
    assert_allclose(first, second, rtol=1e-12)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    name=st.sampled_from(list(REFERENCE_COPULAS)),
    tau=st.floats(-0.3, 0.8),
    landmark=st.floats(0, 12),
    waits=st.lists(st.floats(0, 30), min_size=1, max_size=5),
    subject=st.integers(0, SAMPLE.subjects - 1),
    random=st.sampled_from([LINEAR, LOG]),
)
def test_curves_fall_from_1_whoever_else_is_in_the_batch(name, tau, landmark, waits, subject, random):
    case, waits = (likelihood_sample(random), *model(name, tau)), np.array([0, *waits])
    curves = everyone(*case, landmark).survival(np.tile(landmark + waits, (SAMPLE.subjects, 1)))
    assert (curves[:, 0] == 1).all()
    assert (curves >= 0).all()
    assert (np.diff(curves[:, np.argsort(waits)]) <= 1e-12).all()  # rounding
    assert_allclose(one(*case, subject, landmark).survival([landmark + waits])[0], curves[subject], atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e4])
def test_times_of_an_exponential_curve(method, unit):
    spec, parameters = model("independence")
    parameters = changed(parameters, gamma=np.array([0.0]), beta2=np.zeros(1), baseline=np.full(3, 0.2 / unit))
    forecast = one(SAMPLE, spec, parameters, 2, 1.0, method)
    assert forecast.expected_time()[0] - 1 == pytest.approx(5 * unit, rel=1e-5)
    assert forecast.median_time()[0] - 1 == pytest.approx(5 * np.log(2) * unit, rel=1e-5)


@pytest.mark.parametrize(("name", "tau"), [("gaussian", 0.8), ("t4", 0.5), ("clayton", -0.5)])
def test_expected_and_median_time_agree_with_the_curve(name, tau):
    forecast = one(likelihood_sample(HELD), *model(name, tau), 4, 2.2)
    waits = np.concatenate([[0], np.geomspace(1e-6, 1e5, 40_001)])
    area = integrate.trapezoid(forecast.survival([2.2 + waits])[0], waits)
    assert forecast.expected_time()[0] - 2.2 == pytest.approx(area, rel=1e-5)  # both rules are good to about 1e-6
    assert forecast.survival(forecast.median_time()[:, None])[0, 0] == pytest.approx(0.5, abs=1e-8)


def test_exact_expected_time_of_a_lognormal_frailty():
    spec, parameters = model("independence", variances=[6])
    parameters = changed(parameters, beta2=np.zeros(1), baseline=np.full(3, 0.2))
    forecast = one(likelihood_sample(INTERCEPT), spec, parameters, LATE, 0.0, "exact")
    assert forecast.expected_time()[0] == pytest.approx(5 * np.exp(6 * 0.5**2 / 2), rel=1e-4)  # the promised accuracy


def test_a_decaying_hazard_has_no_expected_time():
    spec, parameters = model("gaussian")
    forecast = everyone(SAMPLE, spec, parameters, 4.5)
    decays = parameters.causes[0].gamma * forecast.effects[:, 1] < 0
    assert 0 < decays.sum() < len(decays)
    assert_array_equal(np.isinf(forecast.expected_time()), decays)
    never = forecast.survival(np.full((len(decays), 1), 1e9))[:, 0] > 0.5
    assert never.any()
    assert_array_equal(np.isinf(forecast.median_time()), never)
    assert np.isinf(everyone(SAMPLE, spec, parameters, 4.5, "exact").expected_time()).all()


def test_a_curve_that_falls_too_slowly_has_no_expected_time():
    # A hazard of 0.5 / (1 + t) gives S = (1 + t)^-0.5, and one of 3 / (1 + t) gives an area of 1 / 2.
    matrices = changed(only(likelihood_sample(LOG), np.arange(SAMPLE.subjects) == 2), w=np.zeros((1, 1)))
    matrices = changed(matrices, y=np.log1p(matrices.markers[0].time) * 2, x=matrices.markers[0].x * 0)
    spec, parameters = model("independence", variances=[1e-18, 1e6])
    matrices = with_visits(matrices, slice(-1, None))
    landmark = matrices.markers[0].time[0]
    for rate, wait in ((0.5, np.inf), (3.0, (1 + landmark) / 2)):
        exact_marker = changed(parameters, sigma=1e-7, baseline=np.full(3, rate))
        assert one(matrices, spec, exact_marker, 0, landmark).expected_time()[0] == pytest.approx(landmark + wait)


def test_no_convergence_is_an_error(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(posterior_mean, "_MOST_NODES", 300)
        with pytest.raises(FitError, match="accuracy"):
            one(SAMPLE, *model("gaussian", 0.9), 2, 0.0, "exact").survival([[20.0]])
    few = posterior._patterns(2)[:2]
    monkeypatch.setattr(posterior, "_MOST_STEPS", 1)
    monkeypatch.setattr(posterior, "_patterns", lambda _effects: few)
    with pytest.raises(FitError, match="mode"):
        one(SAMPLE, *model("gaussian"), 4, 4.5)


def test_bad_arguments():
    spec, parameters = model("gaussian")
    for subject, landmark, method in ((-1, 1.0, "exact"), (0, np.nan, "exact"), (0, -1.0, "exact"), (0, 1.0, "best")):
        with pytest.raises(ConfigError):
            one(SAMPLE, spec, parameters, subject, landmark, method)
    for horizons in ([2.0], [[np.nan]], [[2.0], [3.0]]):
        with pytest.raises(ConfigError):
            one(SAMPLE, spec, parameters, 0, 1.0).survival(horizons)
    with pytest.raises(FitError):
        one(SAMPLE, spec, changed(parameters, gamma=np.array([np.nan])), 0, 1.0)
