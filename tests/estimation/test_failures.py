"""A fit that fails says why, and never has standard errors."""

from dataclasses import replace

import numpy as np
import pytest

from copjm.estimation.fit import Status
from copjm.estimation.specification import HazardRule, Specification, TauRule
from copjm.model.copulas import Copula
from tests.estimation.designs import cell_of, fitted, sample_of

RJM = Specification()


@pytest.fixture(scope="module")
def sample():
    return sample_of(cell_of("full-grid", "visits11/case1/gaussian"))


def assert_fails(fit, status, *words):
    assert fit.status is status, fit.reason
    assert np.isnan(fit.standard_errors).all()
    for word in words:
        assert word in fit.reason


def test_an_empty_hazard_piece(sample):
    fit = fitted(sample, Specification(hazard=HazardRule(given=(5, 20))))
    assert_fails(fit, Status.BOUNDARY, "piece 3", "from 20", "fewer pieces")


def test_no_events(sample):
    assert_fails(fitted(replace(sample, event=sample.event & False), RJM), Status.BOUNDARY, "No subject has the event")


def test_collinear_covariates(sample):
    x = np.column_stack([sample.x, sample.x[:, 2] - 2 * sample.x[:, 3]])
    fit = fitted(replace(sample, x=x, x_names=(*sample.x_names, "mix")), RJM)
    assert_fails(fit, Status.SINGULAR, "longitudinal", "mix is collinear with x1, x2")


def test_a_constant_survival_covariate(sample):
    fit = fitted(replace(sample, w=np.full((sample.subjects, 1), 3.0), w_names=("site",)), RJM)
    assert_fails(fit, Status.SINGULAR, "site is collinear with the baseline hazard")


def test_a_spline_function_without_visits(sample):
    fit = fitted(sample, Specification(Copula("gaussian"), tau=TauRule(8, (0, 40))))
    assert_fails(fit, Status.SINGULAR, "tau's spline", "tau.range")


def test_a_group_without_events(sample):
    w = np.column_stack([sample.w, ~sample.event & (np.arange(sample.subjects) % 4 == 0)])
    fit = fitted(replace(sample, w=w, w_names=(*sample.w_names, "spared")), RJM)
    assert_fails(fit, Status.BOUNDARY, "surv.spared", "no events")


def test_a_slope_variance_of_zero(sample):
    """Each subject's own slope is removed, so the slopes vary less than error alone would make them."""
    rng, y = np.random.default_rng(0), np.empty_like(sample.y)
    for subject in range(sample.subjects):
        rows = sample.subject == subject
        noise, time = rng.normal(size=rows.sum()), sample.time[rows] - sample.time[rows].mean()
        y[rows] = rng.normal() + noise - (time * (time @ noise) / (time @ time) if rows.sum() > 1 else 0)
    assert_fails(fitted(replace(sample, y=y), RJM), Status.BOUNDARY, "random effect of time", "random: ~ 1")


def test_clayton_past_its_cliff_is_never_called_converged():
    """Without the rule, about 3% of these end at a false maximum, with standard errors that are far too small."""
    cell = cell_of("recovery", "irregular/negative/clayton")
    for replicate in range(1, 41):
        fit = fitted(sample_of(cell, replicate), cell.model("Clayton-2").specification, replicate=True)
        assert_fails(fit, Status.NOT_CONVERGED, "not smooth", "gaussian")
