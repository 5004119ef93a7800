"""Errors and visits that the models do not assume, against SciPy's distributions and the plain copula formulas."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from copjm.model.copulas import Copula
from copjm.simulation.trial import LateEntry, Recall, Uniform
from copjm.simulation.visits import MeasurementErrors
from tests.reference import plain
from tests.simulation.test_generator import (
    PLAN,
    SMALLEST_P,
    assert_uniform,
    assert_unit_rate,
    draw,
    exposure,
    generator,
    residuals,
)

ERRORS = {
    "normal": (MeasurementErrors(), stats.norm()),
    "t": (MeasurementErrors(df=4), stats.t(4, scale=np.sqrt(0.5))),
    "skew": (MeasurementErrors(skew=1), stats.pearson3(1)),
    "left skew": (MeasurementErrors(skew=-2), stats.pearson3(-2)),
    "serial": (MeasurementErrors(serial=0.5), stats.norm()),
    "serial t": (MeasurementErrors(df=5, serial=0.7), stats.t(5, scale=np.sqrt(0.6))),
}


def recall_of(source, **limits):
    """At quantiles of the marker."""
    y = draw(source)[0].markers[0].y
    return Recall(0.3, **{side: float(np.quantile(y, share)) for side, share in limits.items()})


@pytest.mark.parametrize(
    ("kind", "visits"),
    [
        *((kind, "planned") for kind in list(ERRORS)[1:]),
        ("normal", "missed"),
        ("normal", "recall"),
        ("serial t", "both"),
    ],
)
def test_the_copula_joins_the_event_to_the_errors_own_conditional_uniform(kind, visits):
    errors, innovation = ERRORS[kind]
    source = replace(generator(Copula("clayton", rotation=180), eta=(1.5, 0.5, 0.3, 1, 1.2)), errors=errors)
    missed, recall = (
        0.3 * (visits in ("missed", "both")),
        recall_of(source, above=0.7) if visits in ("recall", "both") else None,
    )
    source = replace(source, trial=replace(source.trial, missed=missed, recall=recall))
    matrices, effects = draw(source)
    error, same = residuals(source, matrices, effects), np.diff(matrices.markers[0].subject, prepend=-1) == 0
    rho = np.where(same, errors.serial ** np.abs(np.diff(matrices.markers[0].time, prepend=0)), 0)
    uniform = innovation.cdf((error - rho * np.roll(error, 1)) / np.sqrt(1 - rho**2))
    assert innovation.stats("mv") == pytest.approx((0, 1))
    assert_uniform(uniform)

    intervals, score = matrices.visits([0]), stats.norm.ppf(uniform)
    hazard = exposure(source, matrices, effects, matrices.markers[0].subject, matrices.markers[0].time, intervals.stop)
    tau = plain.tau_at(source.spec, source.parameters, matrices.markers[0].time)
    spent = -np.log(plain.copula_terms("clayton", None, tau, hazard, score, 180)[0])
    for group in (score > 0, score <= 0):
        assert_unit_rate(spent[group], intervals.ends_in(matrices.event)[group])


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(-10, 10), st.floats(2.05, 1000))
def test_errors_rise_with_their_score_far_into_both_tails(skew, df):
    scores = np.linspace(-9, 9, 37)
    for errors in (MeasurementErrors(skew=skew), MeasurementErrors(df=df)):
        values = errors.innovations(scores)
        assert np.isfinite(values).all()
        assert (np.diff(values) >= 0).all()


def test_each_visit_after_the_first_is_missed_with_its_probability():
    source = generator(missed=0.25, jitter=0.0, entry=LateEntry(Uniform(0, 2), 0.5))
    cohort, _ = source.draw(np.random.default_rng(0))
    planned = np.array(PLAN.schedule)
    due = (planned >= cohort.entry[:, None]) & (planned <= cohort.end[:, None])
    seen = np.zeros_like(due)
    seen[cohort.subject, np.searchsorted(planned, cohort.time)] = True
    first = due & (due.cumsum(axis=1) == 1)
    assert seen[first].all()
    assert not seen[~due].any()
    assert stats.binomtest(int((due & ~seen).sum()), int((due & ~first).sum()), 0.25).pvalue > SMALLEST_P


@pytest.mark.parametrize("limits", [{"above": 0.6}, {"below": 0.2}, {"above": 0.9, "below": 0.1}], ids=str)
def test_exactly_the_bad_measurements_bring_a_visit(limits):
    source = replace(generator(jitter=0.0, subjects=1000, changes={"age": 0.5}), errors=ERRORS["serial t"][0])
    recall = recall_of(source, **limits)
    cohort, _ = replace(source, trial=replace(source.trial, recall=recall)).draw(np.random.default_rng(0))
    time, y, planned = cohort.time, cohort.visits["y"], np.array([*PLAN.schedule, np.inf])
    bad = (y > (recall.above or np.inf)) | (y < (recall.below or -np.inf))
    until = np.minimum(planned[np.searchsorted(planned, time, side="right")], cohort.end[cohort.subject]) - 1e-9
    extra = ~np.isin(time, planned)
    assert extra.sum() > 200
    assert_array_equal(np.roll(extra, -1), bad & (time + 0.3 < until))
    assert_allclose(np.diff(time)[extra[1:]], 0.3)
    assert not np.diff(cohort.visits["age"])[extra[1:]].any()  # covariates change at planned visits alone
    assert_array_equal(cohort.history.time[np.isin(cohort.history.subject, cohort.subject)], time)
