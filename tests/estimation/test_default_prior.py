"""prior_sd: auto is maximum likelihood where there is a maximum, and a weak prior elsewhere."""

import numpy as np
import pytest

import copjm
from tests.estimation.designs import CONFIGS, cell_of, fitted, matrices_of, with_tau

CELL, REPLICATES = "visits6/case3/gaussian", 30


@pytest.fixture(scope="module")
def fits():
    """Each replicate by default, by maximum likelihood, and with an SD of 5."""
    cell = cell_of("default-prior", CELL)
    auto = cell.model("GJM-4").request
    requests = auto, with_tau(auto, prior_if_needed=False), with_tau(auto, prior_sd=5)
    return {
        k: [fitted(matrices_of(cell, k), each, replicate=True) for each in requests] for k in range(1, REPLICATES + 1)
    }


def test_the_prior_serves_only_the_fits_with_no_maximum(fits):
    assert 0 < sum(not plain.converged for _, plain, _ in fits.values()) < REPLICATES
    for auto, plain, restrained in fits.values():
        assert auto.converged
        assert auto.needed_prior != plain.converged
        assert np.array_equal(auto.theta, (plain if plain.converged else restrained).theta)


def test_a_studys_tables_count_them(fits, tmp_path):
    scenario, case, copula = CELL.split("/")
    simulation = {"scenarios": [scenario], "cases": [case], "copulas": [copula], "replicates": REPLICATES}
    config = {"extends": str(CONFIGS / "default-prior.yaml"), "simulation": simulation, "candidates": ["GJM-4"]}
    summary, count = copjm.run(config, tmp_path, jobs=1, figures=False), sum(f.needed_prior for f, *_ in fits.values())
    assert summary["status"][["done", "failed", "with_prior"]].to_numpy().tolist() == [[REPLICATES, 0, count]]
    assert (summary["performance"].with_prior == count).all()
    assert f"{count} of them with a prior on tau" in (tmp_path / "tables/performance.md").read_text(encoding="utf-8")


def test_an_analysis_says_so_stores_it_and_cross_validates(fits, tmp_path):
    cell = cell_of("default-prior", CELL)
    rescued = (k for k, (auto, *_) in fits.items() if auto.needed_prior)
    # An analysis has finer rules, and finds some of the maxima that a replicate's miss.
    replicate = next(k for k in rescued if fitted(matrices_of(cell, k), cell.model("GJM-4").request).needed_prior)
    cell.draw(replicate)[0].frame().to_csv(tmp_path / "d.csv", index=False)
    config = {
        "data": {"file": str(tmp_path / "d.csv")},
        "model": {"longitudinal": "y ~ time + x1 + x2 + cat", "survival": "~ x1 + x2 + cat", "hazard": {"pieces": 1}},
        "candidates": {"GJM": {"family": "gaussian", "tau": {"basis": 4, "range": [0, 10.2]}}},
        "prediction": {"landmarks": [1], "window": 1, "validation": [{"folds": 2}], "method": "first-order"},
    }
    summary = copjm.run(config, tmp_path / "out", jobs=1, figures=False)
    assert summary["criteria"].prior_sd[0] == copjm.load(tmp_path / "out").criteria().prior_sd[0] == 5
    assert any("gave no maximum" in each for each in summary.attention)
    assert summary["accuracy"].failed[0] == 0


@pytest.mark.parametrize("name", ["GJM-6P", "GJM-12P"])
def test_beside_a_penalty_the_prior_leaves_a_band_that_covers_as_well(name):
    cell, times = cell_of("few-visits", "visits6/case2/gaussian"), np.linspace(0, 10, 21)
    covered = []
    for matrices in (matrices_of(cell, k) for k in range(1, 21)):
        both = [fitted(matrices, cell.model(each).request, replicate=True) for each in (name, f"{name}-prior")]
        if all(each.converged for each in both):
            curves = (each.causes[0].r_curve(times) for each in both)
            covered.append([np.mean(np.abs(r - cell.generator.r(times, 0)) < 1.96 * se) for r, se in curves])
    alone, with_prior = np.mean(covered, axis=0)
    assert len(covered) > 15
    assert with_prior > alone - 0.05  # a prior on the coefficients loses 0.2 or more
