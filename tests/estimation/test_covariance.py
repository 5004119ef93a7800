"""A diagonal D, and a D that heads for a singular matrix."""

from dataclasses import replace

import numpy as np
import pytest

from copjm.estimation import search
from copjm.estimation.fit import Fault
from copjm.estimation.request import TauRequest
from copjm.model.copulas import Copula
from copjm.model.hazard.piecewise import PiecewiseRequest
from copjm.model.parameters import Role
from tests.estimation.designs import fitted, one_cause
from tests.model.simple import changed
from tests.prediction.cohorts import model, simulate

GJM = one_cause(Copula("gaussian"), PiecewiseRequest(given=(2.5, 6)), TauRequest(1))


def test_a_diagonal_fit_is_the_full_one_constrained():
    matrices, _ = simulate(*model("gaussian", 0.4, [2, 0.2]), 400, seed=1)
    full, diagonal = (fitted(matrices, replace(GJM, covariance=each)) for each in ("full", "diagonal"))
    assert [each.name for each in diagonal.blocks[Role.COVARIANCE].parameters] == ["D11", "D22"]
    assert (diagonal.parameters.D[0, 1], diagonal.df) == (0, full.df - 1)
    # The normal approximation: the other estimates, given that D12 is 0.
    k, covariance = full.blocks.names.index("D12"), full.natural_covariance
    expected = np.delete(full.estimates - covariance[k] / covariance[k, k] * full.estimates[k], k)
    assert np.abs((diagonal.estimates - expected) / diagonal.standard_errors).max() < 0.1  # its second-order error
    assert 0 < 2 * (full.loglik - diagonal.loglik) == pytest.approx(full.estimates[k] ** 2 / covariance[k, k], rel=0.2)


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
@pytest.mark.parametrize(
    ("random", "variances", "sets"), [("~ time", [2, 0.004], 24), ("~ time + I(time^2)", [2, 0.2, 5e-6], 8)]
)
def test_stopping_early_loses_no_maximum(monkeypatch, random, variances, sets, covariance):
    """The last variance is so small that some data sets estimate it as 0, and others just above."""
    data = [simulate(*model("gaussian", 0.3, variances), 60, seed, random)[0] for seed in range(sets)]
    request = changed(GJM, baseline=PiecewiseRequest(), covariance=covariance)
    early = [fitted(matrices, request, replicate=True) for matrices in data]
    monkeypatch.setattr(search, "_FADING_DECREMENT", 0.0)
    patient = [fitted(matrices, request, replicate=True) for matrices in data]
    assert [fit.converged for fit in early] == [fit.converged for fit in patient]
    singular = [(a, b) for a, b in zip(early, patient, strict=True) if not a.converged]
    assert 0 < len(singular) < sets
    assert {fit.failure.fault for fit, _ in singular} == {Fault.ZERO_VARIANCE}
    assert any(f"effect of {data[0].markers[0].random.names[-1]} " in fit.reason for fit, _ in singular)
    assert 2 * sum(fit.passes for fit, _ in singular) < sum(fit.passes for _, fit in singular)


@pytest.mark.parametrize("seed", [8, 13, 14, 24, 45, 46])
def test_the_error_of_a_rule_makes_no_maximum_on_the_way_to_a_singular_d(seed):
    """In these the likelihood rises all the way, and so gently that a rule's missing tails would outweigh it."""
    matrices, _ = simulate(*model("gaussian", 0.3, [2, 0.2, 5e-6]), 60, seed, "~ time + I(time^2)")
    assert fitted(matrices, changed(GJM, baseline=PiecewiseRequest())).failure.fault is Fault.ZERO_VARIANCE
