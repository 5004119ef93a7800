"""Draws the marker and the event together, visit by visit."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from copjm.data.cohort import Cohort
from copjm.data.formulas.design import Design
from copjm.errors import ConfigError
from copjm.model.hazard import CumulativeHazard, piece_of
from copjm.model.matrices import Floats, RandomDesign
from copjm.model.parameters import Parameters
from copjm.model.spec import ModelSpec
from copjm.simulation.trial import RESPONSE, TIME, TrialDesign

_MOST_STEPS = 300
_LOG_HAZARD_TOLERANCE = 1e-11
_MOST_OCTAVES = 20


@dataclass(frozen=True)
class DataGenerator:
    """A plan, and the model that is true under it."""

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
        fatal, residuals = self.spec.copula.draw(rng, r)
        with np.errstate(divide="ignore"):
            log_fatal = np.log(np.column_stack([rng.standard_exponential(n), fatal]))
        log_fatal -= np.einsum("ns,s->n", self.design.hazard_covariates(baseline, n), truth.beta2)[:, None]
        tilt = truth.gamma * effects
        log_h = self._log_hazard(edges[:, :-1].ravel(), edges[:, 1:].ravel(), tilt.repeat(log_fatal.shape[1], axis=0))
        strikes = (log_fatal < log_h.reshape(log_fatal.shape)) & (edges[:, 1:] > edges[:, :-1])

        event, end = strikes.any(axis=1), censoring.copy()
        rows = np.flatnonzero(event)
        interval = strikes[rows].argmax(axis=1)
        end[rows] = self._time_of(
            log_fatal[rows, interval], edges[rows, interval], edges[rows, interval + 1], tilt[rows]
        )

        subject, visit = np.nonzero(times <= end[:, None])
        time = times[subject, visit]
        x = self.design.fixed({TIME: time} | {name: baseline[name][subject] for name in baseline})
        y = np.einsum("vp,p->v", x, truth.beta1) + truth.sigma * residuals[subject, visit]
        y += np.einsum("vq,vq->v", self.design.random.at(time), effects[subject])
        return Cohort(_ids(n), subject, time, end, event, {TIME: time, RESPONSE: y}, baseline), effects

    @cached_property
    def _graded(self) -> RandomDesign:
        """z(t) with two more knots for each doubling of time.

        The study may end long after the last event. The even panels of a curved z(t) would then step over its hazard.
        """
        end, random = self.trial.end, self.design.random
        marks = [time for time in (*self.trial.schedule, *self.spec.cuts) if time > 0]
        octaves = 2 + np.log2(end / min(marks)) if marks else _MOST_OCTAVES
        return replace(random, knots=(*random.knots, *(end * 2 ** -np.arange(0.5, octaves, 0.5)).tolist()))

    def _log_hazard(self, start: Floats, stop: Floats, tilt: Floats) -> Floats:
        hazard = CumulativeHazard(start, stop, self.spec.cuts, self._graded)
        return hazard.log(np.log(self.parameters.rates), tilt)

    def _time_of(self, log_target: Floats, start: Floats, stop: Floats, tilt: Floats) -> Floats:
        """When the cumulative hazard from `start` reaches its target: Newton's method on log time, inside a bracket."""
        low, high, time = start, stop, stop
        earliest, excess = np.nextafter(start, np.inf), np.full(len(start), np.inf)
        for _ in range(_MOST_STEPS):
            log_h = self._log_hazard(start, time, tilt)
            previous, excess = excess, log_h - log_target
            low, high = np.where(excess < 0, time, low), np.where(excess < 0, high, time)
            done = (np.abs(excess) < _LOG_HAZARD_TOLERANCE) | (high - low <= 4 * np.spacing(high))
            if done.all():
                return time
            log_rate = np.log(self.parameters.rates)[piece_of(self.spec.cuts, time)]
            log_rate += np.einsum("nq,nq->n", self.design.random.at(time), tilt)
            with np.errstate(all="ignore"):
                guess = start + (time - start) * np.exp(-excess * np.exp(log_h - log_rate) / (time - start))
            # Where a hazard is too steep for its integration rule, Newton's steps are tiny: bisect unless they gain.
            trusted = (guess > low) & (guess < high) & (np.abs(excess) < np.abs(previous) / 2)
            guess = np.where(trusted, guess, (low + high) / 2)
            time = np.where(done, time, np.maximum(guess, earliest))
        raise ConfigError(
            "Event times cannot be drawn from so extreme a hazard. Check gamma, D and the end of the study."
        )


@lru_cache(maxsize=4)
def _ids(subjects: int) -> np.ndarray:
    return np.arange(1, subjects + 1).astype(str)
