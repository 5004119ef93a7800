import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.interpolate import BSpline

from copjm.model.tau import TauBasis, r_of, tau_of

TIMES = np.linspace(1, 9, 33)
ROUNDING = {"rtol": 0, "atol": 1e-13}


@pytest.mark.parametrize("r", [-3.0, 0.0, 0.4])
def test_the_link_and_its_inverse(r):
    tau = (np.exp(r) - 1) / (np.exp(r) + 1)
    assert_allclose([tau_of(r), r_of(tau)], [tau, r], **ROUNDING)


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_without_interior_knots_the_functions_are_bernstein_polynomials(size):
    expected = stats.binom.pmf(np.arange(size), size - 1, (TIMES[:, None] - 1) / 8)
    assert_allclose(TauBasis.clamped(size, 1, 9).at(TIMES), expected, **ROUNDING)


def test_interior_knots_are_equally_spaced_unless_given():
    assert TauBasis.clamped(7, 1, 9).knots == (1, 1, 1, 1, 3, 5, 7, 9, 9, 9, 9)
    assert TauBasis.clamped(5, 1, 9, [2]).knots == (1, 1, 1, 1, 2, 9, 9, 9, 9)


@pytest.mark.parametrize("size", [4, 7, 40])
@pytest.mark.parametrize("make", [TauBasis.clamped, TauBasis.uniform])
def test_functions_sum_to_one_and_hold_their_boundary_value(make, size):
    basis = make(size, 1, 9)
    assert (basis.size, basis.range) == (size, (1, 9))
    assert_allclose(basis.at(TIMES).sum(axis=1), 1, **ROUNDING)
    assert_array_equal(basis.at(np.array([0.0, 50.0])), basis.at(np.array([1.0, 9.0])))


def test_uniform_coefficients_on_a_line_give_a_line():
    assert_allclose(TauBasis.uniform(7, 1, 9).at(TIMES) @ np.arange(-1, 13, 2), TIMES, **ROUNDING)


def test_no_knots_give_no_functions():
    assert TauBasis().at(TIMES).shape == (len(TIMES), 0)


@settings(derandomize=True, deadline=None)
@given(st.integers(2, 12), st.booleans(), st.lists(st.floats(-2, 12), max_size=20))
def test_the_functions_are_scipys(size, uniform, times):
    basis = TauBasis.uniform(size + 2, 1, 9) if uniform else TauBasis.clamped(size, 1, 9)
    times = np.array([*times, *basis.knots])
    expected = BSpline(np.array(basis.knots), np.eye(basis.size), basis.degree)(times.clip(1, 9))
    assert_allclose(basis.at(times), expected, **ROUNDING)
