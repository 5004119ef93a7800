import numpy as np
import pyarrow as pa
import pytest

from copjm.report.measures.criteria import _wins
from copjm.report.measures.performance import performance
from tests.report.wald import wald


def test_measures_of_a_small_example():
    found = performance(wald(np.array([[1.0], [2], [3], [6]]), np.array([[1.0], [1], [2], [2]])), np.array([2.0]))
    sd = np.sqrt(14 / 3)
    expected = {"mean": 3, "bias": 1, "se": 1.5, "sd": sd, "rmse": np.sqrt(18 / 4), "cp": 0.75}
    expected |= {"bias_mcse": sd / 2, "sd_mcse": sd / np.sqrt(6), "cp_mcse": np.sqrt(0.75 * 0.25 / 4)}
    assert {name: found[name].item() for name in expected} == pytest.approx(expected)


def test_monte_carlo_errors_are_the_spread_of_their_measures_over_repeated_studies():
    rng, shape = np.random.default_rng(0), (400, 2000)  # a column is a whole study
    found = performance(wald(rng.normal(0.5, 1, shape), rng.uniform(0.8, 1.2, shape)), np.zeros(shape[1]))
    for measure in ("bias", "se", "sd", "rmse", "cp"):  # an SD of 2,000 values has an error of 1.6%
        assert found[f"{measure}_mcse"].mean() == pytest.approx(found[measure].std(), rel=0.06)


def test_candidates_are_compared_on_the_replicates_that_they_share():
    def scores(by_replicate):
        values = pa.array(by_replicate.values(), pa.float64())
        return pa.table({"replicate": pa.array(by_replicate, pa.int32()), "aic": values, "bic": values})

    steady, patchy, never = _wins([scores({1: 100, 2: 900, 3: 200}), scores({1: 103, 3: 199}), scores({})])
    assert (steady["aic_delta"], steady["aic_wins"], steady["compared"]) == (0, 0.5, 2)
    assert (patchy["aic_delta"], patchy["aic_wins"]) == (1, 0.5)  # although its own mean is far the lower
    assert np.isnan(never["aic_wins"])
