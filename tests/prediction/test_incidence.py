"""Cumulative incidences and residuals under competing causes, against the model as it is written on paper."""

import itertools
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from copjm.estimation.fit import Fit
from copjm.model.copulas import Copula
from copjm.prediction.forecast import Forecast
from copjm.prediction.next_visit import PlannedGap, Schedule, VisitGaps
from copjm.prediction.residuals import residuals
from copjm.prediction.uncertainty import prediction_intervals
from tests.model.competing import Competing, several
from tests.model.general import Options
from tests.model.test_general import seeded
from tests.reference import plain

CLAYTON, FRANK, NONE = Copula("clayton", None, 270), Copula("frank"), Copula()
CASES = {
    "no copula": (Options(copula=NONE), Options(associations=("slope",), baseline="pieces", copula=NONE)),
    "one copula": (Options(effects="intercept", copula=NONE), Options(baseline="singular", copula=CLAYTON)),
    "two copulas": (Options(), Options(associations=("random",), baseline="pieces", copula=CLAYTON, strata=True)),
    "three causes": (Options(effects="intercept"), Options(baseline="spline", copula=NONE), Options(copula=FRANK)),
}
NEXT_VISITS = [None, PlannedGap(0.8), Schedule((0, 1, 2, 3, 4), 0.2), VisitGaps((0.3, 1.0, 2.0), (0.2, 0.4, 0.3), 0.1)]
ERRORS = np.linspace(-6, 6, 81)


@cache
def case_of(name):
    return Competing(CASES[name])


def forecast(case, subjects, landmark, method="first-order", next_visit=None):
    pairs = np.array(subjects), np.full(len(subjects), landmark)
    return Forecast(case.matrices, case.spec, case.parameters, *pairs, method, next_visit)


def after_a_visit(case, subject, b, visit, errors, start, stop):
    """(1 + causes, any) survival from the visit to `stop`, and each cause's density integrated from `start`.

    Either b or the errors have one row. With no errors there is no copula.
    """

    def terms(cause, time):
        hazard, copula = cause.cumulative(subject, b, visit, time) + 1e-100, cause.spec.causes[0].copula
        if errors is None:
            return np.exp(-hazard), np.exp(-hazard) * cause.hazard(subject, b, np.array([time]))[:, 0]
        tau = plain.tau_at(cause.spec, cause.parameters, np.array([visit]))[0]
        survival, density = plain.copula_terms(
            copula.name, copula.df, tau, hazard + 0 * errors, errors, copula.rotation
        )
        return survival, density * np.exp(-hazard) * cause.hazard(subject, b, np.array([time]))[:, 0]

    def densities(time):
        survivals, own = zip(*(terms(cause, time) for cause in case.causes), strict=True)
        return np.array([each * np.prod(np.delete(survivals, k, axis=0), axis=0) for k, each in enumerate(own)])

    first, incidences = case.causes[0], 0
    for low, high in itertools.pairwise(first.edges(subject, start, stop) ** 4):
        roots, weights = first.rule(np.array([0, high - low]) ** 0.25, 12)  # dense where a copula starts
        incidences += sum(weight * densities(low + root) for root, weight in zip(roots, weights, strict=True))
    return np.vstack([np.prod([terms(cause, stop)[0] for cause in case.causes], axis=0), incidences])


def on_paper(case, subject, b, landmark, horizon, visits=()):
    """(1 + causes, len(b)). The later visits are known, and need a single b."""
    times = case.cohort.time[(case.cohort.subject == subject) & (case.cohort.time <= landmark)]
    visit, errors = (times[-1], case.causes[0].errors(subject, b, landmark)[0][:, -1]) if len(times) else (0.0, None)
    ends = [*(each for each in visits if each < horizon), horizon]
    chances = after_a_visit(case, subject, b, visit, errors, landmark, ends[0])
    chances /= after_a_visit(case, subject, b, visit, errors, landmark, landmark + 1e-13)[0]
    for start, stop in itertools.pairwise(ends):
        averaged = after_a_visit(case, subject, b, start, ERRORS, start, stop) @ stats.norm.pdf(ERRORS) * 0.15
        chances = chances[0] * averaged[:, None] + np.vstack([0 * chances[0], chances[1:]])
    return chances


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("gap", [None, 0.9])
def test_incidences_are_the_integrals_of_the_causes_densities(name, gap):
    case, horizons = case_of(name), [2.6, 4.4]
    for subject, landmark, last in ((0, 2.1, 2.1), (1, 2.5, 2.0), (3, 1.0, np.inf)):  # the last is never seen
        found = forecast(case, [subject], landmark, next_visit=gap and PlannedGap(gap))
        visits = last + gap * np.arange(1, 4) if gap else ()
        expected = [on_paper(case, subject, found.effects, landmark, each, visits)[:, 0] for each in horizons]
        # A millionth is asked of each step of time and of each visit's rule, and there are under ten.
        assert_allclose(found.chances(np.array([horizons]))[:, 0].T, expected, atol=1e-5)


@pytest.mark.parametrize("name", ["one copula", "three causes"])
def test_the_exact_method_averages_over_the_posterior(name):
    case = case_of(name)
    b, weights = case.lattice(41)
    posterior = weights * np.exp(case.log_given_b(1, b, 2.5, 2.5))
    expected = np.nan_to_num(on_paper(case, 1, b, 2.5, 4.0)) @ posterior / posterior.sum()
    found = forecast(case, [1], 2.5, "exact").chances(np.array([[4.0]]))[:, 0, 0]
    assert_allclose(found, expected, atol=1e-4)  # twice its tolerance


def test_an_unknown_next_visit_is_averaged_over():
    case, gaps = case_of("two copulas"), VisitGaps((0.4, 1.0), (0.3, 0.5), 0.2)
    found, mean_gap = forecast(case, [1], 2.0, next_visit=gaps), (0.4 * 0.3 + 1.0 * 0.5) / 0.8
    each = [on_paper(case, 1, found.effects, 2.0, 4.0, 2 + gap + mean_gap * np.arange(3)) for gap in (0.4, 1, np.inf)]
    assert_allclose(found.chances(np.array([[4.0]]))[:, 0, 0], np.hstack(each) @ [0.3, 0.5, 0.2], atol=1e-5)


def test_a_schedules_last_copula_runs_on():
    case = case_of("two copulas")
    found = forecast(case, [1], 1.0, next_visit=Schedule((0, 1, 2, 2.5), 0))
    expected = on_paper(case, 1, found.effects, 1.0, 4.0, (2, 2.5))
    assert_allclose(found.chances(np.array([[4.0]]))[:, 0], expected, atol=1e-5)


@seeded(10)
@given(several, st.sampled_from(NEXT_VISITS), st.sampled_from(["first-order", "exact"]))
def test_the_chances_add_up_to_one_and_incidences_never_fall(chosen, next_visit, method):
    chosen[0] = chosen[0]._replace(effects="intercept") if method == "exact" else chosen[0]
    horizons = np.array([1.0, 2.5, 2.5 + 1e-9, 2.7, 3.0, 5.0, 30.0])
    chances = forecast(Competing(chosen), [0, 3], 2.5, method, next_visit).chances(np.tile(horizons[::-1], (2, 1)))
    assert_allclose(chances.sum(axis=0), 1, atol=1e-12)
    assert (np.diff(chances[1:, :, ::-1]) > -1e-14).all()
    assert_array_equal(chances[0, :, -2:], 1)
    assert (chances[1:, :, 0] > 0).all()


@pytest.mark.parametrize("next_visit", NEXT_VISITS[:2])
def test_event_times_are_those_of_the_first_cause_to_strike(next_visit):
    case = Competing([Options("no time", "intercept"), Options(baseline="pieces", copula=FRANK)])
    found = forecast(case, [1], 2.5, next_visit=next_visit)
    assert_allclose(found.survival(found.median_time()[:, None]), 0.5, atol=1e-8)
    times = 2.5 + np.linspace(0, 8, 301) ** 2
    area = integrate.simpson(found.survival(times[None])[0], x=times)
    assert_allclose(found.expected_time(), 2.5 + area, rtol=3e-4)  # its own 1e-4, and Simpson's at the kinks


def test_with_known_parameters_an_interval_is_the_posteriors():
    case, (landmark, horizon) = case_of("three causes"), (np.array([2.5]), np.array([[4.0]]))
    blocks, rng = case.spec.blocks(case.matrices), np.random.default_rng(0)
    fit = Fit(case.spec, blocks, 0, None, blocks.theta(case.parameters), np.eye(blocks.size) * 1e-12, 0.0)
    limits = np.array(prediction_intervals(case.matrices, fit, np.array([1]), landmark, horizon, rng, 4000, 0.8))
    b, weights = case.lattice(801)
    posterior, chances = weights * np.exp(case.log_given_b(1, b, 2.5, 2.5)), on_paper(case, 1, b, 2.5, 4.0)
    below = (chances < limits[:, :, 0]) @ posterior / posterior.sum()
    assert_allclose(below, np.tile([[0.1], [0.9]], 4), atol=0.025)  # 4 Monte Carlo errors, and the lattice's steps


@pytest.mark.parametrize("name", ["one copula", "three causes"])
def test_a_causes_residual_is_its_hazard_given_the_history(name):
    case, subjects = case_of(name), [1, 3, 10]
    (b, weights), cohort, expected = case.lattice(41), case.cohort, []
    for subject in subjects:
        edges, total = np.unique([0, *cohort.time[cohort.subject == subject], cohort.end[subject]]), 0
        for start, stop in itertools.pairwise(edges):
            seen = start if start in cohort.time[cohort.subject == subject] else -1.0
            errors = case.causes[0].errors(subject, b, seen)[0][:, -1] if seen >= 0 else None
            posterior = weights * np.exp(case.log_given_b(subject, b, seen, start or 1e-30))
            times = start + (stop - start) * np.linspace(0, 1, 13) ** 2
            steps = [
                after_a_visit(case, subject, b, start, errors, *each) @ posterior for each in itertools.pairwise(times)
            ]
            survival, struck = np.array([posterior.sum(), *np.array(steps)[:, 0]]), np.array(steps)[:, 1:]
            total += -np.diff(np.log(survival)) @ (struck / struck.sum(axis=1, keepdims=True))
        expected.append(total)
    found = residuals(case.matrices, case.spec, case.parameters)
    assert_allclose(found.by_cause.T[subjects], expected, atol=3e-3)  # 1e-3 for an interval, and the twelve steps'
    assert_allclose(found.by_cause.sum(axis=0), found.cox_snell)
