"""Draws the marker and the event together, visit by visit.

Competing causes share each visit's error, and are independent given it. The first to strike ends the follow-up.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from copjm.data.cohort import Cohort, Column, CovariateHistory, joined
from copjm.data.formulas.design import Design
from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.copulas import Copula
from copjm.model.hazard.function import Hazard
from copjm.model.likelihood.conditional import Linked, log_terms
from copjm.model.parameters import LOG_NO_HAZARD, Parameters
from copjm.model.spec import ModelSpec
from copjm.model.special import LARGEST_LOG_HAZARD
from copjm.simulation.trial import RESPONSE, TIME, TrialDesign
from copjm.simulation.visits import DrawnVisits, MeasurementErrors

_FEWEST_RECRUITS = 500  # at a time, so that a small study of rare survivors takes few rounds
_DEPTH = 60.0  # of the search in log H: a strike below it has a chance of exp(-60)
_HALVINGS = 44  # leave an error of 1e-11 in log H, which is that of `Hazard.inverse`


class Recruits(NamedTuple):
    """Holds subjects as they are at time 0."""

    covariates: dict[str, Column]
    effects: Floats  # (n, q)
    entry: Floats


@dataclass(frozen=True)
class DataGenerator:
    """Draws data sets from a trial's design and the model that is true under it."""

    trial: TrialDesign
    design: Design
    spec: ModelSpec
    parameters: Parameters
    errors: MeasurementErrors = MeasurementErrors()

    def __post_init__(self) -> None:
        self.spec.require_one_marker()

    @cached_property
    def draws(self) -> Parameters:
        """Returns the parameters as the hazards take them, with a last axis of one draw."""
        return self.spec.draws(self.parameters)

    @property
    def cause_names(self) -> tuple[str, ...]:
        """Returns the causes' names, or none where the event has no name."""
        return tuple(each.name for each in self.spec.causes if each.name)

    def position(self, name: str) -> int | None:
        """Finds a cause. The name "" is a lone event's. Among causes it is a pool of them, which has no position."""
        return next((k for k, each in enumerate(self.spec.causes) if each.name == name), None)

    def r(self, times: Floats, cause: int) -> Floats:
        """Returns a cause's r(t) in the shape of `times`. It is 0 with no copula."""
        if not self.spec.causes[cause].linked:
            return np.zeros(times.shape)
        (eta,) = self.parameters.causes[cause].eta
        return np.einsum("vk,k->v", self.spec.causes[cause].tau.at(times.ravel()), eta).reshape(times.shape)

    def draw(self, rng: np.random.Generator) -> tuple[Cohort, Floats]:
        """Draws a cohort, and returns its random effects too. The order of the draws is part of every stored study."""
        trial, n, (marker,), (values,) = self.trial, self.trial.subjects, self.design.markers, self.parameters.markers
        if trial.entry is None:
            first, times = trial.draw_baseline(rng, n), trial.draw_visits(rng, n)
            effects, entry = self._draw_effects(rng, n), np.zeros(n)
        else:
            first, effects, entry = self.recruit(rng, n) if self.spec.conditional else self._survivors(rng)
            times = trial.draw_visits(rng, n)
        censoring, attended = trial.draw_censoring(rng, entry), trial.draw_attendance(rng, times, entry)
        changing = trial.draw_changes(rng, first, attended)
        baseline = {name: column for name, column in first.items() if name not in changing}
        planned = CovariateHistory(np.arange(n).repeat(times.shape[1]), times.ravel(), changing) if changing else None

        def measure(subject: Integers, visit: Integers | int, time: Floats, errors: Floats) -> Floats:
            """Returns y, with the covariates of a planned visit."""
            columns = {name: column[subject * times.shape[1] + visit] for name, column in changing.items()}
            x = marker.fixed({TIME: time} | {name: baseline[name][subject] for name in baseline} | columns)
            y = np.einsum("vp,p->v", x, values.beta1) + values.sigma * errors
            return y + np.einsum("vq,vq->v", marker.random.at(time), effects[subject])

        drawn = DrawnVisits.as_planned(times, attended, copula_draw := partial(self._draw_copula, rng))
        if trial.recall:
            drawn = drawn.with_recalls(trial.recall, censoring, copula_draw, self.errors, measure)
        # Column 0 is the time from entry to the first visit, which has no copula.
        edges = np.minimum(np.column_stack([entry, drawn.starts, censoring]), censoring[:, None])
        end, struck = self._follow(rng, self.hazards(n, baseline, planned), effects, drawn, edges)

        seen = drawn.attended & (drawn.times <= end[:, None])
        subject, slot = np.nonzero(seen)
        time, visit = drawn.times[seen], drawn.planned[slot]
        varying = {name: column[subject * times.shape[1] + visit] for name, column in changing.items()}
        y = measure(subject, visit, time, self.errors.of(drawn.scores[seen], subject, time))
        visits, history = {TIME: time, RESPONSE: y} | varying, planned and _recorded(planned, drawn, seen, entry)
        late = None if trial.entry is None else entry
        cohort = Cohort(_ids(n), subject, time, end, struck > 0, visits, baseline, entry=late, history=history)
        return replace(cohort, causes=self.cause_names, cause=struck) if self.cause_names else cohort, effects

    def recruit(self, rng: np.random.Generator, n: int) -> Recruits:
        """Draws subjects for a trial with late entry, whether or not they live to enter."""
        assert self.trial.entry is not None
        return Recruits(self.trial.draw_baseline(rng, n), self._draw_effects(rng, n), self.trial.entry.draw(rng, n))

    def survival_to_entry(self, recruits: Recruits) -> Floats:
        n, b = len(recruits.entry), recruits.effects.T[:, :, None]
        before = np.arange(n), np.full(n, self.spec.at_risk_from), recruits.entry
        log_h = [each.over(*before).log(self.draws, b)[:, 0] for each in self.hazards(n, recruits.covariates)]
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(log_h).sum(axis=0))

    def hazards(self, n: int, baseline: dict[str, Column], history: CovariateHistory | None = None) -> list[Hazard]:
        """Returns each cause's hazard for n subjects with these covariates."""
        nobody, never, end = np.zeros(0, dtype=np.int64), np.zeros(0), np.full(n, self.trial.end)
        unseen = Cohort(_ids(n), nobody, never, end, end < 0, {TIME: never, RESPONSE: never}, baseline, history=history)
        matrices = self.design.matrices(replace(unseen, causes=self.cause_names, cause=np.zeros(n, dtype=np.int64)))
        return [self.spec.hazard(matrices, k) for k in range(len(self.spec.causes))]

    def _draw_effects(self, rng: np.random.Generator, n: int) -> Floats:
        covariance = self.parameters.D
        return np.einsum("nk,qk->nq", rng.standard_normal((n, len(covariance))), np.linalg.cholesky(covariance))

    def _survivors(self, rng: np.random.Generator) -> Recruits:
        """Recruits until enough subjects have lived to enter. Those whose event comes first are never seen."""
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

    @cached_property
    def _lead(self) -> int:
        """Returns the cause that is drawn together with the errors. The others are drawn given them."""
        return min(self.spec.with_copula, default=0)

    def _draw_copula(self, rng: np.random.Generator, times: Floats) -> tuple[Floats, Floats]:
        copula = self.spec.causes[self._lead].copula
        return copula.family.draw(rng, self.r(times, self._lead), copula.df_or_nan)

    def _follow(
        self, rng: np.random.Generator, hazards: list[Hazard], effects: Floats, visits: DrawnVisits, edges: Floats
    ) -> tuple[Floats, Integers]:
        """Returns the end of follow-up, and the cause that struck: from 1, or 0 for none."""
        n, b, draws = len(edges), effects.T[:, :, None], self.draws
        owner, latent = np.arange(n).repeat(edges.shape[1] - 1), np.empty((len(hazards), n))
        for k, (cause, hazard) in enumerate(zip(self.spec.causes, hazards, strict=True)):
            intervals = hazard.over(owner, edges[:, :-1].ravel(), edges[:, 1:].ravel())
            log_h = intervals.log(draws, b[:, owner]).reshape(n, -1)
            with np.errstate(divide="ignore"):  # in each interval, the log H at which the event would happen
                before_visits = np.log(rng.standard_exponential(n))
                if k == self._lead:
                    after_visits = np.log(visits.at_event)
                else:
                    after_visits = _log_targets(rng, cause.copula, self.r(visits.times, k), visits.scores, log_h[:, 1:])
            latent[k] = _event_times(hazard, draws, b, edges, log_h, np.column_stack([before_visits, after_visits]))
        event = np.isfinite(earliest := latent.min(axis=0))
        return np.where(event, earliest, edges[:, -1]), np.where(event, latent.argmin(axis=0) + 1, 0)


def _log_targets(rng: np.random.Generator, copula: Copula, r: Floats, scores: Floats, log_h: Floats) -> Floats:
    """Draws the log H (subjects, visits) at which a cause strikes after each visit, given that visit's error.

    That is where G(H) = P(U > 1 - exp(-H) | V) falls to a uniform W. It is solved for only in a subject's first
    interval whose whole `log_h` reaches it, and may be inf in the others.
    """
    waiting = rng.standard_exponential(log_h.shape)  # -log W
    if copula.independent:
        with np.errstate(divide="ignore"):
            return np.log(waiting)

    def reached(log_h: Floats, where: tuple[Integers, ...] = ()) -> Flags:
        return log_terms(copula, log_h, Linked(scores[where], r[where]))[()] < -waiting[where]

    log_h = np.clip(log_h, LOG_NO_HAZARD, LARGEST_LOG_HAZARD)
    strikes = reached(log_h)
    first = np.nonzero(strikes & (strikes.cumsum(axis=1) == 1))
    low, high = np.minimum(log_h[first], 0) - _DEPTH, log_h[first]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        earlier = reached(middle, first)
        low, high = np.where(earlier, low, middle), np.where(earlier, middle, high)
    targets = np.full(log_h.shape, np.inf)
    targets[first] = low
    return targets


def _event_times(
    hazard: Hazard, draws: Parameters, b: Floats, edges: Floats, log_h: Floats, log_target: Floats
) -> Floats:
    """Returns the event times, each in the first interval whose H reaches its target, or inf if none does."""
    strikes = (log_target < log_h) & (edges[:, 1:] > edges[:, :-1])
    times, rows = np.full(len(edges), np.inf), np.flatnonzero(strikes.any(axis=1))
    k = strikes[rows].argmax(axis=1)
    times[rows] = hazard.inverse(rows, edges[rows, k], edges[rows, k + 1], log_target[rows, k], draws, b[:, rows])
    return times


def _recorded(planned: CovariateHistory, visits: DrawnVisits, seen: Flags, entry: Floats) -> CovariateHistory:
    """Keeps the covariates' values at the visits that took place. A subject with no visit has them at entry."""
    kept = seen.copy()
    kept[:, 0] |= ~seen.any(axis=1)
    subject, slot = np.nonzero(kept)
    rows = np.searchsorted(planned.subject, subject) + visits.planned[slot]
    time = np.where(seen[kept], visits.times[kept], entry[subject])
    return CovariateHistory(subject, time, {name: column[rows] for name, column in planned.columns.items()})


@lru_cache(maxsize=4)
def _ids(subjects: int) -> np.ndarray:
    return np.arange(1, subjects + 1).astype(str)
