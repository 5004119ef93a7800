import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from copjm.model.parameters import ParameterIndex, Parameters, jacobian, parameter_names
from tests.model.cases import derivative

PLACES = [
    ParameterIndex.of(1, 0, 1, 1, 0),
    ParameterIndex.of(3, 2, 2, 3, 4),
    ParameterIndex.of(2, 1, 3, 2, 1),
    ParameterIndex.of(0, 3, 4, 1, 5),
]


def random_theta(index):
    return np.random.default_rng(0).normal(0, 0.7, index.size)


@pytest.mark.parametrize("index", PLACES)
def test_any_theta_is_valid_and_comes_back(index):
    parameters = Parameters.from_theta(random_theta(index), index)
    assert parameters.index == index
    assert np.linalg.eigvalsh(parameters.D).min() > 0
    assert_allclose(Parameters.from_values(parameters.values(), index).theta(), random_theta(index), rtol=0, atol=1e-12)


@pytest.mark.parametrize("index", PLACES)
def test_the_jacobian_matches_finite_differences(index):
    expected = derivative(lambda theta: Parameters.from_theta(theta, index).values(), random_theta(index), 1e-4)
    assert_allclose(jacobian(random_theta(index), index), expected, rtol=1e-9, atol=1e-9)  # rounding over the step


def test_each_name_goes_with_its_value():
    D = np.array([[11.0, 1.2, 1.3], [1.2, 22.0, 2.3], [1.3, 2.3, 33.0]])
    parameters = Parameters(np.array([1, 2]), np.array([3]), D, 4.0, 5.0, np.array([6, 7]), np.array([8]))
    names = parameter_names(("Intercept", "time"), ("age",), parameters.index)
    assert " ".join(names) == (
        "long.Intercept long.time surv.age D11 D22 D33 D12 D13 D23 sigma gamma lambda1 lambda2 eta1"
    )
    assert_array_equal(parameters.values(), [1, 2, 3, 11, 22, 33, 1.2, 1.3, 2.3, 4, 5, 6, 7, 8])
