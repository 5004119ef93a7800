"""The rules that a fit chooses among."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from copjm.model.likelihood.conditional import ConditionalLikelihood
from copjm.model.likelihood.kernel.layout import LaneLayout
from copjm.model.likelihood.kernel.rules import product_rule
from copjm.model.likelihood.marginal import Likelihood
from tests.prediction.cohorts import model, simulate


def normal_moment(power):
    return 0 if power % 2 else math.prod(range(1, power, 2))


def moments_of(points, log_weights, degree):
    """What the rule gives for each monomial under a standard normal, and what it should."""
    weights = np.exp(log_weights - np.square(points).sum(axis=1) / 2)
    powers = [each for each in itertools.product(range(degree + 1), repeat=points.shape[1]) if sum(each) <= degree]
    found = [weights @ np.prod(points**each, axis=1) for each in powers]
    return found, [math.prod(map(normal_moment, each)) for each in powers]


@pytest.mark.parametrize(("nodes", "degree", "lines"), [(3, 5, 13), (4, 7, 33), (6, 9, 45), (9, 11, 87)])
def test_the_shells_of_four_effects_have_a_normals_moments(nodes, degree, lines):
    across, _ = product_rule(nodes, 4, False, lean=True)
    assert len(across) == lines
    assert_allclose(*moments_of(across[:, 1:-1], across[:, -1], degree), rtol=1e-12, atol=1e-11)  # rounding


@pytest.mark.parametrize("nodes", [13, 19, 42, 250])
def test_an_even_rule_has_a_normals_first_moments(nodes):
    across, axis = product_rule(nodes, 2, True, lean=True)
    for points, log_weights in ((axis[:, :1], axis[:, 1]), (across[:, 1:2], across[:, -1])):
        assert_allclose(*moments_of(points, log_weights, 5), rtol=0, atol=1e-12)  # rounding


def test_a_fixed_count_is_the_whole_product():
    assert [len(product_rule(6, effects, False)[0]) for effects in (1, 2, 3, 4)] == [1, 6, 36, 216]


def on_a_dense_grid(matrices, spec, parameters, counts):
    """Each subject's log-likelihood, from equal cells that reach 8 SDs of f(b | y)."""
    standard = np.reshape(np.meshgrid(*(np.linspace(-8, 8, n) for n in counts)), (len(counts), -1))
    (marker,) = matrices.markers
    residual, sigma, b, rest = marker.y - marker.x @ parameters.beta1, parameters.markers[0].sigma, [], []
    for subject in range(matrices.subjects):
        z, own = marker.z[marker.subject == subject], residual[marker.subject == subject]
        covariance = np.linalg.inv(z.T @ z / sigma**2 + np.linalg.inv(parameters.D))
        root = np.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1]  # the first axis moves the intercept alone
        b.append((covariance @ z.T @ own / sigma**2)[:, None] + root @ standard)
        densities = stats.multivariate_normal(cov=parameters.D).logpdf(b[-1].T)
        densities += stats.norm(scale=sigma).logpdf(own[:, None] - z @ b[-1]).sum(axis=0)
        rest.append(densities + np.log(np.prod(root.diagonal() * 16 / (np.array(counts) - 1))))
    given_b = ConditionalLikelihood(matrices, spec, spec.draws(parameters)).log(np.stack(b, axis=1))
    return special.logsumexp(given_b + rest, axis=1)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", ["gaussian", "t4", "frank"])
@pytest.mark.parametrize(
    ("random", "variances", "tau", "grid"), [("~ 1", [2], 0.99, [8001]), ("~ time", [2, 0.2], 0.95, [401, 321])]
)
def test_a_graded_rule_finds_cliffs_narrower_than_its_spacing(random, variances, tau, grid, name, sign):
    """An even rule of 100 nodes has them 0.14 SDs apart, and a cliff at tau = 0.99 is 0.01 wide."""
    spec, parameters = model(name, sign * tau, variances)
    matrices, _ = simulate(spec, parameters, 8, 1, random, schedule=(0, 5))
    likelihood = Likelihood(LaneLayout(matrices, spec), spec, even_from=13)
    point = likelihood.settled(spec.blocks(matrices).theta(parameters), 100, 1e-4)
    # A replicate allows 0.15 in the log-likelihood of 200 subjects: about 0.01 each, if they err independently.
    assert_allclose(point.subject_logliks, on_a_dense_grid(matrices, spec, parameters, grid), rtol=0, atol=0.01)
