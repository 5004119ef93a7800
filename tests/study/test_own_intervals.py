"""Limits and p-values that a user's method, or an import, gives beside its estimates."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

import copjm as api
from copjm.report.figures.drawing import charts_of
from copjm.store.rows import method_row
from tests.study.small import CAUSES, changed, copjm, study

CASE = Path(__file__).parents[1] / "field/cases/own-intervals"
CONFIG = changed(yaml.safe_load((CASE / "c.yaml").read_text()), {"model.hazard": {"pieces": 1}})
QUICK = {"jobs": 1, "figures": False}


def one_cell(**candidates):
    return study({"candidates": candidates, "simulation.scenarios.late": None, "simulation.subjects": 20})


def test_a_t_interval_covers_as_it_does_in_r(tmp_path):
    api.run(CONFIG, tmp_path, methods=CASE / "methods.py", **QUICK)
    in_r = pd.read_csv(CASE / "estimates.csv")
    for name in ("estimates.csv", "limits-only.csv"):
        assert "no use" not in copjm("import", tmp_path, CASE / name).stderr
    api.import_estimates(tmp_path, in_r.drop(columns=["lower", "upper", "p"]).assign(candidate="df"))
    api.import_estimates(tmp_path, in_r.loc[:, :"se"].assign(candidate="Wald"))
    found = api.summarize(tmp_path, **QUICK)["performance"].set_index("candidate")
    assert found["cp"].to_dict() == {"Own": 0.935, "R": 0.935, "R2": 0.935, "df": 0.935, "Wald": 0.89}
    assert set(found["rejection"].drop("Wald")) == {(in_r["p"] < 0.05).mean()}
    assert set(found["cp_unbiased"].drop("Wald")) == {
        (in_r["lower"].le(mean := in_r["estimate"].mean()) & in_r["upper"].ge(mean)).mean()
    }
    assert found.loc["R2", ["se", "model_se", "se_error"]].isna().all()
    stored = pd.read_parquet(tmp_path / "tables/estimates.parquet").set_index("candidate")
    for name in ("Own", "R", "R2", "df"):
        np.testing.assert_allclose(stored.loc[name, ["lower", "upper", "p"]], in_r[["lower", "upper", "p"]], rtol=1e-8)


def test_each_parameter_is_judged_by_what_it_has(tmp_path, caplog):
    """The truth has gamma = -0.3 and sigma = 1. Wald's intervals would all hold the truth, and never reject."""
    config = one_cell(Mine={"method": "mine"}, R={"method": "imported"})

    def mine(_):
        table = {"parameter": ["gamma", "sigma", "test"], "estimate": [-0.2, 1, 1], "se": [9, 9, None], "note": "x"}
        return table | {"lower": [-0.25, None, None], "upper": [-0.1, None, None], "p": [None, None, 0.01]}

    with caplog.at_level(logging.WARNING, "copjm"):
        api.run(config, tmp_path, methods={"mine": mine}, **QUICK)
    assert caplog.text.count("Mine: copjm has no use for column 'note'") == 1
    (file := tmp_path / "r.csv").write_text(
        "replicate,candidate,parameter,estimate,lower,upper,se\n"
        "1,R,gamma,0,-Inf,0.1,9\n2,R,gamma,0,-Inf,-0.4,9\n3,R,gamma,0,NA,NA,9\n4,R,NA,NA,NA,NA,NA\n"
    )
    api.import_estimates(tmp_path, file)
    summary = api.summarize(tmp_path, **QUICK)
    found = summary["performance"][["cp", "rejection", "used"]].to_numpy()
    np.testing.assert_equal(found, [[0, 1, 4], [1, 0, 4], [np.nan, 1, 4], [0.5, 0.5, 2]])
    assert summary["common"][["cp", "used"]].to_numpy()[0].tolist() == [0, 3]
    (chart,) = (each for each in charts_of(summary) if each.name == "zip")
    own, imported = chart.draw.args[0].contents.values()
    assert (own.lower.tolist(), own.covers.any()) == (pytest.approx([0.05] * 4), False)
    assert imported.covers.tolist() == [True, False]
    chart.draw()


def test_fits_that_were_stored_without_their_limits_still_count(tmp_path, monkeypatch):
    """As in a folder that an earlier release began. All are then judged by Wald's intervals, until --redo."""
    config = one_cell(Mine={"method": "mine"})
    row = {"parameter": "sigma", "estimate": 2, "se": 1, "lower": 1.5, "upper": 3}
    options = QUICK | {"methods": {"mine": lambda _: row}}
    with monkeypatch.context() as patch:
        patch.setattr(
            "copjm.study.running.fits.method_row", lambda result: method_row(replace(result, own_inference={}))
        )
        api.run(config, tmp_path, replicates=3, **options)
    assert api.run(config, tmp_path, **options)["performance"].loc[0, ["cp", "used"]].tolist() == [1, 4]
    assert api.run(config, tmp_path, redo="Mine", **options)["performance"].loc[0, ["cp", "used"]].tolist() == [0, 4]


def test_power_counts_the_methods_own_rejections(tmp_path):
    def mine(data):
        p = 0.01 if data["id"].nunique() >= 12 else 0.5
        return {"parameter": "long.time", "estimate": -0.5, "se": 1e-6, "p": p}

    config = one_cell(Mine={"method": "mine"})
    api.power(config, tmp_path, parameter="long.time", methods={"mine": mine}, mcse=0.05, jobs=1)
    sizes = pd.read_csv(tmp_path / "power/tables/sizes.csv")
    assert set(sizes["subjects"] >= 12) == {True, False}
    assert (sizes["rejections"] == sizes["replicates"] * (sizes["subjects"] >= 12)).all()


def test_rejections_of_the_wrong_sign_give_no_size(tmp_path):
    methods = {"mine": lambda data: [("long.time", 0.5, 1 / data["id"].nunique() ** 0.5)]}
    config = one_cell(Mine={"method": "mine"})
    found = api.power(config, tmp_path, parameter="long.time", methods=methods, mcse=0.05, jobs=1)
    assert found["subjects"].isna().all()
    assert "other sign" in found["reason"][0]


def test_a_real_data_set_keeps_them(tmp_path):
    def mine(_):
        table = {"parameter": ["surv.age", "sigma", "other"], "estimate": [0.5, 1, 3], "se": [None, 0.1, 1]}
        return table | {"lower": [0.2, 0.7, None], "upper": [np.inf, 1.4, None], "p": [0.02, None, None]}

    data, columns = api.simulate(one_cell(A={"method": "mixed"})), {"id": "id", "time": "time", "end": "end"}
    options = {"status": "status", "events": [1], "hazard": {"pieces": 1}, "method": "mine", "methods": {"mine": mine}}
    fit = api.fit(data, "y ~ time", "~ age", **columns, **options)
    fit.save(tmp_path)
    expected = [[0.2, np.inf, 0.02, np.exp(0.2)], [0.7, 1.4, np.nan, np.nan]]
    expected.append([*stats.norm.interval(0.95, 3), 2 * stats.norm.sf(3), np.nan])
    for table in (fit.coefficients(), api.load(tmp_path).coefficients(), api.summarize(tmp_path)["coefficients"]):
        np.testing.assert_allclose(table[["lower", "upper", "p", "hr_lower"]], expected)
    assert "(0.200, inf)" in fit.summary()


def test_a_hazard_ratio_with_no_marker_is_true_only_where_the_marker_does_not_act(tmp_path):
    names = ["death.surv.age", "transplant.surv.age", "long.time"]
    candidates = {"Cox": {"method": "cox"}, "Stated": {"method": "cox", "causes": {"death": {"association": "random"}}}}
    config = changed(study(CAUSES), {"candidates": candidates, "simulation.truth.causes.transplant.gamma": 0})
    methods = {"cox": lambda _: [(name, 0, 1) for name in names]}
    found = api.run(config, tmp_path, methods=methods, replicates=1, **QUICK)["performance"]
    np.testing.assert_equal(found["true"].to_numpy(), [np.nan, -0.2, -0.5, 0.4, -0.2, -0.5])
