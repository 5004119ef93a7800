"""The compiled helpers for small matrices, against NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from copjm.model.dense import whitening_of
from copjm.model.rough_variances import rough_variances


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


@pytest.mark.parametrize("effects", [1, 2, 4])
def test_rough_variances_are_three_steps_of_em_on_the_marginal_model(effects):
    rng = np.random.default_rng(effects)
    subjects = [(rng.normal(size=(n, effects)), rng.normal(size=n)) for n in (1, 3, 6, 2)]
    y_size, z_size = np.sqrt(np.mean(np.concatenate([y for _, y in subjects]) ** 2)), np.arange(1.0, effects + 1)
    D, variance = np.diag(y_size**2 / 2 / z_size**2), y_size**2 / 2
    for _ in range(3):
        seconds, squares = [], 0.0
        for z, y in subjects:
            gain = D @ z.T @ np.linalg.inv(z @ D @ z.T + variance * np.eye(len(y)))
            mean, covariance = gain @ y, D - gain @ z @ D
            seconds.append(covariance + np.outer(mean, mean))
            squares += np.square(y - z @ mean).sum() + np.trace(z @ covariance @ z.T)
        D, variance = np.mean(seconds, axis=0), squares / 12
    found = rough_variances(
        np.array([z.T @ np.column_stack([z, y]) for z, y in subjects]).transpose(1, 2, 0), 12, y_size, z_size
    )
    assert_allclose(found[0], D, rtol=1e-10)  # rounding
    assert found[1] == pytest.approx(variance, rel=1e-10)
