"""No candidate looks the best for its place in the config, or for the few fits of it that converged."""

import numpy as np
import pandas as pd
import pytest

import copjm as api
from copjm.estimation.fit import Failure, Fault, Status
from copjm.report.figures.drawing import charts_of
from copjm.store.record import outcome_of
from copjm.study.running import fits
from tests.study.small import PREDICTION, copjm, study

QUICK = {"jobs": 1, "figures": False}
GAUSSIAN = {"family": "gaussian"}


def test_one_model_under_three_names_shares_its_wins(tmp_path):
    rewritten = GAUSSIAN | {"longitudinal": "y ~ I(time - 2) + arm", "survival": "~ I(10 * age) + arm"}
    changes = {"simulation.replicates": 10, "simulation.cases.constant.tau": 0.1}
    alone = api.run(study(changes), tmp_path, **QUICK)["criteria"].set_index(["candidate", "scenario"])
    changes |= {"candidates.Twin": GAUSSIAN, "candidates.Rewritten": rewritten}
    found = api.run(study(changes), tmp_path, **QUICK)["criteria"].set_index(["candidate", "scenario"])
    for wins in ("aic_wins", "bic_wins"):
        assert 0 < alone.loc["GJM", wins].mean() < 1
        np.testing.assert_allclose(found.loc["RJM", wins], alone.loc["RJM", wins])
        for name in ("GJM", "Twin", "Rewritten"):
            np.testing.assert_allclose(found.loc[name, wins], alone.loc["GJM", wins] / 3)


@pytest.fixture(scope="module")
def summary(tmp_path_factory):
    """In one cell, Rare converges on one replicate of five."""
    fit_batch, failure = fits.fit_batch, outcome_of(Failure(Status.NOT_CONVERGED, Fault.NO_MAXIMUM, "No luck."))

    def mostly_failing(batch):
        fails = batch.cell.key.scenario.endswith("subjects=80")
        return [
            row | failure if fails and row["candidate"] == "Rare" and row["replicate"] > 1 else row
            for row in fit_batch(batch)
        ]

    changes = {"candidates.Rare": GAUSSIAN, "simulation.replicates": 5, "simulation.scenarios.late": None}
    changes |= {"simulation.vary": {"subjects": [80, 100]}}
    changes |= {"prediction": PREDICTION | {"replicates": 1, "method": "first-order", "next_visit": "never"}}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fits, "fit_batch", mostly_failing)
        return api.run(study(changes), tmp_path_factory.mktemp("few"), **QUICK)


def test_few_fits_win_nothing_and_leave_the_others_their_replicates(summary):
    criteria = summary["criteria"].query("subjects == 80").set_index("candidate")
    assert criteria["compared"].to_dict() == {"GJM": 5, "RJM": 5, "Rare": 0}
    assert criteria.loc["Rare", ["aic_wins", "aic_delta"]].isna().all()
    used = summary["common"].query("subjects == 80").groupby("candidate")["used"].max()
    assert used.to_dict() == {"GJM": 5, "RJM": 5, "Rare": 0}


def test_every_printed_table_marks_them(summary):
    printed = copjm("summarize", summary.path, "--no-figures", "--format", "markdown").stdout
    rows = [line for line in printed.splitlines() if line.startswith("|") and "Rare" in line]
    assert sum("only 1 of 5 fits" in line for line in rows) == len(rows) / 2 >= 5


def test_every_figure_leaves_them_out_and_says_so(summary):
    note, charts = "Rare in yearly, subjects=80/constant/gaussian (only 1 of 5 fits)", charts_of(summary)
    kinds = {"bias", "coverage", "zip", "loops", "power", "tau", "densities", "auc", "pe", "calibration"}
    assert {chart.name.partition("-")[0] for chart in charts} == kinds
    assert all(note in chart.caption for chart in charts)
    figure = next(chart for chart in charts if chart.name.startswith("loops")).draw()
    assert note in " ".join(figure.texts[-1].get_text().split())
    steps = [line.get_ydata() for line in figure.axes[0].lines if len(line.get_ydata()) == 4]
    assert [np.isnan(each).tolist() for each in steps] == [[False] * 4, [False] * 4, [True, True, False, False]]


def test_an_import_that_leaves_out_its_failures_is_marked_too(tmp_path):
    changes = {"candidates": {"LOCF": {"method": "locf"}}, "simulation.scenarios.late": None}
    api.run(study(changes), tmp_path, replicates=6, **QUICK)
    row = {"replicate": [2], "candidate": "R", "parameter": "gamma.value", "estimate": -0.3, "se": 0.1}
    api.import_estimates(tmp_path, pd.DataFrame(row))
    assert "R (only 1 of 6 fits used)" in copjm("summarize", tmp_path, "--no-figures").stdout
    bias = charts_of(api.summarize(tmp_path, **QUICK))[0]
    assert "R in yearly/constant/gaussian (only 1 of 6 fits)" in bias.caption
    assert [text.get_text() for text in bias.draw().legends[0].get_texts()] == ["LOCF"]
