"""Folders that released versions wrote keep opening. Never rewrite one, or its numbers, to make a test pass."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from copjm import FitError, load
from copjm.analysis.fitted import stored_models
from copjm.errors import ResultsError
from copjm.estimation.fit import Fault
from copjm.store.analysis_files import read_fit
from copjm.store.folder import Folder
from copjm.store.layout import FORMAT_VERSION
from copjm.store.record import as_json
from tests.formats.kept import KINDS, copjm, expected, predictions_of, printed, summary_of, thinned
from tests.study.small import frame_of_fits

HERE = Path(__file__).parent
ARITHMETIC = 1e-9  # the record has 12 digits, and a summary only does arithmetic on stored numbers
SEARCHED = 1e-5  # a prediction searches for a posterior mode, and its stopping rule may change


@pytest.fixture(params=range(1, FORMAT_VERSION + 1), ids="format-{}".format)
def kept(request, tmp_path):
    """Raising the format's version without keeping a folder of it fails here."""
    copy = shutil.copytree(HERE / f"format-{request.param}", tmp_path / "kept")
    assert {json.loads((copy / kind / "copjm.json").read_text())["format"] for kind in KINDS} == {request.param}
    return copy


only_format_1 = pytest.mark.parametrize("kept", [1], ids=["format-1"], indirect=True)


def assert_same(found, recorded, tolerance=ARITHMETIC):
    """Columns may be added, and the sentences in `reason` reworded."""
    recorded = recorded.drop(columns="reason", errors="ignore")
    found = found[recorded.columns]
    found = found.mask(found.isin([""]))  # the record is CSV, where empty text reads as missing
    pd.testing.assert_frame_equal(found, recorded, check_dtype=False, rtol=tolerance, atol=1e-12)


@pytest.mark.parametrize(("kind", "each"), [("study", 3), ("data", 1)])
def test_status(kept, kind, each):
    counts = printed("status", kept / kind).set_index("candidate")[["done", "failed", "missing"]]
    assert counts.loc["Failing"].tolist() == [0, each, 0]
    assert counts.loc[["GJM", "Smooth"]].to_numpy().tolist() == [[each, 0, 0]] * 2


def assert_recorded(kept, kind):
    tables = {f"{kind}.{name}": table for name, table in summary_of(kept / kind).items()}
    rows = {name: n for name, n in json.loads((kept / "expected/rows.json").read_text()).items() if kind in name}
    assert rows
    assert {name: len(tables[name]) for name in rows} == rows
    for name in rows:
        assert_same(thinned(tables[name]), expected(kept, name))
    assert "Smooth" in (kept / kind / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("kind", KINDS)
def test_the_summary_has_the_recorded_numbers(kept, kind):
    assert_recorded(kept, kind)


def test_predictions_are_the_recorded_ones(kept):
    assert_same(predictions_of(kept), expected(kept, "predict"), SEARCHED)


@pytest.mark.parametrize("models", ["general", "causes", "methods"])
def test_folders_with_later_models_have_their_recorded_numbers(tmp_path, models):
    """Format 1 also holds other hazards, late entry, rotations, competing causes, other methods and varied factors."""
    kept = shutil.copytree(HERE / f"format-1-{models}", tmp_path / "kept")
    flags = ("--jobs", 1, *(("--methods", kept / "methods.py") if models == "methods" else ()))
    for kind in KINDS:
        assert_recorded(kept, kind)
        assert "No fit was due" in copjm("fit", kept / f"{kind}.yaml", "--out", kept / kind, *flags).stderr
    assert_same(predictions_of(kept), expected(kept, "predict"), SEARCHED)


def test_a_folder_of_two_markers_has_its_recorded_numbers(tmp_path):
    kept = shutil.copytree(HERE / "format-2-markers", tmp_path / "kept")
    assert_recorded(kept, "data")
    assert "No fit was due" in copjm("fit", kept / "data.yaml", "--out", kept / "data", "--jobs", 1).stderr


@only_format_1
def test_two_markers_join_an_older_folder_and_raise_its_format(kept):
    """Releases that know nothing of markers read only format 1, and so refuse the folder from then on."""
    markers = "{y: {formula: y ~ time, random: ~ 1}, other: {formula: 'I((y - 9)^2) ~ 1', random: ~ 1}}"
    (kept / "more.yaml").write_text(
        f"extends: data.yaml\nprediction: null\ncandidates: {{Two: {{family: independence, longitudinal: {markers}}}}}"
    )
    assert "Made 1 fit" in copjm("fit", kept / "more.yaml", "--out", kept / "data", "--jobs", 1).stderr
    assert json.loads((kept / "data/copjm.json").read_text())["format"] > 1
    assert [len(each.design.markers) for each in stored_models(Folder.open(kept / "data")).values()] == [1, 1, 1, 2]


def test_load(kept):
    models = [load(kept / "data", name) for name in ("GJM", "Smooth")]
    found = pd.concat([model.coefficients() for model in models], ignore_index=True)
    assert_same(found, expected(kept, "data.coefficients"))
    assert [len(model.subjects()) for model in models] == [80, 80]
    with pytest.raises(FitError, match="no events"):
        load(kept / "data", "Failing").coefficients()


@pytest.mark.parametrize(("kind", "config"), [("study", "study/resolved.yaml"), ("data", "data.yaml")])
def test_its_config_finds_nothing_to_do(kept, kind, config):
    work = sorted((kept / kind).rglob("*.parquet"))
    assert "No fit was due" in copjm("fit", kept / config, "--out", kept / kind, "--jobs", 1).stderr
    assert sorted((kept / kind).rglob("*.parquet")) == work


def test_the_study_carries_on(kept):
    made = copjm("fit", kept / "study.yaml", "--out", kept / "study", "--replicates", 4, "--jobs", 1)
    assert "Made 4 fits" in made.stderr
    estimates = summary_of(kept / "study")["estimates"]
    assert set(estimates.query("replicate == 4 and converged")["candidate"]) == {"RJM", "GJM", "Smooth"}
    assert_same(thinned(estimates.query("replicate < 4")), expected(kept, "study.estimates"))


@only_format_1
def test_old_and_new_failures_are_read_together(kept):
    """The first release stored a failure's reason, and no cause."""
    copjm("fit", kept / "study.yaml", "--out", kept / "study", "--replicates", 4, "--jobs", 1)
    rows = frame_of_fits(kept / "study").query("candidate == 'Failing'")
    assert rows["cause"].fillna("").tolist() == ["", "", "", Fault.NO_EVENTS]
    assert stored_models(Folder.open(kept / "data"))["Failing"].fit.failure.fault is Fault.UNRECORDED


@only_format_1
def test_calibration_pools_only_the_test_sets_that_stored_it(kept):
    assert "calibration" not in summary_of(kept / "study")
    (kept / "more.yaml").write_text("extends: study.yaml\nsimulation: {replicates: 4}\nprediction: {replicates: 4}")
    copjm("fit", kept / "more.yaml", "--out", kept / "study", "--jobs", 1)
    tables = summary_of(kept / "study")
    assert set(tables["grades"]["replicate"]) == {1, 2, 3, 4}
    assert set(tables["calibration"]["candidate"]) == {"EJM", "RJM", "GJM", "Smooth"}
    subjects = Folder.open(kept / "study").config.simulation.subjects
    assert tables["calibration"].groupby(["candidate", "landmark"])["subjects"].sum().max() <= subjects


@only_format_1
@pytest.mark.parametrize("kind", ["study", pytest.param("data", marks=pytest.mark.long)])
def test_a_penalty_chosen_by_the_first_release_is_flagged_until_it_is_fitted_again(kept, kind):
    warning = "Smooth: copjm 1.0.0 began these results"
    assert warning in copjm("run", kept / f"{kind}.yaml", "--out", kept / kind, "--jobs", 1, "--no-figures").stderr
    again = copjm("run", kept / f"{kind}.yaml", "--out", kept / kind, "--jobs", 1, "--no-figures", "--overwrite")
    assert warning not in again.stderr


def test_an_old_fit_predicts_with_the_expected_visit(kept):
    model, arguments = load(kept / "data", "GJM"), (kept / "visits.csv", 1, 4)
    never, expected = (model.predict(*arguments, draws=0, next_visit=each).survival for each in ("never", "expected"))
    assert expected.between(0, 1).all()
    assert (never != expected).all()


def test_a_new_candidate_is_fitted_to_the_same_data(kept):
    (kept / "more.yaml").write_text("extends: study.yaml\ncandidates: {Again: {family: independence}}")
    copjm("fit", kept / "more.yaml", "--out", kept / "study", "--jobs", 1)
    loglik = summary_of(kept / "study")["criteria"].set_index("candidate")["loglik"]
    assert loglik["Again"] == pytest.approx(
        loglik["RJM"], abs=0.05
    )  # a replicate's quadrature; other data move it by 10s


@only_format_1
def test_the_migration_works_out_the_gaps_between_visits_that_a_fit_stores_today(kept):
    """The two kept folders have the same data. Without its diagnostics, the older fit still opens."""
    gaps = read_fit(Folder(HERE / "format-2/data"), "GJM")["visit_gaps"]
    assert as_json(read_fit(Folder(kept / "data"), "GJM")["visit_gaps"]) == gaps
    shutil.rmtree(kept / "data/diagnostics")
    with pytest.raises(ResultsError, match="does not have the gaps between visits"):
        load(kept / "data", "GJM").predict(kept / "visits.csv", 1, 4, draws=0, next_visit="expected")
