"""The built-in methods, against nlme and survival, and against a plain likelihood."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import copjm
from copjm.analysis.analysis import Analysis
from copjm.config.loading import parse_config
from copjm.estimation.comparators import risk_sets
from copjm.estimation.comparators.mixed import MixedModel
from copjm.estimation.failures import Advice
from tests.reference import table
from tests.study.small import study

PBC = pd.read_csv(Path(copjm.__file__).parent / "templates" / "pbc.csv")
LATE = PBC.merge(table("pbc_entry")).query("time >= entry")
TIED = PBC.assign(years=np.ceil(2 * PBC["years"]) / 2)
VARYING = {"data": TIED, "survival": "~ age + albumin", "hazard": {"strata": "sex"}, "time_varying": ["albumin"]}
CASES = {
    "mixed": {},
    "mixed-intercept": {"random": "~ 1"},
    "mixed-diagonal": {"covariance": "diagonal"},
    "mixed-quadratic": {"random": "~ time + I(time^2)"},
    "locf": {},
    "locf-tied": {"data": TIED},
    "locf-late": {"data": LATE, "entry": "entry"},
    "locf-varying": VARYING,
    "locf-causes": {"events": None, "causes": {"death": ["dead"], "transplant": ["transplant"]}},
    "two-stage": {},
    "two-stage-late": {"data": LATE, "entry": "entry"},
    "two-stage-varying": VARYING | {"longitudinal": "log(bili) ~ time * drug + age"},
}


def fit(case, **changes):
    method = "two-stage" if case.startswith("two") else case.partition("-")[0]
    keys = {"data": PBC, "longitudinal": "log(bili) ~ time + drug + age", "survival": "~ drug + age", "end": "years"}
    return copjm.fit(**keys | {"events": ["dead", "transplant"], "method": method} | CASES[case] | changes)


@pytest.mark.parametrize("case", CASES)
def test_estimates_and_errors_are_those_of_r(case):
    """Both searches stop within about 1e-5 standard errors of the maximum, and nlme's of three effects less near."""
    theirs = table("comparators").query("case == @case").set_index("parameter")
    found = fit(case)
    ours = found.coefficients().set_index("parameter").loc[theirs.index]
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 1e-4 * ours["se"]).all()
    assert_allclose(ours["se"][theirs["se"].notna()], theirs["se"].dropna(), rtol=1e-5)
    assert found.loglik == pytest.approx(theirs["loglik"].unique().sum(), abs=1e-4)
    if theirs["sandwich"].notna().all():
        robust = fit(case, standard_errors="sandwich").coefficients().set_index("parameter")
        assert_allclose(robust.loc[theirs.index, "se"], theirs["sandwich"], rtol=1e-5)


def test_the_variances_errors_and_the_sandwich_are_those_of_a_plain_likelihood():
    data = PBC[PBC["id"] <= 40]
    subjects = [
        (np.column_stack([np.ones(len(own)), own["time"]]), np.log(own["bili"])) for _, own in data.groupby("id")
    ]

    def logliks(values):
        beta, (first, second, between, sigma) = values[:2], values[2:]
        D = np.array([[first, between], [between, second]])
        return np.array(
            [
                stats.multivariate_normal.logpdf(y, z @ beta, z @ D @ z.T + sigma**2 * np.eye(len(y)))
                for z, y in subjects
            ]
        )

    usual, robust = (
        fit("mixed", data=data, longitudinal="log(bili) ~ time", standard_errors=kind)
        for kind in ("information", "sandwich")
    )
    at = usual.coefficients()["estimate"].to_numpy()
    steps = np.diag(2e-3 * usual.coefficients()["se"])

    def scores(values):
        return np.array([(logliks(values + step) - logliks(values - step)) / (2 * step.sum()) for step in steps])

    own = scores(at)
    information = -np.array([(scores(at + step) - own).sum(axis=1) / step.sum() for step in steps])
    bread = np.zeros((6, 6))
    bread[:2, :2], bread[2:, 2:] = np.linalg.inv(information[:2, :2]), np.linalg.inv(information)[2:, 2:]
    assert logliks(at).sum() == pytest.approx(usual.loglik, abs=1e-8)
    # A forward difference of 0.002 SE has a relative error of about that times the likelihood's skewness.
    assert_allclose(usual.coefficients()["se"], np.sqrt(bread.diagonal()), rtol=2e-3)
    assert_allclose(robust.coefficients()["se"], np.sqrt((bread @ own @ own.T @ bread.T).diagonal()), rtol=4e-3)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.floats(-4, 4), st.floats(-3, 3), st.floats(-1e3, 1e3))
def test_units_and_origins_change_nothing_but_the_scale(log_time, log_marker, origin):
    time, marker = 10.0**log_time, 10.0**log_marker
    moved = PBC.assign(time=time * PBC["time"], years=time * PBC["years"], y=marker * (np.log(PBC["bili"]) + origin))
    for case in ("locf", "two-stage"):
        ours = fit(case, data=moved, longitudinal="y ~ time + drug + age").coefficients().set_index("parameter")
        theirs = table("comparators").set_index(["case", "parameter"]).loc[case, "gamma.value"]
        assert_allclose(
            marker * ours.loc["gamma.value", ["estimate", "se"]].astype(float), theirs[["estimate", "se"]], rtol=1e-5
        )


@pytest.mark.parametrize("kept", [True, False])
def test_risk_sets_in_blocks_give_the_same_fit(monkeypatch, kept):
    whole = fit("two-stage-varying", standard_errors="sandwich").coefficients()
    monkeypatch.setattr("copjm.model.arrays.BATCH", 500)
    monkeypatch.setattr(risk_sets, "_MOST_PAIRS_KEPT", 10**9 if kept else 0)
    pd.testing.assert_frame_equal(fit("two-stage-varying", standard_errors="sandwich").coefficients(), whole, rtol=1e-9)


def test_one_huge_hazard_takes_no_digits_from_the_later_risk_sets():
    """The first death has a marker far above all others, so its risk set says nothing, whatever that value is."""
    first = PBC["id"] == PBC.loc[PBC["years"].idxmin(), "id"]
    large, huge = (
        fit("locf", data=PBC.assign(bili=PBC["bili"].mask(first, np.exp(y)))).coefficients() for y in (30, 60)
    )
    assert_allclose(huge[["estimate", "se"]], large[["estimate", "se"]], rtol=1e-6)


def test_a_subject_is_at_risk_only_after_a_first_measurement():
    later = PBC[(PBC["time"] > 0) | (PBC["id"] % 2 == 0)]
    entering = later.assign(entry=later.groupby("id")["time"].transform("min"))
    found = fit("locf", data=later)
    pd.testing.assert_frame_equal(found.coefficients(), fit("locf", data=entering, entry="entry").coefficients())
    assert f"follow-up of {(entering.groupby('id')['entry'].first() > 0).sum()} subjects" in found.notes[-1]


def test_the_fitted_marker_never_looks_ahead():
    keys = {"data": {"end": "years", "events": ["dead"]}, "model": {"longitudinal": "log(bili) ~ time"}}
    analysis = Analysis(parse_config(keys | {"candidates": {"M": {"method": "mixed"}}}), frame=PBC)
    (model,) = analysis.candidates
    matrices = model.matrices(analysis.cohort)
    mixed = MixedModel(matrices.markers[0], model.blocks.covariance, Advice(matrices, model.request))
    for row in (0, 5, 700, len(matrices.markers[0].y) - 1):
        so_far = (matrices.markers[0].subject == matrices.markers[0].subject[row]) & (
            matrices.markers[0].time <= matrices.markers[0].time[row]
        )
        z, r = matrices.markers[0].z[so_far], (matrices.markers[0].y - matrices.markers[0].x @ mixed.beta)[so_far]
        plain = mixed.D @ z.T @ np.linalg.solve(z @ mixed.D @ z.T + mixed.sigma**2 * np.eye(len(r)), r)
        assert_allclose(mixed.effects_so_far[row], plain, rtol=1e-9)


def test_a_likelihood_that_flattens_out_towards_a_sigma_of_0_is_no_fit():
    """Two visits hardly tell sigma from D. On the way to 0, its SE grows without limit beside it."""
    config = study(
        {"simulation.scenarios": {"two": {"visits": {"at": [0, 1], "jitter": 0.2}}}, "simulation.truth.sigma": 0.01}
    )
    outcomes = set()
    for replicate in range(1, 13):
        data = copjm.simulate(config, replicate)
        found = copjm.fit(data, "y ~ time", method="mixed")
        outcomes.add(found.status)
        if found.converged:
            sigma, se = found.coefficients().iloc[-1][["estimate", "se"]]
            assert se < 100 * sigma
    assert outcomes == {"converged", "at a boundary"}


def same_slopes():
    """Each subject's errors are orthogonal to its line, so all have the very same slope."""
    time, errors = np.tile([0.0, 1, 2], 40), np.tile([1, -2, 1], 40) * np.repeat(np.linspace(-1, 1, 40), 3)
    subject = np.arange(40).repeat(3)
    return pd.DataFrame(
        {"id": subject, "time": time, "y": np.sin(subject) + time + errors, "years": 3, "status": "dead"}
    )


@pytest.mark.parametrize(
    ("case", "changes", "status", "reason"),
    [
        (
            "locf",
            {"data": PBC.assign(safe=PBC["status"] == "alive"), "survival": "~ safe"},
            "at a boundary",
            "safe runs to",
        ),
        (
            "locf",
            {"data": PBC.assign(twice=2 * PBC["age"]), "survival": "~ age + twice"},
            "information",
            "twice differs",
        ),
        ("locf", {"survival": "~ sex", "hazard": {"strata": "sex"}}, "information", "sex[T.male] differs"),
        ("mixed", {"data": PBC[PBC["time"] == 0], "longitudinal": "bili ~ 1", "random": "~ 1"}, "", "second visit"),
        ("mixed", {"longitudinal": "age ~ time", "survival": "~ 1"}, "at a boundary", "sigma is 0"),
        (
            "two-stage",
            {"data": same_slopes(), "longitudinal": "y ~ time", "survival": "~ 1", "events": ["dead"]},
            "at a",
            "D is singular",
        ),
    ],
)
def test_a_fit_with_no_maximum_has_a_reason_and_no_numbers(case, changes, status, reason):
    found = fit(case, **changes)
    assert not found.converged
    assert found.status.startswith(status)
    assert reason in found.reason
    assert reason in " ".join(found.summary().split())
    with pytest.raises(copjm.FitError):
        found.coefficients()


@pytest.mark.parametrize(
    "changes",
    [
        {"family": "frank"},
        {"association": "slope"},
        {"tau": {"basis": 2}},
        {"random": "~ 1"},
        {"hazard": {"form": "weibull"}},
    ],
)
def test_a_setting_that_would_have_no_effect_is_refused(changes):
    with pytest.raises(copjm.ConfigError, match=r"not both|no effect|only strata"):
        fit("locf", **changes)
