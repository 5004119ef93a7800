"""Time, the marker or a covariate has its zero far from the data, which must change neither a fit nor a prediction."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import copjm
from copjm.errors import ConfigError
from tests.field.trial import CASES, YEARS, command, fit

AGES = pd.read_csv(CASES / "age-scale/d.csv")
HAZARDS = {
    "default": {},
    "spline": {"hazard": {"form": "spline"}, "truncation": "conditional"},
    "quantile pieces": {"hazard": {"pieces": 4, "knots": "quantile"}},
    "equal pieces": {"hazard": {"pieces": 4}, "family": "gaussian"},
}


def moved(by):
    return AGES.assign(age=AGES.age + by, entry=AGES.entry + by, end=AGES.end + by)


def fit_by_age(data, **settings):
    settings = {"association": "value", "family": "independence"} | settings
    return copjm.fit(data, "y ~ age + male", "~ male", time="age", entry="entry", **settings)


def gaps(fitted, reference, but):
    ours, theirs = (each.coefficients().set_index("parameter").drop(but) for each in (fitted, reference))
    return np.abs(ours[["estimate", "se"]] - theirs[["estimate", "se"]]).div(theirs.se, axis=0).to_numpy()


@pytest.mark.parametrize("settings", HAZARDS.values(), ids=HAZARDS)
@pytest.mark.parametrize("later", [0, 140], ids=["age", "years of a calendar"])
def test_a_clock_that_starts_long_before_entry_gives_the_fit_from_the_first_entry(settings, later):
    first = AGES.entry.min()
    late, plain = fit_by_age(moved(later), **settings), fit_by_age(moved(-first), **settings)
    assert gaps(late, plain, but=["long.Intercept", "D11", "D12"]).max() < 0.02
    assert late.criteria().loglik[0] == pytest.approx(plain.criteria().loglik[0], abs=0.01)
    assert_allclose(late.subjects().cox_snell, plain.subjects().cox_snell, atol=0.003)
    ours, theirs = (
        each.predict(moved(by).query("id == 1"), landmark=68 + by, window=5, draws=0).survival
        for each, by in ((late, later), (plain, -first))
    )
    assert_allclose(ours, theirs, atol=1e-3)


def test_the_earlier_start_is_a_key_and_a_later_one_is_refused():
    for start, cut in ((0, 30.35 / 2), (None, (5.05 + 30.35) / 2)):  # half-way to the largest follow-up
        times = fit_by_age(moved(-55), hazard={"pieces": 2}, at_risk_from=start).baseline_hazard()
        assert times.time[times.hazard == times.hazard[0]].max() == pytest.approx(cut)
    with pytest.raises(ConfigError, match=r"at_risk_from is 61, but a subject enters at 60\.05"):
        fit_by_age(AGES, at_risk_from=61)


def test_a_study_from_a_fit_by_age_recovers_it(tmp_path):
    fitted = fit_by_age(AGES)
    fitted.save(tmp_path / "fit")
    assert command("init", tmp_path / "fit", "--out", tmp_path / "study.yaml").exit_code == 0
    study = copjm.run(tmp_path / "study.yaml", tmp_path / "out", replicates=12, jobs=1, figures=False)
    rows = study["performance"].set_index("parameter").loc[["long.time", "gamma.value", "D22"]]
    assert rows.used.min() >= 11
    assert (rows.bias.abs() < 4 * rows.bias_mcse).all()


@pytest.mark.parametrize("hazard", [{"pieces": 2}, {"form": "weibull"}, None])
@pytest.mark.parametrize(("marker", "covariate"), [(600, 0), (-1000, 0), (0, 40_000)])
def test_a_marker_or_a_covariate_far_from_0_gives_the_same_fit_and_predictions(hazard, marker, covariate):
    tables = [YEARS.assign(y=np.log(YEARS.bili) + a, age=YEARS.age + b) for a, b in ((marker, covariate), (0, 0))]
    far, plain = (copjm.fit(each, "y ~ time", "~ age", association="value", hazard=hazard) for each in tables)
    baseline = [name for name in plain.coefficients().parameter if name.startswith(("lambda", "spline"))]
    assert gaps(far, plain, but=["long.Intercept", *baseline]).max() < 1e-3
    assert not (far.coefficients().se == 0).any()
    assert not np.isinf(far.coefficients().estimate).any()
    ours, theirs = (
        each.predict(table.query("id == 2"), landmark=3, horizon=6, draws=200)[["survival", "lower", "upper"]]
        for each, table in zip((far, plain), tables, strict=True)
    )
    assert_allclose(ours.survival, theirs.survival, atol=1e-4)
    # A covariate's origin turns the draws of the parameters, so its limits agree only to Monte Carlo error.
    assert_allclose(ours, theirs, atol=0.02 if covariate else 1e-4)
    assert_allclose(far.subjects().cox_snell, plain.subjects().cox_snell, atol=1e-4)


def test_a_rate_that_no_number_holds_is_left_empty_in_the_report(tmp_path):
    changes = {"model.longitudinal": "y ~ time", "model.association": "value", "model.hazard": {"pieces": 1}}
    out = fit(tmp_path, YEARS.assign(y=np.log(YEARS.bili) - 2000), changes).out
    summary = copjm.summarize(out, jobs=1)
    assert summary["coefficients"].set_index("parameter").loc["lambda1", ["estimate", "se", "upper"]].isna().all()
    assert summary["baseline"].hazard.isna().all()
    assert "too small or too large for a number" in (out / "report.html").read_text(encoding="utf-8")
