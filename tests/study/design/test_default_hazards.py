"""In a study, a baseline hazard that is not stated takes the form of the true one."""

import pandas as pd
import pytest

import copjm
from copjm.config.loading import parse_config
from copjm.study.design.grid import Study
from tests.study.small import CAUSES, study


def true_baselines(changes):
    cells = Study(parse_config(study({"model.hazard": None} | changes))).cells()
    return [[each.name for each in cell.model("RJM").parameters if each.role == "baseline"] for cell in cells]


@pytest.mark.parametrize(
    ("hazard", "names"),
    [
        (0.1, ["lambda1"]),
        ({"rate": 0.1, "shape": 2}, ["lambda1", "shape"]),
        ({"cuts": [1, 3, 9], "rates": [0, 0.1, 0.2, 0.3]}, ["lambda2", "lambda3"]),  # follow-up ends at 6
        ({"spline": [-3, -2, -2, -1, -2], "knots": [3], "end": 6}, [f"spline{k}" for k in range(1, 6)]),
        ({"strata": "arm", "levels": {"placebo": 0.1, "drug": 0.2}}, ["lambda1[placebo]", "lambda1[drug]"]),
    ],
)
def test_a_study_fits_the_form_of_its_truth(hazard, names):
    changes = {"model.survival": "~ age", "simulation.truth.survival": {"age": 0.4}, "simulation.truth.hazard": hazard}
    assert true_baselines(changes)[0] == names


def test_a_candidate_that_estimates_the_ratio_of_the_true_strata_is_not_stratified(tmp_path):
    delayed = {"strata": "arm", "levels": {"placebo": 0.15, "drug": {"cuts": [1], "rates": [0.15, 0.1]}}}
    changes = {"model.hazard": None, "simulation.truth.hazard": delayed, "simulation.scenarios.late": None}
    candidates = {"PH": {"family": "independence"}, "Apart": {"family": "independence", "survival": "~ age"}}
    config = study(changes | {"candidates": candidates | {"LOCF": {"method": "locf"}}, "simulation.subjects": 200})
    rows = copjm.run(config, tmp_path, jobs=1, figures=False)["performance"]
    assert (rows.used == 4).all()
    baselines = rows[rows.parameter.str.startswith("lambda")].groupby("candidate").size()
    assert baselines.to_dict() == {"Apart": 4, "PH": 2}


def test_each_scenario_and_cause_has_its_own_form():
    weibull = {"hazard": {"rate": 0.1, "shape": 2}}
    assert true_baselines({"simulation.scenarios.late.truth": weibull}) == [["lambda1"], ["lambda1", "shape"]]
    by_cause = true_baselines(CAUSES | {"simulation.truth.causes.death": weibull})
    assert by_cause == [["death.lambda1", "death.shape", "transplant.lambda1"]]


def test_the_default_gives_what_stating_the_true_form_gives(tmp_path):
    truth = {"simulation.truth.hazard": {"rate": 0.05, "shape": 1.7}, "simulation.scenarios.late": None}
    default, stated = (
        copjm.run(study(truth | {"model.hazard": each}), tmp_path / str(k), jobs=1, figures=False)["performance"]
        for k, each in enumerate(({}, {"form": "weibull"}))
    )
    pd.testing.assert_frame_equal(default, stated)
    assert default.query("parameter == 'shape'").true.tolist() == [1.7, 1.7]
