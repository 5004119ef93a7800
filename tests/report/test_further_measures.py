"""The measures against rsimsum's, the replicates that all solved, and the replicates that an error needs."""

import io

import numpy as np
import pandas as pd
import pytest

import copjm as api
from copjm.report.measures.performance import performance, precision_gain
from copjm.report.page.design import replicates_needed
from tests.reference import table
from tests.report.wald import wald
from tests.study.small import copjm, study

RSIMSUM = {"thetamean": "mean", "thetamedian": "median", "bias": "bias", "rbias": "relative_bias", "empse": "sd"}
RSIMSUM |= {"mse": "mse", "relprec": "precision_gain", "modelse": "model_se", "relerror": "se_error", "cover": "cp"}
RSIMSUM |= {"becover": "cp_unbiased", "power": "rejection", "nsim": "used"}


def summary_of(estimates, out):
    candidates = {name: {"method": "imported", "association": "random"} for name in ("First", "Second")}
    config = study({"candidates": candidates, "simulation.scenarios.late": None, "simulation.replicates": 40})
    api.run(config, out, jobs=1, figures=False)
    api.import_estimates(out, estimates.drop(columns="true"))
    return api.summarize(out, jobs=1, figures=False)


def test_every_measure_and_its_error_is_rsimsums(tmp_path):
    summary = summary_of(table("measure_estimates"), tmp_path)
    ours = summary["performance"].set_index(["parameter", "candidate"])
    ours = ours.assign(mse=ours["rmse"] ** 2, mse_mcse=2 * ours["rmse"] * ours["rmse_mcse"])
    theirs = table("measures").query("stat in @RSIMSUM")
    assert len(theirs) == 4 * len(RSIMSUM)
    for row in theirs.itertuples():
        own, name = ours.loc[row.parameter, row.candidate], RSIMSUM[row.stat]
        assert own[name] == pytest.approx(row.est, rel=1e-10)
        assert np.isnan(row.mcse) or own[f"{name}_mcse"] == pytest.approx(
            row.mcse, rel=1e-10, abs=1e-6 * (row.mcse == 0)
        )
    assert "common" not in summary.tables

    needed = {row[0]: row[1:] for row in replicates_needed(summary).rows}
    assert needed["Coverage, if it is 95%"] == ("0.034", "0.02", "119", "0.01", "475", "0.005", "1,900")
    _, error, replicates, *_ = needed["Bias of surv.age"]
    assert int(replicates) == np.ceil((ours.loc["surv.age", "sd"].max() / float(error)) ** 2)


def test_where_fits_failed_the_candidates_can_be_compared_on_the_same_replicates(tmp_path):
    rows = table("measure_estimates")
    failing = rows["replicate"].isin([2, 3]) & (rows["candidate"] == "First") | (rows["replicate"] == 9)
    summary = summary_of(rows.assign(se=rows["se"].mask(failing)), tmp_path / "failing")
    without = summary_of(rows[~rows["replicate"].isin([2, 3, 9])], tmp_path / "without")["performance"]
    pd.testing.assert_frame_equal(summary["common"].drop(columns="failed"), without.drop(columns="failed"))
    assert summary["performance"]["used"].tolist() == [37, 37, 39, 39]
    assert summary["performance"]["precision_gain"].tolist() == pytest.approx(without["precision_gain"].tolist())
    assert "--common" in summary.attention[0]
    printed = copjm("summarize", summary.path, "--common", "--no-figures", "--format", "csv").stdout
    assert set(pd.read_csv(io.StringIO(printed))["used"]) == {37}
    assert "Second (37 of 40 fits used)" in copjm("summarize", summary.path, "--common", "--no-figures").stdout


def test_precision_is_compared_only_for_the_same_estimand(tmp_path):
    """Beside the marker's value, arm's log hazard ratio is another quantity. That of age is not."""
    summary = api.run(
        study({"candidates.LOCF": {"method": "locf"}, "candidates.GJM": None}), tmp_path, jobs=1, figures=False
    )
    gains = summary["performance"].query("candidate == 'LOCF'").groupby("parameter")["precision_gain"].count()
    assert gains.to_dict() == {"gamma.value": 0, "surv.age": 2, "surv.arm[T.drug]": 0}


def test_the_errors_are_the_spread_of_their_measures_over_repeated_studies():
    rng, shape = np.random.default_rng(0), (400, 2000)  # a column is a whole study
    estimates = rng.normal(1.5, 1, shape)
    found = performance(wald(estimates, rng.uniform(0.6, 1.4, shape)), np.full(shape[1], -2.0))
    found["gain"], found["gain_mcse"] = precision_gain(estimates, estimates + rng.normal(0, 0.7, shape))
    for measure in ("relative_bias", "model_se", "se_error", "cp_unbiased", "rejection", "gain"):
        assert found[f"{measure}_mcse"].mean() == pytest.approx(found[measure].std(), rel=0.06)  # 4 x 1.6%
