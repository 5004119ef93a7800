"""An analysis with competing causes: each table and figure has each cause's own numbers and settings."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import copjm
from copjm.api.results import predictions_of
from copjm.report.figures import patients
from copjm.report.figures.drawing import charts_of
from copjm.report.publishing import printed
from tests.report.published import PBC, fitted
from tests.report.test_page import Page

pytestmark = pytest.mark.filterwarnings("error")

ODD = r"=<b>.$\x_%"
STATUS = {"death": "dead", ODD: "transplant"}
CONFIG = {
    "data": {"file": str(PBC), "end": "years", "causes": {cause: [value] for cause, value in STATUS.items()}},
    "model": {
        "longitudinal": "log(bili) ~ time",
        "survival": "~ sex + age",
        "hazard": {"pieces": 1},
        "causes": {ODD: {"survival": "~ age"}},
    },
    "candidates": {
        "Both": {"family": "gaussian", "causes": {ODD: {"tau": {"basis": 4, "prior_sd": 5}}}},
        "Second": {"family": "independence", "causes": {ODD: {"family": "frank", "hazard": {"form": "weibull"}}}},
    },
    "prediction": {
        "landmarks": [2, 9],
        "window": 3,
        "bootstrap": 20,
        "validation": ["apparent", {"folds": 2}],
        "method": "first-order",
        "next_visit": "never",
    },
    "fit": {"nodes": 5},
}


@pytest.fixture(scope="module")
def summary(tmp_path_factory):
    return fitted(CONFIG, tmp_path_factory.mktemp("causes"))


@pytest.fixture(scope="module")
def second(summary):
    return copjm.load(summary.path, "Second")


def keys(frame):
    return list(dict.fromkeys(zip(frame["candidate"], frame["cause"], strict=True)))


def test_each_cause_has_the_tau_and_the_baseline_of_its_own_parameters(summary, second):
    assert keys(summary["tau"]) == [("Both", "death"), ("Both", ODD), ("Second", ODD)]
    value = second.coefficients().set_index("parameter")["estimate"]
    assert_allclose(second.tau(3)["tau"], [0, np.tanh(value[f"{ODD}.eta1"] / 2)])
    rate, shape = value[[f"{ODD}.lambda1", f"{ODD}.shape"]]
    assert_allclose(second.baseline_hazard(3)["hazard"], [value["death.lambda1"], rate * shape * 3 ** (shape - 1)])
    assert summary["hazard"]["cause"].tolist() == ["death", ODD, "death", ODD, ODD]


def test_causes_are_tested_alone_and_together_only_where_several_have_a_copula(summary):
    wald = summary["independence"].query("test == 'wald'")
    assert keys(wald) == [("Both", "death"), ("Both", ODD), ("Both", ""), ("Second", ODD)]
    assert wald["df"].tolist() == [1, 4, 5, 1]
    eta = summary["coefficients"].query("parameter == 'death.eta1'").iloc[0]
    assert wald["statistic"].iloc[0] == pytest.approx((eta["estimate"] / eta["se"]) ** 2)


def test_the_criteria_have_one_row_with_each_causes_prior(summary):
    both = summary["criteria"].set_index("candidate").loc["Both"]
    assert (both[f"{ODD}.prior_sd"], np.isnan(both["death.prior_sd"])) == (5, True)
    assert both["parameters"] - both[f"{ODD}.tau_df"] == pytest.approx(14)


@pytest.mark.parametrize("cause", STATUS)
def test_predictions_are_judged_as_incidences(summary, second, cause):
    risk = second.incidence(PBC, 2, window=3, draws=0).query("cause == @cause")
    own = f"candidate == 'Second' and cause == {cause!r} and landmark == 2"
    rows = {name: summary[name].query(own) for name in ("accuracy", "calibration")}
    subjects = pd.read_csv(PBC).drop_duplicates("id").query("years > 2")
    struck = ((subjects["status"] == STATUS[cause]) & (subjects["years"] <= 5)).sum()
    assert rows["accuracy"]["events"].tolist() == [struck] * 2
    groups = rows["calibration"].query("validation == 'apparent'")
    assert np.average(1 - groups["predicted"], weights=groups["subjects"]) == pytest.approx(risk["incidence"].mean())

    top = subjects[subjects["id"].astype(str).isin(risk.nlargest(groups["subjects"].iloc[0], "incidence")["id"])]
    free, incidence = 1.0, 0.0
    for time, ended in top.query("years <= 5 and status != 'alive'").groupby("years"):
        at_risk = (top["years"] >= time).sum()
        incidence += free * (ended["status"] == STATUS[cause]).sum() / at_risk
        free *= 1 - len(ended) / at_risk
    assert 1 - groups["observed"].iloc[0] == pytest.approx(incidence)


def test_a_printed_block_has_its_own_causes_rows(summary):
    side_by_side = printed(summary, "text", 200).partition("\nEstimates\n")[0]
    death, odd = side_by_side.partition("Cause death")[2].split(f"Cause {ODD}")
    ages = summary["coefficients"].query("candidate == 'Both' and parameter.str.endswith('age')")["estimate"]
    for block, age in zip((death, odd), ages, strict=True):
        (line,) = (line for line in block.splitlines() if line.startswith("β22"))
        assert float(line.split()[2]) == pytest.approx(age, abs=1e-3)
    assert ("sex" in death, "sex" in odd) == (True, False)


def test_words_follow_each_causes_own_settings(summary, second):
    page, text = Page(summary).text, " ".join(second.summary().split())
    for phrase in (f"Copula of {ODD}: Frank", f"Baseline hazard of {ODD}: Weibull", "Hazard of death: ~ sex + age"):
        assert phrase in text
    assert ("cause-specific ones" in text, "latent" in text) == (True, False)
    assert "Both: With a copula for more than one cause" in page
    assert f"Both ({ODD}): tau's coefficients have a normal prior" in page
    assert f"death: independence; {ODD}: frank, weibull baseline" in repr(second)
    for phrase in (
        f"little about tau of {ODD}",
        f"Measures of {ODD} are left empty at landmark 9",
    ):
        assert phrase in " ".join(summary.attention)


def test_a_causes_name_stays_text(summary):
    assert "b" not in {tag for tag, _ in Page(summary).tags}
    assert r"Cause =$<$b$>$.\$$\backslash$x\_\%" in printed(summary, "latex", 120)
    assert r"Cause =\<b\>.\$\\x\_%" in printed(summary, "markdown", 120)
    assert f",'{ODD},'{ODD}.gamma," in printed(summary, "csv", 120)
    assert f",'{ODD}.tau_df," in (summary.path / "tables/criteria.csv").read_text()


def test_figures_show_each_cause(summary):
    charts = {chart.title: chart for chart in charts_of(summary)}
    for subject in ("AUC and prediction error", "Calibration"):
        assert {f"{subject}: {scheme}, cause {ODD}" for scheme in ("apparent", "2-fold")} <= set(charts)
    steps, weibull = (panel.lines[0] for panel in charts[f"Fitted baseline hazard: {ODD}"].draw().axes)
    assert (steps.get_drawstyle(), weibull.get_drawstyle()) == ("steps-pre", "default")
    own = summary["subjects"].query("candidate == 'Second'")
    cox_snell, martingale = charts["Residuals of each cause"].draw().axes[-2:]
    assert np.isin(cox_snell.lines[1].get_xdata(), own.query("cause == @ODD")[f"{ODD}.cox_snell"]).all()
    assert_allclose(np.sort(martingale.lines[0].get_ydata()), np.sort(own[f"{ODD}.martingale"]))


def test_a_patients_incidences_are_stacked_under_the_event_free_chance(summary, second, monkeypatch):
    figures = []
    monkeypatch.setattr(patients, "write_figure", lambda draw, *_: figures.append(draw()) or ())
    made = predictions_of(second, PBC, 2, None, ids="5")
    patients.plot_patients([made], [6], [], 0, 1, summary.path / "figures")

    tops = [area.get_paths()[0].vertices for area in figures[0].axes[1].collections]
    expected = [*made.incidence([6], draws=0)["incidence"].cumsum(), 1]
    assert_allclose([top[top[:, 0] == 6, 1].max() for top in tops], expected, rtol=1e-4)
    legend = [text.get_text() for text in figures[0].legends[0].texts]
    assert legend[-4:] == [f"Event: {ODD}", "death", ODD, "Event-free"]
    with pytest.raises(copjm.ConfigError, match="--candidate"):
        patients.plot_patients([made] * 9, [6], [], 0, 1, summary.path / "figures")


def test_one_named_cause_has_the_numbers_of_an_unnamed_event():
    keys = {"end": "years", "longitudinal": "log(bili) ~ time", "family": "gaussian", "nodes": 5}
    named, plain = copjm.fit(PBC, causes={"death": ["dead"]}, **keys), copjm.fit(PBC, events=["dead"], **keys)
    for table in ("tau", "baseline_hazard", "independence"):
        found = getattr(named, table)()
        assert set(found.pop("cause")) == {"death"}
        pd.testing.assert_frame_equal(found, getattr(plain, table)())
    assert ("Cause death" in named.summary(), "cause" in plain.summary().lower()) == (True, False)
