"""Other methods beside a joint model, on a real data set."""

import pandas as pd
import pytest

import copjm as api
from tests.estimation.test_comparators import PBC, fit
from tests.study.small import copjm

CONFIG = """
data: {file: pbc.csv, end: years, events: [dead, transplant]}
model: {longitudinal: log(bili) ~ time + drug + age, survival: ~ drug + age, association: value}
candidates:
  LOCF: {method: locf}
  JM: {family: independence}
  Stages: {method: two-stage}
  Mine: {method: mine}
  Broken: {method: broken}
"""
METHODS = """
def mine(data):
    return [("<i>bili", data.bili.mean(), 1), ("deaths", data.groupby("id").status.first().sum(), 1)]

def broken(data):
    return data.albumin
"""


@pytest.fixture
def ran(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PBC.to_csv("pbc.csv", index=False)
    (tmp_path / "c.yaml").write_text(CONFIG)
    (tmp_path / "m.py").write_text(METHODS)
    return copjm("run", "c.yaml", "--methods", "m.py", "--out", "out", "--no-figures", "--jobs", 1)


def test_they_are_fitted_stored_and_reported_side_by_side(ran, tmp_path):
    rows = pd.read_csv("out/tables/coefficients.csv").set_index(["candidate", "parameter"])
    assert rows.loc["LOCF", "estimate"].tolist() == pytest.approx(fit("locf").coefficients()["estimate"].tolist())
    assert rows.loc["Mine", "estimate"].tolist() == pytest.approx([PBC["bili"].mean(), 169])
    criteria = pd.read_csv("out/tables/criteria.csv").set_index("candidate")
    assert criteria["aic"].dropna().index.tolist() == ["JM"]
    assert "AttributeError" in criteria.loc["Broken", "reason"]
    assert "<i>bili" in ran.stdout
    assert "&lt;i&gt;bili" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert api.status("out")["failed"].tolist() == [0, 0, 0, 0, 1]

    loaded = api.load("out", "Stages")
    pd.testing.assert_frame_equal(loaded.covariance(), fit("two-stage").covariance())
    loaded.save("again")
    assert api.load("again").summary() == loaded.summary()
    with pytest.raises(api.FitError, match="standard errors alone"):
        api.load("out", "Mine").covariance()


def test_only_the_joint_model_predicts_or_becomes_a_truth(ran):
    predict = ("predict", "out", "--data", "pbc.csv", "--id", 2, "--landmark", 5, "--horizon", 6, "--draws", 0)
    assert "leaves out LOCF" in copjm(*predict).stderr
    assert "needs a joint model" in copjm(*predict, "--candidate", "LOCF", status=2).stderr
    assert "Wrote" in copjm("init", "out").stderr


def test_changed_code_is_fitted_again_and_changed_data_are_refused(ran, tmp_path):
    again = ("fit", "c.yaml", "--methods", "m.py", "--out", "out", "--jobs", 1)
    assert "No fit was due" in copjm(*again).stderr
    (tmp_path / "m.py").write_text(METHODS.replace("mean()", "median()"))
    assert "Made 1 fit" in copjm(*again).stderr
    assert api.load("out", "Mine").coefficients()["estimate"][0] == PBC["bili"].median()
    fit("locf").save("alone")
    PBC.assign(bili=2 * PBC["bili"]).to_csv("pbc.csv", index=False)
    config = (tmp_path / "alone/resolved.yaml").read_text().replace("data:\n", "data:\n  file: pbc.csv\n")
    (tmp_path / "alone.yaml").write_text(config)
    assert "different data" in copjm("fit", "alone.yaml", "--out", "alone", status=2).stderr
