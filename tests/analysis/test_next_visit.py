"""`next_visit` as a user meets it: in the config, the command and the API."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import copjm
from copjm.report.publishing import printed
from tests.field.trial import command
from tests.reference import table

MODEL = {"longitudinal": "log(bili) ~ time + age", "survival": "~ age", "hazard": {"cuts": [3, 6]}}
CANDIDATES = {"R": {"family": "independence"}, "G": {"family": "gaussian"}, "F": {"family": "frank"}}
WARNING = "are not calibrated"


@pytest.fixture
def fit(analyse, pbc, tmp_path):
    def run(prediction=None):
        blocks = {"prediction": prediction} if prediction else {}
        result = analyse(tmp_path, pbc, model=MODEL, candidates=CANDIDATES, **blocks)
        assert result.exit_code == 0, result.stderr
        return tmp_path / "out"

    return run


def predict(out, options=""):
    arguments = ["--data", out.parent / "visits.csv", "--id", 21, "--format", "csv", "--draws", 0, *options.split()]
    result = command("predict", out, *arguments)
    result.table = None if result.exit_code else pd.read_csv(io.StringIO(result.stdout))
    return result


def test_the_reference_values(pbc):
    reference = table("pbc_next_visit")
    model = copjm.fit(pbc, **MODEL, end="years", events=["dead", "transplant"], jobs=1, next_visit=1)
    patients = pbc[pbc.id.astype(int).isin(reference.id)]
    found = model.predict(patients, 8.2, 11, method="exact", draws=0)
    assert found.equals(model.predict(patients, 8.2, 11, method="exact", draws=0, next_visit=np.int64(1)))
    assert found.id.astype(int).tolist() == reference.id.tolist()
    np.testing.assert_allclose(found.survival, reference.survival, atol=1e-4)  # what exact promises


@pytest.mark.parametrize(
    ("options", "warnings"), [("", 1), ("--candidate R", 0), ("--next-visit never", 0), ("--next-visit 0.5", 0)]
)
def test_a_config_with_never_gets_one_warning_unless_the_flag_is_given(fit, options, warnings):
    result = predict(fit({"next_visit": "never"}), f"--landmark 2 --window 3 {options}")
    assert (result.exit_code, result.stderr.count(WARNING)) == (0, warnings)


@pytest.mark.parametrize("options", ["--landmark 2 --window 3", "--landmark 2 --show event-time"])
@pytest.mark.parametrize(
    ("key", "default", "papers", "same"),
    [("next_visit", "expected", "never", [True, False, False]), ("method", "exact", "first-order", [False] * 3)],
)
def test_predict_follows_the_latest_config_unless_the_flag_is_given(fit, options, key, default, papers, same):
    out, flag = fit(), f"{options} --{key.replace('_', '-')}"
    usual, other = (predict(out, f"{flag} {each}").table for each in (default, papers))
    assert (usual == other).iloc[:, 4 if "window" in options else 3].tolist() == same
    assert predict(out, options).table.equals(usual)
    fit({key: papers})
    assert predict(out, options).table.equals(other)
    assert predict(out, f"{flag} {default}").table.equals(usual)
    assert "accuracy" not in copjm.summarize(out, figures=False).tables


@pytest.mark.parametrize("value", ["soon", "0", "-1", "nan", "inf"])
def test_a_wrong_value_is_named(fit, value):
    result = predict(fit(), f"--next-visit={value}")
    assert (result.exit_code, result.stdout) == (2, "")
    assert "next_visit must be never, expected or a gap above 0" in result.stderr


def test_validation_uses_it_and_keeps_each_setting_apart(fit, pbc):
    asked = {"landmarks": [2], "window": 3, "bootstrap": 0, "validation": ["apparent", {"folds": 2}]}
    asked["method"] = "first-order"
    never, expected, again = (
        copjm.summarize(fit(asked | {"next_visit": each}), figures=False) for each in ("never", "expected", "never")
    )
    assert [WARNING in printed(summary, "markdown", 0) for summary in (never, expected)] == [True, False]
    assert (never["accuracy"].pe == expected["accuracy"].pe).tolist() == [True] * 2 + [False] * 4
    assert again["accuracy"].equals(never["accuracy"])
    groups = expected["calibration"].query("candidate == 'G' and validation == 'apparent'")
    own = copjm.load(never.path, "G").predict(pbc, 2, window=3, draws=0, next_visit="expected")
    assert np.average(groups.predicted, weights=groups.subjects) == pytest.approx(own.survival.mean(), abs=1e-9)


def test_a_fit_that_lacks_its_gaps_takes_them_from_its_diagnostics(fit):
    out, options = fit(), "--landmark 2 --window 3 --next-visit expected"
    expected = predict(out, options).table
    for path in out.glob("fits/*.json"):
        path.write_text(json.dumps({k: v for k, v in json.loads(path.read_text()).items() if k != "visit_gaps"}))
    assert predict(out, options).table.equals(expected)
    for path in out.glob("diagnostics/*"):
        path.unlink()
    assert "`copjm fit` with its config adds them" in predict(out, options).stderr
    assert predict(out, "--landmark 2 --window 3 --next-visit 1").exit_code == 0
    assert predict(fit(), options).table.equals(expected)
