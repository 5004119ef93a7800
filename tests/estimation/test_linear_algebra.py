import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from copjm.estimation.linear_algebra import orthonormal, qr_factor, whitening_of


@settings(derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.integers(1, 6), st.floats(-8, 0))
def test_the_triangle_orthonormalises_even_nearly_collinear_columns(seed, size, log_gap):
    rng = np.random.default_rng(seed)
    columns = (rng.normal(size=(50, 1)) + 10**log_gap * rng.normal(size=(50, size))) * 10 ** rng.uniform(-6, 6, size)
    triangle = qr_factor(columns)
    unit = columns @ np.linalg.inv(triangle)
    assert (triangle.diagonal() > 0).all()
    for each in (unit, orthonormal(columns)[0] / np.sqrt(50)):
        np.testing.assert_allclose(each.T @ each, np.eye(size), atol=1e-6)  # rounding, times a condition of up to 1e9


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 1000), st.integers(0, 8))
def test_whitening_is_the_inverse_of_the_cholesky_factor(seed, size):
    columns = np.random.default_rng(seed).normal(size=(20, size))
    matrix = columns.T @ columns
    assert_allclose(whitening_of(matrix) @ np.linalg.cholesky(matrix), np.eye(size), atol=1e-12)  # rounding


@pytest.mark.parametrize("corner", [1.0, 0.5, np.nan])
def test_a_matrix_that_is_not_positive_definite_has_none(corner):
    with pytest.raises(np.linalg.LinAlgError):
        whitening_of(np.array([[1, 1], [1, corner]]))
