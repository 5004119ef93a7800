"""Factorial designs."""

import io
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pytest
import yaml

import copjm as api
from copjm.config.loading import parse_config
from copjm.config.writing import dump_config
from copjm.report.figures.drawing import charts_of
from copjm.study.design.grid import Study
from tests.study.small import CAUSES, PREDICTION, copjm, fits, study, table, write_study

QUICK = {"candidates": {"LOCF": {"method": "locf"}}, "simulation.scenarios.late": None, "simulation.replicates": 3}
VARY = {"subjects": [60, 90], "truth.gamma": [0, -0.5]}


def varied(vary, changes=None):
    return study(QUICK | {"simulation.vary": vary} | (changes or {}))


@pytest.fixture(scope="module")
def summary(tmp_path_factory):
    changes = {"candidates.GJM": {"family": "gaussian"}, "prediction": PREDICTION, "simulation.aims": "To <see>."}
    return api.run(varied(VARY, changes), tmp_path_factory.mktemp("vary"), jobs=1)


def test_each_factor_is_a_column_of_every_table(summary):
    files = {path.stem: pd.read_csv(path) for path in (summary.path / "tables").glob("*.csv")}
    files |= {"estimates": pd.read_parquet(summary.path / "tables/estimates.parquet"), "api": api.status(summary.path)}
    for name, frame in [*files.items(), *summary.tables.items()]:
        subjects = "vary.subjects" if name == "calibration" else "subjects"
        assert set(frame[subjects]) == {60, 90}
        assert set(frame["truth.gamma"]) == {0, -0.5}
        assert set(frame["scenario"]) == {"yearly"}
    gamma = summary["performance"].query("parameter in ('gamma', 'gamma.value')")
    assert gamma["true"].tolist() == gamma["truth.gamma"].tolist()


def test_the_report_opens_with_ademp_and_has_the_factorial_figures(summary):
    page = (summary.path / "report.html").read_text(encoding="utf-8").partition("<main>")[2].partition("</section>")[0]
    headings = ("Aims", "Data-generating mechanisms", "Estimands", "Methods", "Performance measures")
    assert [part.partition("<")[0] for part in page.split("<dt>")[1:]] == list(headings)
    assert "To &lt;see&gt;." in page
    assert "subjects (60, 90) × truth.gamma (0, -0.5)" in page
    assert "a missing association" in (summary.path / "tables/independence.md").read_text(encoding="utf-8")
    charts = {chart.title: chart for chart in charts_of(summary)}
    assert all((summary.path / "figures" / f"{chart.name}.png").exists() for chart in charts.values())

    rows = summary["performance"].query("parameter == 'gamma.value'").set_index(["subjects", "truth.gamma"])
    steps = charts["Nested-loop plot for gamma.value"].draw().axes[0].lines[1].get_ydata()[::2]
    assert steps.tolist() == rows["bias"].sort_index().tolist()
    for panel, gamma in zip(charts["Rejection of gamma.value = 0"].draw().axes, (0, -0.5), strict=True):
        assert panel.lines[1].get_xydata().tolist() == [[n, rows.loc[(n, gamma), "rejection"]] for n in (60, 90)]
    assert "Rejection of tau(t) = 0 (likelihood ratio test)" in charts


def test_adding_a_value_leaves_the_stored_cells_and_their_seeds_alone(tmp_path):
    grown, whole = tmp_path / "grown", tmp_path / "whole"
    copjm("fit", write_study(tmp_path / "a.yaml", QUICK | {"simulation.vary": VARY}), "--out", grown)
    before = fits(grown)
    more = {"truth": {"gamma": ["-0.50", 0.25, "0.0"]}, "subjects": ["9e1", 60]}  # in another order and spelling
    config = write_study(tmp_path / "b.yaml", QUICK | {"simulation.vary": more})
    assert "Made 6 fits" in copjm("fit", config, "--out", grown).stderr
    copjm("fit", config, "--out", whole)
    assert set(before) < set(fits(grown)) == set(fits(whole))
    other = write_study(
        tmp_path / "c.yaml", QUICK | {"simulation.vary": more, "simulation.scenarios.yearly.visits.until": 4}
    )
    assert "different design" in copjm("fit", other, "--out", grown, status=2).stderr
    copjm("run", write_study(tmp_path / "d.yaml", QUICK), "--out", grown, "--no-figures")
    assert table(grown, "status")["subjects"].fillna(0).value_counts().to_dict() == {60: 3, 90: 3, 0: 1}


def test_the_name_that_seeds_a_cell_never_changes():
    vary = {"truth.errors": [{"t": "4.0", "serial": 0.5}], "subjects": 50, "truth.D": [[[2, 0], [0, 1e-5]]]}
    (key,) = Study(parse_config(varied(vary))).keys
    assert key.scenario == "yearly, subjects=50, truth.D=[[2, 0], [0, 1e-05]], truth.errors={serial: 0.5, t: 4}"


WEIBULL = {"simulation.truth.hazard": {"rate": 0.1, "shape": 1.5}}


@pytest.mark.parametrize(
    ("vary", "changes", "scenario"),
    [
        ({"truth.survival.arm[T.drug]": 0.3}, {}, {"truth": {"survival": {"arm[T.drug]": 0.3}}}),
        (
            {"truth.hazard.shape": 2, "truth.hazard.rate": 0.2},
            WEIBULL,
            {"truth": {"hazard": {"rate": 0.2, "shape": 2}}},
        ),
        ({"truth.hazard.shape": 2}, WEIBULL, {"truth": {"hazard": {"rate": 0.1, "shape": 2}}}),
        (
            {"truth.errors.serial": 0.5},
            {"simulation.truth.errors": {"t": 4}},
            {"truth": {"errors": {"t": 4, "serial": 0.5}}},
        ),
        ({"truth.errors": "normal"}, {"simulation.truth.errors": {"t": 4}}, {"truth": {"errors": {}}}),
        ({"truth.gamma.slope": 1}, {"simulation.truth.gamma": {"value": 1}}, {"truth": {"gamma": {"slope": 1}}}),
        (
            {"truth.causes.death.gamma": 1},
            CAUSES | {"candidates.GJM": None},
            {"truth": {"causes": {"death": {"gamma": 1}}}},
        ),
        (
            {"visits.every": 2, "censoring.rate": 0.3},
            {},
            {"visits": {"every": 2, "until": 5, "jitter": 0.2}, "censoring": {"rate": 0.3}},
        ),
    ],
)
def test_a_value_means_what_it_does_in_a_scenario(vary, changes, scenario):
    changes = {
        key: value for key, value in changes.items() if not key.startswith(("candidates", "simulation.scenarios"))
    }
    config = parse_config(varied(vary, changes))
    by_hand = parse_config(
        varied({}, changes | {f"simulation.scenarios.yearly.{key}": each for key, each in scenario.items()})
    )
    (name,) = config.simulation.grid
    assert config.simulation.scenario(name) == by_hand.simulation.scenario("yearly")
    assert parse_config(yaml.safe_load(dump_config(config))).model_dump() == config.model_dump()


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"subject": [1]}, "vary.subject: is not a known key. Did you mean 'subjects'?"),
        ({"subjects": [10, 0]}, "vary.subjects: must be at least 1"),
        ({"subjects": ["1.000"]}, "vary.subjects: must be a whole number"),
        ({"subjects": []}, "must not be empty"),
        ({"truth.gamma": [0, "0.0"]}, "lists 0 more than once"),
        ({"truth.errors": ["normal"], "truth.errors.t": [3]}, "sets what truth.errors sets too"),
        ({"truth.errors.t": [2]}, "must be above 2"),
        ({"truth.errors": [{"t": 4, "skew": 1}]}, "t or skew, not both"),
        ({"tau": [0.1]}, "one of `cases`"),
        ({"truth.survival.sex": [1]}, "vary.truth.survival.sex: is not a term"),
        ({"truth.gamma.slope": [1]}, "written by association"),
        ({"visits.every": [0.3]}, "vary.visits.every: with 0.3, in the scenario yearly, visits.jitter must be below"),
        ({"visits.missed": [1]}, "must be below 1"),
        ({"visits.recall": [{"after": 0.1}]}, "needs above or below"),
        ({"visits.recall": [{"above": 1, "after": 1}]}, "next planned visit comes first"),
        ({"visits.recall": [{"above": 1, "after": 1e-9}]}, "Raise visits.recall.after"),
        ({f"truth.survival.x{k}": list(range(10)) for k in range(30)}, "the limit is 10,000"),
    ],
)
def test_a_mistake_is_named_under_its_factor(vary, message, tmp_path):
    assert (
        message in copjm("check", write_study(tmp_path / "s.yaml", QUICK | {"simulation.vary": vary}), status=2).stderr
    )


def test_flags_choose_among_the_values(tmp_path):
    config = write_study(tmp_path / "s.yaml", QUICK | {"simulation.vary": VARY})
    assert "--vary subjects=VALUE" in copjm("export", config, status=2).stderr
    assert "Choose from: 60, 90" in copjm("export", config, "--vary", "subjects=70", status=2).stderr
    one = api.simulate(config, 2, scenario="yearly", vary={"subjects": 90, "truth.gamma": -0.5})
    every = pd.read_csv(io.StringIO(copjm("export", config, "--all", "--vary", "truth.gamma=-.5").stdout))
    assert every.groupby(["subjects", "replicate"])["id"].nunique().tolist() == [60] * 3 + [90] * 3
    assert every.query("subjects == 90 and replicate == 2")["y"].tolist() == pytest.approx(one["y"].tolist())
    assert "Made 6 fits" in copjm("fit", config, "--out", tmp_path / "out", "--vary", "subjects=60").stderr


def test_a_study_of_the_first_release_draws_the_data_that_it_stored():
    """To rounding error, since another CPU's logarithm may differ in its last digit."""
    kept = Path(__file__).parents[2] / "formats/format-1"
    (path,) = kept.glob("study/data/*/*.parquet")
    for replicate, stored in pq.read_table(path).to_pandas().groupby("replicate"):
        drawn = api.simulate(kept / "study.yaml", replicate)
        for column in ("time", "y", "end", "status"):
            assert drawn[column].tolist() == pytest.approx(stored[column].tolist(), rel=1e-9, nan_ok=True)
