"""Fits with death and transplant apart, on PBC."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import copjm
from copjm.analysis.analysis import Analysis
from copjm.config.loading import parse_config
from copjm.errors import ConfigError, DataError
from copjm.prediction.forecast import survival_at_landmarks
from copjm.prediction.next_visit import PlannedGap
from copjm.prediction.validation import held_out
from tests.estimation.test_general_fits import PBC, SMOOTHED

CAUSES = {"death": ["dead"], "transplant": ["transplant"]}
MODEL = {"longitudinal": "log(bili) ~ time + age", "survival": "~ age", "association": "value"}
WEIBULL, PATIENT = {"form": "weibull"}, PBC[PBC.id == 21]
UNLIKE = {"transplant": {"family": "frank", "survival": "~ sex", "association": "random", "hazard": {"strata": "drug"}}}


def fit(data=PBC, **keys):
    return copjm.fit(data, **MODEL | {"end": "years", "causes": CAUSES, "hazard": WEIBULL, "jobs": 1} | keys)


@cache
def both():
    return fit(by_cause=UNLIKE)


def by_name(model):
    whole = model._stored.fit
    return {name: pair for name, *pair in zip(whole.blocks.names, whole.estimates, whole.standard_errors, strict=True)}


def assert_alike(ours, theirs):
    """Each fit is good to 0.003 SE."""
    assert ours.keys() == theirs.keys()
    (found, found_se), (expected, se) = (np.transpose([each[name] for name in theirs]) for each in (ours, theirs))
    assert (np.abs(found - expected) / se).max() < 0.01
    assert_allclose(found_se, se, rtol=0.01)


def test_one_cause_is_the_model_with_one_kind_of_event():
    events = ["dead", "transplant"]
    named, plain = fit(causes={"either": events}), fit(causes=None, events=events)
    assert_array_equal(list(by_name(named).values()), list(by_name(plain).values()))
    assert (named.loglik, named.causes, plain.causes) == (plain.loglik, ("either",), ())
    assert "either.gamma.value" in by_name(named)
    asked = {"landmark": 8, "horizon": [9, 11], "next_visit": "expected", "draws": 50}
    assert_frame_equal(named.predict(PATIENT, **asked), survival := plain.predict(PATIENT, **asked), check_exact=True)
    for model, cause in ((named, "either"), (plain, "event")):
        incidence = model.incidence(PATIENT, **asked)
        assert set(incidence.cause) == {cause}
        assert_allclose(incidence[["incidence", "upper", "lower"]], 1 - survival[["survival", "lower", "upper"]])


def test_the_order_of_the_causes_does_not_matter():
    swapped = fit(causes=dict(reversed(CAUSES.items())), by_cause=UNLIKE)
    assert_alike(by_name(swapped), by_name(both()))
    assert swapped.loglik == pytest.approx(both().loglik, abs=0.01)


def test_a_causes_tests_are_against_the_fit_without_its_copula():
    whole, none = both()._stored.fit, {"family": "independence"}
    without = {
        "death": fit(by_cause=UNLIKE | {"death": none}),
        "transplant": fit(by_cause={"transplant": UNLIKE["transplant"] | none}),
    }
    for part, (name, null) in zip(whole.details, without.items(), strict=True):
        estimate, se = by_name(both())[f"{name}.eta1"]
        assert part.tests["lr"] == (pytest.approx(2 * (whole.loglik - null.loglik), abs=0.02), 1)
        assert part.tests["wald"].statistic == pytest.approx((estimate / se) ** 2)
        # The three agree to first order, and this many events leave little of the second.
        assert part.tests["score"].statistic == pytest.approx(part.tests["lr"].statistic, rel=0.1)
    null = fit(family="independence", by_cause={"transplant": UNLIKE["transplant"] | none})
    assert whole.tests["lr"] == (pytest.approx(2 * (whole.loglik - null.loglik), abs=0.02), 2)


def test_each_cause_has_its_own_penalties_and_they_are_kept(tmp_path):
    rare = {"tau": {"basis": 2, "prior_sd": 0.05}, "hazard": {"form": "spline", "penalty": 1e5}}
    model = fit(hazard=SMOOTHED, tau={"basis": 6, "penalty": "auto"}, by_cause={"transplant": rare})
    death, transplant = (whole := model._stored.fit).details
    assert (death.prior_sd, transplant.prior_sd, transplant.penalty, transplant.baseline_penalty) == (
        None,
        0.05,
        None,
        1e5,
    )
    assert transplant.baseline_df == pytest.approx(2, abs=0.01)  # a straight line
    assert transplant.tau_df < 0.5 < 2 < death.tau_df < 6
    assert whole.df == pytest.approx(11 + death.tau_df + death.baseline_df + transplant.tau_df + transplant.baseline_df)
    assert (set(death.tests), set(transplant.tests), whole.tests) == (set(), {"lr", "wald", "score"}, {})
    model.save(tmp_path)
    kept = copjm.load(tmp_path)
    assert (kept._stored.fit.spec, kept._stored.fit.details, kept.aic) == (whole.spec, whole.details, model.aic)
    assert_frame_equal(kept.subjects(), model.subjects())
    assert_frame_equal(*(each.incidence(PATIENT, 8, 10, next_visit=1, draws=20) for each in (kept, model)))


def test_the_tables_of_incidence_and_survival_add_up():
    asked = {"landmark": [8, 9], "horizon": [8.5, 9.5], "method": "exact", "next_visit": "expected", "draws": 40}
    incidence, survival = both().incidence(PATIENT, **asked), both().predict(PATIENT, **asked)
    assert list(incidence) == ["candidate", "id", "landmark", "horizon", "cause", "incidence", "lower", "upper"]
    assert list(incidence.cause) == ["death", "transplant"] * 3
    assert_allclose(incidence.groupby(["landmark", "horizon"]).incidence.sum(), 1 - survival.survival, atol=1e-12)
    assert incidence.incidence.between(incidence.lower, incidence.upper).all()


def test_a_fold_is_predicted_as_by_a_fit_without_it():
    candidate = {"family": "gaussian", "causes": UNLIKE}
    config = {"data": {"end": "years", "causes": CAUSES}, "model": MODEL | {"hazard": WEIBULL}}
    analysis = Analysis(parse_config(config | {"candidates": {"M": candidate}}), frame=PBC)
    (model,), fold, settings = analysis.models, np.arange(30), (np.array([1.0, 4.0]), 2.0, "first-order", PlannedGap(1))
    fitter = analysis.fitters.of(model)
    found = held_out(fitter, fitter.fit(model.request), model.request, [fold], *settings)
    others = fit(PBC[PBC.id > 30], by_cause=UNLIKE)._stored.fit
    expected = survival_at_landmarks(fitter.matrices, others.spec, others.parameters, *settings, fold)
    assert found.survival.shape == (30, 4)
    assert_allclose(found.survival, expected, atol=1e-3)  # 0.003 SE of each fit


def with_transplants(count):
    return PBC[~PBC.id.isin(PBC.id[PBC.status == "transplant"].unique()[count:])]


def test_a_rare_cause_is_named_and_the_advice_mends_it():
    small = {"survival": "~ 1", "hazard": {"pieces": 1}, "family": "independence"}
    with pytest.raises(DataError, match=r"The cause 'transplant' \(3 events\): That is too few for its 4 parameters"):
        fit(with_transplants(3))
    assert fit(with_transplants(3), by_cause={"transplant": small}).converged
    assert any("'transplant' (10 events): That is few for its 5 p" in note for note in fit(with_transplants(10)).notes)
    assert not any("few" in note for note in fit(with_transplants(10), by_cause={"transplant": small}).notes)


def test_a_failure_names_its_cause():
    with pytest.raises(DataError, match=r"The cause 'transplant' \(29 events\): Hazard piece 2, from 9 on, has no ev"):
        fit(hazard={"cuts": [9]})
    spared = PBC.assign(group=(PBC.status != "transplant") & (PBC.id % 2 == 0))
    assert "'transplant' (29 events): The estimate of transplant.surv.group" in fit(spared, survival="~ group").reason


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (
            {"by_cause": {"transplnt": {"survival": "~ 1"}}},
            "causes.transplnt: is not a cause. Did you mean 'transplant'",
        ),
        ({"by_cause": {"death": {"family": "t"}}}, "causes.death.df: is missing"),
        (
            {"by_cause": {"death": {"family": "independence", "tau": {"basis": 2}}}},
            "causes.death.tau: the independence",
        ),
        ({"by_cause": {"death": {}}, "causes": None, "events": "dead"}, "but data.causes names none"),
        (
            {"by_cause": {"death": {"association": "slope"}}, "longitudinal": "log(bili) ~ age"},
            "causes.death.association: slope needs",
        ),
    ],
)
def test_a_causes_settings_are_checked(keys, words):
    with pytest.raises(ConfigError, match=words):
        fit(**keys)


def test_a_cause_takes_the_nearest_setting():
    model = MODEL | {"causes": {"transplant": {"survival": "~ sex", "hazard": WEIBULL}}}
    own = {"family": "t", "df": 4, "tau": {"basis": 2}, "survival": "~ drug", "causes": {"death": {"family": "frank"}}}
    config = parse_config(
        {
            "data": {"causes": CAUSES},
            "model": model,
            "candidates": {"A": {"family": "independence", "causes": {"death": {"family": "gaussian"}}}, "B": own},
            "prediction": {"landmarks": [1], "window": 1},
        }
    )
    assert [config.model_of(name, cause).survival for name in "AB" for cause in CAUSES] == [
        "~ age",
        "~ sex",
        *["~ drug"] * 2,
    ]
    assert [config.model_of("B", cause).hazard.form for cause in CAUSES] == ["auto", "weibull"]
    copulas = [config.candidates[name].for_cause(cause) for name in "AB" for cause in CAUSES]
    found = [(each.family, each.df, each.tau and each.tau.basis) for each in copulas]
    assert found == [("gaussian", None, 1), ("independence", None, None), ("frank", None, 2), ("t", 4, 2)]
    assert config.prediction.weights == "ipcw"


def test_a_spline_function_with_one_early_event_is_blamed():
    last = PBC.years[PBC.status == "transplant"].max()
    hazard = {"form": "spline", "knots": [5, last - 0.01]}
    model = fit(family="independence", by_cause={"transplant": {"hazard": hazard}})
    assert "transplant.spline6" in model.reason
    assert fit(family="independence", by_cause={"transplant": {"hazard": hazard | {"penalty": "auto"}}}).converged
