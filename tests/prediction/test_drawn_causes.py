"""Predicted incidences and residuals against what happens in large drawn samples."""

import numpy as np
import pytest

from copjm.config import parse_config
from copjm.prediction.forecast import Forecast
from copjm.prediction.next_visit import PlannedGap, VisitGaps
from copjm.prediction.residuals import residuals
from copjm.study.grid import Study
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


def predicted(cell, matrices, subjects, method, next_visit):
    truth, landmarks = cell.generator, np.full(len(subjects), LANDMARK)
    forecast = Forecast(matrices, truth.spec, truth.parameters, subjects, landmarks, method, next_visit)
    return forecast.chances(np.full((len(subjects), 1), HORIZON))[:, :, 0]


class OneMoreVisit(PlannedGap):
    def following(self, visit, _until):
        return np.zeros((len(visit), 0))


def test_incidences_are_the_frequencies_only_if_each_visit_renews_the_copulas():
    """The random effect is too small to count, so a prediction is a smooth function of the one measurement."""
    cell, cohort, matrices = drawn(100_000, 1e-12)
    subjects, y = np.flatnonzero(cohort.end > LANDMARK), cohort.visits["y"][cohort.time == 0]
    some = subjects[np.argsort(y[subjects])][::200]

    def miss(next_visit):
        chances = predicted(cell, matrices, some, "first-order", next_visit)
        return worst_miss(cohort, subjects, np.array([np.interp(y[subjects], y[some], each) for each in chances]))

    assert max(miss(cell.schedule()), miss(PlannedGap(1.0))) < LARGEST_Z
    assert min(miss(None), miss(OneMoreVisit(1.0))) > 2 * LARGEST_Z


@pytest.mark.long
def test_exact_incidences_are_the_frequencies():
    cell, cohort, matrices = drawn(30_000, 1.0)
    subjects, gaps = np.flatnonzero(cohort.end > LANDMARK), VisitGaps.of(cohort.subject, cohort.time, cohort.end)
    assert worst_miss(cohort, subjects, predicted(cell, matrices, subjects, "exact", gaps)) < LARGEST_Z


def test_each_causes_residual_is_unit_exponential():
    cell, cohort, matrices = drawn(3000, 1.0)
    by_cause = residuals(matrices, cell.generator.spec, cell.generator.parameters).by_cause
    assert max(worst_z(cohort.cause == k + 1, each) for k, each in enumerate(by_cause)) < LARGEST_Z
    assert worst_z(cohort.cause == 1, by_cause[1]) > LARGEST_Z
