"""With `next_visit: expected`, the true model is calibrated over windows that span visits."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from copjm.estimation.request import ModelRequest
from copjm.prediction.accuracy import group_totals
from copjm.prediction.forecast import survival_at_landmarks
from copjm.prediction.next_visit import VisitGaps
from tests.estimation.designs import cell_of, fitted

pytestmark = pytest.mark.long
SUBJECTS, WINDOWS = 8000, (1, 3)
LANDMARKS = {"case1": 1.0, "case2": 6.0}  # in case 2, tau is near 0 until time 4
# 2 cases x 3 kinds of visit x 2 windows x (3 thirds + 1 score) all keep within this, 99 times in 100.
BOUND = stats.norm.isf(0.005 / 48)


def drawn(case, visits, replicate):
    cell = cell_of("full-grid", f"visits21/{case}/gaussian")
    trial = replace(cell.generator.trial, subjects=SUBJECTS)
    if visits == "irregular":

        class Irregular(type(trial)):
            def draw_visits(self, rng, subjects):
                gaps = 0.7 * rng.lognormal(-0.32, 0.8, (subjects, 59))  # a mean of 0.7, and 1 in 20 over 1.9
                return np.cumsum(np.pad(gaps, ((0, 0), (1, 0))), axis=1)

        trial = Irregular(**vars(trial))
    cell = replace(cell, generator=replace(cell.generator, trial=trial))
    return cell, cell.generator.design.matrices(cell.draw(replicate)[0])


@pytest.mark.parametrize("visits", ["schedule", "gaps", "irregular"])
@pytest.mark.parametrize("case", LANDMARKS)
def test_the_true_model_is_calibrated_and_no_worse_than_the_regular_one(case, visits):
    (cell, training), (_, test) = (drawn(case, visits, replicate) for replicate in (1, 2))
    truth, landmark, regular = cell.generator, LANDMARKS[case], fitted(training, ModelRequest())
    gaps = VisitGaps.of(training.markers[0].subject, training.markers[0].time, training.end)
    expected, never_z = cell.schedule() if visits == "schedule" else gaps, []

    def predict(model, window, next_visit=None):
        arguments = np.array([landmark]), window, "exact", next_visit
        return survival_at_landmarks(test, model.spec, model.parameters, *arguments)[:, 0]

    def worst_z(survival, window):
        thirds = group_totals(test.end, test.event, survival, landmark, window, groups=3)
        # Under calibration the variance is at most this, but for censoring. Greenwood's is too small with few events.
        variance = np.maximum(thirds.variance, thirds.predicted * (1 - thirds.predicted / thirds.subjects))
        return np.abs((thirds.observed - thirds.predicted) / np.sqrt(variance)).max()

    for window in WINDOWS:
        ours, theirs = predict(truth, window, expected), predict(regular, window)
        never_z.append(worst_z(predict(truth, window), window))
        # Censoring takes 1% a unit of time, whatever the marker, so it weighs both models' errors alike.
        survived = test.end > landmark + window
        known = (test.end > landmark) & (survived | test.event)
        loss = (np.square(survived - ours) - np.square(survived - theirs))[known]
        print(case, visits, window, f"z {worst_z(ours, window):.1f}, never {never_z[-1]:.1f}, Brier {loss.mean():+.4f}")
        assert worst_z(ours, window) < BOUND
        assert loss.mean() < BOUND * stats.sem(loss)
    if case == "case1":  # where tau is strong throughout, the same check must catch the paper's formula
        assert min(never_z) > BOUND
