"""Formulas as R's users write them get R's model, or advice that leads to it."""

import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import copjm
from copjm.analysis.fitted import stored_models
from copjm.config.formulas.parsing import parse_formula
from copjm.data.cohort import Factor
from copjm.errors import ConfigError
from copjm.store.folder import Folder
from tests.field.trial import CASES, FILES, YEARS, command, fit, proposals
from tests.formats.kept import summary_of

ONE_PIECE = {"model.hazard": {"pieces": 1}}
TRIAL = YEARS.assign(trt=YEARS.id % 2)
SPLINE = CASES / "spline-past-last-visit"


def test_a_natural_spline_runs_on_past_the_last_visit():
    model = {"survival": "~ trt", "association": "value", "hazard": {"form": "weibull"}, "family": "independence"}
    fitted = copjm.fit(pd.read_csv(SPLINE / "d.csv"), longitudinal="y ~ ns(time, df=2)", **model)
    predicted = fitted.predict(SPLINE / "new.csv", landmark=4, horizon=10, method="first-order", draws=0)
    assert predicted.survival.item() == pytest.approx(0.550, abs=5e-4)


def test_a_study_draws_and_fits_a_spline_beyond_its_bounds(tmp_path):
    """Both bases are the straight line that `time` is, if they run on as R's do."""

    def fitted(mean, coefficient):
        study = {
            "model": {"longitudinal": f"y ~ {mean}", "association": "value", "hazard": {"pieces": 1}},
            "simulation": {
                **{
                    "seed": 1,
                    "replicates": 1,
                    "subjects": 150,
                    "censoring": {"end": 8},
                    "scenarios": {"early": {"visits": {"at": [0, 1, 2]}}},
                },
                "truth": {
                    "longitudinal": {"Intercept": 0, **coefficient},
                    **{"D": [[0.5, 0], [0, 0.05]], "sigma": 0.5, "gamma": 0.5, "hazard": 0.05},
                },
                "cases": {"none": {"tau": 0}},
                "copulas": {"gaussian": {"family": "gaussian"}},
            },
            "candidates": {"M": {"family": "independence"}},
        }
        (folder := tmp_path / mean[:2]).mkdir()
        outcome = fit(folder, config=study)
        assert outcome.status == 0, outcome.said
        estimates = summary_of(folder / "out")["estimates"].set_index("parameter").estimate
        return estimates[["gamma.value", "lambda1", "sigma"]]

    spline = "bs(time, df=1, degree=1)"
    assert_allclose(fitted(spline, {f"{spline}[1]": 0.6}), fitted("time", {"time": 0.3}), rtol=1e-4)


def test_a_folder_of_format_1_keeps_its_flat_splines_when_it_gains_a_candidate(tmp_path):
    kept = shutil.copytree(FILES.parents[1] / "formats/format-1", tmp_path / "kept")
    (kept / "more.yaml").write_text("extends: data.yaml\ncandidates: {New: {family: independence}}")
    assert command("fit", kept / "more.yaml", "--out", kept / "data", "--jobs", 1).exit_code == 0
    models = stored_models(Folder.open(kept / "data"))
    for name in ("GJM", "New"):
        design = models[name].design
        arm = Factor(np.zeros(2, dtype=int), design.levels["arm"]) if design.levels else np.zeros(2)
        assert_allclose(*design.markers[0].fixed({"time": np.array([models[name].facts.last_visit, 9]), "arm": arm}))
    (kept / "r.yaml").write_text("extends: data.yaml\nmodel: {formula_rules: r}")
    assert "model.formula_rules" in command("fit", kept / "r.yaml", "--out", kept / "data", "--jobs", 1).stderr


@pytest.mark.parametrize(
    ("key", "written", "without", "parameters"),
    [
        ("survival", "~ age + strata(trt)", "~ age", {"lambda": 2}),
        ("survival", "~ age + tt(trt)", "~ age", {"lambda": 2}),
        ("survival", "~ age + frailty(trt)", "~ age", {"lambda": 2}),
        ("survival", "~ age + cluster(id)", "~ age", {"lambda": 1}),
        ("survival", "Surv(end, status == 1) ~ age", "~ age", {"lambda": 1}),
        ("longitudinal", "log(bili) ~ time + (1 | id)", "log(bili) ~ time", {"D": 1}),
        ("longitudinal", "log(bili) ~ time + (1 + time || id)", "log(bili) ~ time", {"D": 2}),
        ("random", "~ time | id", "~ 1", {"D": 3}),
    ],
)
def test_the_keys_that_the_advice_names_give_the_model(tmp_path, key, written, without, parameters):
    with pytest.raises(ConfigError) as refused:
        parse_formula(written, key)
    proposed = {name: value for each in proposals(str(refused.value)) for name, value in each.items()}
    assert proposed
    names = fit(tmp_path, TRIAL, ONE_PIECE | {f"model.{key}": without} | proposed).estimates().index
    assert {part: sum(part in name for name in names) for part in parameters} == parameters


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("~ strata(trt)", "`model.hazard.strata: trt`"),
        ("~ strata(trt, sex)", "make one column of the groups"),
        ("~ survival::strata(`study site`)", "`model.hazard.strata: study site`"),
        ("~ offset(log(dose))", r"Write log\(dose\) as a term"),
        ("~ pspline(age)", r"write ns\(age, df=3\)"),
        ("~ splines::ns(age, 3)", "without its package"),
        ("Surv(t0, t1, died) ~ age", "`data.start: t0`, `data.stop: t1` and `data.status: died`"),
        ("Surv(days / 365, died) ~ age", "`data.end`, `data.status`"),
    ],
)
def test_other_habits_are_named(formula, advice):
    with pytest.raises(ConfigError, match=advice):
        parse_formula(formula, "survival")
