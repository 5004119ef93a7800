"""An analysis with two markers: each table and figure has each marker's own numbers, under its name."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import copjm
from copjm.report.figures.drawing import charts_of
from copjm.report.publishing import printed
from tests.report.published import PBC, compiled, fitted, needs_latex
from tests.report.test_page import Page
from tests.study.small import copjm as command

pytestmark = pytest.mark.filterwarnings("error")

ODD = r"=<b>.$\x_%"
MARKERS = {"bili": "log(bili) ~ time + age", ODD: {"formula": "albumin ~ time", "random": "~ 1"}}
CONFIG = {
    "data": {"file": str(PBC), "end": "years", "events": ["dead", "transplant"]},
    "model": {"longitudinal": MARKERS, "survival": "~ age", "association": "value", "hazard": {"form": "weibull"}},
    "candidates": {
        "Alone": {"family": "gaussian", "longitudinal": "log(bili) ~ time"},
        "Second": {"family": "frank", "markers": [ODD]},
        "Both": {"family": "gaussian"},
    },
}


@pytest.fixture(scope="module")
def summary(tmp_path_factory):
    return fitted(CONFIG, tmp_path_factory.mktemp("markers"))


@pytest.fixture(scope="module")
def both(summary):
    return summary["coefficients"].query("candidate == 'Both'").set_index("parameter")


def pairs(frame):
    return list(frame[["candidate", "marker"]].drop_duplicates().itertuples(index=False, name=None))


def test_a_parameter_starts_with_its_markers_name(summary, both):
    assert all(name.startswith(f"{marker}.") for name, marker in both["marker"].items() if marker)
    assert both.index[both["marker"] == ""].str.match("surv|D|lambda|shape").all()
    assert set(summary["coefficients"].query("candidate == 'Alone'")["marker"]) == {""}


def test_each_linked_marker_has_its_own_tau_and_tests(summary, both):
    linked = [("Alone", ""), ("Second", ODD), ("Both", "bili"), ("Both", ODD)]
    assert pairs(summary["tau"]) == linked
    assert pairs(summary["independence"]) == [*linked, ("Both", "")]
    curves, tests = (summary[name].query("candidate == 'Both'") for name in ("tau", "independence"))
    for marker in MARKERS:
        eta, own = both.loc[f"{marker}.eta1"], curves[curves["marker"] == marker]
        for column, value in (("tau", "estimate"), ("lower", "lower"), ("upper", "upper")):
            assert_allclose(own[column], np.tanh(eta[value] / 2))
        (wald,) = tests[(tests["marker"] == marker) & (tests["test"] == "wald")].itertuples()
        assert (wald.statistic, wald.df) == (pytest.approx((eta["estimate"] / eta["se"]) ** 2), 1)
    assert set(tests.query("marker == ''")["df"]) == {2}


def test_each_marker_has_its_own_mean_and_residuals(summary, both):
    means, visits = (summary[name].query("candidate == 'Both'") for name in ("mean", "residuals"))
    data = pd.read_csv(PBC)
    for marker, observed in (("bili", np.log(data["bili"])), (ODD, data["albumin"])):
        own, (start, slope) = means[means["marker"] == marker], (f"{marker}.long.{x}" for x in ("Intercept", "time"))
        assert_allclose(own["mean"], both["estimate"][start] + both["estimate"][slope] * own["time"])
        assert_allclose(own[["lower", "upper"]].iloc[0], both.loc[start, ["lower", "upper"]].astype(float))
        assert_allclose(np.sort(visits.loc[visits["marker"] == marker, "observed"]), np.sort(observed))


def test_the_text_and_the_page_say_whose_each_part_is(summary):
    text, page = " ".join(printed(summary, "text", 200).split()), Page(summary)
    one = " ".join(copjm.load(summary.path, "Second").summary().split())
    for words in (f"Marker {ODD}", "Marker bili", f"3 Intercept of {ODD}"):
        assert words in text
        assert words in one
        assert words in page.text
    assert text.index("Marker bili") < text.index(f"Marker {ODD}") < text.index("Shared")
    assert f"Frank for {ODD}" in page.text
    assert f"Copula: Frank for {ODD}" in one
    assert f"{ODD}.gamma.value" in one
    assert "Both All Wald" in text
    assert "Alone Wald" in text
    assert "<b>" not in page.source
    assert "cannot be compared" in " ".join(summary.attention)
    assert f"'{ODD}," in (summary.path / "tables/tau.csv").read_text()


def test_a_summary_can_be_pickled_after_it_has_read_its_fits(summary):
    copy = pickle.loads(pickle.dumps(summary))
    assert printed(copy, "text", 200) == printed(summary, "text", 200)


@needs_latex
def test_a_markers_name_stays_text_in_latex(summary, tmp_path):
    assert "Marker bili" in compiled(printed(summary, "latex", 0), tmp_path)


def test_the_figures_draw_each_markers_own_numbers(summary):
    charts = {chart.name: chart for chart in charts_of(summary)}
    assert [charts[f"mean-{k}"].title.partition(": ")[2] for k in (1, 2, 3)] == ["bili", ODD, "Alone"]
    figure = charts["tau"].draw()
    expected = summary["tau"].groupby(["candidate", "marker"], sort=False)["tau"].first()
    assert_allclose([panel.lines[0].get_ydata()[0] for panel in figure.axes], expected)
    assert [text.get_text() for text in figure.texts[:4]] == ["Alone", f"Second, {ODD}", "Both, bili", f"Both, {ODD}"]
    titles = [text.get_text() for k in (1, 2) for text in charts[f"residuals-{k}"].draw().texts[::4]]
    assert titles[-2:] == ["Both (bili)", f"Both ({ODD})"]


def test_predict_refuses_a_fit_with_two_markers(summary):
    refused = command("predict", summary.path, "--data", PBC, "--candidate", "Both", status=2)
    assert "one marker" in refused.stderr


def test_with_causes_each_pair_of_cause_and_marker_has_a_tau(tmp_path):
    data = {"file": str(PBC), "end": "years", "causes": {"death": ["dead"], "graft": ["transplant"]}}
    summary = fitted(CONFIG | {"data": data, "candidates": {"Both": {"family": "gaussian"}}}, tmp_path)
    estimates = summary["coefficients"].set_index("parameter")["estimate"]
    taus = summary["tau"].groupby(["cause", "marker"], sort=False)["tau"].first()
    assert len(taus) == 4
    assert_allclose(taus, np.tanh(estimates[[f"{cause}.{marker}.eta1" for cause, marker in taus.index]] / 2))
    wald = summary["independence"].query("test == 'wald'")
    assert wald["df"].tolist() == [1, 1, 2, 1, 1, 2, 4]
    assert f"Cause graft, marker {ODD}" in printed(summary, "text", 200)
    assert all(chart.draw() for chart in charts_of(summary) if chart.kind != "mean")
