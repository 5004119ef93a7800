"""The kernel in single precision, and its shortcut for constant columns, against the plain kernel."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

from copjm.model.copulas import Copula
from copjm.model.likelihood.kernel.layout import LaneLayout
from copjm.model.likelihood.marginal import Likelihood
from tests.model.cases import COPULAS, RANDOM, awkward_model, label, likelihood_of
from tests.model.general import Case, options
from tests.model.simple import changed
from tests.model.test_derivatives import EXTREMES
from tests.model.test_general import seeded

SMOOTH = [each for each in COPULAS if each.family.smooth]
GAUSSIAN = Copula("gaussian")


def in_both(matrices, spec, parameters, nodes=4):
    theta, layout = spec.blocks(matrices).theta(parameters), LaneLayout(matrices, spec)
    return (Likelihood(layout, spec, even_from=13, single=each).evaluate(theta, nodes) for each in (True, False))


def assert_close(found, wanted, digits):
    for name in ("subject_logliks", "gradient", "hessian"):
        right = getattr(wanted, name)
        assert_allclose(getattr(found, name), right, rtol=0, atol=10.0**-digits * np.abs(right).max(), err_msg=name)


# Single precision has 7 digits, and the kernel's limits let cancellation take 3 of them.
@pytest.mark.parametrize("random", RANDOM)
@pytest.mark.parametrize("copula", SMOOTH, ids=label)
def test_every_smooth_family_keeps_four_digits(copula, random):
    single, double = in_both(*awkward_model(copula, random))
    assert not np.array_equal(single.hessian, double.hessian)
    assert_close(single, double, 4)


@seeded(40)
@given(options)
def test_so_does_any_hazard(chosen):
    case = Case(chosen)
    assert_close(*in_both(case.matrices, case.spec, case.parameters), 4)


@pytest.mark.parametrize("extreme", EXTREMES)
@pytest.mark.parametrize("copula", SMOOTH, ids=label)
def test_so_do_extreme_parameters_where_some_terms_overflow(copula, extreme):
    """The cubics keep one fewer for a t quantile that grows as 5 e^x."""
    matrices, spec, parameters = awkward_model(copula)
    assert_close(*in_both(matrices, spec, changed(parameters, **EXTREMES[extreme])), 3 if copula.df == 0.2 else 4)


def test_so_does_a_rule_that_is_graded_towards_cliffs():
    assert_close(*in_both(*awkward_model(GAUSSIAN, eta=[3.0]), nodes=32), 4)


@pytest.mark.parametrize(
    ("copula", "change"),
    [
        (GAUSSIAN, {"sigma": 0.02}),
        (GAUSSIAN, {"D": np.array([[1, 0.29999], [0.29999, 0.09]])}),
        (GAUSSIAN, {"baseline": np.full(3, 1e6)}),
        (GAUSSIAN, {"eta": np.full(5, 6.5)}),
        (Copula("clayton"), {}),
    ],
    ids=["a precise marker", "an almost singular D", "a huge hazard", "a steep tau", "a support with an edge"],
)
def test_what_would_lose_too_many_digits_is_left_to_double_precision(copula, change):
    matrices, spec, parameters = awkward_model(copula)
    single, double = in_both(matrices, spec, changed(parameters, **change))
    assert single.finite
    assert_array_equal(single.blocks.totals, double.blocks.totals)


def test_a_pass_in_double_precision_keeps_its_nodes_and_later_passes_follow_it():
    matrices, spec, parameters = awkward_model(GAUSSIAN)
    likelihood = Likelihood(LaneLayout(matrices, spec), spec, single=True)
    first = likelihood.settled(likelihood.blocks.theta(parameters), 4, 1e-3)
    again = likelihood.in_double(first)
    assert_close(first, again, 4)
    later = likelihood.evaluate(again.theta, 4, again), likelihood.with_nodes(again, again.nodes + 2)
    assert [each.single for each in (first, again, *later)] == [True, False, False, False]


@seeded(40)
@given(options)
def test_constant_columns_give_the_same_derivatives_as_one_column(chosen):
    case = Case(chosen)
    (marker,), later = case.matrices.markers, np.diff(case.matrices.markers[0].subject) == 0
    changes = np.diff(marker.x, axis=0)[later].any(axis=0) | (marker.mean.varies if marker.mean else False)
    order = np.argsort(changes, kind="stable")
    mean = marker.mean and replace(marker.mean, mixing=np.eye(len(order))[:, order], varies=marker.mean.varies[order])
    theta = case.spec.blocks(case.matrices).theta(changed(case.parameters, beta1=case.parameters.beta1[order]))
    both = (changed(case.matrices, x=marker.x[:, order], mean=mean, constant=n) for n in (int(sum(~changes)), 0))
    assert_close(*(likelihood_of(each, case.spec).evaluate(theta, 3) for each in both), 12)  # rounding
