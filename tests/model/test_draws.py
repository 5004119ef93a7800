import numpy as np
import pytest
from scipy import stats

from copjm.model.likelihood.conditional import Linked, log_terms
from copjm.model.tau import r_of
from tests.model.cases import COPULAS, label

DRAWS, BIN = 20_000, 1e-6
SMALLEST_P = 1e-5  # about 200 such checks, so that correct code fails for one seed in 500


@pytest.mark.parametrize("tau", [-0.95, -0.4, 0, 1e-9, 0.4, 0.95])
@pytest.mark.parametrize("copula", COPULAS, ids=label)
def test_draws_have_the_familys_tau_margins_and_conditional_distribution(copula, tau):
    r = np.full(DRAWS, r_of(tau))
    rng = np.random.default_rng(0)
    hazard, residual = copula.family.draw(rng, r, copula.df_or_nan)
    u, v = -np.expm1(-hazard), stats.norm.cdf(residual)
    # At tau = -0.95, a third of Clayton's draws are within rounding of the edge of its support. So log H is binned,
    # and its probability drawn from between those of the bin's ends, which leaves it exactly uniform.
    low = np.floor(np.log(hazard) / BIN) * BIN
    ends = np.exp([log_terms(copula, end, Linked(residual, r))[()] for end in (low, low + BIN)])
    conditional = ends[0] + rng.random(DRAWS) * (ends[1] - ends[0])
    for uniform in (u, v, conditional[v < 0.2], conditional[v >= 0.2]):
        assert stats.kstest(uniform, "uniform", method="asymp").pvalue > SMALLEST_P

    expected = 0 if copula.independent else tau
    largest_sd = np.sqrt(2 * (1 - expected**2) / DRAWS)  # Daniels and Kendall's bound, for any distribution
    assert stats.kendalltau(hazard, residual).statistic == pytest.approx(expected, abs=4 * largest_sd)
