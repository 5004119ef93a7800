"""A study with competing causes, and with candidates that pool or censor them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from copjm.report.figures.drawing import charts_of
from copjm.report.measures.densities import cell_densities
from copjm.report.publishing import printed
from tests.report.published import fitted
from tests.report.test_densities import TABULATED, on_paper
from tests.report.test_figures_study import STUDY
from tests.report.test_page import Page

pytestmark = pytest.mark.filterwarnings("error")

TRUTH = STUDY["simulation"]["truth"] | {"causes": {"a": {}, "b": {"gamma": 0.2, "hazard": 0.08}}}
SIMULATION = {
    "replicates": 3,
    "subjects": 120,
    "truth": TRUTH,
    "cases": {"c": {"tau": 0.4, "causes": {"b": {"tau": -0.2}}}},
}
SIMULATION |= {"copulas": {"mixed": {"family": "gaussian", "causes": {"b": {"family": "frank"}}}}}
CANDIDATES = {
    "Both": {"family": "gaussian", "causes": {"b": {"family": "frank"}}},
    "Second": {"family": "independence", "causes": {"b": {"family": "frank", "tau": {"basis": 2, "prior_sd": 5}}}},
    "Pooled": {"family": "gaussian", "events": ["b", "a"]},
    "PooledR": {"family": "independence", "events": ["a", "b"]},
    "Censored": {"family": "frank", "events": ["b"]},
}


@pytest.fixture(scope="module")
def summary(tmp_path_factory):
    config = {"model": STUDY["model"], "simulation": STUDY["simulation"] | SIMULATION, "candidates": CANDIDATES}
    return fitted(
        config | {"prediction": {"landmarks": [1, 2], "window": 2, "method": "first-order", "next_visit": "never"}},
        tmp_path_factory.mktemp("causes"),
    )


@pytest.fixture(scope="module")
def estimates(summary):
    return (
        pd.read_parquet(summary.path / "tables/estimates.parquet")
        .set_index(["candidate", "cause", "parameter"])
        .sort_index()
    )


def test_each_cause_is_held_to_its_own_truth_and_a_pool_to_none(summary, estimates):
    gammas = summary["performance"].query("parameter.str.endswith('gamma')")
    assert gammas["cause"].tolist() == ["a", "b", "a", "b", "a + b", "a + b", "b"]
    assert_allclose(gammas["true"], [-0.5, 0.2, -0.5, 0.2, np.nan, np.nan, 0.2])
    pooled = printed(summary, "text", 120).partition("cause a + b")[2].partition("PooledR")[0]
    assert f"{estimates.loc['Pooled', 'a + b', 'gamma']['estimate'].mean():.3f}" in pooled


def test_tau_and_its_tests_are_each_causes_own(summary, estimates):
    curves = summary["tau"].drop_duplicates(["candidate", "cause"]).set_index(["candidate", "cause"])
    assert curves.index.tolist() == [
        ("Both", "a"),
        ("Both", "b"),
        ("Second", "b"),
        ("Pooled", "a + b"),
        ("Censored", "b"),
    ]
    assert_allclose(curves["true"], [0.4, -0.2, -0.2, np.nan, -0.2])
    assert curves["cp"].isna().tolist() == curves["true"].isna().tolist()
    wald = summary["independence"].query("test == 'wald' and candidate == 'Both'").set_index("cause")
    assert wald["df"].to_dict() == {"a": 1, "b": 1, "": 2}
    for cause in "ab":
        eta = estimates.loc["Both", cause, f"{cause}.eta1"]
        assert curves["tau"]["Both", cause] == pytest.approx(np.tanh(eta["estimate"] / 2).mean(), abs=1e-6)
        assert wald["rejection"][cause] == (eta["estimate"].abs() > 1.96 * eta["se"]).mean()


def test_criteria_compare_only_candidates_with_the_same_response(summary):
    criteria = summary["criteria"].set_index("candidate")
    assert criteria["events"].tolist() == ["", "", "a + b", "a + b", "b"]
    for pair in (criteria[:2], criteria[2:4]):
        assert_allclose(pair["aic_delta"], pair["aic"] - pair["aic"].min(), atol=1e-9)
        assert pair["bic_wins"].sum() == pytest.approx(1)
    assert criteria.loc["Censored", ["aic_delta", "aic_wins"]].isna().all()
    second = criteria.loc["Second"]
    assert (second["b.prior_sd"], second["parameters"] - second["b.tau_df"]) == (5, pytest.approx(10))
    assert "Censored: Takes b for the event, and a for censoring." in (summary.path / "tables/criteria.md").read_text()


def test_a_candidate_is_graded_on_the_causes_that_it_predicts(summary):
    graded = summary["accuracy"].groupby("cause")["candidate"].unique().map(list).to_dict()
    assert graded == {"a": ["EJM", "Both", "Second"], "b": ["EJM", "Both", "Second", "Censored"]}
    assert summary["accuracy"]["used"].tolist() == [3] * 14
    risks = 1 - summary["calibration"].groupby(["cause", "candidate"])["predicted"].mean()
    assert risks["a", "EJM"] > risks["b", "EJM"]
    assert risks["b", "Censored"] > risks["b", "Both"]  # 1 - survival overstates an incidence


def test_a_density_is_the_product_of_the_causes_terms(summary):
    (in_cell,) = summary.cells.values()
    truth, (cohort, effects) = in_cell[0].cell.generator, in_cell[0].cell.draw(1)
    found = cell_densities(in_cell[:2], summary["tau"].assign(tau=summary["tau"]["true"]))
    matrices, spec, values = truth.design.matrices(cohort), truth.spec, truth.parameters
    expected = sum(
        on_paper(replace(matrices, causes=(a,)), effects, replace(spec, causes=(b,)), values._replace(causes=(c,)))
        for a, b, c in zip(matrices.causes, spec.causes, values.causes, strict=True)
    )
    assert_allclose([found["EJM"], found["Both"]], [expected] * 2, atol=10 * TABULATED)


def test_the_figures_and_the_design_name_each_cause(summary):
    charts = {chart.name: chart for chart in charts_of(summary)}
    assert [charts[f"zip-{k}"].title.partition(":")[0] for k in (1, 2)] == [f"Zip plots for γ of {c}" for c in "ab"]
    truths = [panel.lines[1].get_ydata()[0] for panel in charts["tau"].draw().axes]
    assert_allclose(truths, [0.4, -0.2, np.nan])
    assert [charts[name].panels for name in ("auc", "pe", "calibration")] == [2, 2, 4]
    assert [list(cell) for cell in charts["densities"].draw.args[0].contents.values()] == [["EJM", "Both", "Second"]]
    page = Page(summary).text
    assert all(
        row in page for row in ("bgamma = 0.2constant at 0.08", "cb-0.2 throughout", "mixedbFrank", "SecondbFrank")
    )
