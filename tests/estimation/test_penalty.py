import numpy as np
import pytest

from copjm.estimation.request import ModelRequest, TauRequest
from copjm.model.copulas import Copula
from tests.estimation.designs import cell_of, fitted, matrices_of

TIMES = np.linspace(0, 10.2, 30)


def fit_of(case, size, penalty=None):
    matrices = matrices_of(cell_of("penalty", f"visits21/{case}/gaussian"))
    return fitted(matrices, ModelRequest(Copula("gaussian"), tau=TauRequest(size, (0, 10.2), penalty=penalty)))


@pytest.mark.parametrize(("penalty", "size"), [(1e7, 2), (1e-6, 6)])
def test_extreme_weights_give_a_line_and_the_unpenalised_fit(penalty, size):
    penalised, plain = fit_of("case2", 6, penalty), fit_of("case2", size)
    (r, se), (expected, expected_se) = penalised.r_curve(TIMES), plain.r_curve(TIMES)
    # The accuracy of one analysis.
    assert (np.abs(r - expected) < 0.01 * expected_se).all()
    np.testing.assert_allclose(se, expected_se, rtol=0.02)
    assert penalised.tau_df == pytest.approx(size, abs=0.01)
    assert (penalised.aic, penalised.bic) == pytest.approx((plain.aic, plain.bic), abs=0.1)


def test_the_chosen_weight_maximises_the_laplace_marginal_likelihood():
    def marginal(fit):
        roughness = np.square(np.diff(fit.parameters.eta, 2)).sum()
        return (
            fit.loglik + (10 * np.log(fit.penalty) - fit.penalty * roughness + np.linalg.slogdet(fit.covariance)[1]) / 2
        )

    chosen = fit_of("case2", 12, "auto")
    # The search holds the Hessian still, so its peak may be off by tens of per cent, but not by a factor of 2.
    for factor in (1 / 2, 2):
        assert marginal(fit_of("case2", 12, chosen.penalty * factor)) < marginal(chosen)
    same = fit_of("case2", 12, chosen.penalty)
    np.testing.assert_allclose(same.parameters.eta, chosen.parameters.eta, atol=0.01)


def test_a_wavy_truth_gets_more_freedom_than_a_constant_one():
    assert fit_of("case1", 12, "auto").tau_df < 4 < fit_of("case2", 12, "auto").tau_df < 12
