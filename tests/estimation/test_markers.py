"""Fits with bilirubin and albumin together, on PBC."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose

from copjm.analysis.analysis import Analysis
from copjm.config.loading import parse_config
from copjm.estimation.fit import Fault
from tests.estimation.test_causes import CAUSES
from tests.estimation.test_general_fits import DATA, LATE, PBC, SMOOTHED

REFERENCES = yaml.safe_load((Path(__file__).parents[1] / "reference" / "marker_fits.yaml").read_text())
MARKERS = {"bili": "log(bili) ~ time", "albumin": {"formula": "albumin ~ time", "random": "~ 1"}}
MODEL = {"longitudinal": MARKERS, "survival": "~ age", "association": "value", "hazard": {"form": "weibull"}}
NO_COPULA = {"family": "independence"}
# Albumin is measured at every other visit, and never in a tenth of the subjects. Some of those visits lack bilirubin.
ROW = np.arange(len(PBC))
RAGGED = PBC.assign(albumin=PBC.albumin.where((ROW % 2 == 0) & (PBC.id % 10 != 0)), bili=PBC.bili.where(ROW % 6 != 0))


def fit(frame=PBC, data=DATA, **candidate):
    config = parse_config({"data": data, "model": MODEL, "candidates": {"M": {"family": "gaussian"} | candidate}})
    analysis = Analysis(config, frame=frame)
    return analysis.fit(analysis.models[0]).fit


@cache
def usual():
    return fit()


def table(found, prefix=""):
    assert found.converged, found.reason
    names = [name.replace(prefix, "") for name in found.blocks.names]
    return pd.DataFrame({"estimate": found.estimates, "se": found.standard_errors}, names)


def assert_alike(ours, theirs, within=0.01):
    """Compares all of their parameters but D's. Each fit is good to 0.003 SE."""
    theirs = theirs[~theirs.index.str.fullmatch(r"D\d+")]
    assert (np.abs(ours.estimate[theirs.index] - theirs.estimate) / theirs.se).max() < within
    assert_allclose(ours.se[theirs.index], theirs.se, rtol=within)


@pytest.mark.parametrize("name", ["two", "two-gaussian"])
def test_the_reference_fits_are_matched(name):
    config, expected = REFERENCES[name]["config"], pd.DataFrame(REFERENCES[name]["estimates"], ["estimate", "se"]).T
    analysis = Analysis(parse_config(config), frame=PBC)
    found = table(whole := analysis.fit(analysis.models[0]).fit).loc[expected.index]
    # These allow for the reference's own quasi-Monte Carlo error.
    assert (np.abs(found.estimate - expected.estimate) / expected.se).max() < 0.05
    assert_allclose(found.se, expected.se, rtol=0.03)
    assert whole.loglik == pytest.approx(REFERENCES[name]["loglik"], abs=0.25)


def test_the_order_of_the_markers_does_not_matter():
    ours, swapped = fit(RAGGED), fit(RAGGED, longitudinal=dict(reversed(MARKERS.items())))
    assert_alike(table(swapped), table(ours))
    assert swapped.loglik == pytest.approx(ours.loglik, abs=0.02)


def test_the_markers_units_do_not_matter():
    found = fit(PBC.assign(albumin=PBC.albumin * 1e4 + 1e5))
    assert_alike(table(found), table(usual()).filter(regex="bili|eta|surv", axis=0))
    assert found.loglik == pytest.approx(usual().loglik - len(PBC) * np.log(1e4), abs=1e-3)


@pytest.mark.parametrize(
    ("frame", "data", "keys"),
    [
        (RAGGED, DATA, {"family": "frank", "tau": {"basis": 2}}),
        (LATE, DATA | {"entry": "entry"}, {"hazard": SMOOTHED}),
        (PBC, {"end": "years", "causes": CAUSES}, {}),
    ],
    ids=["other times", "late entry and a spline", "competing causes"],
)
def test_a_marker_that_shares_nothing_leaves_two_separate_fits(frame, data, keys):
    """Albumin is neither linked nor in the hazard, and its random effect is independent."""
    apart = {"albumin": MARKERS["albumin"] | {"association": "none"}, "bili": MARKERS["bili"]}
    both = fit(frame, data, longitudinal=apart, covariance="blocks", markers=["bili"], **keys)
    alone = fit(frame, data, longitudinal=MARKERS["bili"], **keys)
    model = {"longitudinal": "albumin ~ time", "random": "~ 1"}
    analysis = Analysis(
        parse_config({"data": data, "model": model, "candidates": {"M": {"method": "mixed"}}}), frame=frame
    )
    mixed = analysis.apply(analysis.candidates[0]).fit
    assert_alike(table(both, "bili."), table(alone))
    assert_allclose(
        table(both).estimate[["albumin.long.Intercept", "albumin.long.time", "D11", "albumin.sigma"]],
        mixed.estimates,
        rtol=1e-3,
    )
    assert both.loglik == pytest.approx(alone.loglik + mixed.loglik, abs=0.02)


def test_a_markers_tests_are_against_the_fit_that_links_the_other_alone():
    (details,) = (whole := usual()).details
    for position, (name, other) in enumerate([("bili", "albumin"), ("albumin", "bili")]):
        tests, (estimate, se) = details.marker_tests[name], table(whole).loc[f"{name}.eta1"]
        assert tests["lr"] == (pytest.approx(2 * (whole.loglik - fit(markers=[other]).loglik), abs=0.03), 1)
        assert tests["wald"].statistic == pytest.approx((estimate / se) ** 2)
        assert tests["score"].statistic == pytest.approx(tests["lr"].statistic, rel=0.15)  # they agree to first order
        assert_allclose(np.ravel(whole.causes[0].r_curve([3.0], position)), [estimate, se])
    assert whole.tests["lr"] == (pytest.approx(2 * (whole.loglik - fit(**NO_COPULA).loglik)), 2)
    with pytest.raises(ValueError, match="several markers"):
        whole.causes[0].r_curve([3.0])


def test_each_cause_and_linked_marker_has_its_tests():
    data = {"end": "years", "causes": CAUSES}
    whole, without = fit(data=data), fit(data=data, causes={"transplant": NO_COPULA})
    assert whole.details[1].tests["lr"] == (pytest.approx(2 * (whole.loglik - without.loglik), abs=0.03), 2)
    for cause in whole.causes:
        for name in MARKERS:
            tests, (estimate, se) = cause.details.marker_tests[name], table(whole).loc[f"{cause.name}.{name}.eta1"]
            assert tests["wald"].statistic == pytest.approx((estimate / se) ** 2)
            assert tests["lr"] == (pytest.approx(tests["wald"].statistic, rel=0.25), 1)  # they agree to first order


def test_a_heavy_penalty_leaves_a_straight_line_for_each_marker():
    penalised, straight = fit(tau={"basis": 6, "penalty": 1e7}), fit(tau={"basis": 2})
    assert penalised.details[0].tau_df == pytest.approx(4, abs=0.01)
    for marker in (0, 1):
        (r, _), (expected, se) = (each.causes[0].r_curve(np.arange(14.0), marker) for each in (penalised, straight))
        assert (np.abs(r - expected) < 0.01 * se).all()


@pytest.mark.parametrize(
    ("frame", "keys", "fault", "words"),
    [
        (PBC.assign(albumin=2 * PBC.time), {}, Fault.ZERO_VARIANCE, "'albumin': The longitudinal formula explains"),
        (
            PBC.assign(albumin=PBC.albumin.where(PBC.time < 4)),
            {"tau": {"basis": 7, "prior_sd": "none"}},
            Fault.FEW_VISIT_TIMES,
            "'albumin': Too few distinct",
        ),
        (
            PBC.assign(albumin=PBC.albumin - PBC.groupby("id").albumin.transform("mean")),
            {
                "longitudinal": MARKERS
                | {"albumin": {"formula": "albumin ~ 1", "random": "~ 1", "association": "none"}},
                "covariance": "blocks",
            },
            Fault.ZERO_VARIANCE,
            "'albumin': The variance of the random intercept is 0",
        ),
    ],
)
def test_a_failure_names_its_marker(frame, keys, fault, words):
    failure = fit(frame, **keys).failure
    assert failure.fault is fault
    assert words in failure.reason
