import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from copjm.simulation.trial import Bernoulli, Categorical, Normal, TrialDesign, Uniform

DRAWS = 20_000
SMALLEST_P = 1e-4  # six such checks, so that correct code fails for less than one seed in 1000
PLAN = TrialDesign(10, {"x": Normal(0, 1)}, schedule=(0.5, 1, 3), jitter=0.2, censoring_rate=0.0, end=3.0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    ("ours", "expected"), [(Normal(3, 2), stats.norm(3, 2)), (Uniform(-1, 4), stats.uniform(-1, 5))]
)
def test_continuous_covariates(rng, ours, expected):
    assert stats.kstest(ours.draw(rng, DRAWS), expected.cdf).pvalue > SMALLEST_P


def test_a_binary_covariate(rng):
    values = Bernoulli(0.3).draw(rng, DRAWS)
    assert set(values) == {0, 1}
    assert stats.binomtest(int(values.sum()), DRAWS, 0.3).pvalue > SMALLEST_P


def test_a_categorical_covariate_never_takes_an_impossible_level(rng):
    factor = Categorical(("d", "c", "b", "a"), (0.2, 0, 0.5, 0.3)).draw(rng, DRAWS)
    counts = np.bincount(factor.codes)
    assert factor.levels == ("d", "c", "b", "a")
    assert counts[1] == 0
    assert stats.chisquare(counts[[0, 2, 3]], DRAWS * np.array([0.2, 0.5, 0.3])).pvalue > SMALLEST_P


def test_every_visit_but_the_first_has_uniform_jitter(rng):
    shifts = PLAN.draw_visits(rng, DRAWS) - PLAN.schedule
    assert_array_equal(shifts[:, 0], 0)
    assert stats.kstest(shifts[:, 1:].ravel(), stats.uniform(-0.2, 0.4).cdf).pvalue > SMALLEST_P
    assert stats.pearsonr(shifts[:, 1], shifts[:, 2]).pvalue > SMALLEST_P


def test_without_random_censoring_everyone_is_followed_to_the_end(rng):
    assert_array_equal(PLAN.draw_censoring(rng), [3.0] * 10)


def test_the_pilot_is_always_the_same_and_stops_at_the_end():
    first, second = PLAN.pilot(), PLAN.pilot()
    assert_array_equal(first.time, second.time)
    assert_array_equal(first.baseline["x"], second.baseline["x"])
    assert 2.99 < first.time.max() <= 3
