"""Fits with the current value, slope and area, smooth baselines, strata and late entry, on PBC."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose

import copjm
from copjm.analysis.analysis import Analysis
from copjm.config.loading import parse_config
from copjm.estimation import fitter as fitting
from copjm.model.parameters import Role
from copjm.prediction.forecast import survival_at_landmarks
from copjm.prediction.validation import held_out
from tests.reference import table

REFERENCES = yaml.safe_load((Path(__file__).parents[1] / "reference" / "general_fits.yaml").read_text())
PBC = pd.read_csv(Path(copjm.__file__).parent / "templates" / "pbc.csv")
LATE = PBC.merge(table("pbc_entry")).query("time >= entry")
DATA = {"end": "years", "events": ["dead", "transplant"]}
MODEL = {"longitudinal": "log(bili) ~ time + age", "survival": "~ age", "association": "value"}
SMOOTHED = {"form": "spline", "basis": 12, "penalty": "auto"}


def fit(data=PBC, **keys):
    return copjm.fit(data, **DATA | MODEL | {"family": "independence", "jobs": 1} | keys)


def estimates(model):
    return model.coefficients().set_index("parameter")


def assert_alike(ours, theirs, names=None, within=0.01):
    """Each fit is good to 0.003 SE."""
    ours, theirs = estimates(ours), estimates(theirs)
    names = names or theirs.index
    assert (np.abs(ours.estimate - theirs.estimate) / theirs.se)[names].max() < within
    assert_allclose(ours.se[names], theirs.se[names], rtol=within)


@pytest.mark.parametrize("name", REFERENCES)
def test_the_reference_fits_are_matched(name):
    config, expected = REFERENCES[name]["config"], pd.DataFrame(REFERENCES[name]["estimates"], ["estimate", "se"]).T
    data = dict(config["data"])
    frame = {"pbc.csv": PBC, "pbc_late_entry.csv": LATE}[data.pop("file")]
    model = copjm.fit(frame, **config["model"], **config["candidates"]["M"], **data, jobs=1)
    found = estimates(model).loc[expected.index]
    # Both sides integrate to about 0.003 SE, and the reference's log-likelihood has three decimals.
    assert (np.abs(found.estimate - expected.estimate) / expected.se).max() < 0.01
    assert_allclose(found.se, expected.se, rtol=0.005)
    assert model.loglik == pytest.approx(REFERENCES[name]["loglik"], abs=0.01)


@pytest.mark.parametrize("hazard", [{"form": "weibull"}, {"form": "spline", "strata": "drug"}], ids=str)
def test_the_units_of_time_and_of_the_marker_do_not_matter(hazard):
    keys = {"association": ["value", "slope", "area"], "hazard": hazard, "longitudinal": "y ~ time + age"}
    years = fit(PBC.assign(y=np.log(PBC.bili)), **keys)
    days = fit(PBC.assign(y=np.log(PBC.bili) * 1e3, time=PBC.time * 365, years=PBC.years * 365), **keys)
    units = pd.Series({"gamma.value": 1e3, "gamma.slope": 1e3 / 365, "gamma.area": 1e3 * 365, "surv.age": 1})
    assert_allclose(estimates(days).estimate[units.index] * units, estimates(years).estimate[units.index], rtol=1e-3)
    assert days.loglik == pytest.approx(years.loglik - 169 * np.log(365) - len(PBC) * np.log(1e3), abs=1e-3)


def test_a_marker_far_from_zero_only_moves_the_baseline():
    keys = {"hazard": {"form": "spline"}, "longitudinal": "y ~ time + age"}
    near, far = (fit(PBC.assign(y=np.log(PBC.bili) + shift), **keys) for shift in (0, 1e4))
    assert_alike(far, near, ["gamma.value", "surv.age", "long.time"])


def test_with_no_time_in_the_mean_the_value_is_the_random_part_under_other_names():
    keys = {"longitudinal": "log(bili) ~ age", "hazard": {"cuts": [3, 6]}, "family": "frank"}
    value, random = fit(**keys), fit(**keys, association="random")
    assert value.loglik == pytest.approx(random.loglik, abs=1e-3)
    ours, theirs = estimates(value).estimate, estimates(random).estimate
    assert ours["surv.age"] + ours["gamma.value"] * ours["long.age"] == pytest.approx(theirs["surv.age"], rel=1e-3)


def test_strata_of_a_constant_hazard_are_a_covariate():
    stratified, adjusted = fit(hazard={"pieces": 1, "strata": "sex"}), fit(survival="~ age + sex", hazard={"pieces": 1})
    assert_alike(stratified, adjusted, ["gamma.value", "surv.age", "D22"])


def test_the_time_rule_is_refined_until_the_fit_stays(monkeypatch):
    wavy = PBC.assign(y=np.log(PBC.bili) + np.sin(9 * PBC.time))
    keys = {"longitudinal": "y ~ time + sin(9 * time)", "random": "~ 1", "hazard": {"form": "weibull"}}
    controlled = fit(wavy, **keys)
    monkeypatch.setattr(fitting, "_MOST_HALVINGS", 0)
    rough = fit(wavy, **keys)
    monkeypatch.setattr("copjm.model.hazard.time_rule._FEWEST_PANELS", 128)
    assert_alike(controlled, fine := fit(wavy, **keys))
    assert controlled.notes == fine.notes
    assert abs(controlled.loglik - fine.loglik) < 0.015
    assert rough.status == "not converged"
    assert "rules for the hazard's integral over time differ" in rough.reason


def test_a_heavy_penalty_leaves_a_straight_log_hazard_and_a_light_one_changes_nothing():
    heavy, light, none = (fit(hazard={"form": "spline", "penalty": k}) for k in (1e8, 1e-8, None))
    assert_alike(light, none)
    assert (light.aic, heavy._stored.fit.details[0].baseline_df) == pytest.approx((none.aic, 2), abs=1e-3)
    log_hazard = heavy._stored.fit.causes[0].log_baseline(np.linspace(0, 14, 8))[0]
    assert np.abs(np.diff(log_hazard, 2)).max() < 1e-5


def test_a_chosen_penalty_is_held_under_a_copula_and_the_tests_agree(tmp_path):
    keys = {"hazard": SMOOTHED | {"strata": "sex"}, "longitudinal": "protime ~ time"}
    null, model = fit(**keys)._stored.fit, fit(**keys, family="frank")
    ours = model._stored.fit
    assert ours.details[0].baseline_penalty == null.details[0].baseline_penalty
    assert 4 < ours.details[0].baseline_df < 16
    assert ours.df == pytest.approx(ours.blocks.size - 24 + ours.details[0].baseline_df)
    alphas = ours.blocks[Role.BASELINE].in_theta
    assert_allclose(ours.covariance[alphas, alphas].diagonal(), null.covariance[alphas, alphas].diagonal(), rtol=0.25)
    lr, wald, score = (ours.tests[name].statistic for name in ("lr", "wald", "score"))
    assert_allclose([wald, score], lr, rtol=0.25)  # they are equal to first order
    model.save(tmp_path / "out")
    assert copjm.load(tmp_path / "out").aic == model.aic


@cache
def analysis_of(ids):
    data = DATA | {"entry": "entry", "time_varying": ["albumin"]}
    model = MODEL | {"survival": "~ albumin", "hazard": {"form": "weibull", "strata": "sex"}}
    config = parse_config({"data": data, "model": model, "candidates": {"M": {"family": "clayton", "rotation": 270}}})
    analysis = Analysis(config, frame=LATE[~LATE.id.isin(ids)])
    return analysis, analysis.fit(analysis.models[0]).fit


def test_a_refit_predicts_as_a_fit_without_the_fold_does():
    (analysis, whole), fold, landmarks = analysis_of(()), np.arange(0, 60, 3), np.array([0.5, 3.0])
    fitter = analysis.fitters.of(analysis.models[0])
    found = held_out(fitter, whole, analysis.models[0].request, [fold], landmarks, 2.0).survival
    direct = analysis_of(tuple(analysis.cohort.ids[fold].astype(int)))[1]
    expected = survival_at_landmarks(fitter.matrices, direct.spec, direct.parameters, landmarks, 2.0, subjects=fold)
    assert_allclose(found, expected, atol=1e-3)  # a small part of a prediction's standard error
    late = analysis.cohort.entry[fold] > 0.5
    assert late.any()
    assert np.isnan(found[late, 0]).all()
