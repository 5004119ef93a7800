"""Monte Carlo checks of the studies in configs/. They carry on from whatever `make paper` has left in results/."""

import itertools
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import copjm
from scripts import published
from tests.estimation.designs import OWN_FAMILY, cell_of, fitted, matrices_of

pytestmark = pytest.mark.long
ROOT = Path(__file__).parents[2]
CONVERGENCE_TARGET = 0.995
CELLS_BELOW_TARGET = {("case2", "clayton")}


@cache
def summary(study):
    return copjm.run(ROOT / "configs" / f"{study}.yaml", ROOT / "results" / study)


def gap(fit, reference):
    return np.abs((fit.estimates - reference.estimates) / reference.standard_errors).max()


def bound(figures):
    """The |z| that none of so many figures exceeds, 99 times in 100, when all are right."""
    return stats.norm.isf(0.005 / figures)


@pytest.mark.parametrize("measure", published.MEASURES)
def test_tables_1_and_2_are_reproduced(measure):
    z = published.beside_tables_1_and_2(summary("full-grid")["performance"])[f"{measure}_z"]
    assert z.abs().max() < bound(len(z))


def test_the_fits_of_tables_1_and_2_converge_unless_tau_runs_to_its_limit():
    cells, tables = "scenario == 'visits21' and case != 'case3'", summary("full-grid")
    assert tables["status"].query(cells)["done"].mean() / 500 >= CONVERGENCE_TARGET
    assert tables["failures"].query(cells)["reason"].str.startswith(("tau runs towards", "tau passes")).all()


@pytest.mark.parametrize("copula", ["gaussian", "t4", "clayton", "frank"])
@pytest.mark.parametrize("case", ["case1", "case2"])
def test_each_cell_of_tables_1_and_2_meets_the_convergence_target(case, copula, request):
    if (case, copula) in CELLS_BELOW_TARGET:
        request.applymarker(pytest.mark.xfail(strict=True, reason="a known miss: see Convergence in results/README.md"))
    rows = summary("full-grid")["status"].query("scenario == 'visits21' and case == @case and copula == @copula")
    assert rows["done"].mean() / 500 >= CONVERGENCE_TARGET


@pytest.mark.parametrize("copula", ["gaussian", "t4", "clayton", "frank"])
@pytest.mark.parametrize("case", ["case1", "case2"])
def test_replicates_are_close_to_a_fine_rule(case, copula):
    cell = cell_of("full-grid", f"visits21/{case}/{copula}")
    compared = 0
    for replicate, model in itertools.product(range(1, 101), cell.models):
        fit = partial(fitted, matrices_of(cell, replicate), model.request)
        quick, fine = fit(replicate=True), fit(nodes=15)
        if quick.converged and fine.converged:
            compared += 1
            if gap(quick, fine) >= 0.03:  # with tau near 1, 15 nodes are too few: they must be the ones at fault
                strict = fit()
                assert gap(quick, strict) < 0.03 < gap(fine, strict)
    assert compared > 290


@pytest.mark.parametrize(("copula", "candidate"), OWN_FAMILY.items())
def test_each_family_covers_its_truth(copula, candidate):
    rows = summary("recovery")["performance"].query("copula == @copula and candidate == @candidate")
    if copula == "clayton":  # its likelihood is smooth only while tau is positive
        rows = rows.query("case == 'positive'")
    assert rows["failed"].max() <= 0.01 * rows["used"].min()
    assert rows["cp"].mean() == pytest.approx(0.95, abs=0.015)  # a single figure's Monte Carlo error is 0.013
    assert (rows["bias"] / rows["sd"]).abs().max() < 0.4  # more would cost two points of coverage


@pytest.mark.parametrize("study", ["value", "slope", "entry", "rotation", "causes"])
def test_the_general_model_covers_its_truth(study):
    """Rates and variances are skewed, so they are judged by their intervals on the log scale, as in an analysis."""
    rows = summary(f"recovery-{study}")["performance"].query("candidate == 'Right'").set_index("parameter")
    estimates = pd.read_parquet(ROOT / "results" / f"recovery-{study}" / "tables" / "estimates.parquet")
    for name, fits in estimates.query("candidate == 'Right' and converged").groupby("parameter"):
        if "lambda" in name or name in ("D11", "D22"):
            misses = np.abs(np.log(fits["estimate"] / rows.loc[name, "true"])) * fits["estimate"] / fits["se"]
            rows.loc[name, "cp"] = (misses < 1.96).mean()
    assert rows["true"].notna().all()
    assert rows["failed"].max() <= 0.01 * rows["used"].min()
    error = np.sqrt(0.95 * 0.05 / rows["used"])
    assert ((rows["cp"] - 0.95).abs() / error).max() < bound(len(rows))
    assert (rows["bias"] / rows["sd"]).abs().max() < 0.4  # more would cost two points of coverage


def test_pooling_causes_hides_an_effect_and_censoring_one_biases_the_marker():
    rows = summary("recovery-causes")["performance"].set_index(["candidate", "parameter"])
    score, trend = rows.loc["Pooled", "surv.score"], rows.loc["Censored", "long.time"]
    assert abs(score["mean"]) < score["se"] < abs(rows.loc[("Right", "death.surv.score"), "true"]) / 3
    assert trend["bias"] > bound(1) * trend["bias_mcse"]


def test_a_causes_tests_hold_their_size_beside_another_causes_copula(tmp_path):
    changes = {"copulas": {"gaussian": {"family": "gaussian", "causes": {"transplant": {"family": "independence"}}}}}
    config = {"extends": str(ROOT / "configs" / "recovery-causes.yaml"), "simulation": changes}
    config["candidates"] = dict.fromkeys(["RJM", "Pooled", "Censored"])
    rows = copjm.run(config, tmp_path, figures=False)["independence"].set_index("cause")
    assert rows.loc["transplant", "used"].tolist() == [500] * 3
    assert (rows.loc["transplant", "rejection"] - 0.05).abs().max() < bound(3) * np.sqrt(0.95 * 0.05 / 500)
    assert rows.loc["death", "rejection"].min() > 0.99


def test_conditional_truncation_misses_the_mean_of_those_who_never_entered():
    rows = summary("recovery-entry")["performance"].query("candidate == 'Conditional'").set_index("parameter")
    assert rows.loc["long.Intercept", "bias"] < -bound(1) * rows.loc["long.Intercept", "bias_mcse"]


def test_the_tests_hold_their_size():
    rows = summary("test-size")["independence"].query("test != 'wald'")
    assert rows["used"].min() >= 1990
    assert rows["rejection"].between(0.035, 0.07).all()


def test_the_default_baselines_keep_the_size_of_the_tests_and_the_coverage_of_the_effects():
    tables, defaults = summary("default-baseline"), "candidate != 'Constant-random'"
    error, tests = np.sqrt(0.95 * 0.05 / 1000), tables["independence"].query(defaults)
    effects = tables["performance"].query(f"{defaults} and parameter.str.match('long|surv|gamma')")
    assert tables["status"].query(defaults)["done"].min() >= 995
    assert (len(tests), len(effects)) == (27, 63)
    assert (tests["rejection"] - 0.05).abs().max() < bound(len(tests)) * error
    assert (effects["cp"] - 0.95).abs().max() < bound(len(effects)) * error
    assert tables["performance"].query(f"not ({defaults}) and parameter == 'long.time'")["cp"].min() < 0.5


def test_the_penalty_beats_too_many_functions_and_too_few():
    rmse = summary("penalty")["tau"].groupby(["case", "candidate"])["rmse"].mean()
    for case, rival in (("case1", "GJM-12"), ("case2", "GJM-12"), ("case2", "GJM-4")):
        assert rmse[case, "GJM-12P"] < rmse[case, rival]


@pytest.mark.parametrize("study", ["prior", "default-prior"])
def test_with_a_prior_every_cell_of_the_full_grid_meets_the_convergence_target(study):
    status = summary(study)["status"]
    assert len(status) == 72
    assert (status["done"] / 500).min() >= CONVERGENCE_TARGET


def test_with_a_prior_the_band_covers_in_the_right_family_and_no_worse_in_a_wrong_one():
    keys = ["scenario", "case", "copula", "candidate"]
    prior, plain = (summary(study)["tau"].groupby(keys)["cp"].mean() for study in ("prior", "full-grid"))
    right = prior[[(copula, name[0]) in (("gaussian", "G"), ("t4", "T")) for *_, copula, name in prior.index]]
    assert len(right) == 18
    assert right.min() >= 0.92
    assert prior.mean() > plain.mean() - 0.01  # on the same data sets, so Monte Carlo error is well below this


def test_where_the_prior_fails_its_advice_works():
    cell = cell_of("prior", "visits6/case1/clayton")
    matrices, request = matrices_of(cell, 152), cell.model("GJM-4").request
    assert "Set tau.prior_sd: 2.5" in fitted(matrices, request, replicate=True).reason
    causes = tuple(replace(each, tau=replace(each.tau, prior_sd=2.5)) for each in request.causes)
    assert fitted(matrices, replace(request, causes=causes), replicate=True).converged


def test_the_penalised_band_covers_with_six_visits():
    assert summary("few-visits")["tau"].groupby(["case", "candidate"])["cp"].mean().min() >= 0.88


def test_only_the_copula_model_covers_in_every_cell_of_the_comparison():
    rows = summary("comparators")["performance"].query("parameter == 'gamma.value'")
    rows = rows.assign(covers=(rows["cp"] - 0.95).abs() < bound(8) * np.sqrt(0.95 * 0.05 / rows["used"]))
    covers = rows.groupby(["candidate", "case"])["covers"].all()
    assert set(covers.index[covers]) == {("Copula", "independent"), ("Copula", "dependent"), ("Value", "independent")}
    noisy = rows.query("candidate == 'LOCF' and case == 'independent' and `truth.sigma` == 1")
    assert (noisy["relative_bias"] < -1 / 3).all()


@pytest.mark.parametrize(
    ("asked", "changes"),
    [
        ({"parameter": "surv.x2"}, {"truth": {"survival": {"x2": -0.5}}}),
        ({"test": "lr"}, {"cases": {"case1": {"tau": 0.14}}}),
    ],
)
def test_a_fresh_run_at_the_size_that_was_found_has_the_target_power(tmp_path, asked, changes):
    config = {"extends": str(ROOT / "configs" / "demo.yaml"), "simulation": changes, "candidates": ["GJM-4"]}
    (found,) = copjm.power(config, tmp_path, **asked).itertuples()
    config["simulation"] = changes | {"subjects": found.subjects, "replicates": 1000}
    fresh, ((column, name),) = copjm.run(config, tmp_path, figures=False), asked.items()
    row = fresh["performance" if column == "parameter" else "independence"].set_index(column).loc[name]
    power = row["rejection"] * row["used"] / 1000
    print(f"{found.subjects} subjects ({found.lower} to {found.upper}) have a power of {power:.3f}.")
    assert abs(power - 0.8) < bound(2) * np.hypot(row["rejection_mcse"], found.power_mcse)


def test_the_test_is_fooled_by_a_missing_link_and_hardly_by_errors_or_visits():
    tables = summary("test-robustness")
    rates = tables["independence"].query("test == 'lr'").set_index(["candidate", "scenario", "subjects"])["rejection"]
    rates = rates.sort_index()
    usual, missing = rates[["GJM-1", "GJM-4"]].unstack("scenario"), ["slope-left-out", "area-left-out"]
    assert usual.drop(columns=missing).stack().between(0.03, 0.09).all()
    assert usual[missing].stack().between(0.125, 0.415).all()  # as the note beside the test's table says
    assert (usual[missing].xs(900, level="subjects") > usual[missing].xs(300, level="subjects")).all(axis=None)
    assert (rates["With-slope", "slope-left-out"] - 0.05).abs().max() < bound(2) * np.sqrt(0.95 * 0.05 / 1000)
    assert rates["With-slope", "humped-hazard"].min() > 0.1
    assert rates["Intercept-only"].min() > 0.89
    assert (
        tables["criteria"].query("scenario == 'slope-left-out' and candidate == 'With-slope'")["aic_wins"].min() > 0.98
    )
