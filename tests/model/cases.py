"""Copulas, random-effects designs and awkward subjects that the model's tests share."""

from dataclasses import replace
from functools import cache

import numpy as np

from copjm.data.cohort import Cohort
from copjm.data.formulas.design import Design
from copjm.model.copulas import FAMILIES, Copula, distinct_copulas
from copjm.model.hazard.piecewise import Piecewise
from copjm.model.likelihood.kernel.layout import LaneLayout
from copjm.model.likelihood.marginal import Likelihood
from copjm.model.tau import TauBasis
from tests.data.formulas.simple import one_marker
from tests.model.simple import simple_parameters, simple_spec

DEGREES_OF_FREEDOM = {"t": (4.5, 0.2, 1000.0)}
COPULAS = [replace(each, df=df) for each in distinct_copulas() for df in DEGREES_OF_FREEDOM.get(each.name, (None,))]
ONE_OF_EACH = [Copula(name, DEGREES_OF_FREEDOM.get(name, (None,))[0]) for name in FAMILIES]

RANDOM = {
    "intercept": "~ 1",
    "slope": "~ time",
    "curve": "~ log(time + 1)",
    "quadratic": "~ time + I(time**2)",
    "spline3": "~ ns(time, df=2)",
    "spline4": "~ bs(time, knots=[2.2], degree=2)",
}
_SDS = {"slope": [1, 0.3], "quadratic": [1, 0.2, 0.03]}
CUTS = (1.5, 3.0)

# Visits, the end of follow-up, and whether it is an event. There are more than fit in one block.
SUBJECTS = {
    "censored": ([0, 1, 2.1, 3.3], 4.2, False),
    "event": ([0, 0.9, 2], 2.6, True),
    "late first visit": ([1.8, 2.5, 4], 4.4, True),
    "no visits, censored": ([], 3.7, False),
    "no visits, event": ([], 2.2, True),
    "event at a visit": ([0, 1.1, 2.4], 2.4, True),
    "event at the only visit": ([0.7], 0.7, True),
    "censored at a visit": ([0, 1.2, 3.6], 3.6, False),
    "event at a cut": ([0, 1], 1.5, True),
    "visits and event at cuts": ([0, 1.5, 3], 3.0, True),
    "an interval over every piece": ([0.2], 4.9, True),
    "event just after a visit": ([0, 1.3], 1.3001, True),
    "beyond the splines": ([0, 1, 2, 3, 4, 5.2], 6.5, False),
}


def label(value):
    return f"{value.name}{value.df or ''}{value.rotation or ''}" if isinstance(value, Copula) else None


def awkward_cohort(marker):
    """With no covariates. `marker` draws the measurements at the visits' times."""
    visits, end, event = zip(*SUBJECTS.values(), strict=True)
    time = np.concatenate(visits)
    return Cohort(
        ids=np.array(list(SUBJECTS)),
        subject=np.repeat(np.arange(len(end)), list(map(len, visits))),
        time=time,
        end=np.array(end),
        event=np.array(event),
        visits={"time": time, "y": marker(time)},
        baseline={},
    )


@cache
def awkward_matrices(random="slope"):
    rng, n = np.random.default_rng(0), len(SUBJECTS)
    cohort = awkward_cohort(lambda time: rng.normal(2 - 0.3 * time, 1.4))
    cohort = replace(cohort, baseline={"age": rng.normal(size=n), "treated": np.arange(n) % 2.0})
    formulas = one_marker("y ~ time + age", "~ age + treated", RANDOM[random])
    return Design.learn(formulas, cohort, "time").matrices(cohort)


def awkward_model(copula, random="slope", eta=(0.8, -0.5, 0.3, -0.7, 0.6)):
    """The sample, a structure and parameters."""
    matrices = awkward_matrices(random)
    sds = np.array(_SDS.get(random, [1, 0.6, 0.5, 0.7]))[: matrices.effects]
    lags = np.abs(np.subtract.outer(range(len(sds)), range(len(sds))))
    parameters = simple_parameters(
        beta1=np.array([2, -0.3, 0.2]),
        beta2=np.array([0.3, -0.5]),
        D=np.outer(sds, sds) * (-0.3) ** lags,
        sigma=1.2,
        gamma=np.array([0.4]),
        baseline=np.array([0.2, 0.1, 0.3]),
        eta=np.array([] if copula.independent else eta, dtype=float),
    )
    tau = TauBasis() if copula.independent else TauBasis.clamped(len(eta), 0, 3.8)
    return matrices, simple_spec(Piecewise(CUTS), copula, tau), parameters


def likelihood_of(matrices, spec, **options):
    return Likelihood(LaneLayout(matrices, spec), spec, **options)


def derivative(function, x, step):
    """Fourth-order central differences, with one more last axis than the function's value, for the entries of x."""

    def along(move):
        return (8 * (function(x + move) - function(x - move)) - function(x + 2 * move) + function(x - 2 * move)) / 12

    return np.stack([along(move) / step for move in step * np.eye(len(x))], axis=-1)
