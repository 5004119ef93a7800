"""Drawn data against the model's definition, through the plain formulas, and against the likelihood."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from copjm.data.formulas.design import Design
from copjm.model.copulas import Copula
from copjm.model.tau import TauBasis
from copjm.simulation.generator import DataGenerator
from copjm.simulation.trial import Bernoulli, Normal, TrialDesign
from tests.data.formulas.simple import one_marker
from tests.model.cases import COPULAS, ONE_OF_EACH, RANDOM, awkward_model, label, likelihood_of
from tests.model.simple import changed
from tests.reference import plain

SMALLEST_P = 1e-5  # about 200 such checks, so that correct code fails for one seed in 500
PLAN = TrialDesign(
    subjects=8000,
    covariates={"age": Normal(0, 1), "treated": Bernoulli(0.4)},
    schedule=(0.6, 1.4, 2.5, 3.5),
    jitter=0.3,
    censoring_rate=0.1,
    end=5.0,
)
GAUSSIAN = Copula("gaussian")
CURVES = [(GAUSSIAN, "intercept"), (GAUSSIAN, "quadratic"), (Copula("frank"), "curve"), (Copula("t", 4.5), "spline4")]


@cache
def design(random):
    return Design.learn(one_marker("y ~ time + age", "~ age + treated", RANDOM[random]), PLAN.pilot(), "time")


def generator(copula=GAUSSIAN, random="slope", eta=(1.5, -1.5, 0.3, -1, 1.2), **trial):
    _, spec, parameters = awkward_model(copula, random, eta)
    return DataGenerator(replace(PLAN, **trial), design(random), spec, parameters)


def draw(source):
    cohort, effects = source.draw(np.random.default_rng(0))
    return source.design.matrices(cohort), effects


def assert_uniform(values):
    assert len(values) > 100
    assert stats.kstest(values, "uniform", method="asymp").pvalue > SMALLEST_P


def exposure(source, matrices, effects, subject, start, stop):
    """The cumulative hazard of each interval, by a Gauss-Legendre rule on each stretch where it is smooth."""
    truth, cuts, total = source.parameters.causes[0], source.spec.causes[0].baseline.knots, 0
    points, weights = np.polynomial.legendre.leggauss(8)
    edges = np.unique([0, *cuts, *matrices.markers[0].random.knots, source.trial.end])
    for low, high in pairwise(edges):
        first, last = np.clip(start, low, high), np.clip(stop, low, high)
        times = first[:, None] + np.outer(last - first, (points + 1) / 2)
        shared = np.einsum(
            "ipq,iq->ip", matrices.markers[0].random.at(times.ravel()).reshape(*times.shape, -1), effects[subject]
        )
        rate = truth.baseline[sum(high > cut for cut in cuts)]
        total += rate * (last - first) / 2 * (np.exp(truth.gamma * shared) @ weights)
    return total * np.exp(matrices.causes[0].w[subject] @ truth.beta2)


def residuals(source, matrices, effects):
    mean = matrices.markers[0].x @ source.parameters.beta1 + (
        matrices.markers[0].random.at(matrices.markers[0].time) * effects[matrices.markers[0].subject]
    ).sum(axis=1)
    return (matrices.markers[0].y - mean) / source.parameters.markers[0].sigma


def assert_unit_rate(spent, event):
    """On the scale of the true cumulative hazard, intervals laid end to end are a Poisson process of rate 1."""
    assert_uniform(-np.expm1(-np.diff(np.cumsum(spent)[event])))
    assert abs(event.sum() - spent.sum()) < stats.norm.isf(SMALLEST_P / 2) * np.sqrt(spent.sum())


@pytest.mark.parametrize(("copula", "random"), [*((copula, "slope") for copula in COPULAS), *CURVES], ids=label)
def test_event_times_follow_the_copula_given_the_effects_and_residuals(copula, random):
    source = generator(copula, random)
    if copula.name == "frank":  # the plain formula solves for each tau, so let it take two values only
        spec = changed(source.spec, tau=TauBasis((0, 2, 5), 0))
        source = replace(source, spec=spec, parameters=changed(source.parameters, eta=np.array([1.5, -1])))
    matrices, effects = draw(source)
    intervals, residual = matrices.visits([0]), residuals(source, matrices, effects)
    assert_uniform(stats.norm.cdf(residual))

    hazard = exposure(source, matrices, effects, matrices.markers[0].subject, matrices.markers[0].time, intervals.stop)
    tau = plain.tau_at(source.spec, source.parameters, matrices.markers[0].time)
    spent = -np.log(plain.copula_terms(copula.name, copula.df, tau, hazard, residual, copula.rotation)[0])
    for group in (residual * tau >= 0, residual * tau < 0) if tau.any() else (residual > 0, residual <= 0):
        assert_unit_rate(spent[group], intervals.ends_in(matrices.event)[group])

    everyone = np.arange(matrices.subjects)
    before = exposure(source, matrices, effects, everyone, np.zeros(matrices.subjects), intervals.uncovered)
    assert_unit_rate(before, matrices.event & ~np.isin(everyone, matrices.markers[0].subject))


@pytest.mark.parametrize(("copula", "random"), [*((copula, "slope") for copula in ONE_OF_EACH), *CURVES], ids=label)
@pytest.mark.long
def test_the_mean_score_at_the_truth_is_zero(copula, random):
    rough = copula.family.edge_r == 0  # a score then has no variance at negative tau
    source = generator(copula, random, eta=(1, 0.3, 0.8, 0.2, 0.6) if rough else (1, -1, 0.3, -0.8, 0.6))
    matrices, _ = draw(source)
    likelihood, theta = likelihood_of(matrices, source.spec), source.spec.blocks(matrices).theta(source.parameters)
    nodes = {1: 15, 2: 11, 3: 6, 4: 4}[matrices.effects]
    scores = likelihood.evaluate(theta, nodes, likelihood.evaluate(theta, nodes)).subject_scores
    total = scores.sum(axis=0)
    assert stats.chi2.sf(total @ np.linalg.solve(scores.T @ scores, total), len(theta)) > SMALLEST_P


def test_the_random_effects_have_covariance_d():
    source = generator(random="spline4")
    white = np.linalg.solve(np.linalg.cholesky(source.parameters.D), draw(source)[1].T)
    for first, second in zip(*np.triu_indices(4), strict=True):
        assert_uniform(stats.norm.cdf((white[first] + white[second]) / (2 if first == second else np.sqrt(2))))


def test_a_decaying_hazard_may_never_strike():
    source = generator(Copula(), schedule=(0.0,), censoring_rate=0.0, end=1e6)
    matrices, effects = draw(source)
    truth, edges = source.parameters.causes[0], np.array([0, *source.spec.causes[0].baseline.knots, np.inf])
    decays = truth.gamma * effects[:, 1] < -1e-4
    level, slope = truth.gamma * effects[decays].T
    whole = np.exp(matrices.causes[0].w[decays] @ truth.beta2 + level) * (
        np.diff(np.exp(np.outer(slope, edges))) @ truth.baseline
    )
    never = np.exp(-whole / slope)
    z = (np.sum(~matrices.event[decays]) - never.sum()) / np.sqrt(never @ (1 - never))
    assert never.sum() > 100
    assert 2 * stats.norm.sf(abs(z)) > SMALLEST_P
    assert matrices.event[truth.gamma * effects[:, 1] > 0].all()
    assert_array_equal(matrices.end[~matrices.event], 1e6)


@pytest.mark.parametrize("random", ["slope", "curve", "quadratic", "spline4"])
@pytest.mark.parametrize("end", [5.0, 1000.0, 1e6])
def test_an_event_comes_when_the_cumulative_hazard_reaches_the_drawn_value(monkeypatch, random, end):
    fixed = replace(GAUSSIAN.family, draw=lambda _rng, r, _df: (np.full(r.shape, 0.7), np.zeros(r.shape)))
    monkeypatch.setattr(Copula, "family", fixed)
    source = generator(random=random, subjects=200, schedule=(0.0,), censoring_rate=0.0, end=end)
    matrices, effects = draw(source)
    model = matrices.markers[0].random, source.spec.causes[0].baseline.knots, source.parameters
    early = np.flatnonzero(matrices.event & (matrices.end < 10))
    assert len(early) > 100
    for i in np.flatnonzero(~matrices.event):  # and nobody is spared who reaches it
        assert plain.cumulative_hazard(*model, matrices.causes[0].w[i], effects[[i]], 0, min(end, 30)) < 0.7
    reached = [
        plain.cumulative_hazard(*model, matrices.causes[0].w[i], effects[[i]], 0, matrices.end[i])[0] for i in early
    ]
    assert_allclose(reached, 0.7, rtol=1e-6)  # what the rule for a curved z(t) is good to


def test_follow_up_keeps_just_the_visits_up_to_its_end():
    matrices, _ = draw(generator(jitter=0.0, end=3.5))
    subject, visit = np.nonzero(np.array(PLAN.schedule) <= matrices.end[:, None])
    assert_array_equal(matrices.markers[0].subject, subject)
    assert_array_equal(matrices.markers[0].time, np.array(PLAN.schedule)[visit])
    assert matrices.end.max() == 3.5
    assert not matrices.event[matrices.end == 3.5].any()


def test_censoring_is_exponential_until_the_end():
    matrices, _ = draw(generator())
    assert_unit_rate(PLAN.censoring_rate * matrices.end, ~matrices.event & (matrices.end < PLAN.end))


def test_an_enormous_hazard_still_strikes_after_the_visit():
    source = generator(subjects=200, schedule=(0.0, 1.5), jitter=0.0)
    matrices, _ = draw(replace(source, parameters=changed(source.parameters, baseline=np.array([1e-30, 1e30, 1]))))
    assert matrices.event.sum() > 100
    assert (
        (matrices.end[matrices.event] > 1.5) & (matrices.end[matrices.event] < 1.5 + 1e-14)
    ).all()  # a few floats later


def test_a_seed_fixes_the_data_whatever_the_order_of_the_covariates():
    first, _ = draw(generator(subjects=50))
    second, _ = draw(generator(subjects=50, covariates=dict(reversed(PLAN.covariates.items()))))
    assert_array_equal(first.markers[0].y, second.markers[0].y)
    assert_array_equal(first.end, second.end)
