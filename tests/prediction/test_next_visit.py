"""Predictions past the next visit, against reference values, a plain sum and scikit-survival."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate
from sksurv.nonparametric import kaplan_meier_estimator

from copjm.model.copulas import Copula
from copjm.model.tau import TauBasis
from copjm.prediction.forecast import Forecast, survival_at_landmarks
from copjm.prediction.next_visit import PlannedGap, Schedule, VisitGaps, VisitTimes
from copjm.prediction.uncertainty import prediction_intervals
from tests.model.simple import changed
from tests.prediction import brute
from tests.prediction.cohorts import model, only, pbc, pbc_fit, simulate
from tests.reference import LINEAR, QUADRATIC, likelihood_sample

SAMPLE = likelihood_sample()
EVERYONE = np.arange(SAMPLE.subjects)
GAPS = VisitGaps((0.2, 0.7, 1.5, 4.0), (0.1, 0.4, 0.3, 0.1), 0.1)
KINDS = {"gap": PlannedGap(1.2), "schedule": Schedule(tuple(range(11)), 0.3), "gaps": GAPS}


def forecast(case, landmark, next_visit, method="first-order", subjects=EVERYONE, matrices=SAMPLE):
    return Forecast(matrices, *case, subjects, np.full(len(subjects), landmark), method, next_visit)


def plain_survival(matrices, spec, parameters, subject, landmark, horizon, b):
    """Under GAPS, from the plain likelihood: with the copula up to the next visit, and without it from there."""
    last = (
        matrices.markers[0]
        .time[(matrices.markers[0].subject == subject) & (matrices.markers[0].time <= landmark)]
        .max()
    )
    later = [(last + gap, p) for gap, p in zip(GAPS.gaps, GAPS.chances, strict=True) if last + gap > landmark]
    later.append((np.inf, GAPS.never))
    unlinked = changed(spec, copula=Copula(), tau=TauBasis()), changed(parameters, eta=np.zeros(0))

    def log_joint(case, until):
        return brute.log_joint(matrices, *case, subject, landmark, until, b)

    now, total = log_joint((spec, parameters), landmark), 0
    for visit, chance in ((min(visit, horizon), chance) for visit, chance in later):
        then = log_joint((spec, parameters), visit) + log_joint(unlinked, horizon) - log_joint(unlinked, visit)
        total += chance * np.exp(then - now.max()).sum() / np.exp(now - now.max()).sum()
    return total / sum(chance for _, chance in later)


@pytest.mark.parametrize(("name", "tau"), [("gaussian", 0.7), ("t4", -0.5), ("frank", 0.6), ("clayton", 0.6)])
@pytest.mark.parametrize(("random", "variances", "nodes"), [(LINEAR, None, 81), (QUADRATIC, [2, 0.1, 1e-3], 31)])
def test_both_methods_match_the_plain_sum(name, tau, random, variances, nodes):
    matrices, case, horizons = likelihood_sample(random), model(name, tau, variances), [4.0, 2.6, 7.0]
    first, exact = (forecast(case, 2.5, GAPS, method, np.array([4]), matrices) for method in ("first-order", "exact"))
    expected = [plain_survival(matrices, *case, 4, 2.5, horizon, first.effects) for horizon in horizons]
    assert_allclose(first.survival([horizons])[0], expected, atol=1e-7)  # the special functions' tables
    expected = plain_survival(matrices, *case, 4, 2.5, 4.0, brute.grid(matrices, case[1], 4, 2.5, nodes))
    assert exact.survival([horizons])[0, 0] == pytest.approx(expected, abs=1e-4)  # the promised accuracy


@pytest.mark.parametrize("method", ["first-order", "exact"])
@pytest.mark.parametrize("kind", KINDS)
def test_without_a_copula_nothing_changes(kind, method):
    plain, ours = (forecast(model("independence"), 3.0, each, method) for each in (None, KINDS[kind]))
    horizons = np.tile([3.5, 9.0], (SAMPLE.subjects, 1))
    assert_array_equal(ours.survival(horizons), plain.survival(horizons))
    assert_array_equal(ours.expected_time(), plain.expected_time())


def test_a_visit_after_the_horizon_changes_nothing():
    plain, ours = (forecast(model("t4"), 3.0, each) for each in (None, PlannedGap(7.5)))
    horizons = np.full((SAMPLE.subjects, 1), 7.0)
    assert_array_equal(ours.survival(horizons), plain.survival(horizons))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    kind=st.sampled_from(list(KINDS)),
    name=st.sampled_from(["gaussian", "t4", "frank", "clayton"]),
    tau=st.floats(-0.15, 0.9),
    landmark=st.floats(0, 12),
    waits=st.lists(st.floats(0, 30), min_size=2, max_size=6),
)
def test_curves_fall_from_one_and_do_not_depend_on_the_other_horizons(kind, name, tau, landmark, waits):
    ours, horizons = (
        forecast(model(name, tau), landmark, KINDS[kind]),
        landmark + np.tile([0, *waits], (len(EVERYONE), 1)),
    )
    survival = ours.survival(horizons)
    assert (survival[:, 0] == 1).all()
    assert (survival >= 0).all()
    assert (np.diff(survival[:, np.argsort(horizons[0])]) < 1e-9).all()  # the special functions' tables
    assert_allclose(ours.survival(horizons[:, 1:2]), survival[:, 1:2], atol=1e-9)


@pytest.mark.parametrize("method", ["first-order", "exact"])
def test_event_times_belong_to_the_curve(method):
    case, matrices = model("gaussian", 0.6, [2]), likelihood_sample(replace(LINEAR, names=("1",), at=_ones))
    ours, plain = (forecast(case, 2.5, each, method, np.array([4]), matrices) for each in (GAPS, None))
    times = 2.5 + np.concatenate([[0], np.geomspace(1e-4, 2e4, 4000)])
    area = integrate.simpson(ours.survival(times[None])[0], x=times)
    assert ours.expected_time()[0] == pytest.approx(2.5 + area, rel=2e-4)  # twice what exact promises
    assert ours.survival(ours.median_time()[:, None]).item() == pytest.approx(0.5, abs=1e-4)
    assert abs(ours.median_time() - plain.median_time()) > 0.1


def _ones(times):
    return np.ones((len(times), 1))


def test_intervals_follow_the_next_visit():
    """An overdue visit leaves the copula no time at all, which changes the width as well as the level."""
    (_, fitter), fit = pbc(), pbc_fit("PGJM")
    subjects = np.flatnonzero(fitter.matrices.end > 8)[:20]
    arguments = fitter.matrices, fit, subjects, np.full(20, 8.0), np.full((20, 1), 11.0)
    limits = {
        gap: np.array(
            prediction_intervals(*arguments, np.random.default_rng(1), 400, next_visit=gap and PlannedGap(gap))
        )[:, 0]
        for gap in (None, 1e-3, 100)
    }
    assert_array_equal(limits[100], limits[None])
    at_once = forecast((fit.spec, fit.parameters), 8.0, PlannedGap(1e-3), "exact", subjects, fitter.matrices)
    survival, (lower, upper) = at_once.survival(arguments[-1]), limits[1e-3]
    assert ((lower < survival) & (survival < upper)).all()
    assert not ((limits[None][0] < survival) & (survival < limits[None][1])).all()


def test_predictions_over_several_visits_are_calibrated_only_with_the_next_visit():
    case = model("gaussian", 0.6)
    matrices, _ = simulate(*case, 2000, seed=3, censoring=0.0)
    matrices = only(matrices, matrices.end > 1.2)

    def worst_z(next_visit):
        predicted = survival_at_landmarks(matrices, *case, np.array([1.2]), 3.0, "exact", next_visit)[:, 0]
        errors, variances = (matrices.end > 4.2) - predicted, predicted * (1 - predicted)
        thirds = np.array_split(np.argsort(predicted), 3)
        return max(abs(errors[them].sum()) / np.sqrt(variances[them].sum()) for them in thirds)

    # Three such scores exceed this for one seed in 1000.
    assert (
        worst_z(VisitGaps.of(matrices.markers[0].subject, matrices.markers[0].time, matrices.end)) < 3.6 < worst_z(None)
    )


def pbc_gaps():
    """Whether each gap was seen to end, and its length in days, in which ties are exact."""
    cohort, ended, days = pbc()[0], [], []
    for subject, end in enumerate(cohort.end):
        gaps = np.diff([*cohort.time[cohort.subject == subject], end])
        ended, days = ended + [True] * (len(gaps) - 1) + [False], [*days, *np.round(gaps * 365.24)]
    return np.array(ended), np.array(days)


def test_gaps_are_kaplan_meier():
    cohort, (days, curve) = pbc()[0], kaplan_meier_estimator(*pbc_gaps())
    found = VisitGaps.of(cohort.subject, np.round(cohort.time * 365.24), np.round(cohort.end * 365.24))
    falls = -np.diff(curve, prepend=1)
    assert_array_equal(found.gaps, days[falls > 0])
    assert_allclose([*found.chances, found.never], [*falls[falls > 0], curve[-1]], atol=1e-12)  # rounding


def test_many_gaps_are_kept_in_groups_with_their_mean():
    time = np.random.default_rng(0).exponential(size=5000).cumsum()
    found = VisitGaps.of(np.zeros(5000, int), time, time[-1:])
    assert (len(found.gaps), found.never) == (400, 0)
    assert np.dot(found.gaps, found.chances) == pytest.approx(np.diff(time).mean(), rel=1e-8)  # the digits kept


def test_a_few_times_stand_for_all_of_the_gaps():
    (cohort, fitter), fit, (days, curve) = pbc(), pbc_fit("PGJM"), kaplan_meier_estimator(*pbc_gaps())

    class EveryGap:
        def after(self, last, landmark):
            times = last[:, None] + days / 365.24
            chances = -np.diff(curve, prepend=1) * (times > landmark[:, None])
            return VisitTimes(
                np.maximum(times, landmark[:, None]), chances / (chances.sum(axis=1) + curve[-1])[:, None]
            )

    for window in (1, 3):
        ours, whole = (
            survival_at_landmarks(fitter.matrices, fit.spec, fit.parameters, [1, 5], window, "first-order", each)
            for each in (VisitGaps.of(cohort.subject, cohort.time, cohort.end), EveryGap())
        )
        assert np.nanmax(np.abs(ours - whole)) < 0.002  # as documented


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 60), min_size=1, max_size=40), st.integers(0, 70), st.integers(0, 70))
def test_the_times_keep_the_mean_of_the_gaps_that_are_still_possible(gaps, censored, waited):
    time = np.cumsum([0, *gaps]) / 10
    found = VisitGaps.of(np.zeros(len(time), int), time, time[-1:] + censored / 10)
    (times,), (chances,) = found.after(np.array([0.3]), np.array([0.3 + waited / 10]))
    assert set(np.round(np.array(found.gaps) * 10, 6)) == set(gaps)
    possible = np.array(found.chances) * (np.round(np.array(found.gaps) * 10) > waited)
    assert (np.diff([0.3 + waited / 10, *times]) >= 0).all()
    if total := possible.sum() + found.never:
        assert [chances.sum(), chances @ (times - 0.3)] == pytest.approx(
            [possible.sum(), possible @ found.gaps] / total
        )
    else:
        assert (chances[0], times[0]) == (1, 0.3 + waited / 10)
    if 0 < np.count_nonzero(possible) <= 5:
        assert times[chances > 0] - 0.3 == pytest.approx(np.array(found.gaps)[possible > 0])


def test_data_with_no_second_visit_expect_none():
    found = VisitGaps.of(np.arange(3), np.zeros(3), np.array([1, 2, np.inf]))
    assert found.after(np.zeros(2), np.array([0, 5.0])).chances.sum() == 0


def test_a_schedule_gives_the_next_planned_time_that_has_not_passed():
    times, chances = Schedule((0, 1, 3), 0.2).after(np.array([0, 0, 0.8, 1.2, 2.8]), np.array([0, 1, 1, 2, 3.0]))
    assert (times * chances).sum(axis=1) == pytest.approx([1, 1.1, 3, 3, 0])
