"""The truth that a config describes, and what it means for each candidate."""

import math

import numpy as np
import pytest

from copjm.config.loading import parse_config
from copjm.study.design.grid import Study
from copjm.study.true_values import true_r, true_values
from tests.study.small import copjm, study, write_study

NONE = math.nan
R = 2 * math.atanh(0.4)
STEPS = {"simulation.truth.hazard": {"cuts": [2, 4], "rates": [0.1, 0.2, 0.2]}}
LINE = {"simulation.cases.constant": {"eta": [1, -2], "range": [0, 6]}}
CUBIC = {"simulation.cases.constant": {"eta": [0.1, -1, 2, -1, 0.5], "range": [0, 6]}}
VALUE = {"model.association": "value"}
BOTH = {"simulation.truth.gamma": {"slope": 2, "value": -0.3}}
FLAT = {"simulation.truth.longitudinal.time": 0}
WEIBULL = {"simulation.truth.hazard": {"rate": 0.1, "shape": 1.5}}
BY_ARM = {"model.survival": "~ age", "simulation.truth.survival": {"age": 0.4}}
BY_ARM |= {"simulation.truth.hazard": {"strata": "arm", "levels": {"drug": 0.1, "placebo": 0.2}}}


def first_cell(changes):
    return Study(parse_config(study(changes))).cells()[0]


def truth_for(candidate, changes=None):
    cell = first_cell({"candidates.X": {"family": "independence"} | candidate} | (changes or {}))
    return true_values(cell.generator, cell.model("X"))


def gaussian(**tau):
    return {"family": "gaussian", "tau": tau}


def test_the_true_model_has_every_true_value():
    expected = {"long.Intercept": 10, "long.time": -0.5, "long.arm[T.drug]": 1, "surv.arm[T.drug]": -0.7}
    expected |= {"surv.age": 0.4, "D11": 2, "D12": -0.1, "D22": 0.3, "sigma": 1, "gamma": -0.3, "lambda1": 0.15}
    assert truth_for(gaussian(basis=1)) == pytest.approx(expected | {"eta1": R})


@pytest.mark.parametrize(
    ("candidate", "changes", "expected"),
    [
        ({"longitudinal": "y ~ age + arm + time"}, {}, {"long.age": 0, "long.time": -0.5}),
        ({"longitudinal": "y ~ time + age"}, {}, {"long.age": NONE, "long.Intercept": NONE, "long.time": -0.5}),
        ({"longitudinal": "y ~ time"}, {}, {"long.Intercept": 10, "long.time": -0.5}),
        ({"longitudinal": "y ~ bs(time, df=4) + arm"}, {}, {"long.Intercept": 10, "long.arm[T.drug]": 1}),
        ({"longitudinal": "y ~ I(time - 2) + arm"}, {}, {"long.Intercept": 9, "long.I(time - 2)": -0.5}),
        ({"survival": "~ arm + I(2 * age + 5)"}, {}, {"surv.I(2 * age + 5)": 0.2, "lambda1": 0.15 / math.e}),
        ({"survival": "~ arm + I(age > 0)"}, {}, {"surv.arm[T.drug]": -0.7, "lambda1": NONE}),
        ({"random": "~ I(time - 2)"}, {}, {"D11": 2 - 4 * 0.1 + 4 * 0.3, "D12": -0.1 + 2 * 0.3, "D22": 0.3}),
        ({"random": "~ sqrt(time)"}, {}, {"D11": NONE, "D12": NONE, "D22": NONE}),
        ({"longitudinal": "I(2 * y) ~ time + arm"}, {}, {"long.time": NONE, "sigma": NONE, "surv.age": 0.4}),
        ({"longitudinal": "y ~ 0 + time + arm"}, {}, {"long.arm[placebo]": 10, "long.arm[drug]": 11}),
        ({"random": "~ 1"}, {}, {"D11": 2}),
        ({"random": "~ time + I(time**2)"}, {}, {"D12": -0.1, "D13": 0, "D33": 0}),
        ({"hazard": {"pieces": 2}}, {}, {"lambda1": 0.15, "lambda2": 0.15}),
        ({"hazard": {"pieces": 2}}, STEPS, {"lambda1": NONE, "lambda2": NONE}),
        ({"hazard": {"cuts": [2]}}, STEPS, {"lambda1": 0.1, "lambda2": 0.2}),
        ({"hazard": {"cuts": [1, 3]}}, STEPS, {"lambda1": 0.1, "lambda2": NONE, "lambda3": 0.2}),
        (gaussian(basis=5), {}, {"eta1": R, "eta5": R}),
        (gaussian(basis=2), {"simulation.copulas.gaussian.family": "independence"}, {"eta1": 0, "eta2": 0}),
        (gaussian(basis=4, range=[0, 6]), LINE, {"eta1": 1, "eta2": 0, "eta3": -1, "eta4": -2}),
        (gaussian(basis=2), LINE, {"eta1": NONE}),  # its range follows each replicate's visits
        (gaussian(basis=1), LINE, {"eta1": NONE}),
        (gaussian(basis=5, range=[0, 6]), CUBIC, {"eta1": 0.1, "eta3": 2, "eta5": 0.5}),
        (gaussian(basis=6, range=[0, 6]), CUBIC, {"eta1": NONE}),
        ({}, {"simulation.scenarios.yearly.truth": {"survival": {"age": 1}}}, {"surv.age": 1, "gamma": -0.3}),
        ({}, VALUE, {"gamma.value": -0.3, "surv.arm[T.drug]": -0.7, "lambda1": 0.15}),
        ({"association": ["value", "area"]}, VALUE, {"gamma.value": -0.3, "gamma.area": 0, "lambda1": 0.15}),
        ({"association": ["value", "slope"]}, BOTH, {"gamma.value": -0.3, "gamma.slope": 2, "lambda1": 0.15}),
        ({"association": "value"}, BOTH, {"gamma.value": -0.3, "surv.age": 0.4, "lambda1": NONE}),
        ({"association": ["value", "area"]}, BOTH, {"gamma.value": -0.3, "gamma.area": NONE, "surv.age": NONE}),
        ({"association": "slope"}, VALUE, {"gamma.slope": NONE, "surv.age": NONE, "lambda1": NONE, "sigma": 1}),
        ({"association": "slope"}, {"simulation.truth.gamma": 0}, {"gamma.slope": 0, "lambda1": 0.15}),
        ({"association": "random"}, VALUE, {"gamma": -0.3, "surv.arm[T.drug]": -1, "surv.age": 0.4, "lambda1": NONE}),
        ({"association": "random"}, VALUE | FLAT, {"gamma": -0.3, "lambda1": 0.15 * math.exp(-3)}),
        ({"association": "value"}, FLAT, {"gamma.value": -0.3, "surv.arm[T.drug]": -0.4, "lambda1": 0.15 * math.e**3}),
        ({"association": "random", "survival": "~ age"}, VALUE, {"gamma": NONE, "surv.age": NONE}),
        ({"longitudinal": "I(2 * y) ~ time + arm"}, VALUE, {"gamma.value": NONE, "lambda1": NONE}),
        ({"hazard": {"form": "weibull"}}, {}, {"lambda1": 0.15, "shape": 1}),
        ({"hazard": {"form": "weibull"}}, WEIBULL, {"lambda1": 0.1, "shape": 1.5}),
        ({}, WEIBULL, {"lambda1": NONE, "gamma": -0.3}),
        ({"hazard": {"form": "spline"}}, {}, {"spline6": math.log(0.15)}),
        ({"hazard": {"strata": "arm"}}, BY_ARM, {"lambda1[placebo]": 0.2, "lambda1[drug]": 0.1}),
        ({"survival": "~ age + arm"}, BY_ARM, {"lambda1": NONE, "surv.arm[T.drug]": NONE, "surv.age": 0.4}),
        ({"hazard": {"strata": "arm"}, "survival": "~ age"}, {}, {"lambda1[drug]": 0.15 * math.exp(-0.7)}),
        ({"family": "clayton", "rotation": 90}, {}, {"eta1": R}),
    ],
)
def test_a_parameter_has_a_true_value_only_where_it_means_the_same(candidate, changes, expected):
    found = truth_for(candidate, changes)
    assert {name: found[name] for name in expected} == pytest.approx(expected, nan_ok=True, abs=1e-9)


@pytest.mark.parametrize(
    ("shared", "own", "expected"),
    [
        (BOTH, {"slope": 1}, {"gamma.value": -0.3, "gamma.slope": 1}),
        (BOTH, 0, {"gamma.value": 0, "gamma.slope": 0}),
        ({"simulation.truth.gamma": {"area": 0.1}}, 0.2, {"gamma.area": 0.2}),
        (VALUE, 0.2, {"gamma.value": 0.2}),
        ({}, {"value": 0.2}, {"gamma.value": 0.2}),
    ],
)
def test_a_scenarios_gamma(shared, own, expected):
    truth = first_cell(shared | {"simulation.scenarios.yearly.truth": {"gamma": own}}).generator
    (spec,), (values,) = truth.spec.causes, truth.parameters.causes
    assert dict(zip((each.name for each in spec.associations), values.gamma, strict=True)) == expected


def test_the_true_curve():
    assert true_r(first_cell(LINE).generator, np.array([0.0, 2, 6])) == pytest.approx([1, 0, -2])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model.longitudinal": "log(y) ~ time + arm"}, ["model.longitudinal", "not log(y)"]),
        ({"model.survival": "~ arm + aeg"}, ["model.survival", "no column 'aeg'", "age"]),
        ({"candidates.RJM.survival": "~ sex"}, ["candidates.RJM.survival", "no column 'sex'"]),
        ({"candidates.RJM.survival": "~ log(age)"}, ["candidates.RJM", "log(age)"]),
        ({"model.association": ["value", "slope"]}, ["truth.gamma", "{value: -0.3, slope: -0.3}"]),
        (BOTH | {"model.association": "area"}, ["truth.gamma", "needs a value for area"]),
        (BOTH | {"simulation.scenarios.late.truth": {"gamma": 1}}, ["late.truth.gamma", "for each association"]),
        (BOTH | {"model.longitudinal": "y ~ arm"}, ["truth.gamma.slope", "has no 'time'"]),
        ({"model.hazard.strata": "age"}, ["model.hazard.strata", "categorical or bernoulli"]),
        ({"candidates.RJM.hazard": {"strata": "ram"}}, ["RJM.hazard.strata", "no covariate 'ram'"]),
        (BY_ARM | {"simulation.covariates.arm.changes": 0.1}, ["truth.hazard", "never changes"]),
        ({"simulation.truth.hazard": {"strata": "arm", "levels": {"drug": 1}}}, ["truth.hazard", "'placebo'"]),
        ({"simulation.entry": {"uniform": [4, 5]}, "simulation.truth.hazard": 90}, ["simulation.entry", "under 1%"]),
        ({"model.random": "~ 1"}, ["simulation.truth.D", "needs 1 row,", "(Intercept), not 2"]),
        ({"simulation.truth.survival.age": None}, ["simulation.truth.survival", "needs a value for age"]),
        ({"simulation.truth.longitudinal.arm": 1}, ["truth.longitudinal.arm", "not a term", "arm[T.drug]"]),
        (
            {"simulation.scenarios.late.truth": {"survival": {"sex": 1}}},
            ["scenarios.late.truth.survival.sex", "not a term of model.survival"],
        ),
    ],
)
def test_a_truth_that_does_not_suit_the_formulas_is_refused_with_its_line(tmp_path, changes, words):
    said = copjm("fit", write_study(tmp_path / "bad.yaml", changes), "--out", tmp_path / "out", status=2).stderr
    assert [word for word in ["bad.yaml, line ", *words] if word not in said] == [], said
    assert not (tmp_path / "out").exists()
