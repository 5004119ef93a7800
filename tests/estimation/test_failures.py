"""A fit that fails says why, and never has standard errors."""

import numpy as np
import pytest

from copjm.estimation.fit import Fault, Status
from copjm.estimation.request import TauRequest
from copjm.model.copulas import Copula
from copjm.model.hazard.piecewise import PiecewiseRequest
from tests.estimation.designs import cell_of, fitted, matrices_of, one_cause
from tests.model.simple import changed

RJM = one_cause()


@pytest.fixture(scope="module")
def matrices():
    return matrices_of(cell_of("full-grid", "visits11/case1/gaussian"))


def assert_fails(fit, status, cause, *words):
    assert (fit.status, fit.failure.fault) == (status, cause), fit.reason
    assert np.isnan(fit.standard_errors).all()
    for word in words:
        assert word in fit.reason


def test_an_empty_hazard_piece(matrices):
    fit = fitted(matrices, one_cause(baseline=PiecewiseRequest(given=(5, 20))))
    assert_fails(fit, Status.BOUNDARY, Fault.NO_EVENTS, "piece 3", "from 20", "fewer pieces")
    assert fit.failure.parameter == "lambda3"


def test_no_events(matrices):
    assert_fails(
        fitted(changed(matrices, event=matrices.event & False), RJM),
        Status.BOUNDARY,
        Fault.NO_EVENTS,
        "No subject has the event",
    )


def test_collinear_covariates(matrices):
    x = np.column_stack([matrices.markers[0].x, matrices.markers[0].x[:, 2] - 2 * matrices.markers[0].x[:, 3]])
    fit = fitted(changed(matrices, x=x, x_names=(*matrices.markers[0].x_names, "mix")), RJM)
    assert_fails(fit, Status.SINGULAR, Fault.COLLINEAR, "longitudinal", "mix is collinear with x1, x2")


def test_a_constant_survival_covariate(matrices):
    fit = fitted(changed(matrices, w=np.full((matrices.subjects, 1), 3.0), w_names=("site",)), RJM)
    assert_fails(fit, Status.SINGULAR, Fault.COLLINEAR, "site is collinear with the baseline hazard")


def test_a_spline_function_without_visits(matrices):
    fit = fitted(matrices, one_cause(Copula("gaussian"), tau=TauRequest(8, (0, 40))))
    assert_fails(fit, Status.SINGULAR, Fault.FEW_VISIT_TIMES, "tau's spline", "tau.range")


def test_a_group_without_events(matrices):
    w = np.column_stack([matrices.causes[0].w, ~matrices.event & (np.arange(matrices.subjects) % 4 == 0)])
    fit = fitted(changed(matrices, w=w, w_names=(*matrices.causes[0].w_names, "spared")), RJM)
    assert_fails(fit, Status.BOUNDARY, Fault.RUNS_OFF, "surv.spared", "no events")
    assert fit.failure.parameter == "surv.spared"


def test_a_slope_variance_of_zero(matrices):
    """Each subject's own slope is removed, so the slopes vary less than error alone would make them."""
    rng, y = np.random.default_rng(0), np.empty_like(matrices.markers[0].y)
    for subject in range(matrices.subjects):
        rows = matrices.markers[0].subject == subject
        noise, time = (
            rng.normal(size=rows.sum()),
            matrices.markers[0].time[rows] - matrices.markers[0].time[rows].mean(),
        )
        y[rows] = rng.normal() + noise - (time * (time @ noise) / (time @ time) if rows.sum() > 1 else 0)
    assert_fails(
        fitted(changed(matrices, y=y), RJM),
        Status.BOUNDARY,
        Fault.ZERO_VARIANCE,
        "random effect of time",
        "random: ~ 1",
    )


def test_clayton_past_its_cliff_is_never_called_converged():
    """Without the rule, about 3% of these end at a false maximum, with standard errors that are far too small."""
    cell = cell_of("recovery", "irregular/negative/clayton")
    for replicate in range(1, 41):
        fit = fitted(matrices_of(cell, replicate), cell.model("Clayton-2").request, replicate=True)
        assert_fails(fit, Status.NOT_CONVERGED, Fault.NOT_SMOOTH, "not smooth", "gaussian")
