"""Drawn data against the model's definition, through the plain formulas, and against the likelihood."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from copjm.data.design import Design
from copjm.data.formulas import Formulas
from copjm.model.copulas import Copula
from copjm.model.intervals import Intervals
from copjm.model.tau import TauBasis
from copjm.simulation.covariates import Bernoulli, Normal
from copjm.simulation.drawing import Population
from copjm.simulation.plan import Plan
from tests.model.cases import COPULAS, ONE_OF_EACH, RANDOM, awkward_model, label, likelihood_of
from tests.reference import plain

SMALLEST_P = 1e-5  # about 200 such checks, so that correct code fails for one seed in 500
PLAN = Plan(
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
    return Design.learn(Formulas("y ~ time + age", "~ age + treated", RANDOM[random]), PLAN.pilot(), "time")


def population(copula=GAUSSIAN, random="slope", eta=(1.5, -1.5, 0.3, -1, 1.2), **plan):
    _, structure, parameters = awkward_model(copula, random, eta)
    return Population(replace(PLAN, **plan), design(random), structure, parameters)


def draw(source):
    cohort, effects = source.draw(np.random.default_rng(0))
    return source.design.sample(cohort), effects


def assert_uniform(values):
    assert len(values) > 100
    assert stats.kstest(values, "uniform", method="asymp").pvalue > SMALLEST_P


def exposure(source, sample, effects, subject, start, stop):
    """The cumulative hazard of each interval, by a Gauss-Legendre rule on each stretch where it is smooth."""
    truth, cuts, total = source.parameters, source.structure.cuts, 0
    points, weights = np.polynomial.legendre.leggauss(8)
    edges = np.unique([0, *cuts, *sample.random.knots, source.plan.end])
    for low, high in pairwise(edges):
        first, last = np.clip(start, low, high), np.clip(stop, low, high)
        times = first[:, None] + np.outer(last - first, (points + 1) / 2)
        shared = np.einsum("ipq,iq->ip", sample.random.at(times.ravel()).reshape(*times.shape, -1), effects[subject])
        rate = truth.rates[sum(high > cut for cut in cuts)]
        total += rate * (last - first) / 2 * (np.exp(truth.gamma * shared) @ weights)
    return total * np.exp(sample.w[subject] @ truth.beta2)


def residuals(source, sample, effects):
    mean = sample.x @ source.parameters.beta1 + (sample.random.at(sample.time) * effects[sample.subject]).sum(axis=1)
    return (sample.y - mean) / source.parameters.sigma


def assert_unit_rate(spent, event):
    """On the scale of the true cumulative hazard, intervals laid end to end are a Poisson process of rate 1."""
    assert_uniform(-np.expm1(-np.diff(np.cumsum(spent)[event])))
    assert abs(event.sum() - spent.sum()) < stats.norm.isf(SMALLEST_P / 2) * np.sqrt(spent.sum())


@pytest.mark.parametrize(("copula", "random"), [*((copula, "slope") for copula in COPULAS), *CURVES], ids=label)
def test_event_times_follow_the_copula_given_the_effects_and_residuals(copula, random):
    source = population(copula, random)
    if copula.name == "frank":  # the plain formula solves for each tau, so let it take two values only
        structure = replace(source.structure, tau=TauBasis((0, 2, 5), 0))
        source = replace(source, structure=structure, parameters=replace(source.parameters, eta=np.array([1.5, -1])))
    sample, effects = draw(source)
    intervals, residual = Intervals.of(sample), residuals(source, sample, effects)
    assert_uniform(stats.norm.cdf(residual))

    hazard = exposure(source, sample, effects, sample.subject, sample.time, intervals.stop)
    tau = plain.tau_at(source.structure, source.parameters, sample.time)
    spent = -np.log(plain.copula_terms(copula.name, copula.df, tau, hazard, residual)[0])
    for group in (residual * tau >= 0, residual * tau < 0) if tau.any() else (residual > 0, residual <= 0):
        assert_unit_rate(spent[group], intervals.ends_in_event[group])

    everyone = np.arange(sample.subjects)
    before = exposure(source, sample, effects, everyone, np.zeros(sample.subjects), intervals.uncovered)
    assert_unit_rate(before, sample.event & ~np.isin(everyone, sample.subject))


@pytest.mark.parametrize(("copula", "random"), [*((copula, "slope") for copula in ONE_OF_EACH), *CURVES], ids=label)
def test_the_mean_score_at_the_truth_is_zero(copula, random):
    rough = not copula.family.smooth_below_zero  # a score then has no variance at negative tau
    source = population(copula, random, eta=(1, 0.3, 0.8, 0.2, 0.6) if rough else (1, -1, 0.3, -0.8, 0.6))
    sample, _ = draw(source)
    likelihood, theta = likelihood_of(sample, source.structure), source.parameters.theta()
    nodes = {1: 15, 2: 11, 3: 6, 4: 4}[sample.random.size]
    scores = likelihood.evaluate(theta, nodes, likelihood.evaluate(theta, nodes)).subject_scores
    total = scores.sum(axis=0)
    assert stats.chi2.sf(total @ np.linalg.solve(scores.T @ scores, total), len(theta)) > SMALLEST_P


def test_the_random_effects_have_covariance_d():
    source = population(random="spline4")
    white = np.linalg.solve(np.linalg.cholesky(source.parameters.D), draw(source)[1].T)
    for first, second in zip(*np.triu_indices(4), strict=True):
        assert_uniform(stats.norm.cdf((white[first] + white[second]) / (2 if first == second else np.sqrt(2))))


def test_a_decaying_hazard_may_never_strike():
    source = population(Copula(), schedule=(0.0,), censoring_rate=0.0, end=1e6)
    sample, effects = draw(source)
    truth, edges = source.parameters, np.array([0, *source.structure.cuts, np.inf])
    decays = truth.gamma * effects[:, 1] < -1e-4
    level, slope = truth.gamma * effects[decays].T
    whole = np.exp(sample.w[decays] @ truth.beta2 + level) * (np.diff(np.exp(np.outer(slope, edges))) @ truth.rates)
    never = np.exp(-whole / slope)
    z = (np.sum(~sample.event[decays]) - never.sum()) / np.sqrt(never @ (1 - never))
    assert never.sum() > 100
    assert 2 * stats.norm.sf(abs(z)) > SMALLEST_P
    assert sample.event[truth.gamma * effects[:, 1] > 0].all()
    assert_array_equal(sample.end[~sample.event], 1e6)


@pytest.mark.parametrize("random", ["slope", "curve", "quadratic", "spline4"])
@pytest.mark.parametrize("end", [5.0, 1000.0, 1e6])
def test_an_event_comes_when_the_cumulative_hazard_reaches_the_drawn_value(monkeypatch, random, end):
    monkeypatch.setattr(Copula, "draw", lambda _self, _rng, r: (np.full(r.shape, 0.7), np.zeros(r.shape)))
    source = population(random=random, subjects=200, schedule=(0.0,), censoring_rate=0.0, end=end)
    sample, effects = draw(source)
    model = sample.random, source.structure.cuts, source.parameters
    early = np.flatnonzero(sample.event & (sample.end < 10))
    assert len(early) > 100
    for i in np.flatnonzero(~sample.event):  # and nobody is spared who reaches it
        assert plain.cumulative_hazard(*model, sample.w[i], effects[[i]], 0, min(end, 30)) < 0.7
    reached = [plain.cumulative_hazard(*model, sample.w[i], effects[[i]], 0, sample.end[i])[0] for i in early]
    assert_allclose(reached, 0.7, rtol=1e-6)  # what the rule for a curved z(t) is good to


def test_follow_up_keeps_just_the_visits_up_to_its_end():
    sample, _ = draw(population(jitter=0.0, end=3.5))
    subject, visit = np.nonzero(np.array(PLAN.schedule) <= sample.end[:, None])
    assert_array_equal(sample.subject, subject)
    assert_array_equal(sample.time, np.array(PLAN.schedule)[visit])
    assert sample.end.max() == 3.5
    assert not sample.event[sample.end == 3.5].any()


def test_censoring_is_exponential_until_the_end():
    sample, _ = draw(population())
    assert_unit_rate(PLAN.censoring_rate * sample.end, ~sample.event & (sample.end < PLAN.end))


def test_an_enormous_hazard_still_strikes_after_the_visit():
    source = population(subjects=200, schedule=(0.0, 1.5), jitter=0.0)
    sample, _ = draw(replace(source, parameters=replace(source.parameters, rates=np.array([1e-30, 1e30, 1]))))
    assert sample.event.sum() > 100
    assert ((sample.end[sample.event] > 1.5) & (sample.end[sample.event] < 1.5 + 1e-14)).all()  # a few floats later


def test_a_seed_fixes_the_data_whatever_the_order_of_the_covariates():
    first, _ = draw(population(subjects=50))
    second, _ = draw(population(subjects=50, covariates=dict(reversed(PLAN.covariates.items()))))
    assert_array_equal(first.y, second.y)
    assert_array_equal(first.end, second.end)
