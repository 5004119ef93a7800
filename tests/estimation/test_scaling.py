import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from copjm.estimation.linear_algebra import orthonormal, qr_factor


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
