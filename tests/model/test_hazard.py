import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate

from copjm.model.hazard import CumulativeHazard, piece_of
from copjm.model.matrices import RandomDesign
from tests.model.cases import CUTS, RANDOM, awkward_matrices, derivative
from tests.reference import LINEAR

START, STOP = np.array([(0, 0.4), (0, 6.5), (1.5, 3), (1, 1.5), (3, 3.2), (2.9, 2.9 + 1e-9), (0.3, 5)]).T
RATES = np.array([0.2, 0.05, 0.7])


def tilts(random, size):
    """Values of gamma b for which each effect moves the log hazard by about `size` over the follow-up."""
    largest = np.abs(random.at(np.linspace(0, 6.5, 50))).max(axis=0)
    return size * np.random.default_rng(0).normal(size=(len(START), random.size)) / largest


@pytest.mark.parametrize("size", [0, 1e-9, 0.02, 1, 5])
@pytest.mark.parametrize("cuts", [(), CUTS])
@pytest.mark.parametrize("name", RANDOM)
def test_it_matches_adaptive_quadrature(name, cuts, size):
    random = awkward_matrices(name).random

    def log_integral(start, stop, c):
        def hazard(t):
            return RATES[sum(t > cut for cut in cuts)] * np.exp(random.at(np.array([t]))[0] @ c)

        points = [t for t in (*cuts, *random.knots) if start < t < stop]
        return np.log(integrate.quad(hazard, start, stop, points=points, epsabs=0, epsrel=1e-12)[0])

    c = tilts(random, size)
    found = CumulativeHazard(START, STOP, cuts, random).log(np.log(RATES), c)
    # A linear z(t) has a closed form. Any other has a rule, whose error must be far below the 1e-5 asked of a subject.
    assert_allclose(found, list(map(log_integral, START, STOP, c)), rtol=0, atol=1e-11 if random.linear else 1e-6)


@pytest.mark.parametrize("last", [3650, 36500])
@pytest.mark.parametrize("term", [np.log1p, np.sqrt, lambda t: np.exp(-t / 90)], ids=["log1p", "sqrt", "decay"])
def test_a_term_that_bends_sharply_near_zero_is_integrated_as_well(term, last):
    """Times are in days, and one subject may be followed far longer than the rest."""
    random = RandomDesign(("Intercept", "term"), lambda t: np.column_stack([np.ones_like(t), term(t)]), linear=False)
    stop = np.array([2, 30, 400, 3000, last], dtype=float)
    for tilt in np.array([-2, 2]) / abs(term(3650.0) - term(0.0)):
        found = CumulativeHazard(0 * stop, stop, (), random).log(np.zeros(1), np.tile([0, tilt], (len(stop), 1)))
        expected = [integrate.quad(lambda t, c: np.exp(c * term(t)), 0, end, (tilt,), limit=200)[0] for end in stop]
        assert_allclose(found, np.log(expected), rtol=0, atol=1e-5)  # what is asked of a subject


@pytest.mark.parametrize("size", [0, 0.02, 0.1, 3])
@pytest.mark.parametrize("name", RANDOM)
def test_tilted_moments_are_the_derivatives_of_the_log(name, size):
    random = awkward_matrices(name).random
    hazard, c, still = CumulativeHazard(START, STOP, CUTS, random), tilts(random, size), np.zeros(random.size)
    found = hazard.tilted(np.log(RATES), c)
    mean = derivative(lambda move: hazard.log(np.log(RATES), c + move), still, 1e-4)
    covariance = derivative(lambda move: hazard.tilted(np.log(RATES), c + move).mean, still, 1e-4)
    assert_allclose(found.mean, mean, rtol=1e-8, atol=1e-8)  # rounding over the step
    assert_allclose(found.covariance, covariance, rtol=1e-8, atol=1e-8)


def test_slopes_that_would_overflow_are_handled_in_logs():
    hazard = CumulativeHazard(np.array([1.0, 1.0]), np.array([5.0, 5.0]), CUTS, LINEAR)
    found = hazard.log(np.log(RATES), np.array([[0, 1000.0], [0, -1000.0]]))
    assert_allclose(found, [5000 + np.log(0.7 / 1000), -1000 + np.log(0.2 / 1000)], rtol=1e-14)


@pytest.mark.parametrize("name", ["slope", "spline4"])
def test_an_empty_interval_has_no_hazard(name):
    random, times = awkward_matrices(name).random, np.array([0, 1.5, 2])
    log = CumulativeHazard(times, times, CUTS, random).log(np.log(RATES), np.ones((3, random.size)))
    assert_array_equal(np.exp(log), 0)


def test_a_piece_includes_its_right_end():
    assert_array_equal(piece_of(CUTS, np.array([0, 1.5, np.nextafter(1.5, 2), 3, 99])), [0, 0, 1, 1, 2])
