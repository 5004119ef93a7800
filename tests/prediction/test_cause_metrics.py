"""AUC, PE and calibration for one cause among several, against R's riskRegression and survival, and plain loops."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from copjm.prediction.accuracy import bootstrap, group_totals, metrics_of, pooled
from tests.reference import table

WEIGHTS = ["model", "ipcw"]
ROUNDING = 1e-12
LANDMARK, WINDOW = 0.25, 1.5  # those of the reference values
CENSORED, CASE, OTHER = 0, 1, 2
PEOPLE = st.lists(st.tuples(st.integers(0, 14), st.integers(0, 2), st.integers(0, 5)), min_size=1, max_size=25)
against_r = pytest.mark.parametrize(("times", "cause"), [(t, k) for t in ("end", "tied_end") for k in (1, 2)])


def reference(times="tied_end", cause=1):
    """Follow-up, this cause, the predictions, and the other causes."""
    rows = table("cause_predictions")
    columns = rows[times], rows.cause == cause, 1 - rows[f"risk{cause}"], ~rows.cause.isin([0, cause])
    return [column.to_numpy() for column in columns]


def arrays(people):
    end, status, fifths = np.transpose(people)
    return end.astype(float), status == CASE, fifths / 5, status == OTHER


def uncensored(people, until):
    """The censoring's Kaplan-Meier curve, where events go first at a tie."""
    curve = 1.0
    for time in {t for t, status, _ in people if status == CENSORED and t <= until}:
        lost = sum(t == time and status == CENSORED for t, status, _ in people)
        curve *= 1 - lost / (lost + sum(t > time for t, _, _ in people))
    return curve


def by_loops(people, horizon, weights):
    """Of subjects at risk, with whole times. Those who are censored at the horizon have outlived it."""
    people = [(time + ((time, status) == (horizon, CENSORED)), status, fifths) for time, status, fifths in people]
    if not people or (weights == "ipcw" and uncensored(people, horizon) == 0):
        return np.nan, np.nan
    rows = []  # the prediction, the weights as a case and as a control, and until when it is known not to be a case
    for time, status, fifths in people:
        p, weight = fifths / 5, 1 / uncensored(people, min(time - 1, horizon)) if weights == "ipcw" else 1
        if time > horizon or status == OTHER:
            rows.append((p, 0, weight, np.inf))
        elif status == CASE:
            rows.append((p, weight, 0, time))
        else:
            rows.append((p, 1 - p, p, time) if weights == "model" else (p, 0, 0, time))
    agreeing = pairs = 0
    for p, case, _, time in rows:
        for other_p, _, control, other_time in rows:
            pairs += (pair := case * control * (time < other_time))
            agreeing += pair * ((p < other_p) + (p == other_p) / 2)
    defined = any(t <= horizon and status == CASE for t, status, _ in people) and any(r[3] > horizon for r in rows)
    pe = np.mean([case * p**2 + control * (1 - p) ** 2 for p, case, control, _ in rows])
    return agreeing / pairs if defined else np.nan, pe


def incidence_by_loops(end, event, competing, counts, horizon):
    free, incidence = 1.0, 0.0
    for time in np.unique(end[end <= horizon]):
        shares = counts * (end == time) / counts[end >= time].sum()
        free, incidence = free * (1 - shares[event | competing].sum()), incidence + free * shares[event].sum()
    return incidence


@against_r
def test_ipcw_matches_risk_regression(times, cause):
    end, event, survival, competing = reference(times, cause)
    expected = table("cause_metrics").set_index(["times", "cause"]).loc[times, cause]
    # riskRegression takes a subject who is censored at the horizon for lost, as a window that is a hair longer does.
    result = metrics_of(end, event, survival, LANDMARK, WINDOW + 1e-6, "ipcw", competing)
    assert_allclose(result[:2], expected[["auc", "brier"]], rtol=0, atol=ROUNDING)


@against_r
def test_calibration_matches_survfit(times, cause):
    end, event, survival, competing = reference(times, cause)
    rows = table("cause_calibration")
    rows = rows[(rows.times == times) & (rows.cause == cause)]
    totals = group_totals(end, event, survival, LANDMARK, WINDOW, 3, competing)
    assert_allclose(1 - totals.calibration().observed, rows.incidence, rtol=0, atol=ROUNDING)
    assert_allclose(np.sqrt(totals.variance) / totals.subjects, rows.se, rtol=0, atol=ROUNDING)


@pytest.mark.parametrize("weights", WEIGHTS)
@settings(max_examples=150, deadline=None, derandomize=True)
@given(PEOPLE)
def test_metrics_match_plain_loops_and_only_an_empty_one_has_a_reason(weights, people):
    end, event, survival, competing = arrays(people)
    result = metrics_of(end, event, survival, 1, 10, weights, competing)
    assert_allclose(result[:2], by_loops([each for each in people if each[0] > 1], 11, weights), atol=ROUNDING)
    assert bool(result.reason) == np.isnan(result[:2]).any()


@settings(max_examples=100, deadline=None, derandomize=True)
@given(PEOPLE)
def test_calibration_matches_plain_loops_and_the_infinitesimal_jackknife(people):
    end, event, survival, competing = arrays(people)
    n, totals = len(end), group_totals(end, event, survival, -1, 12, 1, competing)
    if end.max() < 11 and not (event | competing)[end == end.max()].all():
        assert np.isnan(totals.observed[0])
        return
    # A complex step gives each derivative to rounding.
    stepped = np.array([incidence_by_loops(end, event, competing, 1 + 1e-20j * unit, 11) for unit in np.eye(n)])
    expected = 1 - stepped[0].real, np.square(stepped.imag / 1e-20).sum()
    assert_allclose([totals.observed[0] / n, totals.variance[0] / n**2], expected, atol=ROUNDING)


@pytest.mark.parametrize(
    ("statuses", "weights", "empty", "words"),
    [
        ((CASE, CENSORED, OTHER), "model", (False, False), ""),
        ((CASE, CENSORED, OTHER), "ipcw", (False, False), ""),
        ((CASE, OTHER, CENSORED), "model", (False, False), ""),
        ((CASE, OTHER, CENSORED), "ipcw", (True, True), "censoring weights"),
        ((CENSORED, OTHER, OTHER), "model", (True, False), "no events of this cause"),
        ((CENSORED, OTHER, OTHER), "ipcw", (True, False), "no events of this cause"),
        ((CASE, CENSORED, CASE), "ipcw", (True, False), "no controls"),
    ],
)
def test_reasons_when_nobody_outlasts_the_window(statuses, weights, empty, words):
    end, event, survival, competing = arrays([(k + 1, status, k + 1) for k, status in enumerate(statuses)])
    result = metrics_of(end, event, survival, 0, 4, weights, competing)
    assert tuple(np.isnan(result[:2])) == empty
    assert words in result.reason if words else not result.reason


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("n", [6, 80])
def test_bootstrap_resamples_the_causes_with_the_subjects(weights, n):
    end, event, survival, competing = (column[:n] for column in reference())
    found = bootstrap(end, event, survival[None], LANDMARK, WINDOW, weights, 40, np.random.default_rng(1), competing)
    expected = [
        metrics_of(end[i], event[i], survival[i], LANDMARK, WINDOW, weights, competing[i])[:2]
        for i in np.random.default_rng(1).integers(n, size=(40, n))
    ]
    assert_allclose(np.hstack(found), expected, atol=ROUNDING)


def test_flags_that_are_all_false_change_nothing():
    end, event, survival, _ = reference()
    case, nobody = (end, event, survival, LANDMARK, WINDOW), np.zeros_like(event)
    assert all(metrics_of(*case, weights, nobody) == metrics_of(*case, weights) for weights in WEIGHTS)
    assert_array_equal(group_totals(*case, competing=nobody), group_totals(*case))


def test_a_group_with_only_other_causes_has_the_binomial_interval():
    end, event, survival, competing = arrays([(1, CENSORED, 4), *((time, OTHER, 4) for time in range(2, 9))])
    result = group_totals(end, event, survival, 0, 10, 1, competing).calibration()
    assert (result.observed[0], result.upper[0]) == (1, 1)
    assert result.lower[0] == pytest.approx(0.025 ** (1 / 7))


def test_pooled_intervals_cover_the_true_incidence():
    rng, covered = np.random.default_rng(0), []
    for _ in range(200):
        sets = []
        for rate in rng.uniform(0.05, 1, (3, 150)):
            times = rng.exponential(1 / np.array([np.full(150, 0.5), rate, np.full(150, 0.7)]))
            status, survival = times.argmin(axis=0), 1 + rate / (rate + 0.7) * np.expm1(-rate - 0.7)
            sets.append(group_totals(times.min(axis=0), status == CASE, survival, 0, 1, competing=status == OTHER))
        result = pooled(np.array(sets)).calibration()
        covered += list((result.lower < result.predicted) & (result.predicted < result.upper))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)  # 3.6 Monte Carlo errors
