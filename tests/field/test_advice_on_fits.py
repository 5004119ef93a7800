"""Each reason for a failed fit, and each warning about a design: its advice is followed, and the fit succeeds."""

import numpy as np
import pytest

import copjm
from tests.field.trial import YEARS, command, fit, proposals
from tests.study.small import study

DRAWN = {"model.longitudinal": "y ~ time + arm", "model.survival": "~ arm + age"}
COPULA = {"candidates.M": {"family": "gaussian"}}
SPARED = YEARS.assign(
    group=np.where((YEARS.status == 0) & (YEARS.id % 2 == 0), "spared", np.where(YEARS.id % 2, "a", "b"))
)
FIRST_YEARS = YEARS.assign(time=YEARS.groupby("id").cumcount()).query("time < 4 and time < end")
LAST_VISITS = YEARS.groupby("id").tail(1).assign(time=lambda rows: rows.end)  # with no follow-up for a copula
NOISE = np.random.default_rng(0).normal(size=len(YEARS))


def without(*effects):
    """A marker with each subject's own intercept or slope taken out of the noise, so that it cannot vary."""
    marker = np.empty(len(YEARS))
    for subject, rows in YEARS.groupby("id").indices.items():
        terms = {"intercept": np.ones(len(rows)), "slope": YEARS.time.to_numpy()[rows]}
        x = np.column_stack([terms[name] for name in terms])
        marker[rows] = (
            NOISE[rows] - x @ np.linalg.lstsq(x, NOISE[rows])[0] + ("intercept" not in effects) * (subject % 5)
        )
    return YEARS.assign(bili=np.exp(marker))


def drawn(true_tau):
    return copjm.simulate(study({"simulation.cases.constant.tau": true_tau, "simulation.scenarios.late": None}))


def tau(family="gaussian", **keys):
    return {"candidates.M": {"family": family, "tau": {"prior_sd": "none"} | keys}}


# Each subject's slope is a third of its intercept.
IN_STEP = YEARS.assign(bili=without("intercept", "slope").bili * np.exp(YEARS.id % 5 * (1 + YEARS.time / 3)))
FAILURES = [
    (
        YEARS,
        {"model.hazard": {"pieces": 25}},
        "`hazard: {pieces: 25, knots: quantile}`",
        {"model.hazard": {"pieces": 25, "knots": "quantile"}},
    ),
    (YEARS, {"model.hazard": {"pieces": 25}}, "Use fewer pieces", {"model.hazard": {"pieces": 3}}),
    (
        YEARS,
        {"model.hazard": {"pieces": 40, "knots": "quantile"}},
        "Use fewer pieces. ",
        {"model.hazard": {"pieces": 5, "knots": "quantile"}},
    ),
    (
        YEARS.assign(twice=2 * YEARS.age),
        {"model.survival": "~ age + twice"},
        "Remove the term",
        {"model.survival": "~ age"},
    ),
    (
        FIRST_YEARS,
        {"model.longitudinal": "log(bili) ~ poly(time, 5, raw=TRUE)"},
        "Remove the term",
        {"model.longitudinal": "log(bili) ~ time"},
    ),
    (
        FIRST_YEARS,
        {"model.longitudinal": "log(bili) ~ bs(time, knots=c(0.5, 1.5, 2.5))"},
        "give a spline fewer functions",
        {"model.longitudinal": "log(bili) ~ bs(time, df=3)"},
    ),
    (
        FIRST_YEARS.assign(row=range(len(FIRST_YEARS))),
        {"model.longitudinal": "log(bili) ~ time + factor(row)"},
        "Use fewer terms",
        {"model.longitudinal": "log(bili) ~ time"},
    ),
    (YEARS, {"model.hazard": {"cuts": [0.001, 5]}}, "other cuts", {"model.hazard": {"cuts": [2, 5]}}),
    (YEARS.groupby("id").head(1), {}, "add the later visits", {"tables": YEARS}),
    (IN_STEP, {}, "perfectly correlated with the others. Remove it", {"model.random": "~ 1"}),
    (IN_STEP, {}, "`covariance: diagonal`", {"model.covariance": "diagonal"}),
    (without("slope"), tau(basis=14), "The model fails with no copula too", {"model.random": "~ 1"} | tau(basis=1)),
    (SPARED, {"model.survival": "~ group"}, "merge levels", {"model.survival": "~ I(id > 20)"}),
    (without("slope"), {}, "`random: ~ 1`", {"model.random": "~ 1"}),
    (without("slope"), COPULA, "`random: ~ 1`", {"model.random": "~ 1"}),
    (without("intercept", "slope"), {"model.random": "~ 1"}, "model the marker itself", {"tables": YEARS}),
    (drawn(-0.5), DRAWN | tau("clayton", basis=1), "use gaussian, t or frank", tau("frank", basis=1)),
    (drawn(0.9), DRAWN | tau("frank", basis=1), "try another family", tau("gaussian", basis=1)),
    (
        FIRST_YEARS,
        {"model.random": "~ time + I(time^2) + I(time^3)"},
        "random effect",  # "Use fewer", or the one to remove: the data's ninth digit decides which
        {"model.random": "~ time"},
    ),
    (LAST_VISITS, COPULA, "add the later visits", {"tables": YEARS}),
    (YEARS, tau(basis=8, range=[0, 40]), "narrow tau.range", tau(basis=8, range=[0, 14.2], prior_sd=5)),
    (FIRST_YEARS, tau(basis=6), "or lower tau.basis", tau(basis=2)),
    (FIRST_YEARS, tau(basis=6), "Set tau.prior_sd: 5", tau(basis=6, prior_sd=5)),
    (FIRST_YEARS, tau(basis=12, knots="quantile"), "Lower tau.basis", tau(basis=2)),
    (YEARS, tau(basis=14), "or lower tau.basis", tau(basis=2)),
    (YEARS, tau(basis=14), "Set tau.prior_sd: 5", tau(basis=14, prior_sd=5)),
    (YEARS, tau(basis=14, prior_sd=1e4), "Set tau.prior_sd: 5", tau(basis=14, prior_sd=5)),
    (FIRST_YEARS, tau(basis=6, knots=[1, 2]), "remove tau.knots and lower tau.basis", tau(basis=2)),
    (FIRST_YEARS, tau(basis=6, knots=[1, 2]), "Set tau.prior_sd: 5", tau(basis=6, knots=[1, 2], prior_sd=5)),
    (YEARS, tau(basis=12, penalty=1e-6), "Set tau.prior_sd: 5", tau(basis=12, penalty=1e-6, prior_sd=5)),
    (YEARS, tau(basis=12, penalty=1e-6), "remove the penalty", tau(basis=2)),
]


@pytest.mark.parametrize(("tables", "changes", "advice", "remedy"), FAILURES, ids=[row[2] for row in FAILURES])
def test_the_reason_can_be_followed(tmp_path, tables, changes, advice, remedy):
    assert advice in fit(tmp_path, tables, changes).said.replace("\n", " ")
    remedy = dict(remedy)
    fit(tmp_path, remedy.pop("tables", None), changes | remedy).quiet()


def test_a_constant_tau_that_runs_away_is_not_told_to_lower_its_basis(tmp_path):
    said = fit(tmp_path, drawn(0.9995), DRAWN | tau(basis=1)).said
    assert ("family: independence" in said, "tau.basis" in said) == (True, False)
    fit(tmp_path, None, DRAWN).quiet()


ONE_CELL = {"simulation.scenarios.late": None, "simulation.replicates": 1, "candidates.GJM": None}
VISITS = "simulation.scenarios.yearly.visits"


@pytest.mark.parametrize(
    ("changes", "advice", "remedy"),
    [
        ({"simulation.truth.hazard": 1e-5}, "The hazard is too low", None),
        ({"simulation.scenarios.yearly.truth": {"hazard": 50}}, "`simulation.scenarios.yearly.truth.hazard:", None),
        ({"simulation.censoring.rate": 9}, "lower censoring's rate, to 0.04", {"simulation.censoring.rate": 0.04}),
        ({VISITS: {"at": [0]}}, "add some to its visits", {VISITS: {"at": [0, 1, 2, 3, 4]}}),
        ({"simulation.subjects": 4}, "Use more subjects", {"simulation.subjects": 80}),
    ],
)
def test_checks_warning_about_a_design_can_be_followed(tmp_path, changes, advice, remedy):
    def checked(more):
        outcome = fit(tmp_path, config=study(ONE_CELL | changes), changes=more)
        return command("check", tmp_path / "c.yaml").stderr, copjm.status(outcome.out).done.sum()

    warning, _ = checked({})
    assert advice in warning
    assert checked(remedy or proposals(warning)[0]) == ("", 1)


@pytest.mark.parametrize(
    ("changes", "advice", "remedy"),
    [
        ({"simulation.truth.hazard": 1e-9}, "Raise simulation.truth.hazard", {"simulation.truth.hazard": 0.15}),
        (
            {"model.random": "~ 1", "simulation.truth.D": [[1e-9]]},
            "Raise it in simulation.truth.D",
            {"simulation.truth.D": [[2]]},
        ),
    ],
)
def test_a_study_that_fails_is_told_of_its_truth_and_not_of_a_column(tmp_path, changes, advice, remedy):
    # With no true variance and no copula, about half of the replicates estimate it as 0.
    config = study(ONE_CELL | {"simulation.replicates": 12, "simulation.cases.constant.tau": 0} | changes)

    def tables(more):
        return copjm.summarize(fit(tmp_path, config=config, changes=more).out, figures=False).tables

    assert advice in " ".join(tables({})["failures"].reason)
    assert "failures" not in tables(remedy)
