"""Predicted incidences and residuals against what happens in large drawn samples."""

import numpy as np

from copjm.config.loading import parse_config
from copjm.prediction.forecast import Forecast
from copjm.prediction.next_visit import PlannedGap, VisitGaps
from copjm.prediction.residuals import residuals
from copjm.study.design.grid import Study
from tests.prediction.test_residuals import worst_z

LARGEST_Z = 4.1  # 24 such scores exceed this for one seed in 1000
LANDMARK, HORIZON = 0.5, 3.5


def drawn(subjects, variance):
    """Two causes that both follow a low measurement, so that they depend strongly on each other. Visits are yearly."""
    causes = {"a": {"gamma": 0.5, "hazard": {"cuts": [2], "rates": [0.2, 0.3]}}, "b": {"gamma": -0.3, "hazard": 0.15}}
    simulation = {
        "seed": 1,
        "replicates": 1,
        "subjects": subjects,
        "truth": {"longitudinal": {"Intercept": 0}, "D": variance, "sigma": 1, "causes": causes},
        "censoring": {"end": 4},
        "scenarios": {"yearly": {"visits": {"at": [0, 1, 2, 3]}}},
        "cases": {"strong": {"tau": 0.6}},
        "copulas": {"two": {"family": "gaussian", "causes": {"b": {"family": "frank"}}}},
    }
    config = {"model": {"longitudinal": "y ~ 1", "random": "~ 1"}, "candidates": {"M": {"family": "gaussian"}}}
    (cell,) = Study(parse_config(config | {"simulation": simulation})).cells()
    cohort = cell.draw(1)[0]
    return cell, cohort, cell.generator.design.matrices(cohort)


def worst_miss(cohort, subjects, chances):
    """The largest z of any outcome, in the thirds of the subjects by their first measurement."""
    outcome = np.where(cohort.end[subjects] <= HORIZON, cohort.cause[subjects], 0) == np.arange(3)[:, None]
    thirds = np.array_split(np.argsort(cohort.visits["y"][cohort.time == 0][subjects]), 3)
    misses, variances = outcome - chances, chances * (1 - chances)
    return max(np.abs(misses[:, k].sum(axis=1) / np.sqrt(variances[:, k].sum(axis=1))).max() for k in thirds)


class OneMoreVisit(PlannedGap):
    def following(self, visit, _until):
        return np.zeros((len(visit), 0))


def test_incidences_are_the_frequencies_only_if_each_visit_renews_the_copulas():
    """With one measurement so far, a prediction is a smooth function of it, so a few hundred give them all."""
    cell, cohort, matrices = drawn(100_000, 0.5)
    subjects, y = np.flatnonzero(cohort.end > LANDMARK), cohort.visits["y"][cohort.time == 0]
    truth, some = cell.generator, subjects[np.argsort(y[subjects])][::500]

    def miss(next_visit):
        pairs = some, np.full(len(some), LANDMARK)
        forecast = Forecast(matrices, truth.spec, truth.parameters, *pairs, "exact", next_visit)
        chances = forecast.chances(np.full((len(some), 1), HORIZON))[:, :, 0]
        return worst_miss(cohort, subjects, np.array([np.interp(y[subjects], y[some], each) for each in chances]))

    gaps = VisitGaps((1.0,), (1.0,), 0.0)
    assert max(miss(cell.schedule()), miss(PlannedGap(1.0)), miss(gaps)) < LARGEST_Z
    assert min(miss(None), miss(OneMoreVisit(1.0))) > 2 * LARGEST_Z


def test_each_causes_residual_is_unit_exponential():
    cell, cohort, matrices = drawn(3000, 1.0)
    by_cause = residuals(matrices, cell.generator.spec, cell.generator.parameters).by_cause
    assert max(worst_z(cohort.cause == k + 1, each) for k, each in enumerate(by_cause)) < LARGEST_Z
    assert worst_z(cohort.cause == 1, by_cause[1]) > LARGEST_Z
