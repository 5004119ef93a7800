"""Refits without a fold against cold fits to the rest."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from copjm.errors import FitError
from copjm.estimation.fit import Failure, Fault, Status
from copjm.estimation.fitter import Fitter, Options
from copjm.estimation.request import TauRequest
from copjm.model.hazard.piecewise import PiecewiseRequest
from copjm.prediction.forecast import survival_at_landmarks
from copjm.prediction.validation import folds_of, held_out
from tests.estimation.designs import one_cause
from tests.prediction.cohorts import model, only, pbc, pbc_fit, simulate
from tests.reference import REFERENCE_COPULAS

LANDMARKS = np.array([1.0, 4.0, 8.0])
SAMPLE, _ = simulate(*model("gaussian"), 150, seed=3)
REFIT_ERROR = 5e-4  # a fit's quadrature may move it by 0.003 standard errors, and a prediction's is below 0.15


def fitted(matrices, cuts, name="gaussian"):
    tau = None if name == "independence" else TauRequest(1)
    request = one_cause(REFERENCE_COPULAS[name], PiecewiseRequest(given=cuts), tau)
    fitter = Fitter(matrices, request, Options())
    return fitter, fitter.fit(request), request


def test_folds_partition_the_subjects():
    folds = folds_of(23, 5, np.random.default_rng(0))
    assert sorted(np.concatenate(folds)) == list(range(23))
    assert {len(fold) for fold in folds} == {4, 5}
    assert_array_equal(folds_of(4, 4, np.random.default_rng(0)), [[0], [1], [2], [3]])
    assert_array_equal(folds_of(3, 10, np.random.default_rng(0)), [[0], [1], [2]])


@pytest.mark.parametrize("fold", [np.array([20]), np.arange(0, 312, 5)])
def test_a_refit_agrees_with_a_cold_fit(fold):
    fitter, fit = pbc()[1], pbc_fit("PGJM")
    basis, hazard = fit.spec.causes[0].tau, PiecewiseRequest(given=fit.spec.causes[0].baseline.knots)
    same = one_cause(fit.spec.causes[0].copula, hazard, TauRequest(basis.size, basis.range, basis.knots[4:-4]))
    cold = Fitter(only(fitter.matrices, ~np.isin(np.arange(312), fold)), same, Options()).fit(same)
    expected, apparent = (
        survival_at_landmarks(fitter.matrices, f.spec, f.parameters, LANDMARKS, 1)[fold] for f in (cold, fit)
    )
    result = held_out(fitter, fit, same, [fold], LANDMARKS, 1, "first-order")
    assert_allclose(result.survival, expected, atol=REFIT_ERROR)
    assert np.nanmax(np.abs(apparent - expected)) > 2 * REFIT_ERROR
    assert (result.failed, result.without_events) == (0, 0)


def test_slicing_changes_nothing():
    folds, arguments = folds_of(150, 6, np.random.default_rng(0)), (LANDMARKS, 1, "first-order")
    whole = held_out(*fitted(SAMPLE, ()), folds, *arguments)
    parts = [held_out(*fitted(SAMPLE, ()), some, *arguments) for some in (folds[:1], [], folds[1:])]
    assert_array_equal(whole.subjects, np.concatenate([part.subjects for part in parts]))
    assert_array_equal(whole.survival, np.concatenate([part.survival for part in parts]))
    assert_array_equal(np.isnan(whole.survival), SAMPLE.end[whole.subjects, None] <= LANDMARKS)


@pytest.mark.parametrize("name", ["independence", "gaussian", "t4", "frank", "clayton"])
def test_a_piece_left_without_events_predicts_from_a_rate_of_0(name):
    second, last = np.flatnonzero(SAMPLE.event)[np.argsort(SAMPLE.end[SAMPLE.event])[-2:]]
    cut = (SAMPLE.end[second] + SAMPLE.end[last]) / 2
    result = held_out(*fitted(SAMPLE, (cut,), name), [np.array([last])], np.array([1, cut]), 1, "first-order")
    assert (result.failed, result.without_events) == (0, 1)
    assert result.survival[0, 0] < 1 == result.survival[0, 1]


def test_a_group_left_without_events_predicts_from_a_hazard_ratio_of_0():
    fold = np.flatnonzero(SAMPLE.event & (SAMPLE.causes[0].w[:, 0] == 1))
    result = held_out(*fitted(SAMPLE, ()), [fold], LANDMARKS, 1, "first-order")
    assert (result.failed, result.without_events) == (0, 0)
    assert_allclose(result.survival, np.where(SAMPLE.at_risk(LANDMARKS)[fold], 1, np.nan), atol=1e-3)


@pytest.mark.parametrize("fold", [SAMPLE.causes[0].w[:, 0] == 1, SAMPLE.event], ids=["a whole group", "every event"])
def test_a_failed_refit_is_counted_and_gives_nan(fold):
    result = held_out(*fitted(SAMPLE, ()), [np.flatnonzero(fold)], LANDMARKS, 1, "first-order")
    assert (result.failed, result.without_events, bool(result.reason)) == (1, 0, True)
    assert np.isnan(result.survival).all()


def test_a_fold_with_nobody_at_risk_is_not_refitted(monkeypatch):
    fitter, fit, request = fitted(SAMPLE, ())
    monkeypatch.setattr(fitter, "refit", None)
    result = held_out(fitter, fit, request, [np.flatnonzero(SAMPLE.end <= 1)], LANDMARKS, 1, "first-order")
    assert result.failed == 0
    assert np.isnan(result.survival).all()
    with pytest.raises(FitError):
        held_out(
            fitter,
            replace(fit, failure=Failure(Status.BOUNDARY, Fault.RUNS_OFF, "It ran off.")),
            request,
            [],
            LANDMARKS,
            1,
            "first-order",
        )
