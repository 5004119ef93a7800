"""The marker's mean between the visits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from copjm.config.formulas.expressions import BINARY, UNARY
from copjm.data.formulas.design import Design
from copjm.errors import ConfigError
from tests.data.formulas.simple import one_marker
from tests.model.cases import derivative
from tests.model.general import cohort_of

TERMS = [
    *(f"{name}(time / 2 + 0.3)" for name in UNARY),
    *(f"{name}(time, onset)" for name in BINARY),
    "I(time^3) + I(2^time) + I(time^onset)",
    "I((1 - time) / (2 + time * onset))",
    "sqrt(pmax(time - 2.2, 0))",
    "poly(time, 3) + poly(log1p(time), 2, raw=TRUE)",
    "scale(time):center(time):age",
    "bs(time, df=5) * factor(site)",
    "ns(log1p(time), df=3):dose",
    "time * I(time > 2)",
]


def mean_of(terms):
    cohort = cohort_of(False)
    return (
        Design.learn(one_marker(f"y ~ {terms}", "~ 1", "~ 1", None, True), cohort, "time")
        .matrices(cohort)
        .markers[0]
        .mean
    )


@pytest.mark.parametrize("terms", TERMS)
def test_slopes_match_finite_differences(terms):
    mean = mean_of(terms)
    times = np.resize([0.31, 1.13, 2.57, 4.01, 7.3], len(mean.record))
    expected = derivative(lambda move: mean.at(mean.record, times + move), np.zeros(1), 1e-4)[..., 0]
    assert_allclose(mean.derivative(mean.record, times), expected, rtol=1e-8, atol=1e-8)  # rounding over the step


@pytest.mark.parametrize(
    ("terms", "degree", "knots"),
    [
        ("age", 0, []),
        ("time * age + I(time / 12)", 1, []),
        ("poly(time, 2):time", 3, []),
        ("I(time^2) + I(time^0.5)", np.inf, []),
        ("I(1 / (1 + time))", np.inf, []),
        ("pmin(time, 2) + abs(2 * time - 3) + I(4 > time)", 1, [1.5, 2, 4]),
        ("factor(time > 0.5)", 0, [0.5]),
        ("bs(time, knots=c(1), degree=2, Boundary.knots=c(0, 3))", 2, [0, 1, 3]),
        ("ns(sqrt(time), knots=c(1.1), Boundary.knots=c(0.5, 2))", np.inf, [0.25, 1.21, 4]),
    ],
)
def test_the_degree_and_the_kinks_are_found(terms, degree, knots):
    mean = mean_of(terms)
    assert mean.degree == degree
    assert_allclose(mean.knots, knots, rtol=1e-14)


def test_a_kink_can_be_a_subjects_own():
    assert_allclose(mean_of("pmax(time - onset, 0)").kinks[:, 0], cohort_of(False).baseline["onset"], rtol=1e-14)


def test_a_factor_of_time_has_no_value_between_visits():
    with pytest.raises(ConfigError, match=r"factor\(time\) has no value between the visits"):
        mean_of("factor(time)")
