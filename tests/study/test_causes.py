"""Studies with competing causes, from the truth to the stored rows."""

from dataclasses import asdict

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from copjm.config.candidates import TRUE_MODEL
from copjm.config.loading import load_config, parse_config
from copjm.estimation.candidates import Fitters
from copjm.prediction.accuracy import metrics_of
from copjm.prediction.forecast import survival_at_landmarks
from copjm.store.chunks import matrix
from copjm.store.folder import Folder
from copjm.store.rows import BY_CAUSE, converged, stored_fits, stored_metrics
from copjm.study.design.grid import TEST, Study
from copjm.study.design.plausibility import design_warnings, fixed_pieces
from copjm.study.results import fits_of_cause, metrics_of_cause
from copjm.study.running.datasets import cohorts_of, stored_data
from copjm.study.running.predictions import settings_key
from copjm.study.true_values import true_r, true_values
from tests.study.small import CAUSES, PREDICTION, changed, copjm, fits, study, write_study
from tests.study.test_general import GENERAL

SHORTCUTS = {
    "candidates.Pooled": {"family": "gaussian", "events": ["transplant", "death"]},
    "candidates.Censored": {"family": "frank", "events": "transplant"},
    "candidates.Second": {"family": "independence", "causes": {"transplant": {"family": "frank", "tau": {"basis": 2}}}},
}
RUN = CAUSES | SHORTCUTS | {"simulation.replicates": 2, "simulation.subjects": 200, "prediction": PREDICTION}


def study_with(changes=None):
    return Study(parse_config(changed(study(CAUSES | SHORTCUTS), changes or {})))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("causes")
    config = write_study(folder / "s.yaml", RUN)
    copjm("fit", config, "--out", folder / "out", "--jobs", 1)
    return Study(load_config(config)).cells()[0], Folder(folder / "out")


def metrics(run, candidate):
    cell, folder = run
    return stored_metrics(folder).read((settings_key(folder.config.assessment, cell), *cell.key, candidate))


def test_one_named_cause_draws_the_data_of_none():
    named = study(GENERAL | {"simulation.truth.causes": {"death": {}}})
    one, none = (Study(parse_config(each)).cells()[0].draw(1)[0] for each in (named, study(GENERAL)))
    assert one.causes == ("death",)
    assert one.counting("death").frame().equals(none.frame())


def test_stored_and_exported_data_sets_are_the_drawn_ones(tmp_path):
    config = write_study(tmp_path / "s.yaml", GENERAL | CAUSES)
    copjm("simulate", config, "--out", tmp_path / "out", "--jobs", 1)
    (cell,) = Study(load_config(config)).cells()
    drawn = cell.draw(1)[0]
    stored = cohorts_of(cell, stored_data(Folder(tmp_path / "out"), cell.key))[1]
    np.testing.assert_equal(asdict(stored), asdict(drawn))
    statuses = {line.rpartition(",")[2] for line in copjm("export", config).stdout.splitlines()}
    assert statuses == {"status", "censored", "death", "transplant"}


def test_true_values_of_each_cause_and_of_the_shortcuts():
    (cell,) = study_with().cells()
    right, pooled, censored = (true_values(cell.generator, cell.model(n)) for n in ("GJM", "Pooled", "Censored"))
    marker = {name: value for name, value in right.items() if not name.startswith(("death", "transplant"))}
    death = {"surv.arm[T.drug]": -0.7, "surv.age": 0.4, "gamma": -0.3, "lambda1": 0.15, "eta1": 2 * np.arctanh(0.4)}
    transplant = {"surv.age": -0.2, "gamma.value": 0.1, "lambda1": 0.04, "eta1": 2 * np.arctanh(-0.3)}
    assert tuple(right) == cell.model("GJM").blocks.names
    assert censored == pytest.approx(marker | {f"transplant.{name}": x for name, x in transplant.items()})
    assert right == pytest.approx(censored | {f"death.{name}": x for name, x in death.items()})
    assert pooled == pytest.approx(marker | dict.fromkeys(death, np.nan), nan_ok=True)
    assert true_r(cell.generator, np.ones(1), "transplant") == pytest.approx([transplant["eta1"]])
    assert np.isnan(true_r(cell.generator, np.ones(1), "")).all()
    assert [model.events for model in cell.models] == [(), (), ("death", "transplant"), ("transplant",), ()]


def test_a_piece_is_fixed_at_zero_only_where_all_its_causes_are():
    hazards = {"death": {"cuts": [1], "rates": [0, 0.2]}, "transplant": {"cuts": [2], "rates": [0, 0.1]}}
    changes = {f"simulation.truth.causes.{name}.hazard": hazard for name, hazard in hazards.items()}
    fixed = study_with(changes | {"model.hazard": {"cuts": [1, 2]}})
    (cell,) = fixed.cells()
    zeros = {model.name: [each.baseline.zero for each in model.request.causes] for model in cell.models}
    assert (zeros["GJM"], zeros["Pooled"], zeros["Censored"]) == ([(0,), (0, 1)], [(0,)], [(0, 1)])
    assert "the true hazard of death and transplant is 0 from 0 to 1," in list(fixed_pieces(fixed))[-1]
    (warning,) = design_warnings(study_with(changes | {"model.hazard": {"pieces": 4}}))
    assert "of transplant is 0 on a whole piece of the baseline hazard of GJM, RJM, Censored, Second," in warning


@pytest.mark.parametrize(("cause", "rate", "fault"), [("transplant", 1e-4, "too low"), ("death", 30, "too high")])
def test_a_warning_names_the_cause(cause, rate, fault):
    key = f"simulation.truth.causes.{cause}.hazard"
    (warning,) = design_warnings(study_with({key: rate}))
    assert f"The hazard of {cause} is {fault}." in warning
    assert f"`{key}: " in warning


@pytest.mark.parametrize("name", ["GJM", "Second", "Censored"])
def test_each_causes_stored_part_is_that_of_the_fit(run, name):
    cell, folder = run
    model, rows = cell.model(name), stored_fits(folder).read((*cell.key, name))
    fit = Fitters(cell.draw(2)[0], cell.options).of(model).fit(model.request)
    assert converged(rows).all()
    for k, own in enumerate(fit.causes):
        row = fits_of_cause(rows, model, k).to_pylist()[1]
        if own.spec.copula.independent:
            assert (row["lr"], row["r"]) == (None, None)
        else:
            assert own.details.tests
            assert all(row[name] == test.statistic for name, test in own.details.tests.items())
            assert_array_equal([row["r"], row["r_se"]], np.float32(own.r_curve(cell.times)))


def test_the_shortcuts_are_fitted_to_their_own_events(run):
    cell, folder = run
    cohort = cell.draw(1)[0]
    for name, event in {"Pooled": cohort.event, "Censored": cohort.cause == 2}.items():
        assert_array_equal(Fitters(cohort, cell.options).of(cell.model(name)).matrices.event, event)
        assert converged(stored_fits(folder).read((*cell.key, name))).all()


def test_predictions_are_scored_for_each_cause_that_a_candidate_models(run):
    truth, cohort = run[0].generator, run[0].draw(1, TEST)[0]
    landmarks, window = PREDICTION["landmarks"], PREDICTION["window"]
    spared = survival_at_landmarks(truth.design.matrices(cohort), truth.spec, truth.parameters, landmarks, window)
    found = metrics_of(cohort.end, cohort.cause == 2, spared[:, 3], landmarks[1], window, "ipcw", cohort.cause == 1)
    row = metrics_of_cause(metrics(run, TRUE_MODEL), 1, 2).to_pylist()[0]
    assert_allclose([row["auc"][1], row["pe"][1]], [found.auc, found.pe], rtol=1e-12)
    for name, scored in {"GJM": [True, True], "Censored": [False, True], "Pooled": [False, False]}.items():
        assert_array_equal(np.isfinite(matrix(metrics(run, name)["auc"])), [np.repeat(scored, 2)] * 2)


def test_mean_estimates_predict_each_cause(tmp_path):
    changes = {"model.hazard": {"pieces": 2}, "prediction": PREDICTION | {"parameters": "mean", "replicates": 1}}
    config = write_study(
        tmp_path / "s.yaml", CAUSES | changes | {"simulation.replicates": 2, "simulation.subjects": 200}
    )
    copjm("fit", config, "--out", tmp_path / "out", "--jobs", 1)
    rows = metrics((Study(load_config(config)).cells()[0], Folder(tmp_path / "out")), "GJM")
    assert np.isfinite(matrix(rows["auc"])).sum() == 4


def test_rows_from_before_there_were_causes_are_read(tmp_path):
    copjm("fit", write_study(tmp_path / "s.yaml", {"simulation.replicates": 1}), "--out", tmp_path, "--jobs", 1)
    before = fits(tmp_path)
    for path in tmp_path.glob("fits/*.parquet"):
        pq.write_table(pq.read_table(path).drop_columns(list(BY_CAUSE.values())), path, row_group_size=1)
    assert fits(tmp_path) == before
