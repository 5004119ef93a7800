"""AUC, PE and calibration against plain loops, scikit-survival and the PBC table."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sksurv import metrics, nonparametric
from sksurv.util import Surv

from copjm.prediction.accuracy import bootstrap, group_totals, metrics_of, pooled
from copjm.prediction.forecast import survival_at_landmarks
from tests.prediction.cohorts import PBC_CANDIDATES, pbc, pbc_fit
from tests.reference import table

WEIGHTS = ["model", "ipcw"]
ROUNDING = 1e-12


def outcomes(n, seed=0):
    """Follow-up, events, and the true survival over any window of length 1."""
    rng = np.random.default_rng(seed)
    rate = np.exp(rng.normal(-1, 1, n))
    time, censoring = rng.exponential(1 / rate), rng.exponential(3, n)
    return np.minimum(time, censoring), time <= censoring, np.exp(-rate)


def by_loops(end, event, survival, landmark, horizon):
    at_risk = [(t, e, s) for t, e, s in zip(end, event, survival, strict=True) if t > landmark]
    at_risk = [(t + (t == horizon and not e), e, s) for t, e, s in at_risk]  # censored there, it has survived
    people = [(t, s, 0 if t > horizon else 1 if e else 1 - s) for t, e, s in at_risk]
    agreeing = pairs = 0
    for time, score, case in people:
        for other_time, other_score, other_case in people:
            weight = case * (1 - other_case) * (time < other_time)
            pairs += weight
            agreeing += weight * ((score < other_score) + (score == other_score) / 2)
    return agreeing / pairs, np.mean([case * s**2 + (1 - case) * (1 - s) ** 2 for _, s, case in people])


@pytest.mark.parametrize("candidate", PBC_CANDIDATES)
def test_pbc_table(candidate):
    matrices, fit, rows = pbc()[1].matrices, pbc_fit(candidate), table("pbc_accuracy")
    rows = rows[rows.candidate == candidate]
    survival = survival_at_landmarks(matrices, fit.spec, fit.parameters, rows.landmark.to_numpy(), 1, "first-order")
    grades = [metrics_of(matrices.end, matrices.event, s, t, 1) for s, t in zip(survival.T, rows.landmark, strict=True)]
    assert_allclose([g.auc for g in grades], rows.auc, atol=0.005)  # near ties can swap between two accurate fits
    assert_allclose([g.pe for g in grades], rows.pe, atol=0.001)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 14), st.booleans(), st.integers(0, 5)), max_size=40))
def test_model_weights_match_plain_loops_with_ties(people):
    end, event, fifths = map(np.array, zip((5, True, 2), (13, False, 3), *people, strict=True))
    assert_allclose(
        metrics_of(end, event, fifths / 5, 1, 10)[:2], by_loops(end, event, fifths / 5, 1, 11), atol=ROUNDING
    )


def test_ipcw_matches_scikit_survival():
    end, event, survival = outcomes(500)
    survival, them = survival.round(2), end > 0.5
    y = Surv.from_arrays(event[them], end[them])
    auc = metrics.cumulative_dynamic_auc(y, y, -survival[them], [1.5])[0][0]
    pe = metrics.brier_score(y, y, survival[them], [1.5])[1][0]
    assert_allclose(metrics_of(end, event, survival, 0.5, 1, "ipcw")[:2], (auc, pe), atol=ROUNDING)


def test_ipcw_with_tied_times_reproduces_kaplan_meier():
    end, event, _ = outcomes(300)
    end = np.ceil(end * 4) / 4
    times, curve = nonparametric.kaplan_meier_estimator(event, end)
    assert metrics_of(end, event, np.ones(300), 0, 1, "ipcw").pe == pytest.approx(
        1 - curve[times == 1][0], abs=ROUNDING
    )


@pytest.mark.parametrize("weights", WEIGHTS)
def test_an_event_at_the_horizon_is_in_the_window(weights):
    result = metrics_of(
        np.array([0.8, 2, 0.7]), np.array([True, False, True]), np.array([0.25, 0.5, 0]), 0.7, 0.1, weights
    )
    assert result == (1, (0.25**2 + 0.5**2) / 2, 2, 1, "")


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize(
    ("landmark", "window", "words"), [(9, 1, "at risk"), (1.5, 1, "no events"), (0, 4.5, "no controls")]
)
def test_an_empty_auc_has_a_reason(weights, landmark, window, words):
    result = metrics_of(
        np.arange(1.0, 5), np.array([1, 0, 1, 0], bool), np.linspace(0.2, 0.8, 4), landmark, window, weights
    )
    assert np.isnan(result.auc)
    assert words in result.reason
    assert np.isnan(result.pe) == (words == "at risk" or (words, weights) == ("no controls", "ipcw"))


@pytest.mark.parametrize("weights", WEIGHTS)
def test_subjects_without_a_prediction_are_left_out(weights):
    end, event, survival = outcomes(200)
    survival[:50] = np.nan
    assert metrics_of(end, event, survival, 0.2, 1, weights) == metrics_of(
        end[50:], event[50:], survival[50:], 0.2, 1, weights
    )


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("n", [6, 80])
def test_bootstrap_grades_the_same_resamples_for_all_candidates(weights, n):
    end, event, survival = outcomes(n)
    survivals = np.array([survival, survival[::-1].round(1)])
    auc, pe = bootstrap(end, event, survivals, 0.1, 1, weights, 40, np.random.default_rng(1))
    resamples = np.random.default_rng(1).integers(n, size=(40, n))
    expected = [[metrics_of(end[i], event[i], s[i], 0.1, 1, weights)[:2] for s in survivals] for i in resamples]
    assert_allclose(np.stack([auc, pe], axis=2), expected, atol=ROUNDING)


def calibration(*arguments, **keys):
    return group_totals(*arguments, **keys).calibration()


def test_calibration_is_kaplan_meier_in_groups():
    end, event, survival = outcomes(1000)
    result = calibration(end, event, survival, 0, 1, groups=4)
    assert_array_equal(result.subjects, 250)
    for k, them in enumerate(np.split(np.argsort(survival), 4)):
        times, curve, limits = nonparametric.kaplan_meier_estimator(event[them], end[them], conf_type="log-log")
        last = np.searchsorted(times, 1) - 1
        expected = survival[them].mean(), curve[last], *limits[:, last]
        assert_allclose([column[k] for column in result[:4]], expected, atol=ROUNDING)


def test_calibration_of_thin_groups():
    end, event = np.array([1, 1, 0.5, 0.6, 3, 3]), np.array([1, 1, 0, 0, 0, 0], bool)
    result = calibration(end, event, np.repeat([0.1, 0.5, 0.9], 2), 0, 2, groups=5)
    assert_array_equal(result.observed, [0, np.nan, 1])
    assert_allclose([result.upper[0], result.lower[2]], [1 - 0.025**0.5, 0.025**0.5])
    assert all(len(column) == 0 for column in calibration(end, event, np.ones(6), 9, 1))


def test_pooled_intervals_cover_the_true_survival_under_censoring():
    rng, covered = np.random.default_rng(0), []
    for _ in range(200):
        rate = rng.uniform(0.05, 1, (4, 150))
        time, censoring = rng.exponential(1 / rate), rng.exponential(2, rate.shape)
        sets = zip(np.minimum(time, censoring), time < censoring, np.exp(-rate), strict=True)
        result = pooled(np.array([group_totals(*each, 0, 1) for each in sets])).calibration()
        covered += list((result.lower < result.predicted) & (result.predicted < result.upper))
    assert result.subjects.tolist() == [120] * 5
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)  # 3.6 Monte Carlo errors


def test_a_set_is_not_pooled_into_a_group_that_it_cannot_estimate():
    end, event, survival = np.array([1, 3, 3, 3.0]), np.array([1, 0, 0, 0], bool), np.array([0.1, 0.2, 0.8, 0.9])
    sets = [group_totals(each, event, survival, 0, 2, 2) for each in (end, np.array([1, 3, 1, 1.0]))]
    result = pooled(np.array(sets)).calibration()
    assert (result.subjects.tolist(), result.observed.tolist()) == ([4, 2], [0.5, 1])
