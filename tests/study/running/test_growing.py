"""A folder that is run into again: what is reused, what is refused, and what happens to failures."""

import json
from dataclasses import replace
from unittest.mock import Mock

import pytest
from numpy.linalg import LinAlgError

from copjm.estimation.fit import Failure, Fault, Status
from copjm.estimation.fitter import Fitter
from copjm.store.folder import Folder
from tests.study.small import (
    FITS,
    PREDICTION,
    contents,
    copjm,
    counts,
    fits,
    frame_of_fits,
    grades,
    rows_written,
    table,
    write_study,
)


def fit(out, changes=None, *flags, status=0):
    config = write_study(out.with_suffix(".yaml"), changes)
    return copjm("fit", config, "--out", out, "--jobs", 1, *flags, status=status).stderr


@pytest.mark.parametrize(
    ("changes", "new"),
    [
        ({}, 0),
        ({"model.longitudinal": "y~time+arm", "model.random": "~ time"}, 0),
        ({"simulation.replicates": 5}, 4),
        ({"simulation.replicates": 2}, 0),
        ({"simulation.scenarios.rare": {"visits": {"every": 2, "until": 4}}}, 8),
        ({"simulation.cases.none": {"tau": 0}, "simulation.scenarios.late": None}, 8),
        ({"candidates.FJM": {"family": "frank", "tau": {"basis": 1}}}, 8),
        ({"candidates.GJM": None}, 0),
    ],
)
def test_only_new_work_runs(finished, serial, changes, new):
    fit(finished, changes)
    assert rows_written(finished) == sum(counts(finished)) == FITS + new
    assert contents(serial / "fits").items() <= contents(finished / "fits").items()


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("simulation.seed", 2),
        ("simulation.subjects", 81),
        ("simulation.truth.sigma", 1.5),
        ("simulation.censoring.end", 7),
        ("simulation.scenarios.yearly.visits.jitter", 0.1),
        ("simulation.cases.constant.tau", 0.3),
        ("simulation.copulas.gaussian.family", "frank"),
        ("simulation.covariates.age.normal", [0, 2]),
        ("model.hazard.pieces", 2),
        ("candidates.GJM.tau.basis", 2),
        ("candidates.RJM.survival", "~ age"),
        ("fit.nodes", 9),
    ],
)
def test_another_design_is_refused_by_name(finished, serial, key, value):
    assert f"{key} is " in fit(finished, {key: value}, status=2)
    assert contents(finished) == contents(serial)


def test_a_name_that_was_dropped_cannot_come_back_with_another_meaning(finished):
    fit(finished, {"candidates.GJM": None})
    assert "candidates.GJM.family" in fit(finished, {"candidates.GJM.family": "frank"}, status=2)


def test_a_config_answers_for_its_own_plan(finished):
    fit(finished, {"candidates.Slow": {"family": "frank", "tau": {"basis": 1}}}, "--replicate", 1)
    fit(finished)
    flags = ("--require-complete", "--no-figures")
    assert "6 missing" in copjm("summarize", finished, *flags, status=1).stderr
    said = copjm("summarize", finished.with_suffix(".yaml"), "--out", finished, *flags).stderr
    assert "only an earlier one has" in said


def test_the_latest_config_wins_over_a_clock_that_was_ahead(finished):
    (path,) = finished.glob("runs/*")
    run = json.loads(path.read_text())
    path.write_text(json.dumps(run | {"started": "2999-01-01T00:00:00+00:00", "versions": {"numpy": "0.1"}}))
    assert "other software (numpy 0.1, now" in fit(finished, {"simulation.replicates": 3})
    assert Folder(finished).config.simulation.replicates == 3


def test_overwrite_deletes_only_our_files_and_only_for_a_sound_config(finished, serial):
    fit(finished, {"simulation.truth.survival": {}}, "--overwrite", status=2)
    for flags in (["--shard", "1/2"], ["--scenario", "late"], ["--replicate", 1]):
        assert "--overwrite" in fit(finished, {}, "--overwrite", *flags, status=2)
    assert contents(finished) == contents(serial)
    (finished / "notes.txt").write_text("mine")
    fit(finished, {"simulation.seed": 2, "simulation.replicates": 1}, "--overwrite")
    assert rows_written(finished) == 4
    assert not set(fits(finished)) & set(fits(serial))
    assert (finished / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("parameters", ["own", "mean"])
def test_predictions_reuse_the_fits_and_do_not_depend_on_shards(finished, tmp_path, parameters):
    changes, sharded = {"prediction": PREDICTION | {"parameters": parameters}}, tmp_path / "sharded"
    assert "No fit was due" in fit(finished, changes)
    assert len(grades(finished)) == 2 * 3 * 3  # cells, candidates with the true model, test sets
    before = contents(finished / "predictions")
    fit(finished, changes)
    assert contents(finished / "predictions") == before

    for shard in ("1/2", "2/2"):
        fit(sharded, changes, "--shard", shard)
    copjm("summarize", sharded, "--no-figures")
    assert grades(sharded) == grades(finished)


@pytest.mark.parametrize(("parameters", "changed"), [("own", 0), ("mean", 2 * 2 * 3)])
def test_more_replicates_renew_only_the_grades_that_rest_on_a_mean(finished, parameters, changed):
    changes = {"prediction": PREDICTION | {"parameters": parameters}}
    fit(finished, changes)
    before = grades(finished)
    fit(finished, changes, "--replicates", 5)
    assert len(set(grades(finished)) - set(before)) == changed


def test_a_candidate_that_cannot_be_fitted_leaves_rows_and_spares_the_others(serial, tmp_path):
    out = tmp_path / "out"
    fit(out, {"candidates.Late": {"family": "independence", "hazard": {"cuts": [5.9999]}}})
    assert counts(out) == (FITS, 8, 0)
    assert set(fits(serial)) < set(fits(out))
    assert frame_of_fits(out).query("candidate == 'Late'")["reason"].str.contains("event").all()
    assert "8 of 24 fits failed" in copjm("summarize", out, "--no-figures").stderr
    used = table(out, "performance").groupby("candidate")[["used", "failed"]].max()
    assert used.to_dict("index") == {
        "GJM": {"used": 4, "failed": 0},
        "Late": {"used": 0, "failed": 4},
        "RJM": {"used": 4, "failed": 0},
    }


def test_only_a_retry_refits_failures_and_it_does_so_once(tmp_path, monkeypatch):
    out, usual, calls = tmp_path / "out", Fitter.fit, iter(range(100))

    def unlucky(self, request):
        reason = {0: "Stuck.", 3: "Too slow.", FITS: "Stuck."}.get(next(calls))  # the last is the first of the retry
        return replace(usual(self, request), failure=reason and Failure(Status.NOT_CONVERGED, Fault.NO_MAXIMUM, reason))

    monkeypatch.setattr(Fitter, "fit", unlucky)
    fit(out)
    assert set(frame_of_fits(out)["reason"]) == {"", "Stuck.", "Too slow."}
    assert "No fit was due" in fit(out)
    assert counts(out) == (FITS - 2, 2, 0)
    assert "Made 2 fits" in fit(out, {}, "--retry-failed")
    assert counts(out) == (FITS - 1, 1, 0)
    assert "No fit was due" in fit(out, {}, "--retry-failed")


@pytest.mark.parametrize("bug", [ValueError, ZeroDivisionError])
def test_a_bug_stops_a_study_and_is_not_stored_as_a_failed_fit(tmp_path, monkeypatch, bug):
    monkeypatch.setattr("copjm.estimation.search.JointSearch.maximum", Mock(side_effect=bug("a slip")))
    with pytest.raises(bug, match="a slip"):
        fit(tmp_path / "out")
    assert counts(tmp_path / "out") == (0, 0, FITS)


def test_a_singular_matrix_is_a_failed_fit_with_its_cause(tmp_path, monkeypatch):
    monkeypatch.setattr("copjm.estimation.search.JointSearch.maximum", Mock(side_effect=LinAlgError("Singular matrix")))
    fit(tmp_path / "out")
    assert frame_of_fits(tmp_path / "out")["cause"].tolist() == [Fault.NUMERICAL] * FITS


def test_a_formula_that_one_data_set_leaves_undefined_is_a_failed_fit(tmp_path):
    """The truth's intercept puts some y below 0."""
    shifted = {"family": "independence", "longitudinal": "log(y) ~ time"}
    fit(tmp_path / "out", {"candidates.Logged": shifted, "simulation.truth.longitudinal.Intercept": 0})
    rows = frame_of_fits(tmp_path / "out").query("candidate == 'Logged'")
    assert set(rows["cause"]) == {Fault.UNUSABLE_DATA}
    assert rows["reason"].str.contains("log(y)", regex=False).all()


def test_a_summary_says_when_it_uses_more_replicates_than_were_asked_for(finished):
    assert "all stored replicates" not in copjm("summarize", finished, "--no-figures").stderr
    fit(finished, {"simulation.replicates": 2})
    assert "all stored replicates, up to 4, not only 2" in copjm("summarize", finished, "--no-figures").stderr
