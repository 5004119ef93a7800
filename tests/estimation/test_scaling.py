import numpy as np
import pytest
from numpy.testing import assert_allclose

from copjm.estimation.scaling import rough_variances


@pytest.mark.parametrize(("effects", "steps"), [(1, 2), (2, 2), (4, 3)])
def test_rough_variances_are_a_few_steps_of_em_on_the_marginal_model(effects, steps):
    rng = np.random.default_rng(effects)
    subjects = [(rng.normal(size=(n, effects)), rng.normal(size=n)) for n in (1, 3, 6, 2)]
    y_size, z_size = np.sqrt(np.mean(np.concatenate([y for _, y in subjects]) ** 2)), np.arange(1.0, effects + 1)
    D, variance = np.diag(y_size**2 / 2 / z_size**2), y_size**2 / 2
    for _ in range(steps):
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
