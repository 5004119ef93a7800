from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from copjm.model.copulas import Copula
from copjm.model.hazard.piecewise import Piecewise
from copjm.model.parameters import Role
from copjm.model.tau import TauBasis
from tests.model.cases import derivative
from tests.model.simple import simple_parameters, simple_spec


def blocks_of(x_names, w_names, effects, pieces, basis, diagonal=False):
    tau, copula = (TauBasis.clamped(basis, 0, 1), Copula("gaussian")) if basis else (TauBasis(), Copula())
    spec = simple_spec(Piecewise(tuple(range(1, pieces))), copula, tau, covariance="diagonal" if diagonal else "full")
    columns = SimpleNamespace(
        strata=(), x_names=tuple(x_names), w_names=tuple(w_names), random=SimpleNamespace(size=effects)
    )
    return spec.blocks(SimpleNamespace(markers=[columns], causes=[columns]))


BLOCKS = [
    blocks_of("a", "", 1, 1, 0),
    blocks_of("abc", "ab", 2, 3, 4),
    blocks_of("ab", "a", 3, 2, 1),
    blocks_of("", "abc", 4, 1, 5),
    blocks_of("a", "b", 3, 1, 2, diagonal=True),
]


def random_theta(blocks):
    return np.random.default_rng(0).normal(0, 0.7, blocks.size)


@pytest.mark.parametrize("blocks", BLOCKS)
def test_any_theta_is_valid_and_comes_back(blocks):
    parameters = blocks.from_theta(random_theta(blocks))
    assert np.linalg.eigvalsh(parameters.D).min() > 0
    assert (blocks.values(parameters)[[each.positive for each in blocks.parameters]] > 0).all()
    assert_allclose(
        blocks.theta(blocks.from_values(blocks.values(parameters))), random_theta(blocks), rtol=0, atol=1e-12
    )


@pytest.mark.parametrize("blocks", BLOCKS)
def test_the_jacobian_matches_finite_differences(blocks):
    expected = derivative(lambda theta: blocks.values(blocks.from_theta(theta)), random_theta(blocks), 1e-4)
    assert_allclose(blocks.jacobian(random_theta(blocks)), expected, rtol=1e-9, atol=1e-9)  # rounding over the step


def test_each_name_goes_with_its_value_and_role():
    D = np.array([[11.0, 1.2, 1.3], [1.2, 22.0, 2.3], [1.3, 2.3, 33.0]])
    parameters = simple_parameters(
        np.array([1, 2]), np.array([3]), D, 4.0, np.array([5]), np.array([6, 7]), np.array([8])
    )
    blocks = blocks_of(["Intercept", "time"], ["age"], 3, 2, 1)
    assert " ".join(blocks.names) == (
        "long.Intercept long.time surv.age D11 D22 D33 D12 D13 D23 sigma gamma lambda1 lambda2 eta1"
    )
    assert_array_equal(blocks.values(parameters), [1, 2, 3, 11, 22, 33, 1.2, 1.3, 2.3, 4, 5, 6, 7, 8])
    assert [each.name for each in blocks.parameters if each.positive] == [
        "D11",
        "D22",
        "D33",
        "sigma",
        "lambda1",
        "lambda2",
    ]
    assert_allclose(blocks.theta(parameters)[blocks[Role.BASELINE].in_theta], np.log([6, 7]))
    assert [blocks.in_theta(place).name for place in (0, 2, 3, 5, 6, 13)] == [
        *("long.Intercept", "sigma", "gamma", "lambda2", "eta1", "surv.age")  # the order of every stored theta
    ]
