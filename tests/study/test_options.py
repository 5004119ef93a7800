"""The next visit, a prior and a diagonal D, through a whole study."""

import pytest

import copjm
from copjm.report.publishing import printed
from tests.study.small import PREDICTION, study

ONE_CELL = {"simulation.scenarios.late": None}


def run(out, changes):
    return copjm.run(study(ONE_CELL | changes), out, jobs=1, figures=False)


def test_the_next_visit_changes_the_copula_models_alone(tmp_path):
    never, expected = (
        run(tmp_path, {"prediction": PREDICTION | {"next_visit": each}}) for each in ("never", "expected")
    )
    same = never["accuracy"].assign(same=never["accuracy"].pe == expected["accuracy"].pe)
    assert same.groupby("candidate")["same"].sum().to_dict() == {"EJM": 0, "GJM": 0, "RJM": 2}
    sizes = expected["calibration"].groupby(["landmark", "candidate"])["subjects"].agg(["size", "sum"])
    assert (sizes["size"] == 5).all()
    assert sizes.groupby("landmark")["sum"].nunique().tolist() == [1, 1]


def test_with_punctual_visits_the_expected_one_is_the_planned_one(tmp_path):
    punctual = {"simulation.scenarios.yearly.visits.jitter": 0}
    expected, planned = (
        run(tmp_path, punctual | {"prediction": PREDICTION | {"next_visit": x}}) for x in ("expected", 1)
    )
    assert expected["grades"].equals(planned["grades"])


def test_a_study_cannot_have_a_next_visit_and_nothing_to_predict(tmp_path):
    with pytest.raises(copjm.ConfigError, match="needs landmarks and a window"):
        run(tmp_path, {"prediction": {"next_visit": "expected"}})


def test_every_table_says_that_a_prior_was_used(tmp_path):
    both = {"family": "gaussian", "tau": {"basis": 4, "penalty": 1, "prior_sd": 3}}
    summary = run(tmp_path, {"candidates.GJM.tau.prior_sd": 5, "candidates.Both": both, "prediction": PREDICTION})
    assert summary["criteria"].prior_sd.fillna(0).tolist() == [5, 0, 3]
    for name in ("performance", "criteria", "tau", "independence", "accuracy", "calibration"):
        assert "normal prior with SD 5" in (tmp_path / "tables" / f"{name}.md").read_text(encoding="utf-8")
    assert "prior of GJM makes the likelihood-ratio and Wald tests conservative" in printed(summary, "markdown", 80)


def test_a_candidate_with_a_diagonal_covariance_has_no_covariances(tmp_path):
    summary = run(tmp_path, {"candidates.GJM.covariance": "diagonal", "prediction": PREDICTION})
    truths = summary["performance"].query("parameter.str.startswith('D')").groupby("candidate")["true"].agg(list)
    assert truths.to_dict() == {"GJM": [2, 0.3], "RJM": [2, 0.3, -0.1]}
    assert summary["accuracy"].pe.notna().all()
    assert "diagonal D" in (tmp_path / "report.html").read_text(encoding="utf-8")
