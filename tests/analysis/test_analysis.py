import numpy as np
import pandas as pd
import pytest

import copjm
from copjm import parallel
from copjm.analysis import validation


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("change", "keys", "cause"),
    [
        (lambda d: d.assign(bili=d.bili.mask(d.index == 5, 9.0)), {}, "content of data.file"),
        (lambda d: d.assign(age=d.age + 1), {"candidates": {"R": {"family": "independence"}}}, "content of data.file"),
        (lambda d: d[1:], {}, "content of data.file"),
        (lambda d: d, {"data": {"events": ["dead"]}}, "data.events"),
        (lambda d: d, {"data": {"levels": {"sex": ["male", "female"]}}}, "data.levels"),
        (lambda d: d, {"model": {"hazard": {"pieces": 2}}}, "model.hazard.pieces"),
    ],
)
def test_a_folder_fitted_to_other_data_is_refused(analyse, pbc, tmp_path, change, keys, cause):
    analyse(tmp_path, pbc)
    before = contents(tmp_path / "out")
    result = analyse(tmp_path, change(pbc), **keys)
    assert result.exit_code == 2
    assert cause in result.stderr
    assert contents(tmp_path / "out") == before


def test_the_same_data_saved_another_way_need_no_fit(analyse, pbc, tmp_path):
    analyse(tmp_path, pbc)
    assert "No fit was due" in analyse(tmp_path, pbc[::-1].assign(comment="x")).stderr


def test_validation_matches_separate_fits_for_any_number_of_jobs(analyse, pbc, tmp_path, monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_WORKERS", 0)
    monkeypatch.setattr(validation, "_SECONDS_A_TASK", 0.05)
    few = pbc[pbc.id.astype(int) <= 50]
    prediction = {"landmarks": [2, 4], "window": 2, "validation": ["leave-one-out", {"folds": 5}], "bootstrap": 20}
    prediction["method"] = "first-order"
    tables = []
    for jobs in "12":
        assert analyse(tmp_path / jobs, few, "--jobs", jobs, prediction=prediction).exit_code == 0
        tables.append(copjm.summarize(tmp_path / jobs / "out", figures=False)["accuracy"])
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    assert tables[0].refits.tolist() == [50, 50, 5, 5]
    assert not tables[0].failed.any()

    stored = pd.read_parquet(next((tmp_path / "1/out/predictions").glob("*leave-one-out*"))).set_index("id")
    full = copjm.load(tmp_path / "1/out")
    tau = {"basis": 2, "range": [0, few.time.max()]}
    analyse(tmp_path / "without", few[few.id != "4"], candidates={"G": {"family": "gaussian", "tau": tau}})
    without, apparent = (
        model.predict(few[few.id == "4"], [2, 4], window=2, method="first-order", draws=0).survival.to_numpy()
        for model in (copjm.load(tmp_path / "without/out"), full)
    )
    error = np.abs(stored.loc["4"].iloc[2:].to_numpy() - without).max()
    assert error < np.abs(apparent - without).max() / 20  # a refit's own error is small beside the subject's influence


def test_a_window_without_events_or_past_follow_up_has_no_auc(analyse, pbc, tmp_path):
    last = pbc.years[pbc.status != "alive"].max()
    before = pbc.years[(pbc.status != "alive") & (pbc.years < last)].max()
    prediction = {"landmarks": [0, before + 0.01, 14], "window": 0.5, "bootstrap": 0, "validation": "apparent"}
    analyse(tmp_path, pbc, prediction=prediction)
    summary = copjm.summarize(tmp_path / "out", figures=False)
    table = summary["accuracy"]
    assert table.at_risk[0] == 312
    assert table.auc.notna().tolist() == [True, False, False]
    assert table.reason.astype(bool).tolist() == [False, True, True]
    assert all(any(reason in sentence for sentence in summary.attention) for reason in table.reason[1:])


def test_an_event_at_the_horizon_is_in_the_window(analyse, pbc, tmp_path):
    grades = []
    for name, end in (("at", 2.0), ("before", 2.0 - 1e-9)):
        frame = pbc.assign(years=pbc.years.mask(pbc.id == "1", end))
        analyse(
            tmp_path / name, frame, prediction={"landmarks": 1, "window": 1, "bootstrap": 0, "validation": "apparent"}
        )
        grades.append(copjm.summarize(tmp_path / name / "out", figures=False)["accuracy"].iloc[0])
    assert grades[0].events == 12
    assert [grades[0].auc, grades[0].pe] == pytest.approx([grades[1].auc, grades[1].pe], abs=1e-6)


def test_a_copula_fit_that_fails_still_has_its_score_test(analyse, pbc, tmp_path):
    analyse(tmp_path, pbc, candidates={"C": {"family": "clayton", "tau": {"basis": 6, "knots": "quantile"}}})
    summary = copjm.summarize(tmp_path / "out", figures=False)
    assert summary["criteria"].set_index("candidate").loc["C", "status"] == "not converged"  # PBC's tau is negative
    assert summary["independence"].query("candidate == 'C'")["test"].tolist() == ["score"]
    assert "Some tests of C are missing" in (tmp_path / "out/tables/independence.md").read_text(encoding="utf-8")
