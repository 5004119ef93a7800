"""Associations, smooth baselines, strata, late entry and rotations, as a reader sees them."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import copjm
from copjm.api.description import describe
from copjm.config.loading import load_config, parse_config
from copjm.report.figures.drawing import charts_of
from copjm.report.publishing import printed
from tests.report.test_figures_study import STUDY
from tests.report.test_page import Page

pytestmark = pytest.mark.filterwarnings("error")

Z = 1.959963985
ODD = r"=<b>$\x_%"
CANDIDATES = {
    "Steps": {"family": "clayton", "rotation": 270},
    "Weibull": {"family": "gaussian", "rotation": 90, "association": "value", "truncation": "conditional"},
    "Spline": {"family": "independence", "association": ["value", "slope"]},
}
CANDIDATES["Weibull"]["hazard"] = {"form": "weibull", "strata": "sex"}
CANDIDATES["Spline"]["hazard"] = {"form": "spline", "basis": 5, "penalty": 2}


@pytest.fixture(scope="module")
def visits():
    """Everyone enters at a first visit, and a third of the subjects at their second."""
    pbc = pd.read_csv(Path(copjm.__file__).parent / "templates" / "pbc.csv")
    pbc = pbc[(pbc["time"] > 0) | (pbc["id"] % 3 > 0)]
    pbc = pbc.assign(time=pbc["time"] + 0.25, years=pbc["years"] + 0.25, sex=pbc["sex"].replace("male", ODD))
    return pbc.assign(entry=pbc.groupby("id")["time"].transform("min"))


@pytest.fixture(scope="module")
def config(visits, tmp_path_factory):
    visits.to_csv(file := tmp_path_factory.mktemp("general") / "visits.csv", index=False)
    data = {"file": str(file), "end": "years", "events": ["dead", "transplant"], "entry": "entry"}
    model = {"longitudinal": "log(bili) ~ time", "survival": "~ albumin", "hazard": {"cuts": [4], "strata": "sex"}}
    return {"data": data | {"time_varying": ["albumin"]}, "model": model, "candidates": CANDIDATES}


@pytest.fixture(scope="module")
def summary(config):
    return copjm.run(config, Path(config["data"]["file"]).with_name("out"), jobs=1, figures=False)


def test_a_weibulls_band_is_the_delta_methods(summary):
    model, times, names = copjm.load(summary.path, "Weibull"), np.array([0.5, 9]), ["lambda1[female]", "shape[female]"]
    rate, shape = model.coefficients().set_index("parameter").loc[names, "estimate"]
    slopes = np.column_stack([np.full(2, 1 / rate), 1 / shape + np.log(times)])
    se = np.sqrt(np.diag(slopes @ model.covariance().loc[names, names].to_numpy() @ slopes.T))
    expected = (rate * shape * times ** (shape - 1))[:, None] * np.exp(np.outer(se, [0, -Z, Z]))
    assert_allclose(model.baseline_hazard(times).query("stratum == 'female'")[["hazard", "lower", "upper"]], expected)
    for wrong, message in ((0, "above 0"), (-1, "at least 0"), (np.inf, "finite"), ("1", "a number")):
        with pytest.raises(copjm.ConfigError, match=message):
            model.baseline_hazard(wrong)


def test_steps_have_their_pieces_intervals_up_to_the_cut(summary):
    curve = summary["baseline"].query("candidate == 'Steps' and stratum == @ODD")
    pieces = summary["coefficients"].query("candidate == 'Steps'").set_index("parameter")
    expected = pieces.loc[[f"lambda{1 + (time > 4)}[{ODD}]" for time in curve["time"]], ["estimate", "lower", "upper"]]
    assert_allclose(curve[["hazard", "lower", "upper"]], expected)
    assert (curve["time"].min(), 4 in curve["time"].to_numpy()) == (0.25, True)


def test_a_spline_ends_on_its_outer_coefficients(summary):
    model = copjm.load(summary.path, "Spline")
    ends = model.coefficients().set_index("parameter").loc[["spline1", "spline5"]]
    found = model.baseline_hazard([0, 100])[["hazard", "lower", "upper"]]
    assert_allclose(np.log(found), ends[["estimate", "lower", "upper"]])
    assert ends["p"].isna().all()


def test_the_tables_of_mixed_forms(summary):
    hazard = summary["hazard"].merge(summary["coefficients"], on=["candidate", "parameter"])
    assert len(hazard) == 4 + 4 + 5
    assert_allclose(hazard["estimate_x"], hazard["estimate_y"])
    assert hazard["stratum"].fillna("").tolist() == [ODD, ODD, "female", "female"] * 2 + [""] * 5
    assert hazard.dropna(subset="rate")["stop"].tolist() == [4, np.inf] * 2
    gammas = summary["coefficients"].query("parameter.str.startswith('gamma')")
    assert_allclose(gammas["hazard_ratio"], np.exp(gammas["estimate"]))
    spline = summary["criteria"].set_index("candidate").loc["Spline"]
    assert (spline["baseline_penalty"], spline["parameters"] - spline["baseline_df"]) == (2, pytest.approx(9))


def test_symbols_and_levels_in_every_format(summary):
    page, latex, text = Page(summary), printed(summary, "latex", 120), printed(summary, "text", 120)
    assert "<i>γ</i><sub>slope</sub>" in page.source
    assert r"$\gamma_{\mathrm{value}}$" in latex
    assert "γ.slope that for a unit of the marker's current slope" in " ".join(text.split())
    assert f"shape[{ODD}]" in page.text
    assert "b" not in {tag for tag, _ in page.tags}
    assert r"shape{[}=$<$b$>$\$$\backslash$x\_\%{]}" in latex
    assert f",'{ODD}," in (summary.path / "tables" / "baseline.csv").read_text()


def test_the_design_in_words(summary):
    page, model = Page(summary).text, copjm.load(summary.path, "Weibull")
    shared = [
        "90 degrees, which leaves it unchanged",
        "conditional truncation",
        "for each value of sex",
        "Time-varying",
    ]
    assert all(words in page and words in model.summary() for words in shared)
    assert all(words in page for words in ("Clayton, rotated by 270", "marginal truncation", "at a weight of 2"))
    assert "gaussian, value, weibull baseline, strata of sex, conditional truncation, " in repr(model)


def test_the_figure_has_a_panel_for_each_stratum(summary):
    drawn = [chart.draw() for chart in charts_of(summary) if chart.name == "baseline"]
    curves = summary["baseline"].groupby(["candidate", "stratum"], sort=False)
    for panel, ((name, _), curve) in zip(drawn[0].axes, curves, strict=True):
        (line,) = panel.lines
        assert_allclose(line.get_xydata(), curve[["time", "hazard"]])
        assert (panel.get_yscale(), line.get_drawstyle() == "steps-pre") == ("log", name == "Steps")


def test_a_released_folder_gives_its_baseline(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "formats/format-1/data", tmp_path / "data")
    model = copjm.load(folder, "GJM")
    rates = model.coefficients().query("parameter.str.startswith('lambda')")["estimate"]
    assert_allclose(model.baseline_hazard()["hazard"].unique(), rates)


def test_check_counts_each_stratum_from_entry(config, visits):
    table, subjects = describe(parse_config(config)).table, visits.drop_duplicates("id")
    assert table["hazard"].tolist() == ["piecewise"] * 4 + ["weibull"] * 2 + ["spline"] * 2
    for row in table.itertuples():
        own = subjects[subjects["sex"] == row.stratum] if row.stratum else subjects
        assert row.at_risk == ((own["years"] > row.start) & (own["entry"] < row.stop)).sum()
        assert row.events == (own["years"].between(row.start, row.stop, "right") & (own["status"] != "alive")).sum()


def test_select_searches_rotations_and_associations_and_keeps_the_rest(config, tmp_path):
    choices = {"families": ["independence", "clayton"], "rotations": [0, 270], "tau_basis": 1, "pieces": 2}
    choices |= {"associations": ["random", "value"]}
    model = config["model"] | {"hazard": {"form": "weibull", "strata": "sex"}, "truncation": "conditional"}
    found = copjm.select(config | {"model": model, "select": choices}, tmp_path, jobs=1)
    assert len(found.ranking.drop_duplicates(["association", "family", "rotation"])) == len(found.ranking) == 6
    best, winner = found.ranking.iloc[0], load_config(found.config)
    assert (best["family"], best["rotation"], best["hazard"]) == ("clayton", 270, "piecewise")
    assert (winner.model.hazard.strata, winner.model.truncation) == ("sex", "conditional")
    again = copjm.run(found.config, tmp_path / "again", jobs=1, figures=False)
    assert again["criteria"]["aic"].item() == pytest.approx(best["aic"])


def test_select_keeps_a_smooth_hazard_and_refuses_a_slope_of_nothing(config, tmp_path):
    model = config["model"] | {"hazard": CANDIDATES["Spline"]["hazard"]}
    found = copjm.select(config | {"model": model, "select": {"families": "independence"}}, tmp_path, jobs=1)
    assert any("kept as written (form: spline)" in note for note in found.notes)
    assert found.ranking["pieces"].isna().all()
    assert found.ranking["parameters"].item() % 1
    flat = {"model": {"longitudinal": "bili ~ 1"}, "candidates": {"A": {"family": "frank"}}}
    with pytest.raises(copjm.ConfigError, match=r"select\.associations: slope needs"):
        copjm.select(config | flat | {"select": {"associations": "slope"}}, tmp_path)


def test_a_search_fits_each_tau_basis_as_if_it_were_alone(config, tmp_path):
    """A covariate that changes has a place after the etas, in rows that the bases share."""
    choices = {"families": "gaussian"}
    together, alone = (
        copjm.select(config | {"select": choices | {"tau_basis": sizes}}, tmp_path, jobs=1).ranking
        for sizes in ([1, 4], [4])
    )
    assert together.set_index("tau_basis").loc[4, "loglik"] == pytest.approx(alone["loglik"].item(), abs=1e-8)


def test_a_study_whose_candidates_differ_in_association_and_baseline(tmp_path):
    levels = {0: {"rate": 0.1, "shape": 1.3}, 1: {"rate": 0.2, "shape": 1}}
    truth = {"longitudinal": {"Intercept": 0, "time": -0.2}, "gamma": {"value": 0.4, "slope": 0.5}, "sigma": 1}
    truth = STUDY["simulation"]["truth"] | truth | {"hazard": {"strata": "site", "levels": levels}}
    simulation = {"replicates": 3, "truth": truth, "covariates": {"site": {"bernoulli": 0.5}}}
    simulation |= {"entry": {"uniform": [0, 1], "late": 0.5}}
    candidates = {
        "Right": {"family": "gaussian", "association": ["value", "slope"]},
        "Smooth": {"family": "gaussian", "association": "value", "hazard": CANDIDATES["Spline"]["hazard"]},
    }
    model = STUDY["model"] | {"hazard": {"form": "weibull", "strata": "site"}}
    config = {"model": model, "simulation": STUDY["simulation"] | simulation, "candidates": candidates}
    summary = copjm.run(config, tmp_path, jobs=1, figures=False)

    page = Page(summary).text
    assert "gamma.value = 0.4, gamma.slope = 0.5" in page
    assert "site = 0: Weibull with rate 0.1 and shape 1.3" in page
    assert "uniform from 0 to 1 for 50%" in page
    smooth = summary["criteria"].set_index("candidate").loc["Smooth"]
    assert smooth["parameters"] - smooth["baseline_df"] == pytest.approx(8)
    zips = [chart for chart in charts_of(summary) if chart.name.startswith("zip")]
    assert [chart.title.partition(":")[0] for chart in zips] == ["Zip plots for γ.value", "Zip plots for γ.slope"]
    slopes = pd.read_parquet(tmp_path / "tables/estimates.parquet").query("parameter == 'gamma.slope' and converged")
    lower = next(iter(zips[1].draw.args[0].contents.values())).lower
    assert_allclose(np.sort(lower), np.sort(slopes["estimate"] - 1.96 * slopes["se"] - 0.5))
