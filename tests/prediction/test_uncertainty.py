"""Prediction intervals against quantiles on a grid, and their coverage."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from copjm.errors import FitError
from copjm.estimation.fit import Failure, Fault, Fit, Status
from copjm.estimation.fitter import Fitter, Options
from copjm.estimation.request import TauRequest
from copjm.model.hazard.piecewise import PiecewiseRequest
from copjm.prediction.uncertainty import prediction_intervals
from tests.estimation.designs import one_cause
from tests.prediction import brute
from tests.prediction.cohorts import model, simulate
from tests.reference import INTERCEPT, LINEAR, QUADRATIC, likelihood_sample, plain


def pretend_fit(matrices, spec, parameters, error):
    blocks = spec.blocks(matrices)
    return Fit(spec, blocks, 0, None, blocks.theta(parameters), np.eye(blocks.size) * error**2, 0.0)


def interval(matrices, fit, subjects, landmark, horizon, seed=0, **options):
    m, rng = len(subjects), np.random.default_rng(seed)
    limits = prediction_intervals(
        matrices, fit, subjects, np.full(m, landmark), np.full((m, 1), horizon), rng, **options
    )
    return np.array(limits)[:, 0, :, 0]


@pytest.mark.parametrize(("name", "tau"), [("gaussian", 0.5), ("clayton", -0.5)])
def test_limits_are_the_quantiles_of_the_mixture(name, tau):
    matrices, (spec, parameters) = likelihood_sample(INTERCEPT), model(name, tau, [2])
    fit, rng, shares = pretend_fit(matrices, spec, parameters, 0.2), np.random.default_rng(1), []
    limits = interval(matrices, fit, [2], 2.2, 5.0, draws=10_000, level=0.8)[:, 0]
    for theta in rng.multivariate_normal(fit.theta, fit.covariance, 300):
        drawn = fit.blocks.from_theta(theta)
        b = brute.grid(matrices, drawn, 2, 2.2, 400)
        now, then = (brute.log_joint(matrices, spec, drawn, 2, 2.2, until, b) for until in (2.2, 5.0))
        weights = np.exp(now - now.max())
        shares.append(weights @ (then[:, None] < now[:, None] + np.log(limits) + [[[-1e-9]], [[1e-9]]]) / weights.sum())
    error = np.sqrt(np.var(shares, axis=0) / 300 + 0.09 / 10_000)
    # The extended Clayton has an atom at a survival of 1, so the shares below and up to a limit may differ.
    below, up_to = (np.mean(shares, axis=0) - [0.1, 0.9]) / error
    assert below.max() < 4  # Monte Carlo errors, of the limits and of the grid's draws
    assert up_to.min() > -4


def true_survival(matrices, parameters, subjects, b):
    """From 3.5 to 5 in the Gaussian model, after a visit at 3. The hazard's second piece covers all of that."""
    visit = (matrices.markers[0].time == 3) & np.isin(matrices.markers[0].subject, subjects)
    residual = (
        matrices.markers[0].y[visit] - matrices.markers[0].x[visit] @ parameters.beta1 - b @ [1, 3]
    ) / parameters.markers[0].sigma
    level, slope = parameters.causes[0].gamma * b.T
    scale = (
        parameters.causes[0].baseline[1]
        * np.exp(matrices.causes[0].w[subjects] @ parameters.causes[0].beta2 + level)
        / slope
    )
    now, then = (
        plain.copula_terms("gaussian", None, 0.5, scale * (np.exp(slope * t) - np.exp(slope * 3)), residual)[0]
        for t in (3.5, 5.0)
    )
    return then / now


def test_intervals_cover_the_true_survival():
    spec, parameters = model("gaussian")
    request, coverage = (
        one_cause(spec.causes[0].copula, PiecewiseRequest(given=spec.causes[0].baseline.knots), TauRequest(1)),
        [],
    )
    for seed in range(12):
        training, _ = simulate(spec, parameters, 200, seed)
        fit = Fitter(training, request, Options(replicate=True)).fit(request)
        matrices, effects = simulate(spec, parameters, 80, 100 + seed)
        subjects = np.flatnonzero(matrices.end > 3.5)
        truth = true_survival(matrices, parameters, subjects, effects[subjects])
        lower, upper = interval(matrices, fit, subjects, 3.5, 5.0, seed, draws=400, level=0.8)
        coverage.append(np.mean((lower <= truth) & (truth <= upper)))
    assert abs(np.mean(coverage) - 0.8) < 4 * np.std(coverage, ddof=1) / np.sqrt(12)  # Monte Carlo error


@pytest.mark.parametrize(("random", "variances"), [(LINEAR, [2, 0.2]), (QUADRATIC, [2, 0.1, 1e-3])])
def test_an_interval_does_not_depend_on_the_batch(random, variances):
    matrices, subjects = likelihood_sample(random), np.arange(24)
    fit = pretend_fit(matrices, *model("t4", 0.5, variances), 0.02)
    together = interval(matrices, fit, subjects, 3.0, 5.0, draws=200)
    assert_allclose(interval(matrices, fit, subjects[::-1], 3.0, 5.0, draws=200)[:, ::-1], together, atol=1e-10)
    assert_allclose(interval(matrices, fit, [7], 3.0, 5.0, draws=200), together[:, [7]], atol=1e-10)  # rounding
    assert (interval(matrices, fit, subjects, 3.0, 3.0, draws=20) == 1).all()


def test_a_fit_without_a_covariance_has_no_intervals():
    matrices = likelihood_sample()
    with pytest.raises(FitError):
        interval(
            matrices,
            replace(
                pretend_fit(matrices, *model("frank"), 0.1),
                failure=Failure(Status.BOUNDARY, Fault.RUNS_OFF, "It ran off."),
            ),
            [0],
            1.0,
            2.0,
        )
