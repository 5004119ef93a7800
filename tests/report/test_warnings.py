import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

from copjm.config.candidates import TauSettings
from copjm.estimation.fit import Fault
from copjm.report.grouping import CauseKey
from copjm.report.publishing import printed
from copjm.report.warnings import outside_monte_carlo_error, study_warnings
from tests.report.published import analysis_config, fitted

PLACE = {"scenario": "s", "case": "c", "copula": "g", "candidate": "M"}


def status(done, failed=0, missing=0):
    return pd.DataFrame([PLACE | {"done": done, "failed": failed, "missing": missing, "with_prior": 0}])


def failures(cause):
    return pd.DataFrame([PLACE | {"cause": cause}])


@pytest.mark.parametrize(
    ("cause", "tau", "proposed"),
    [
        (Fault.EXTREME_TAU, {"basis": 6, "prior_sd": "none"}, True),
        (Fault.EXTREME_TAU, {"basis": 6}, False),
        (Fault.EXTREME_TAU, {"basis": 6, "prior_sd": 5}, False),
        (Fault.EXTREME_TAU, {"basis": 1, "prior_sd": "none"}, False),
        (Fault.ZERO_VARIANCE, {"basis": 6, "prior_sd": "none"}, False),
        (None, {"basis": 6, "prior_sd": "none"}, False),
    ],
)
def test_a_prior_is_proposed_only_where_it_would_help(cause, tau, proposed):
    (sentence,) = study_warnings(
        {"status": status(8, 2), "failures": failures(cause)}, {CauseKey("M"): TauSettings(**tau)}
    )
    assert ("tau.prior_sd: auto" in sentence) == proposed


def test_nominal_coverage_is_flagged_in_at_most_one_study_in_twenty():
    covered, measures = np.arange(501), 200
    table = pd.DataFrame({"used": 500, "cp": 0.95}, index=range(measures))
    flagged = [outside_monte_carlo_error(table.assign(cp=k / 500)).iloc[0] for k in covered[400:]]
    chance = binom.cdf(399, 500, 0.95) + binom.pmf(covered[400:], 500, 0.95)[flagged].sum()
    assert 0.01 < measures * chance <= 0.05  # below 0.05 only because counts are whole


def test_no_coverage_at_all_is_flagged_and_an_unknown_one_is_not():
    table = pd.DataFrame({"used": [20, 20, 0, 500, 1], "cp": [0, np.nan, np.nan, 1, 1]})
    assert outside_monte_carlo_error(table).tolist() == [True, False, False, True, False]


@pytest.mark.parametrize(
    ("counts", "phrase"),
    [((5, 0, 15), "15 of 20 fits are missing"), ((999, 1, 0), "1 of 1,000 fits failed"), ((9, 1, 0), "s/c/g (10.0%)")],
)
def test_missing_and_failed_fits_are_counted(counts, phrase):
    (sentence,) = study_warnings({"status": status(*counts), "failures": failures(Fault.NO_EVENTS)}, {})
    assert phrase in sentence


def test_the_worst_coverage_is_named():
    table = pd.DataFrame(PLACE | {"parameter": ["sigma", "gamma", "D11"], "cp": [0.8, 0.3, 0.95], "used": 500})
    (sentence,) = study_warnings({"status": status(500), "performance": table}, {})
    assert "for sigma, gamma. The furthest is 30.0%, for gamma in s/c/g." in sentence
    assert study_warnings({"status": status(500), "performance": table[2:]}, {}) == []


def test_an_analysis_warns_of_what_it_cannot_tell(tmp_path):
    candidates = {
        "free": {"family": "gaussian", "tau": {"basis": 7, "knots": "quantile"}},
        "other": {"family": "independence", "longitudinal": "albumin ~ time"},
        "wild": {"family": "gaussian", "tau": {"basis": 30, "prior_sd": "none"}},
    }
    prediction = {"landmarks": [2, 14], "window": 1, "bootstrap": 0, "validation": "apparent"}
    model = {  # the paper's, under which few visits inform tau late in follow-up
        "longitudinal": "log(bili) ~ bs(time, df=5) + drug + sex + age",
        "survival": "~ drug + sex + age",
        "hazard": {"pieces": 7},
    }
    config = analysis_config(tmp_path, model=model, candidates=candidates, prediction=prediction, fit={"nodes": 5})
    summary = fitted(config, tmp_path / "out")
    said, reason = " ".join(summary.attention), summary["criteria"]["reason"].iloc[-1]
    assert summary["tau"].eval("upper - lower").max() > 1
    for phrase in ("free: The data say little about tau", "cannot be compared", "at landmark 14", "wild has no est"):
        assert phrase in said
    assert reason in said
    assert reason in " ".join(printed(summary, "text", 80).split())
