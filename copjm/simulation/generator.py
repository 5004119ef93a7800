"""Draws the marker and the event together, visit by visit."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from copjm.data.cohort import Cohort
from copjm.data.formulas.design import Design
from copjm.model.arrays import Floats
from copjm.model.parameters import Parameters
from copjm.model.spec import ModelSpec
from copjm.simulation.trial import RESPONSE, TIME, TrialDesign


@dataclass(frozen=True)
class DataGenerator:
    """A trial's design, and the model that is true under it."""

    trial: TrialDesign
    design: Design
    spec: ModelSpec
    parameters: Parameters

    def draw(self, rng: np.random.Generator) -> tuple[Cohort, Floats]:
        """A cohort, and its random effects."""
        trial, truth, n = self.trial, self.parameters, self.trial.subjects
        baseline, times = trial.draw_baseline(rng, n), trial.draw_visits(rng, n)
        effects = np.einsum("nk,qk->nq", rng.standard_normal((n, len(truth.D))), np.linalg.cholesky(truth.D))
        censoring = trial.draw_censoring(rng)

        # Column 0 is the time before the first visit, which has no copula.
        edges = np.minimum(np.column_stack([np.zeros(n), times, censoring]), censoring[:, None])
        r = np.einsum("vk,k->v", self.spec.tau.at(times.ravel()), truth.eta).reshape(times.shape)
        at_event, residuals = self.spec.copula.family.draw(rng, r, self.spec.copula.df_or_nan)
        with np.errstate(divide="ignore"):  # in each interval, the log H at which the event would happen
            log_target = np.log(np.column_stack([rng.standard_exponential(n), at_event]))
        nobody, never = np.zeros(0, dtype=np.int64), np.zeros(0)
        unseen = Cohort(_ids(n), nobody, never, censoring, censoring < 0, {TIME: never, RESPONSE: never}, baseline)
        hazard = self.spec.hazard(self.design.matrices(unseen))
        draws, b, owner = self.spec.draws(truth), effects.T[:, :, None], np.arange(n).repeat(log_target.shape[1])
        log_h = hazard.over(owner, edges[:, :-1].ravel(), edges[:, 1:].ravel()).log(draws, b[:, owner])
        strikes = (log_target < log_h.reshape(log_target.shape)) & (edges[:, 1:] > edges[:, :-1])

        event, end = strikes.any(axis=1), censoring.copy()
        rows = np.flatnonzero(event)
        k = strikes[rows].argmax(axis=1)
        end[rows] = hazard.inverse(rows, edges[rows, k], edges[rows, k + 1], log_target[rows, k], draws, b[:, rows])

        subject, visit = np.nonzero(times <= end[:, None])
        time = times[subject, visit]
        x = self.design.fixed({TIME: time} | {name: baseline[name][subject] for name in baseline})
        y = np.einsum("vp,p->v", x, truth.beta1) + truth.sigma * residuals[subject, visit]
        y += np.einsum("vq,vq->v", self.design.random.at(time), effects[subject])
        return Cohort(_ids(n), subject, time, end, event, {TIME: time, RESPONSE: y}, baseline), effects


@lru_cache(maxsize=4)
def _ids(subjects: int) -> np.ndarray:
    return np.arange(1, subjects + 1).astype(str)
