"""Studies with late entry, covariates that change, strata and a run-in, from drawing to the report."""

import json
from dataclasses import asdict

import numpy as np
import pytest

from copjm.config.loading import load_config, parse_config
from copjm.config.writing import dump_config
from copjm.data.loading import load_cohort
from copjm.estimation.candidates import Fitters
from copjm.store.folder import Folder
from copjm.study.design.grid import Study
from copjm.study.running.datasets import cohorts_of, stored_data
from tests.study.small import PREDICTION, copjm, counts, study, table, write_study

RUN_IN = {"cuts": [0.5], "rates": [0, 0.4]}
GENERAL = {
    "model.association": ["value", "slope"],
    "model.hazard": {"cuts": [0.5], "strata": "site"},
    "simulation.replicates": 2,
    "simulation.subjects": 150,
    "simulation.covariates.site": {"bernoulli": 0.5},
    "simulation.covariates.arm.changes": 0.3,
    "simulation.covariates.age.changes": 0.5,
    "simulation.truth.gamma": {"value": -0.1, "slope": 0.5},
    "simulation.truth.hazard": {"strata": "site", "levels": {"0": RUN_IN, "1": RUN_IN | {"rates": [0, 0.8]}}},
    "simulation.entry": {"uniform": [0, 3], "late": 0.7},
    "simulation.scenarios.late.entry": {"late": 0},
}


@pytest.fixture
def general(tmp_path):
    return write_study(tmp_path / "general.yaml", GENERAL | {"prediction": PREDICTION | {"next_visit": "expected"}})


def test_the_config_is_written_back_as_it_was(general):
    config = load_config(general)
    assert parse_config(config.model_dump(mode="json")) == config
    general.write_text(dump_config(config))
    assert load_config(general) == config


def test_stored_data_sets_are_the_drawn_ones(general, tmp_path):
    copjm("simulate", general, "--out", tmp_path / "out", "--jobs", 1)
    for cell in Study(load_config(general)).cells():
        drawn, stored = cell.draw(2)[0], cohorts_of(cell, stored_data(Folder(tmp_path / "out"), cell.key))[2]
        assert len(np.unique(drawn.subject)) < len(drawn.ids)  # some have no visit
        assert (drawn.entry is None) == (cell.key.scenario == "late")
        np.testing.assert_equal(asdict(stored), asdict(drawn))


def test_an_exported_table_is_a_users_file_and_its_fit_a_truth_again(general, tmp_path):
    (tmp_path / "one.csv").write_text(copjm("export", general, "--scenario", "yearly").stdout)
    data = {"file": "one.csv", "entry": "entry", "time_varying": ["age", "arm"], "levels": {"arm": ["placebo", "drug"]}}
    model = study(GENERAL)["model"] | {"hazard": {"strata": "site"}}
    blocks = {"data": data, "model": model, "candidates": {"RJM": {"family": "independence"}}}
    (path := tmp_path / "one.yaml").write_text(json.dumps(blocks))
    config, cell = load_config(path), Study(load_config(general)).cells()[0]
    cohorts = cell.draw(1)[0], load_cohort(config.data, [config.formulas_of("RJM")])
    drawn, loaded = map(cell.generator.design.matrices, cohorts)
    for found, expected, names in (
        (loaded, drawn, ("entry", "end")),
        (*loaded.markers, *drawn.markers, ("subject", "time", "y", "x")),
        (*loaded.causes, *drawn.causes, ("w", "event", "stratum")),
    ):
        for name in names:
            assert np.array_equal(getattr(found, name), getattr(expected, name)), name
    np.testing.assert_equal(asdict(loaded.causes[0].intervals), asdict(drawn.causes[0].intervals))

    copjm("fit", path, "--out", tmp_path / "out", "--jobs", 1)
    copjm("init", tmp_path / "out", "--out", tmp_path / "again.yaml")
    trial = Study(load_config(tmp_path / "again.yaml")).cells()[0].generator.trial
    assert trial.entry.share == pytest.approx(np.mean(drawn.entry > 0), rel=1e-3)  # rounding
    assert set(trial.changes) == {"age", "arm"}


def test_a_study_fits_and_predicts(general, tmp_path):
    said = " ".join(copjm("check", general).output.split())
    assert "the true hazard is 0 from 0 to 0.5, and is fixed at 0 there for GJM, RJM" in said
    copjm("run", general, "--out", out := tmp_path / "out", "--jobs", 1, "--no-figures")
    assert counts(out) == (8, 0, 0)
    true = table(out, "performance").groupby("parameter")["true"].mean()
    assert true.filter(regex="lambda|gamma").to_dict() == pytest.approx(
        {"gamma.value": -0.1, "gamma.slope": 0.5, "lambda2[0]": 0.4, "lambda2[1]": 0.8}
    )
    accuracy = table(out, "accuracy")
    assert set(accuracy["candidate"]) == {"EJM", "GJM", "RJM"}
    assert accuracy["auc"].notna().all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"simulation.truth.hazard": {"cuts": [2], "rates": [0, 0.3]}, "model.hazard.pieces": 4}, "fits will fail"),
        ({"model.association": "value", "simulation.truth.gamma": -2}, "and the marker's mean multiply it"),
        ({"simulation.entry": {"uniform": [4.5, 5.5]}}, "enter too late"),
    ],
)
def test_check_warns_of_a_design_that_cannot_be_fitted(tmp_path, changes, words):
    assert words in " ".join(copjm("check", write_study(tmp_path / "s.yaml", changes)).output.split())


def test_a_fit_does_not_depend_on_the_candidates_before_it():
    cell = Study(parse_config(study({"candidates.Line": {"family": "gaussian", "tau": {"basis": 2}}}))).cells()[0]
    cohort, line = cell.draw(1)[0], cell.model("Line")
    alone, shared = (Fitters(cohort, cell.options).of(line) for _ in range(2))
    shared.fit(cell.model("GJM").request)
    assert np.array_equal(shared.fit(line.request).covariance, alone.fit(line.request).covariance)


def test_a_covariate_may_be_called_entry_unless_entry_is_late(tmp_path):
    named = {"simulation.covariates.entry": {"bernoulli": 0.5}}
    assert "entry" in Study(parse_config(study(named))).cells()[0].draw(1)[0].frame()
    late = write_study(tmp_path / "s.yaml", named | {"simulation.entry": {"uniform": [0, 1]}})
    assert "their own column 'entry'" in copjm("check", late, status=2).stderr
