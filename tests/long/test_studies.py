"""Monte Carlo checks of the studies in configs/. They carry on from whatever `make paper` has left in results/."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import copjm
from scripts import published
from tests.estimation.designs import cell_of, fitted, sample_of

pytestmark = pytest.mark.long
ROOT = Path(__file__).parents[2]


@cache
def summary(study):
    return copjm.run(ROOT / "configs" / f"{study}.yaml", ROOT / "results" / study)


def bound(figures):
    """The |z| that none of so many figures exceeds, 99 times in 100, when all are right."""
    return stats.norm.isf(0.005 / figures)


@pytest.mark.parametrize("measure", ["mean", "sd", "cp"])
def test_tables_1_and_2_are_reproduced(measure):
    z = published.beside_tables_1_and_2(summary("full-grid")["performance"])[f"{measure}_z"]
    assert z.abs().max() < bound(len(z))


def test_the_cells_of_tables_1_and_2_converge():
    status = summary("full-grid")["status"].query("scenario == 'visits21' and case != 'case3'")
    assert (status["done"] / 500).min() >= 0.995


@pytest.mark.parametrize("copula", ["gaussian", "t4", "clayton", "frank"])
@pytest.mark.parametrize("case", ["case1", "case2"])
def test_replicates_are_close_to_a_fine_rule(case, copula):
    cell = cell_of("full-grid", f"visits21/{case}/{copula}")
    gaps = []
    for replicate in range(1, 51):
        sample = sample_of(cell, replicate)
        for model in cell.models:
            quick, fine = (
                fitted(sample, model.specification, replicate=True),
                fitted(sample, model.specification, nodes=15),
            )
            gaps.append(np.abs((quick.estimates - fine.estimates) / fine.standard_errors).max())
    print(f"{case}/{copula}: median {np.nanmedian(gaps):.4f}, largest {np.nanmax(gaps):.4f}")
    assert np.nanmax(gaps) < 0.03


@pytest.mark.parametrize(
    ("copula", "candidate"),
    [
        ("independence", "RJM"),
        ("gaussian", "GJM-2"),
        ("t6.5", "T6.5JM-2"),
        ("clayton", "Clayton-2"),
        ("frank", "Frank-2"),
    ],
)
def test_each_family_covers_its_truth(copula, candidate):
    rows = summary("recovery")["performance"].query("copula == @copula and candidate == @candidate")
    if copula == "clayton":  # its likelihood is smooth only while tau is positive
        rows = rows.query("case == 'positive'")
    assert rows["failed"].max() <= 0.01 * rows["used"].min()
    assert rows["cp"].mean() == pytest.approx(0.95, abs=0.015)  # a single figure's Monte Carlo error is 0.013
    assert (rows["bias"] / rows["sd"]).abs().max() < 0.4  # more would cost two points of coverage


def test_the_tests_hold_their_size():
    rows = summary("test-size")["independence"].query("test != 'wald'")
    assert rows["used"].min() >= 1990
    assert rows["rejection"].between(0.035, 0.07).all()


def test_the_penalty_beats_too_many_functions_and_too_few():
    rmse = summary("penalty")["tau"].groupby(["case", "candidate"])["rmse"].mean()
    for case, rival in (("case1", "GJM-12"), ("case2", "GJM-12"), ("case2", "GJM-4")):
        assert rmse[case, "GJM-12P"] < rmse[case, rival]
