"""The likelihood with competing causes, whose hazards and copulas differ in every way."""

import numpy as np
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

from copjm.model.copulas import Copula
from copjm.model.parameters import Role
from tests.model.cases import derivative, likelihood_of
from tests.model.competing import Competing, several
from tests.model.general import Options
from tests.model.test_derivatives import assert_exact_derivatives
from tests.model.test_general import seeded


@seeded(25)
@given(several)
def test_gradients_and_hessians_match_finite_differences(chosen):
    case = Competing(chosen)
    assert_exact_derivatives(case.matrices, case.spec, case.parameters, nodes=3)


@seeded(6)
@given(several.filter(lambda chosen: chosen[0].effects != "bend"))
def test_the_kernel_integrates_the_likelihood_on_paper(chosen):
    case = Competing(chosen)
    likelihood = likelihood_of(case.matrices, case.spec, halvings=1)
    found = likelihood.settled(likelihood.blocks.theta(case.parameters), 30).subject_logliks
    expected = [case.loglik(subject, 45) for subject in range(case.matrices.subjects)]
    assert_allclose(found, expected, rtol=0, atol=1e-4)  # the lattice's own error, where a copula is steep


def test_each_cause_has_its_own_parameters():
    case = Competing([Options(), Options(associations=("random",), baseline="pieces", copula=Copula())])
    blocks = case.spec.blocks(case.matrices)
    assert [each.name for each in blocks.parameters if each.cause] == [
        *("c0.surv.age", "c1.surv.age", "c0.gamma.value", "c1.gamma", "c0.lambda1", "c0.shape"),
        *("c1.lambda1", "c1.lambda2", "c1.lambda3", "c0.eta1", "c0.eta2"),
    ]
    theta = blocks.theta(case.parameters)
    for k, (own, found) in enumerate(zip(case.parameters.causes, blocks.from_theta(theta).causes, strict=True)):
        assert_allclose(np.concatenate(found[:4], axis=None), np.concatenate(own[:4], axis=None), rtol=1e-14)
        assert_array_equal(theta[blocks.own(Role.TAU, k)], own.eta.ravel())
    slopes = derivative(lambda x: blocks.values(blocks.from_theta(x)), theta, 1e-5)
    assert_allclose(blocks.jacobian(theta), slopes, atol=1e-8)
