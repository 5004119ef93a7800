"""What a search does to save passes must not show in its result."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from copjm.estimation.fitter import Fitter, Options
from copjm.estimation.newton import Quadratic
from copjm.estimation.quadrature import QuadratureControl
from copjm.model.likelihood.differences import Differences
from copjm.model.likelihood.marginal import Evaluation
from tests.estimation.designs import cell_of, fitted, matrices_of, with_tau
from tests.model.cases import likelihood_of
from tests.prediction.cohorts import model, simulate


@pytest.mark.parametrize("replicate", [True, False])
def test_a_t_fit_is_the_same_whatever_was_fitted_before(replicate):
    cell = cell_of("full-grid", "visits11/case1/t4")
    matrices, gaussian, t = matrices_of(cell), *(cell.model(name).request for name in ("GJM-4", "T4JM-4"))
    alone = fitted(matrices, t, replicate=replicate)
    for earlier in (
        gaussian,
        with_tau(gaussian, prior_sd=1),
        with_tau(t, size=2),
    ):
        fitter = Fitter(matrices, t, Options(replicate=replicate))
        assert fitter.fit(earlier).converged
        assert_array_equal(fitter.fit(t).covariance, alone.covariance)


def on_a_cubic(theta, bend):
    """-theta'theta / 2 + bend (w'theta)^3 / 6, whose maximum is at 0."""
    w = np.array([1.0, 2.0, -2.0]) / 3
    along = w @ theta
    gradient, hessian = -theta + bend * along**2 / 2 * w, bend * along * np.outer(w, w) - np.eye(3)
    return Evaluation(theta, None, -theta @ theta / 2 + bend * along**3 / 6, gradient, hessian, None, None)


def test_the_last_step_is_right_to_third_order():
    """The pass is 0.07 from the maximum, so Newton's step errs by about 0.07^2 / 2, and this one by 0.07^3."""
    before, after = (on_a_cubic(np.array(each), 1.0) for each in ([0.2, 0.4, -0.4], [0.03, 0.04, -0.05]))
    local = Quadratic(after, np.array([1.0, 10.0, 0.1]))
    assert np.linalg.norm(after.theta + local.step) > 2e-3
    assert_allclose(after.hessian + local.extrapolated(before), -np.eye(3), rtol=0, atol=0.07**2)
    assert np.linalg.norm(after.theta + local.step) < 0.07**3


def test_a_hessian_that_changes_fast_is_not_extrapolated():
    before, after = (on_a_cubic(np.array([1.0, 2.0, -2.0]) * size, 5.0) for size in (0.05, 0.02))
    assert Quadratic(after, np.ones(3)).extrapolated(before) is None


def test_the_differences_of_two_rules_are_those_of_their_formulas():
    spec, parameters = model("gaussian")
    matrices, _ = simulate(spec, parameters, 30, 1)
    likelihood, rng = likelihood_of(matrices, spec), np.random.default_rng(1)
    coarse, fine = (likelihood.evaluate(spec.blocks(matrices).theta(parameters), nodes) for nodes in (3, 6))
    whitening, columns = rng.standard_normal((2, *fine.hessian.shape))
    whitening = np.tril(whitening)
    (found := Differences(len(fine.nodes), whitening, columns, 5.0)).update(fine, coarse)
    estimates = (fine.subject_scores - coarse.subject_scores) @ whitening.T
    logliks = (fine.subject_logliks - coarse.subject_logliks) / 5
    rows, others = np.tril_indices(len(columns))
    errors = (
        (fine.blocks.totals - coarse.blocks.totals)[:, : len(rows)]
        * np.where(rows == others, 1, 2)
        @ (columns[rows] * columns[others])
    )
    expected = np.hstack([estimates.sum(axis=0), logliks.sum(), errors.sum(axis=0)])
    totals = found.sums.sum(axis=0)
    assert_allclose(np.sort(totals[totals != 0]), np.sort(expected), rtol=1e-9)  # rounding
    assert found.squares.sum() == pytest.approx(sum(np.square(each).sum() for each in (estimates, logliks, errors)))


def test_a_pass_with_more_nodes_than_a_replicate_may_ask_for_can_still_be_checked():
    """A steep maximum has such a pass, and the search under each cause's null starts from it."""
    spec, parameters = model("gaussian")
    matrices, _ = simulate(spec, parameters, 30, 1)
    likelihood, control = likelihood_of(matrices, spec, even_from=13), QuadratureControl.of(2, True, None)
    point = likelihood.evaluate(spec.blocks(matrices).theta(parameters), control.last_resort)
    checked, error = control.refine(likelihood, point, np.eye(len(point.theta)), control.tolerance, 0)
    assert set(checked.nodes) == {control.last_resort} != {control.reserve}
    assert error < control.tolerance


@pytest.mark.parametrize(("effects", "reserves"), [(1, (250, 250)), (2, (54, 90)), (3, (9, 13)), (4, (6, 9))])
def test_near_a_maximum_a_replicate_has_one_more_rule_and_an_analysis_has_none(effects, reserves):
    replicate, analysis = (QuadratureControl.of(effects, each, None) for each in (True, False))
    assert (replicate.reserve, replicate.near_a_maximum.reserve) == reserves
    assert analysis.near_a_maximum == analysis
