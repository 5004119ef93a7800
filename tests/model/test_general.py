"""Associations, baselines, strata, changing covariates, late entry and rotations, in any combination."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from numpy.testing import assert_allclose

from copjm.model.copulas import Copula
from copjm.model.likelihood.conditional import ConditionalLikelihood
from tests.model.cases import likelihood_of
from tests.model.general import Case, Options, options
from tests.model.simple import changed
from tests.model.test_derivatives import assert_exact_derivatives


def seeded(examples):
    return settings(max_examples=examples, deadline=None, derandomize=True, database=None, phases=[Phase.generate])


@seeded(80)
@given(options)
def test_gradients_and_hessians_match_finite_differences(chosen):
    case = Case(chosen)
    assert_exact_derivatives(case.matrices, case.spec, case.parameters, nodes=3)


@seeded(25)
@given(options)
def test_the_likelihood_given_b_is_the_one_on_paper(chosen):
    case = Case(chosen)
    matrices, b = case.matrices, case.lattice(3)[0] / 6.5
    (marker,), sigma = matrices.markers, case.parameters.markers[0].sigma
    ours = ConditionalLikelihood(matrices, case.spec, case.spec.draws(case.parameters))
    found = ours.log(np.repeat(b.T[:, None], matrices.subjects, axis=1))
    errors = (marker.y[:, None] - marker.x @ case.parameters.beta1[:, None] - marker.z @ b.T) / sigma
    np.add.at(found, marker.subject, -(errors**2) / 2 - np.log(sigma * np.sqrt(2 * np.pi)))
    expected = [case.log_given_b(subject, b) for subject in range(matrices.subjects)]
    assert_allclose(found, expected, rtol=1e-6, atol=1e-5)  # what is asked of a subject


@seeded(12)
@given(options.filter(lambda chosen: chosen.effects != "bend"))
def test_the_kernel_integrates_the_likelihood_on_paper(chosen):
    case = Case(chosen)
    likelihood = likelihood_of(case.matrices, case.spec, halvings=1)
    found = likelihood.settled(likelihood.blocks.theta(case.parameters), 30).subject_logliks
    expected = [case.loglik(subject, 45) for subject in range(case.matrices.subjects)]
    assert_allclose(found, expected, rtol=0, atol=1e-4)  # the lattice's own error, where a copula is steep


@pytest.mark.parametrize("shape", [0.3, 0.5, 0.8, 1.0, 2.5, 6.0])
@pytest.mark.parametrize("copula", [Copula(), Copula("gaussian")], ids=["whole", "in intervals"])
def test_the_time_rule_has_a_weibulls_closed_form(shape, copula):
    """With no association, and a tau of 0, the follow-up's part is event x log h(T) - H(T)."""
    case = Case(Options(copula=copula, truncation="marginal"))
    matrices, rate, likelihood = case.matrices, 1 / 4**shape, likelihood_of(case.matrices, case.spec)
    values = changed(case.parameters, gamma=np.zeros(1), beta2=np.zeros(1), eta=0 * case.parameters.causes[0].eta)

    def logliks(rate, shape):
        theta = likelihood.blocks.theta(changed(values, baseline=np.array([rate, shape])))
        return likelihood.settled(theta, 3).subject_logliks

    def exact(rate, shape):
        end = matrices.end
        return matrices.event * np.log(rate * shape * end ** (shape - 1)) - rate * (end**shape - matrices.entry**shape)

    difference = logliks(rate, shape) - logliks(0.25, 1.0)
    assert_allclose(difference, exact(rate, shape) - exact(0.25, 1.0), rtol=0, atol=1e-5)  # what is asked of a subject
