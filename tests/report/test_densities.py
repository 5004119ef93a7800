"""log f(T | b, y) against the likelihood as it is written on paper."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from copjm.api.arguments import config_of
from copjm.model.copulas import Copula
from copjm.report.measures.densities import cell_densities, log_densities
from copjm.study.design.grid import Study
from copjm.study.running.progress import CellCandidate
from tests.model.cases import ONE_OF_EACH, awkward_model, label
from tests.model.simple import changed
from tests.reference import plain

TABULATED = 1e-6  # the kernels read their special functions from tables
STUDY = {
    "model": {"longitudinal": "y ~ time", "survival": "~ 1"},
    "simulation": {
        "seed": 1,
        "replicates": 1,
        "subjects": 30,
        "truth": {
            "longitudinal": {"Intercept": 10, "time": -0.5},
            "survival": {},
            "D": [[2, -0.1], [-0.1, 0.2]],
            "sigma": 2,
            "gamma": -0.5,
            "hazard": 0.2,
        },
        "censoring": {"rate": 0.01, "end": 6},
        "scenarios": {"yearly": {"visits": {"every": 1, "until": 5, "jitter": 0.2}}},
        "cases": {"rising": {"eta": [0.2, 1, 0.5, 2], "range": [0, 5.2]}},
        "copulas": {"clayton": {"family": "clayton"}},
    },
    "candidates": {
        "G": {"family": "gaussian", "tau": {"basis": 4}, "longitudinal": "y ~ 1"},
        "unfitted": {"family": "frank", "tau": {"basis": 1}},
        "R": {"family": "independence"},
    },
}


def on_paper(matrices, effects, spec, parameters):
    """Returns the log of f(T, y, b) / (f(y | b) f(b))."""
    joint = [plain.log_joint(matrices, spec, parameters, k, b[None])[0] for k, b in enumerate(effects)]
    (marker,), (own,) = matrices.markers, parameters.markers
    mean = marker.x @ own.beta1 + (marker.z * effects[marker.subject]).sum(axis=1)
    measured = np.bincount(marker.subject, stats.norm.logpdf(marker.y, mean, own.sigma), matrices.subjects)
    return joint - measured - stats.multivariate_normal(cov=parameters.D).logpdf(effects)


def both_ways(copula, random, **options):
    matrices, spec, parameters = awkward_model(copula, random, **options)
    effects = np.random.default_rng(0).multivariate_normal(np.zeros(len(parameters.D)), parameters.D, matrices.subjects)
    found = log_densities(matrices, effects, spec, parameters)
    return found, on_paper(matrices, effects, spec, parameters)


@pytest.mark.parametrize("random", ["slope", "quadratic"])
@pytest.mark.parametrize("copula", ONE_OF_EACH, ids=label)
def test_awkward_subjects_match_the_plain_likelihood(copula, random):
    np.testing.assert_allclose(*both_ways(copula, random), atol=TABULATED)


def test_a_subject_whom_the_copula_rules_out_has_minus_infinity():
    found, expected = both_ways(Copula("clayton"), "slope", eta=(-3.0,) * 5)
    assert np.isneginf(expected).any()
    np.testing.assert_allclose(found, expected, atol=TABULATED)


def test_a_cell_uses_the_true_sub_models_with_each_candidates_copula_and_mean_tau():
    study = Study(config_of(STUDY))
    (cell,) = study.cells()
    truth, (cohort, effects) = cell.generator, cell.draw(1)
    fitted = changed(truth.parameters, eta=np.array([1.5, -1, 0.3, 0.8]))
    curve = {"candidate": "G", "time": cell.times, "tau": plain.tau_at(truth.spec, fitted, cell.times)}

    found = cell_densities([CellCandidate(cell.key, name, study) for name in STUDY["candidates"]], pd.DataFrame(curve))

    models = {
        "EJM": (truth.spec, truth.parameters),
        "G": (changed(truth.spec, copula=Copula("gaussian")), fitted),
        "R": (changed(truth.spec, copula=Copula()), truth.parameters),
    }
    assert list(found) == list(models)
    for name, model in models.items():
        np.testing.assert_allclose(
            found[name], on_paper(truth.design.matrices(cohort), effects, *model), atol=TABULATED
        )
