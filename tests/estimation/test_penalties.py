import numpy as np
import pytest

from copjm.estimation.request import TauRequest
from copjm.model.copulas import Copula
from tests.estimation.designs import cell_of, fitted, matrices_of, one_cause

TIMES = np.linspace(0, 10.2, 30)


def fit_of(case, size, penalty=None, replicate=1):
    matrices = matrices_of(cell_of("penalty", f"visits21/{case}/gaussian"), replicate)
    return fitted(matrices, one_cause(Copula("gaussian"), tau=TauRequest(size, (0, 10.2), penalty=penalty)))


@pytest.mark.parametrize(("penalty", "size"), [(1e7, 2), (1e-6, 6)])
def test_extreme_weights_give_a_line_and_the_unpenalised_fit(penalty, size):
    penalised, plain = fit_of("case2", 6, penalty), fit_of("case2", size)
    (r, se), (expected, expected_se) = penalised.causes[0].r_curve(TIMES), plain.causes[0].r_curve(TIMES)
    # The accuracy of one analysis.
    assert (np.abs(r - expected) < 0.01 * expected_se).all()
    np.testing.assert_allclose(se, expected_se, rtol=0.02)
    assert penalised.details[0].tau_df == pytest.approx(size, abs=0.01)
    assert (penalised.aic, penalised.bic) == pytest.approx((plain.aic, plain.bic), abs=0.1)


def log_posterior(fit):
    """Of log k, for a fit at that fixed weight: the Laplace marginal likelihood, with a flat prior on 1 / k."""
    differences, k = np.diff(fit.parameters.causes[0].eta[0], 2), fit.details[0].penalty
    laplace = len(differences) * np.log(k) - k * differences @ differences + np.linalg.slogdet(fit.covariance)[1]
    return fit.loglik + laplace / 2 - np.log(k)


def test_the_chosen_weight_maximises_its_posterior():
    chosen = fit_of("case2", 12, "auto")
    same = fit_of("case2", 12, chosen.details[0].penalty)
    # The search holds the Hessian still, so its peak may be off by tens of per cent, but not by a factor of 2.
    for factor in (1 / 2, 2):
        assert log_posterior(fit_of("case2", 12, chosen.details[0].penalty * factor)) < log_posterior(same)
    np.testing.assert_allclose(same.parameters.causes[0].eta[0], chosen.parameters.causes[0].eta[0], atol=0.01)


def test_the_band_allows_for_the_choice_of_the_weight():
    """Against fits at a grid of weights, averaged by their Laplace posterior."""
    chosen = fit_of("case1", 8, "auto")
    (r, se), known = (
        chosen.causes[0].r_curve(TIMES),
        fit_of("case1", 8, chosen.details[0].penalty).causes[0].r_curve(TIMES)[1],
    )
    fits = [fit_of("case1", 8, weight) for weight in np.geomspace(1e-3, 1e3, 13)]
    heights = np.array([log_posterior(fit) for fit in fits])
    squares = [
        np.square(other - r) + np.square(error) for other, error in (fit.causes[0].r_curve(TIMES) for fit in fits)
    ]
    expected = np.sqrt(np.average(squares, axis=0, weights=np.exp(heights - heights.max())))
    np.testing.assert_allclose(se, expected, rtol=0.05)  # the fit takes the log-likelihood as quadratic
    assert (se / known).max() > 1.1


def test_a_wavy_truth_gets_more_freedom_than_a_constant_one():
    constant, wavy = (
        np.mean([fit_of(case, 12, "auto", k).details[0].tau_df for k in range(1, 6)]) for case in ("case1", "case2")
    )
    assert 2 < constant < wavy < 12


def test_six_visits_do_not_flatten_a_real_curve():
    cell = cell_of("few-visits", "visits6/case2/gaussian")
    fits = [fitted(matrices_of(cell, k), cell.model("GJM-6P").request, replicate=True) for k in range(1, 21)]
    curves = [fit.causes[0].r_curve(TIMES) for fit in fits if fit.converged]
    # 0.9 less 3 Monte Carlo errors. The peak of the marginal likelihood alone gives 0.45.
    assert np.mean([np.abs(r - cell.generator.r(TIMES, 0)) < 1.96 * se for r, se in curves]) > 0.78
