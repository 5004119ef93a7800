"""With the nodes held still, the gradient and Hessian are those of the quadrature sum itself."""

import numpy as np
import pytest

from copjm.model.hazard.piecewise import Piecewise
from copjm.model.tau import r_of
from tests.model.cases import COPULAS, ONE_OF_EACH, RANDOM, awkward_model, derivative, label, likelihood_of
from tests.model.simple import changed

# Differences with this step magnify the tables' error (1e-12 in a value, 1e-10 in a slope) to about 1e-6.
STEP, TOLERANCE = 2e-5, 1e-5

TAUS = {"zero": 0.0, "just above zero": 1e-9, "near zero": -1e-4, "strong": 0.95, "strongly negative": -0.95}
EXTREMES = {
    "gamma of zero": {"gamma": np.array([0.0])},
    "gamma near zero": {"gamma": np.array([1e-9])},
    "steep hazards": {"gamma": np.array([-3.0])},
    "tiny hazards": {"baseline": np.array([1e-12, 1e-30, 1e-20])},
    "huge hazards": {"baseline": np.array([30.0, 100.0, 50.0])},
    "residuals of 30": {"sigma": 0.08},
    "a marker far below its mean": {"beta1": np.array([25, -0.3, 0.2])},
}


def assert_exact_derivatives(matrices, spec, parameters, nodes=4, prepare=lambda point: None):
    likelihood, theta = likelihood_of(matrices, spec), spec.blocks(matrices).theta(parameters)
    start = likelihood.evaluate(theta, nodes, likelihood.evaluate(theta, nodes))
    prepare(start)
    has_edge = any(each.copula.family.edge_r == 0 for each in spec.causes)
    step = STEP / 2 if has_edge else STEP  # near an edge of the support, higher derivatives are huge

    def values(theta):
        moved = likelihood.evaluate(theta, nodes, start, hold=True)
        return np.concatenate([moved.subject_logliks, moved.gradient])

    point = likelihood.evaluate(theta, nodes, start, hold=True)
    scores, hessian = np.split(derivative(values, theta, step), [matrices.subjects])
    possible = point.subject_logliks > -1e20  # an event outside Clayton's support has no derivatives to check
    assert possible.all() or has_edge
    assert possible.sum() >= np.count_nonzero(~matrices.event)
    if not possible.all():
        likelihood = likelihood_of(matrices, spec, weights=possible.astype(float))
        point = likelihood.evaluate(theta, nodes, start, hold=True)
        hessian = derivative(values, theta, step)[matrices.subjects :]

    # Errors are relative to each subject's largest score, and to the curvature of each entry's row and column.
    size = 1 + np.abs(point.subject_scores).max(axis=1, keepdims=True)
    assert (np.abs(scores - point.subject_scores) / size)[possible].max() < TOLERANCE
    scale = np.sqrt(1 + np.abs(point.hessian.diagonal()))
    assert (np.abs(hessian - point.hessian) / np.outer(scale, scale)).max() < TOLERANCE
    assert point.gradient == pytest.approx(point.subject_scores[possible].sum(axis=0), rel=1e-10, abs=1e-10)


@pytest.mark.parametrize("random", RANDOM)
@pytest.mark.parametrize("copula", ONE_OF_EACH, ids=label)
def test_every_random_design(copula, random):
    assert_exact_derivatives(*awkward_model(copula, random), nodes=3)


@pytest.mark.parametrize("random", RANDOM)
def test_a_diagonal_covariance_is_the_full_one_without_its_correlations(random):
    matrices, spec, parameters = awkward_model(ONE_OF_EACH[1], random)
    parameters, diagonal = changed(parameters, D=np.diag(parameters.D.diagonal())), changed(spec, covariance="diagonal")
    assert_exact_derivatives(matrices, diagonal, parameters, nodes=3)
    full, ours = (likelihood_of(matrices, s).settled(s.blocks(matrices).theta(parameters), 3) for s in (spec, diagonal))
    assert ours.subject_logliks == pytest.approx(full.subject_logliks, abs=1e-10)  # rounding


@pytest.mark.parametrize("tau", TAUS)
@pytest.mark.parametrize("copula", [copula for copula in COPULAS if not copula.independent], ids=label)
def test_the_whole_range_of_tau(copula, tau):
    assert_exact_derivatives(*awkward_model(copula, eta=[r_of(TAUS[tau])] * 2))


@pytest.mark.parametrize("extreme", EXTREMES)
@pytest.mark.parametrize("copula", COPULAS, ids=label)
def test_extreme_parameters(copula, extreme):
    matrices, spec, parameters = awkward_model(copula)
    assert_exact_derivatives(matrices, spec, changed(parameters, **EXTREMES[extreme]))


@pytest.mark.parametrize("copula", COPULAS, ids=label)
def test_a_random_slope_of_exactly_zero(copula):
    def flatten(point):
        point.blocks.placed[:, 1, -1] = 0  # the middle line of an odd rule then has no slope

    assert_exact_derivatives(*awkward_model(copula), nodes=3, prepare=flatten)


@pytest.mark.parametrize("copula", ONE_OF_EACH, ids=label)
def test_a_model_without_covariates_or_cuts(copula):
    matrices, spec, parameters = awkward_model(copula, eta=[0.5])
    assert_exact_derivatives(
        changed(matrices, x=matrices.markers[0].x[:, :0], w=matrices.causes[0].w[:, :0], x_names=(), w_names=()),
        changed(spec, baseline=Piecewise()),
        changed(parameters, beta1=np.empty(0), beta2=np.empty(0), baseline=[0.2]),
    )
