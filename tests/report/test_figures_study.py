"""A study's figures show the numbers in its tables, and only where they apply."""

import pickle
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import stats

import copjm
from copjm.api.arguments import config_of
from copjm.api.studies import scope_of
from copjm.parallel import Workers
from copjm.report.figures import boxplots, curves, performance
from copjm.report.figures.drawing import charts_of, draw_figures
from copjm.report.figures.marks import styles_of
from copjm.report.publishing import summarize
from copjm.store.folder import Folder
from copjm.study import running

pytestmark = pytest.mark.filterwarnings("error")

ODD = r"_$\foo$ 模型"
STUDY = {
    "model": {"longitudinal": "y ~ time", "survival": "~ 1"},
    "simulation": {
        "seed": 1,
        "replicates": 6,
        "subjects": 100,
        "truth": {
            "longitudinal": {"Intercept": 10, "time": -0.5},
            "survival": {},
            "D": [[2, -0.1], [-0.1, 0.2]],
            "sigma": 2,
            "gamma": -0.5,
            "hazard": 0.15,
        },
        "censoring": {"rate": 0.01, "end": 6},
        "scenarios": {"yearly": {"visits": {"every": 1, "until": 5, "jitter": 0.2}}},
        "cases": {r"$\bar$": {"tau": 0.5}},
        "copulas": {"gaussian": {"family": "gaussian"}},
    },
    "candidates": {ODD: {"family": "gaussian", "tau": {"basis": 1}}, "RJM": {"family": "independence"}},
    "prediction": {"landmarks": [1, 2], "window": 1, "replicates": 6, "method": "first-order"},
}


@pytest.fixture(scope="module")
def summary(tmp_path_factory):
    return copjm.run(STUDY, tmp_path_factory.mktemp("study"), jobs=1, figures=False)


@pytest.fixture(scope="module")
def styles(summary):
    return styles_of(summary.folder)


@pytest.fixture(scope="module")
def charts(summary):
    return {chart.name: chart for chart in charts_of(summary)}


def lines_of(panel, colour):
    return [line for line in panel.lines if line.get_color() == colour]


def test_files_are_written_and_only_stale_ones_removed(summary, tmp_path):
    moved = replace(summary, folder=Folder(shutil.copytree(summary.path, tmp_path / "out")))
    folder, others = moved.path / "figures", {"subject-21-7b50cf81.png", "tau-edited.pdf"}
    folder.mkdir(exist_ok=True)
    for name in others:
        (folder / name).touch()
    for name in ("tau-3.png", "residuals.pdf"):
        moved.folder.files.write_text(folder / name, "")

    drawn = draw_figures(moved, Workers())

    assert [each.name for each in drawn] == ["bias", "coverage", "zip", "tau", "densities", "auc", "pe", "calibration"]
    assert {path.name for path in folder.iterdir()} == others | {
        f"{each.name}.{kind}" for each in drawn for kind in ("png", "pdf")
    }
    for each in drawn:
        assert (folder / f"{each.name}.pdf").read_bytes().startswith(b"%PDF")
        with Image.open(folder / f"{each.name}.png") as image:
            assert len(image.getcolors()) > 20  # it is not blank


def test_a_name_stays_text_in_the_legend(charts):
    assert [text.get_text() for text in charts["bias"].draw().legends[0].texts] == [r"_$\foo$ \u6a21\u578b", "RJM"]


@pytest.mark.parametrize("measure", ["bias", "coverage"])
def test_each_row_has_its_parameters_value_and_monte_carlo_interval(summary, styles, charts, measure):
    (panel,) = charts[measure].draw().axes
    rows = [label.get_text() for label in panel.get_yticklabels()]
    estimates = pd.read_parquet(summary.path / "tables" / "estimates.parquet").query("converged")
    truth = summary["performance"].drop_duplicates("parameter").set_index("parameter")["true"]
    for name in (ODD, "RJM"):
        bars, points = lines_of(panel, styles[name].colour)
        assert len(points.get_xdata()) == len(rows) == 8
        for (value, row), ends in zip(points.get_xydata(), bars.get_xdata().reshape(-1, 3)[:, :2], strict=True):
            fits = estimates[(estimates["candidate"] == name) & (estimates["parameter"] == rows[round(row)])]
            error = fits["estimate"] - truth[rows[round(row)]]
            if measure == "bias":
                expected = np.array([error.mean(), *stats.ttest_1samp(error, 0).confidence_interval()])
            else:
                test = stats.binomtest(int((error.abs() <= 1.96 * fits["se"]).sum()), len(fits))
                expected = 100 * np.array([test.statistic, *test.proportion_ci(method="wilson")])
            np.testing.assert_allclose([value, *ends], expected, rtol=1e-4, atol=1e-9)  # 1.96 is rounded


def test_a_zip_plot_ranks_the_intervals_and_marks_those_that_miss(summary, styles, charts):
    estimates = pd.read_parquet(summary.path / "tables" / "estimates.parquet")
    for panel, name in zip(charts["zip"].draw().axes, (ODD, "RJM"), strict=True):
        fits = estimates[(estimates["candidate"] == name) & (estimates["parameter"] == "gamma")].query("converged")
        fits = fits.assign(z=(fits["estimate"] + 0.5).abs() / fits["se"]).sort_values("z")
        for colour, rows in ((styles[name].colour, fits[fits["z"] <= 1.96]), ("#000000", fits[fits["z"] > 1.96])):
            (line,) = lines_of(panel, colour)
            np.testing.assert_allclose(line.get_xdata()[::3], rows["estimate"] + 0.5 - 1.96 * rows["se"])
            assert (np.diff(line.get_ydata()[::3]) > 0).all()


def test_tau_is_drawn_with_the_truth(summary, styles, charts):
    (panel,) = charts["tau"].draw().axes
    np.testing.assert_allclose(lines_of(panel, styles["EJM"].colour)[0].get_ydata(), 0.5)
    np.testing.assert_array_equal(lines_of(panel, styles[ODD].colour)[0].get_ydata(), summary["tau"]["tau"])


def test_each_box_has_its_candidates_median_at_its_landmark(summary, styles, charts):
    (panel,) = charts["pe"].draw().axes
    for name, medians in summary["grades"].groupby(["candidate", "landmark"])["pe"].median().unstack().iterrows():
        (line,) = (each for each in lines_of(panel, styles[name].colour) if each.get_marker() == styles[name].marker)
        np.testing.assert_allclose(line.get_ydata(), medians)
        np.testing.assert_array_equal(line.get_xdata().round(), [0, 1])


def test_hundreds_of_cells_are_capped_and_the_caption_says_so(summary, styles):
    tables = {
        name: pd.concat([summary[name].assign(scenario=f"s{k}") for k in range(200)], ignore_index=True)
        for name in ("performance", "tau", "grades")
    }
    for kind, table in zip(
        (performance.bias, curves.tau_against_truth, boxplots.metrics), tables.values(), strict=True
    ):
        planned = list(kind(table, replace(summary, tables=summary.tables | tables), styles))
        assert 1 < len(planned) <= 8
        assert all("Only 48 of the 200" in chart.caption for chart in planned)


def test_a_parameter_without_a_truth_is_left_out(summary):
    table = summary["performance"].copy()
    table.loc[table["parameter"] == "gamma", ["true", "bias", "bias_mcse", "cp"]] = np.nan
    planned = {each.name: each for each in charts_of(replace(summary, tables=summary.tables | {"performance": table}))}
    assert "zip" not in planned
    rows = [label.get_text() for label in planned["bias"].draw().axes[0].get_yticklabels()]
    assert set(rows) == set(table["parameter"]) - {"gamma", "eta1"}


def test_an_unfinished_study_draws_the_cells_that_it_has(tmp_path):
    cases = {"done": {"tau": 0.5}, "waiting": {"tau": -0.5}}
    config = config_of(STUDY | {"simulation": STUDY["simulation"] | {"cases": cases, "replicates": 2}})
    running.fit(config, Folder(tmp_path), scope_of(cases="done"), Workers())
    planned = {chart.name: chart for chart in charts_of(summarize(Folder.open(tmp_path)))}
    assert {name: len(planned[name].draw().axes) for name in ("bias", "tau", "densities")} == {
        "bias": 1,
        "tau": 1,
        "densities": 1,
    }
    assert "done" in planned["densities"].title


def test_many_cells_become_rows_under_each_parameter(summary, styles):
    table = pd.concat(
        [summary["performance"].assign(scenario=f"s{k}", bias=float(k)) for k in range(5)], ignore_index=True
    )
    panel = next(performance.bias(table, summary, styles)).draw().axes[0]
    assert [label.get_text() for label in panel.get_yticklabels()] == [f"s{k}" for k in range(5)]
    np.testing.assert_array_equal(
        lines_of(panel, styles["RJM"].colour)[1].get_xydata().round(), [[k, k] for k in range(5)]
    )


def test_coverage_keeps_one_scale_when_it_is_sent_to_a_worker(summary, styles):
    table = pd.concat([summary["performance"].assign(scenario=f"s{k}") for k in range(5)], ignore_index=True)
    table["cp"] = np.where(table["parameter"] == "gamma", 0.1, 0.9)
    chart = pickle.loads(pickle.dumps(next(performance.coverage(table, summary, styles))))
    gamma, rate = chart.draw().axes
    assert gamma.get_xlim() == rate.get_xlim()


def test_one_replicate_has_no_zip_plot(tmp_path):
    one = copjm.run(STUDY | {"prediction": None}, tmp_path, replicates=1, jobs=1, figures=False)
    assert [each.name for each in draw_figures(one, Workers())] == ["bias", "coverage", "tau", "densities"]


def test_nothing_is_drawn_when_every_fit_failed(tmp_path):
    hopeless = STUDY | {"simulation": STUDY["simulation"] | {"subjects": 1}, "prediction": None}
    failed = copjm.run(hopeless, tmp_path, replicates=2, jobs=1, figures=False)
    assert failed["status"]["failed"].sum() == 4
    assert draw_figures(failed, Workers()) == []
