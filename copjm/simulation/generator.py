"""Draws the marker and the event together, visit by visit."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from copjm.data.cohort import Cohort, Column, CovariateHistory, joined
from copjm.data.formulas.design import Design
from copjm.model.arrays import Flags, Floats
from copjm.model.hazard.function import Hazard
from copjm.model.parameters import Parameters
from copjm.model.spec import ModelSpec
from copjm.simulation.trial import RESPONSE, TIME, TrialDesign

_FEWEST_RECRUITS = 500  # at a time, so that a small study of rare survivors takes few rounds


class Recruits(NamedTuple):
    """Subjects as they are at time 0."""

    covariates: dict[str, Column]
    effects: Floats  # (n, q)
    entry: Floats


@dataclass(frozen=True)
class DataGenerator:
    """A trial's design, and the model that is true under it."""

    trial: TrialDesign
    design: Design
    spec: ModelSpec
    parameters: Parameters

    def draw(self, rng: np.random.Generator) -> tuple[Cohort, Floats]:
        """A cohort, and its random effects. The order of the draws is part of every stored study."""
        trial, truth, n = self.trial, self.parameters, self.trial.subjects
        if trial.entry is None:
            first, times = trial.draw_baseline(rng, n), trial.draw_visits(rng, n)
            effects, entry = self._draw_effects(rng, n), np.zeros(n)
        else:
            first, effects, entry = self.recruit(rng, n) if self.spec.conditional else self._survivors(rng)
            times = trial.draw_visits(rng, n)
        censoring, attended = trial.draw_censoring(rng, entry), times >= entry[:, None]
        changing = trial.draw_changes(rng, first, attended)
        baseline = {name: column for name, column in first.items() if name not in changing}
        planned = CovariateHistory(np.arange(n).repeat(times.shape[1]), times.ravel(), changing) if changing else None

        r = np.einsum("vk,k->v", self.spec.tau.at(times.ravel()), truth.eta).reshape(times.shape)
        at_event, residuals = self.spec.copula.family.draw(rng, r, self.spec.copula.df_or_nan)
        with np.errstate(divide="ignore"):  # in each interval, the log H at which the event would happen
            log_target = np.log(np.column_stack([rng.standard_exponential(n), at_event]))
        # Column 0 is the time from entry to the first visit, which has no copula. A missed visit covers no time.
        starts = times if trial.entry is None else np.maximum(times, np.where(attended, times, np.inf).min(1)[:, None])
        edges = np.minimum(np.column_stack([entry, starts, censoring]), censoring[:, None])
        end, event = self._follow(self.hazard(n, baseline, planned), effects, edges, log_target)

        seen = attended & (times <= end[:, None])
        subject, visit = np.nonzero(seen)
        time, varying = times[subject, visit], {name: column[seen.ravel()] for name, column in changing.items()}
        x = self.design.fixed({TIME: time} | {name: baseline[name][subject] for name in baseline} | varying)
        y = np.einsum("vp,p->v", x, truth.beta1) + truth.sigma * residuals[subject, visit]
        y += np.einsum("vq,vq->v", self.design.random.at(time), effects[subject])
        visits, history = {TIME: time, RESPONSE: y} | varying, planned and _recorded(planned, seen, entry)
        late = None if trial.entry is None else entry
        return Cohort(_ids(n), subject, time, end, event, visits, baseline, entry=late, history=history), effects

    def recruit(self, rng: np.random.Generator, n: int) -> Recruits:
        """For a trial with late entry, whether or not they live to enter."""
        assert self.trial.entry is not None
        return Recruits(self.trial.draw_baseline(rng, n), self._draw_effects(rng, n), self.trial.entry.draw(rng, n))

    def survival_to_entry(self, recruits: Recruits) -> Floats:
        n = len(recruits.entry)
        before = self.hazard(n, recruits.covariates).over(np.arange(n), np.zeros(n), recruits.entry)
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(before.log(self.spec.draws(self.parameters), recruits.effects.T[:, :, None])[:, 0]))

    def hazard(self, n: int, baseline: dict[str, Column], history: CovariateHistory | None = None) -> Hazard:
        """Of n subjects with these covariates."""
        nobody, never, end = np.zeros(0, dtype=np.int64), np.zeros(0), np.full(n, self.trial.end)
        unseen = Cohort(_ids(n), nobody, never, end, end < 0, {TIME: never, RESPONSE: never}, baseline, history=history)
        return self.spec.hazard(self.design.matrices(unseen))

    def _draw_effects(self, rng: np.random.Generator, n: int) -> Floats:
        covariance = self.parameters.D
        return np.einsum("nk,qk->nq", rng.standard_normal((n, len(covariance))), np.linalg.cholesky(covariance))

    def _survivors(self, rng: np.random.Generator) -> Recruits:
        """Those whose event comes before their entry are never seen, and others are recruited in their place."""
        parts, wanted = [], self.trial.subjects
        while wanted:
            recruits = self.recruit(rng, max(self.trial.subjects, _FEWEST_RECRUITS))
            kept = np.flatnonzero(rng.random(len(recruits.entry)) < self.survival_to_entry(recruits))[:wanted]
            parts.append((recruits, kept))
            wanted -= len(kept)
        return Recruits(
            {name: joined([each.covariates[name][kept] for each, kept in parts]) for name in recruits.covariates},
            np.concatenate([each.effects[kept] for each, kept in parts]),
            np.concatenate([each.entry[kept] for each, kept in parts]),
        )

    def _follow(self, hazard: Hazard, effects: Floats, edges: Floats, log_target: Floats) -> tuple[Floats, Flags]:
        """The end of follow-up and the event: it falls in the first interval whose H reaches its target."""
        draws, b = self.spec.draws(self.parameters), effects.T[:, :, None]
        owner = np.arange(len(edges)).repeat(log_target.shape[1])
        log_h = hazard.over(owner, edges[:, :-1].ravel(), edges[:, 1:].ravel()).log(draws, b[:, owner])
        strikes = (log_target < log_h.reshape(log_target.shape)) & (edges[:, 1:] > edges[:, :-1])
        event, end = np.count_nonzero(strikes, axis=1) > 0, edges[:, -1].copy()
        rows = np.flatnonzero(event)
        k = strikes[rows].argmax(axis=1)
        end[rows] = hazard.inverse(rows, edges[rows, k], edges[rows, k + 1], log_target[rows, k], draws, b[:, rows])
        return end, event


def _recorded(planned: CovariateHistory, seen: Flags, entry: Floats) -> CovariateHistory:
    """A record at each visit that took place. A subject with none has its first values recorded at entry."""
    kept = seen.copy()
    kept[:, 0] |= ~seen.any(axis=1)
    rows = np.flatnonzero(kept)
    subject = planned.subject[rows]
    time = np.where(seen.ravel()[rows], planned.time[rows], entry[subject])
    return CovariateHistory(subject, time, {name: column[rows] for name, column in planned.columns.items()})


@lru_cache(maxsize=4)
def _ids(subjects: int) -> np.ndarray:
    return np.arange(1, subjects + 1).astype(str)
