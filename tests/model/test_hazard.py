import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate

from copjm.model.hazard.piecewise import Piecewise
from copjm.model.jets import Jet
from copjm.model.matrices import RandomDesign
from tests.model.cases import CUTS, RANDOM, awkward_matrices, derivative
from tests.model.simple import changed, simple_parameters, simple_spec
from tests.reference import LINEAR

START, STOP = np.array([(0, 0.4), (0, 6.5), (1.5, 3), (1, 1.5), (3, 3.2), (2.9, 2.9 + 1e-9), (0.3, 5)]).T
RATES = np.array([0.2, 0.05, 0.7])


def hazard_of(cuts, random, rates=RATES):
    """Of one subject with no covariates and a gamma of 1, and its parameters."""
    spec, none = simple_spec(Piecewise(cuts)), np.zeros(0)
    parameters = simple_parameters(none, none, np.eye(random.size), 1.0, np.ones(1), rates, none)
    return spec.hazard(changed(awkward_matrices(), random=random, w=np.zeros((1, 0))), 0), spec.draws(parameters)


def log_cumulative(start, stop, cuts, random, c, rates=RATES, derivatives=False):
    hazard, draws = hazard_of(cuts, random, rates)
    integral, b = hazard.over(np.zeros(len(start), dtype=int), start, stop), c.T[:, :, None]
    found = integral.log(draws, [Jet(each, {(k,): np.ones_like(each)}) for k, each in enumerate(b)])
    return integral.log(draws, b)[:, 0] if not derivatives else {(): found.value, **found.partials}


def tilts(random, size):
    """Values of gamma b for which each effect moves the log hazard by about `size` over the follow-up."""
    largest = np.abs(random.at(np.linspace(0, 6.5, 50))).max(axis=0)
    return size * np.random.default_rng(0).normal(size=(len(START), random.size)) / largest


@pytest.mark.parametrize("size", [0, 1e-9, 0.02, 1, 5])
@pytest.mark.parametrize("cuts", [(), CUTS])
@pytest.mark.parametrize("name", RANDOM)
def test_it_matches_adaptive_quadrature(name, cuts, size):
    random = awkward_matrices(name).markers[0].random

    def log_integral(start, stop, c):
        def hazard(t):
            return RATES[sum(t > cut for cut in cuts)] * np.exp(random.at(np.array([t]))[0] @ c)

        points = [t for t in (*cuts, *random.knots) if start < t < stop]
        return np.log(integrate.quad(hazard, start, stop, points=points, epsabs=0, epsrel=1e-12)[0])

    c = tilts(random, size)
    found = log_cumulative(START, STOP, cuts, random, c)
    # A linear z(t) has a closed form. Any other has a rule, whose error must be far below the 1e-5 asked of a subject.
    assert_allclose(found, list(map(log_integral, START, STOP, c)), rtol=0, atol=1e-11 if random.linear else 1e-6)


@pytest.mark.parametrize("last", [3650, 36500])
@pytest.mark.parametrize("term", [np.log1p, np.sqrt, lambda t: np.exp(-t / 90)], ids=["log1p", "sqrt", "decay"])
def test_a_term_that_bends_sharply_near_zero_is_integrated_as_well(term, last):
    """Times are in days, and one subject may be followed far longer than the rest."""
    random = RandomDesign(("Intercept", "term"), lambda t: np.column_stack([np.ones_like(t), term(t)]), False, (), last)
    stop = np.array([2, 30, 400, 3000, last], dtype=float)
    for tilt in np.array([-2, 2]) / abs(term(3650.0) - term(0.0)):
        found = log_cumulative(0 * stop, stop, (), random, np.tile([0, tilt], (len(stop), 1)), np.ones(1))
        expected = [integrate.quad(lambda t, c: np.exp(c * term(t)), 0, end, (tilt,), limit=200)[0] for end in stop]
        assert_allclose(found, np.log(expected), rtol=0, atol=1e-5)  # what is asked of a subject


@pytest.mark.parametrize("size", [0, 0.02, 0.1, 3])
@pytest.mark.parametrize("name", RANDOM)
def test_the_derivatives_in_b_match_finite_differences(name, size):
    random = awkward_matrices(name).markers[0].random
    c, q = tilts(random, size), random.size

    def value_and_gradient(move):
        found = log_cumulative(START, STOP, CUTS, random, c + move, derivatives=True)
        return np.array([found[()], *(found[i,] for i in range(q))])

    first, *second = derivative(value_and_gradient, np.zeros(q), 1e-4)
    for key, found in log_cumulative(START, STOP, CUTS, random, c, derivatives=True).items():
        expected = log_cumulative(START, STOP, CUTS, random, c)[:, None]
        if key:
            expected = (first if len(key) == 1 else second[key[0]])[..., key[-1]]
        assert_allclose(found, expected, rtol=1e-8, atol=1e-8)  # rounding over the step


@pytest.mark.parametrize("name", ["slope", "curve"])
def test_an_interval_does_not_depend_on_the_others(name):
    random = awkward_matrices(name).markers[0].random
    c = tilts(random, 1)
    alone = [log_cumulative(START[[k]], STOP[[k]], CUTS, random, c[[k]])[0] for k in range(len(c))]
    assert_allclose(log_cumulative(START, STOP, CUTS, random, c), alone, rtol=1e-14)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from(list(RANDOM)), st.floats(0, 5), st.floats(1e-6, 1))
def test_the_inverse_undoes_the_cumulative_hazard(name, size, share):
    random = awkward_matrices(name).markers[0].random
    (hazard, draws), c, time = hazard_of(CUTS, random), tilts(random, size), START + share * (STOP - START)
    target = log_cumulative(START, time, CUTS, random, c)
    found = hazard.inverse(np.zeros(len(c), dtype=int), START, STOP, target, draws, c.T[:, :, None])
    assert_allclose(found, time, rtol=1e-6)  # H is matched to 1e-11, and the hazard may have fallen 1e5-fold by then


def test_slopes_that_would_overflow_are_handled_in_logs():
    found = log_cumulative(np.ones(2), np.full(2, 5.0), CUTS, LINEAR, np.array([[0, 1000.0], [0, -1000.0]]))
    assert_allclose(found, [5000 + np.log(0.7 / 1000), -1000 + np.log(0.2 / 1000)], rtol=1e-14)


@pytest.mark.parametrize("name", ["slope", "spline4"])
def test_an_empty_interval_has_no_hazard(name):
    random, times = awkward_matrices(name).markers[0].random, np.array([0, 1.5, 2])
    log = log_cumulative(times, times, CUTS, random, np.ones((3, random.size)))
    assert_array_equal(np.exp(log), 0)


def test_a_piece_includes_its_right_end():
    assert_array_equal(Piecewise(CUTS).rows(np.array([0, 1.5, np.nextafter(1.5, 2), 3, 99]))[0], [0, 0, 1, 1, 2])
