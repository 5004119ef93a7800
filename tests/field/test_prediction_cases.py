"""Follow-up that ends at a horizon or a landmark, subjects with no measurement yet, and refits that fail."""

import io
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import yaml
from pandas.testing import assert_frame_equal
from scipy import stats

import copjm
from copjm.config.loading import parse_config
from copjm.prediction.accuracy import group_totals, metrics_of
from copjm.report.publishing import printed
from copjm.store.layout import digest
from copjm.study.design.grid import Study
from copjm.study.running.predictions import settings_key
from tests.field.trial import CASES, YEARS, command, fit
from tests.study.small import changed


def run(folder, config, table=None, changes=None):
    if table is not None:
        table.to_csv(folder / "d.csv", index=False)
        config = changed(config, {"data.file": str(folder / "d.csv")})
    return copjm.run(changed(config, changes or {}), folder / "out", jobs=1, figures=False)


def field_case(name, config="c.yaml"):
    return yaml.safe_load((CASES / name / config).read_text()), pd.read_csv(CASES / name / "d.csv")


def by_hand(risk, struck):
    """Returns the AUC and the prediction error, where nobody is lost in the window."""
    pairs = stats.mannwhitneyu(risk[struck], risk[~struck]).statistic
    return pairs / struck.sum() / (~struck).sum(), np.square(risk - struck).mean()


@pytest.mark.parametrize("weights", ["ipcw", "model"])
def test_subjects_censored_at_the_horizon_have_survived(tmp_path, weights):
    config, table = field_case("censored-at-horizon")
    summary = run(tmp_path, config, table, {"prediction.weights": weights, "prediction.bootstrap": 0})
    accuracy = summary["accuracy"].set_index("validation")
    assert list(accuracy.index) == ["10-fold", "apparent"]
    assert accuracy.loc["apparent", ["auc", "pe"]].tolist() == pytest.approx([0.726, 0.126], abs=5e-4)
    assert summary.attention == []
    assert "horizon" not in command("check", tmp_path / "out" / "resolved.yaml").stderr


@pytest.mark.parametrize("weights", ["ipcw", "model"])
@pytest.mark.parametrize(("landmark", "window", "last"), [(0.1, 0.2, 0.3), (0.7, 0.1, 0.8), (1, 2, 3)])
def test_that_holds_for_causes_and_calibration_whichever_way_the_horizon_is_rounded(weights, landmark, window, last):
    rng = np.random.default_rng(0)
    cause, risk = rng.integers(3, size=200), rng.random(200)
    end = np.where(cause > 0, rng.uniform(landmark, last, 200), last)
    end[np.flatnonzero(cause == 1)[:5]] = last
    assessed = end, cause == 1, 1 - risk, landmark, window
    assert metrics_of(*assessed, weights, cause == 2)[:2] == pytest.approx(by_hand(risk, cause == 1))
    assert group_totals(*assessed, 1, cause == 2).calibration().observed == pytest.approx([(cause != 1).mean()])


def test_a_study_that_ends_at_the_horizon_is_scored_as_one_that_ends_just_after(tmp_path):
    study = changed(field_case("censored-at-horizon", "study.yaml")[0], {"simulation.replicates": 1})
    at, before = (run(tmp_path, study, changes={"prediction.window": each}) for each in (3, 2.9999))
    for name, columns in (("accuracy", ["auc", "pe"]), ("calibration", ["predicted", "observed"])):
        assert at[name][columns].notna().all(axis=None)
        assert_frame_equal(at[name][columns], before[name][columns], atol=1e-4)


def test_a_studys_stored_scores_are_made_again_only_where_the_horizon_is_its_end():
    study = field_case("censored-at-horizon", "study.yaml")[0]
    for window, reused in ((2.0, True), (3.0, False)):
        asked = {"landmarks": [3.0], "window": window, "method": "first-order", "weights": "model", "parameters": "own"}
        config = parse_config(study | {"prediction": asked | {"next_visit": "never"}})
        (cell,) = Study(config).cells()
        assert (settings_key(config.assessment, cell) == digest(asked)) == reused


@pytest.fixture(scope="module")
def alive(tmp_path_factory):
    return run(tmp_path_factory.mktemp("alive"), *field_case("alive-at-landmark")).path


@pytest.mark.parametrize("options", ["--horizon 6", "--landmark 2 --window 1", "--show event-time"])
def test_a_patient_last_seen_alive_at_the_landmark_is_predicted(alive, options):
    ours, right = (
        command("predict", alive, "--data", CASES / "alive-at-landmark" / name, "--draws", 50, *options.split())
        for name in ("new.csv", "right.csv")
    )
    assert (ours.exit_code, ours.stdout) == (0, right.stdout)


def test_only_those_known_to_be_alive_at_the_landmark_are_predicted(alive, caplog):
    new = pd.read_csv(
        io.StringIO("id,end,status\nalive,0.3,0\nlater,0.5,1\nlost,0.2,0\ndead,0.3,1"),
    ).assign(time=0, y=1, trt=1)
    with caplog.at_level("INFO", "copjm"):
        found = copjm.load(alive).predict(new, 0.3, 6, draws=0)
    assert sorted(found["id"]) == ["alive", "later"]
    assert found["survival"].nunique() == 1
    assert "so not predicted (2)" in caplog.text


def test_a_patient_seen_at_the_end_of_the_data_does_not_stop_the_others(alive, caplog):
    new = pd.DataFrame({"id": ["early", "late"], "time": [1, 8], "y": 1, "trt": 1, "end": 8, "status": 0})
    model = copjm.load(alive)
    assert set(model.predict(new, draws=0)["id"]) == {"early"}
    assert model.event_time(new)["expected"].notna().tolist() == [True, False]
    assert caplog.text.count("A landmark of id late is at or past") == 2
    assert model.event_time(new, until=9)["expected"].notna().all()
    assert set(model.predict(new, horizon=9, draws=0)["id"]) == {"early", "late"}


def test_those_assessed_with_no_measurement_are_counted(tmp_path):
    config, table = field_case("no-marker-at-landmark")
    summary = run(tmp_path, config, table, {"prediction.bootstrap": 0})
    first = table.groupby("id")[["time", "end"]].min()
    expected = [((first["time"] > t) & (first["end"] > t)).sum() for t in config["prediction"]["landmarks"]]
    assert summary["accuracy"]["unmeasured"].tolist() == expected * 2 == [199, 103, 0] * 2
    assert "No measurement yet 199 103 0" in " ".join(printed(summary, "text", 100).split())
    assert "No measurement yet" in (summary.path / "report.html").read_text()


SMALL = {
    "data": {},
    "model": {"longitudinal": "log(bili) ~ time", "survival": "~ 1", "random": "~ 1", "hazard": {"pieces": 1}},
    "candidates": {"M": {"family": "independence"}},
    "prediction": {"landmarks": [0.25], "window": 4, "bootstrap": 0},
}


def test_those_who_have_not_entered_are_not_counted_as_unmeasured(tmp_path):
    ids = YEARS.groupby("id")["time"].size().loc[lambda visits: visits > 3].index
    table = YEARS[~(YEARS["id"].isin(ids[:7]) & (YEARS["time"] < 0.4))]
    table = table.assign(entry=np.where(table["id"].isin(ids[:3]), 0.3, 0))
    accuracy = run(tmp_path, SMALL, table, {"data.entry": "entry"})["accuracy"]
    assert accuracy["unmeasured"].tolist() == [4, 4]


def test_fewer_subjects_than_the_default_folds_are_left_out_one_at_a_time(tmp_path):
    table = YEARS[YEARS["id"].isin(YEARS["id"].unique()[:9])]
    summary = run(tmp_path, SMALL, table)
    each = run(tmp_path, SMALL, table, {"prediction.validation": "leave-one-out"})
    assert summary["accuracy"]["refits"].tolist() == [9, 0]
    assert summary["accuracy"]["pe"][0] == each["accuracy"]["pe"][0] > 0


def test_a_candidate_whose_refit_fails_is_not_judged_on_the_rest(tmp_path):
    # One subject alone has this covariate, so the fit without that subject cannot estimate its effect.
    rare = YEARS.query("status == 1 and end > 1")["id"].iloc[0]
    table = YEARS.assign(rare=(YEARS["id"] == rare).astype(int))
    alone = run(tmp_path, SMALL, table)["accuracy"]
    summary = run(tmp_path, SMALL, table, {"candidates.Rare": {"family": "independence", "survival": "~ rare"}})
    accuracy = summary["accuracy"]
    assert_frame_equal(accuracy[accuracy["candidate"] == "M"], alone)
    folds, apparent = accuracy[accuracy["candidate"] == "Rare"].itertuples()
    assert np.isnan([folds.auc, folds.pe]).all()
    assert apparent.pe > 0
    assert "1 of 10 refits failed. The data do not determine" in folds.reason
    assert any(folds.reason in each for each in summary.attention)
    assert summary["calibration"].query("candidate == 'Rare' and validation == '10-fold'").empty
    assert summary["differences"]["pe"].isna().tolist() == [True, False]


def test_validation_shows_its_progress_with_or_without_refits(tmp_path, monkeypatch):
    shown = []

    @contextmanager
    def progress(description, total):
        yield (steps := []).append
        shown.append((description, total, sum(steps), len(steps)))

    monkeypatch.setattr("copjm.cli.running.progress", progress)
    monkeypatch.setattr("copjm.analysis.validation._SECONDS_A_TASK", 1e-3)
    fit(tmp_path, YEARS, {"data.file": "d.csv"}, SMALL).quiet()
    total, done, steps = next(each[1:] for each in shown if each[0] == "Validating")
    assert total == done == 2 * YEARS["id"].nunique()
    assert steps > 11  # a step for each fold, and several for the fit on its own subjects
