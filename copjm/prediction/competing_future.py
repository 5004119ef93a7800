"""Survival and each cause's cumulative incidence from the landmark on, given the random effects.

G_k is cause k's survival from a visit under its copula, given that visit's error V. Until the next visit:

    S(u) = prod_k G_k(u) / G_k(t),    F_k(u) = integral from t to u of S(v) x -d log G_k(v)

A later visit starts these afresh, with an error that is not known yet, so S and F_k are averaged over it. That leaves
the plain hazards, unless two or more causes have a copula. The next visit's time is averaged over as in `Future`.
"""

from typing import NamedTuple

import numpy as np

from copjm.model.arrays import BATCH, Flags, Floats, Integers, batches, sum_by
from copjm.model.likelihood.terms import log_terms
from copjm.model.parameters import LOG_NO_HAZARD
from copjm.model.paths import FOREVER
from copjm.model.special import LARGEST_LOG_HAZARD
from copjm.prediction.posterior import Posterior
from copjm.prediction.unseen_error import error_rule

_MOST_PARTS = 512  # of a step
_GRADING = 3  # parts are even in this root of the time since the visit, near which G_k is not smooth
_MOST_LOST = 0.2  # of the chances in one part; with more, two rules can agree and both be wrong
_FAR = 2 * 4.0 ** np.arange(40)  # further ends of steps, in units of the last visit's time


class _State(NamedTuple):
    """Of some rows at one time. The last two axes are rows and points, and `errors` has the values of V."""

    hazard: Floats  # (K, ...) H_k since the visit
    log_g: Floats  # (K, errors, ...)
    alive: Floats  # (errors, ...) the chance of that error, and of no event so far
    errors: Floats  # (errors, ...)
    r: Floats  # (K, ...)
    weight: Floats  # (...) how much an error matters at each point; about 1 on average

    def take(self, rows: Integers) -> "_State":
        return _State._make(each[..., rows, :] for each in self)


class CompetingFuture:
    """For horizons of shape (m, k), in any order. Without `incidences` it gives survival alone, which is quicker."""

    def __init__(self, posterior: Posterior, horizons: Floats, incidences: bool, tolerance: float) -> None:
        """`tolerance` is for each step of time, and each visit's rule. The errors that remain are usually far less."""
        self._posterior, self._causes, self._incidences = posterior, posterior.causes, incidences
        self._horizons, self._tolerance = np.maximum(horizons, posterior.landmark[:, None]), tolerance
        self._rule = error_rule(posterior, self._horizons.max(initial=0.0), self._tolerance)
        far = _FAR * (posterior.matrices.random.last_visit or 1.0)
        self._knots = np.unique(np.concatenate([far[far < FOREVER], *(each.hazard.knots for each in self._causes)]))
        at_once = len(self._causes) * (1 if self._rule is None else len(self._rule[0]))
        paths = 1 + posterior.next_visits.times.shape[1]
        self.entries = len(horizons) * paths * (at_once + horizons.shape[1] * len(self._causes))

    def chances(self, b: Floats, weight: Floats | float = 1.0) -> Floats:
        """(m, outcomes x k, points): of no event by each horizon, and then of each cause by each horizon.

        Points of little `weight` (m, points) need less accuracy. They are the extreme ones, which would cost the most.
        """
        weight = weight + np.zeros(b.shape[1:])
        posterior, horizons, k = self._posterior, self._horizons, self._horizons.shape[1]
        visits, chances = posterior.next_visits
        last = horizons.max(axis=1, keepdims=True, initial=0.0)
        unseen = self._until_a_visit(b, weight, np.column_stack([horizons, np.minimum(visits, last)]))
        total, (pair, which) = unseen[:, :, :k].swapaxes(0, 1).copy(), np.nonzero((visits < last) & (chances > 0))
        if len(pair):
            at_visit = unseen[:, pair, k + which, None]
            seen = at_visit[0] * self._after_a_visit(b, weight[pair] * at_visit[0, :, 0], pair, visits[pair, which])
            seen[1:] += at_visit[1:]
            chance = chances[pair, which, None] * (horizons[pair] > visits[pair, which, None])
            total += sum_by(pair, (chance[:, :, None] * (seen - unseen[:, pair, :k])).swapaxes(0, 1), len(total))
        return total.clip(0, 1).reshape(len(horizons), -1, b.shape[2])

    def _until_a_visit(self, b: Floats, weight: Floats, times: Floats) -> Floats:
        """(outcomes, m, times, points) under the last visit's copulas."""
        posterior, (_, m, points), visit = self._posterior, b.shape, self._posterior.covering_visits
        pair, seen, since = np.arange(m), posterior.matrices.subject[visit], posterior.landmark.copy()
        coupled, errors, r = np.isin(pair, seen), np.zeros((1, m, points)), np.zeros((len(self._causes), m, points))
        since[seen], errors[0, seen] = posterior.matrices.time[visit], self._causes[0].errors(visit, b[:, seen])
        r[:, seen] = [each.r[visit] for each in self._causes]
        hazard = self._hazards(pair, np.stack([since, posterior.landmark]), b)
        log_g = self._log_survivals(hazard, errors, r, coupled)
        state = _State(hazard[:, 0], log_g[:, 0], np.ones((1, m, points)), errors, r, weight)
        return self._follow(b, pair, coupled, state, since[:, None], posterior.landmark, times)

    def _after_a_visit(self, b: Floats, weight: Floats, pair: Integers, visit: Floats) -> Floats:
        """(outcomes, rows, k, points), for those who are alive at a visit."""
        times, visits = np.maximum(self._horizons[pair], visit[:, None]), visit[:, None]
        if self._rule is not None:
            assert self._posterior.next_visit is not None
            visits = np.column_stack([visit, self._posterior.next_visit.following(visit, times.max())])
        coupled = np.full(len(pair), self._rule is not None)
        state = self._at_a_visit(visit, np.ones_like(weight), weight)
        return self._follow(b[:, pair], pair, coupled, state, visits, visit, times)

    def _at_a_visit(self, time: Floats, alive: Floats, weight: Floats) -> _State:
        errors, chances = (each[:, None, None] for each in self._rule or (np.zeros(1), np.ones(1)))
        r = np.array([each.spec.tau.at(time) @ each.draws.eta for each in self._causes]) + 0 * alive
        log_g = np.zeros((len(r), len(errors), *alive.shape))
        return _State(0 * r, log_g, chances * alive, errors + 0 * alive, r, weight)

    def _follow(
        self, b: Floats, pair: Integers, coupled: Flags, state: _State, visits: Floats, start: Floats, times: Floats
    ) -> Floats:
        """From `start` to each of the times. The first of a row's `visits` is that of `state`.

        A row's times, later visits and knots are the `ends` of its steps, and `here` is the end that it has reached.
        """
        last, since = times.max(axis=1, keepdims=True, initial=0.0), visits[:, 0].copy()
        knots = self._knots[(self._knots > start.min()) & (self._knots < last.max()) & self._incidences]
        unsorted = np.column_stack([start, times, np.tile(knots, (len(pair), 1)), visits[:, 1:]])
        unsorted = unsorted.clip(start[:, None], last)
        order = np.argsort(unsorted, axis=1, kind="stable")
        ends, final = np.take_along_axis(unsorted, order, axis=1), order.shape[1] - 1
        is_visit = (order > times.shape[1] + len(knots)) & (ends < last)
        next_visit = np.minimum.accumulate(np.where(is_visit, np.arange(final + 1), final)[:, ::-1], axis=1)[:, ::-1]
        found = np.zeros((1 + len(self._causes) * self._incidences, *ends.shape, b.shape[2]))
        found[0, :, 0], here, cost = 1, np.zeros(len(pair), dtype=np.int64), state.log_g[:, :, 0].size
        # Incidences take one step at a time. Survival alone takes many at once, up to a row's next visit.
        steps = 1 if self._incidences else max(min(BATCH // cost, final), 1)
        while len(moving := np.flatnonzero(ends[np.arange(len(pair)), here] < last[:, 0])):
            for rows in (moving[batch] for batch in batches(np.full(len(moving), cost * steps))):
                there = np.minimum(here[rows] + steps, next_visit[rows, here[rows] + 1])
                places = np.minimum(here[rows] + np.arange((there - here[rows]).max() + 1)[:, None], there)
                some = b[:, rows], pair[rows], coupled[rows], state.take(rows)
                if self._incidences:
                    moved, struck = self._step(*some, (since[rows], *ends[rows, places]))
                    found[0, rows, there] = moved.alive.sum(axis=0)
                    found[1:, rows, there] = found[1:, rows, here[rows]] + struck
                else:
                    moved, alive, _ = self._advance(*some, ends[rows, places])
                    found[0, rows, places[1:]] = alive.sum(axis=1)
                _put(state, rows, moved)
                here[rows] = there
            if len(seen := moving[is_visit[moving, here[moving]]]):
                since[seen] = ends[seen, here[seen]]
                _put(state, seen, self._at_a_visit(since[seen], found[0, seen, here[seen]], state.weight[seen]))
        places = np.minimum(np.argsort(order, axis=1)[:, 1 : 1 + times.shape[1]], here[:, None])
        return found[:, np.arange(len(pair))[:, None], places]

    def _advance(
        self, b: Floats, pair: Integers, coupled: Flags, state: _State, edges: Floats
    ) -> tuple[_State, Floats, Floats]:
        """The state at the last of the edges (parts + 1, rows); and for each part, `alive` and the fall in `log_g`."""
        hazard = state.hazard[:, None] + self._hazards(pair, edges, b).cumsum(axis=1)
        log_g = self._log_survivals(hazard, state.errors, state.r, coupled)
        falls = np.maximum(-np.diff(log_g, axis=1, prepend=state.log_g[:, None]), 0)
        alive = state.alive * np.exp(-falls.sum(axis=0).cumsum(axis=0))
        return state._replace(hazard=hazard[:, -1], log_g=log_g[:, -1], alive=alive[-1]), alive, falls

    def _step(
        self, b: Floats, pair: Integers, coupled: Flags, state: _State, span: tuple[Floats, ...], parts: int = 2
    ) -> tuple[_State, Floats]:
        """The state at the end of the span (visit, start, stop), and the chance that each cause strikes within it.

        The span is cut into parts, each of whose events go to the causes in proportion to -d log G_k. So the chances
        add up exactly. Halving the parts quarters the error, which Richardson's extrapolation then removes.
        """
        since, start, stop = span
        low, high = ((end - since) ** (1 / _GRADING) for end in (start, stop))
        edges = (since + np.linspace(low, high, parts + 1) ** _GRADING).clip(start, stop)
        edges[0], edges[-1] = start, stop
        moved, alive, falls = self._advance(b, pair, coupled, state, edges)
        lost = -np.diff(alive, axis=0, prepend=state.alive[None])
        fine, coarse = _shared_out(lost, falls), _shared_out(lost[::2] + lost[1::2], falls[:, ::2] + falls[:, 1::2])
        struck = np.maximum(fine + (fine - coarse) / 3, 0)
        struck *= np.divide(lost.sum(axis=(0, 1)), total := struck.sum(axis=0), out=0 * total, where=total > 0)
        largest = lost.sum(axis=1).max(axis=0)
        doubt = np.maximum(np.abs(fine - coarse).max(axis=0) / 3, largest * (largest > _MOST_LOST))
        rough = (state.weight * doubt).mean(axis=1) > self._tolerance
        again = np.flatnonzero(rough & (parts < _MOST_PARTS))
        for rows in (again[batch] for batch in batches(np.full(len(again), 2 * falls[..., 0, :].size))):
            some = b[:, rows], pair[rows], coupled[rows], state.take(rows), tuple(each[rows] for each in span)
            finer, struck[:, rows] = self._step(*some, 2 * parts)
            _put(moved, rows, finer)
        return moved, struck

    def _hazards(self, pair: Integers, edges: Floats, b: Floats) -> Floats:
        """(K, parts, rows, points) H_k between each two of the edges (parts + 1, rows)."""
        row = np.tile(np.arange(len(pair)), len(edges) - 1)
        where = pair[row], edges[:-1].ravel(), edges[1:].ravel()
        log_h = np.array([each.hazard.over(*where).log(each.draws, b[:, row]) for each in self._causes])
        return np.exp(np.minimum(log_h, LARGEST_LOG_HAZARD)).reshape(len(log_h), -1, *b.shape[1:])

    def _log_survivals(self, hazard: Floats, errors: Floats, r: Floats, coupled: Flags) -> Floats:
        """(K, parts, errors, rows, points) log G_k."""
        log_g = np.repeat(-hazard[:, :, None], len(errors), axis=2)
        for k, cause in enumerate(self._causes):
            if coupled.any() and not cause.spec.copula.independent:
                with np.errstate(divide="ignore"):
                    log_h = np.broadcast_to(np.maximum(np.log(hazard[k]), LOG_NO_HAZARD)[:, None], log_g[k].shape)
                terms = log_terms(cause.spec.copula, log_h, errors, r[k], derivatives=False)[()]
                np.copyto(log_g[k], terms, where=coupled[:, None])
        return log_g


def _put(state: _State, rows: Integers, values: _State) -> None:
    for whole, part in zip(state, values, strict=True):
        whole[..., rows, :] = part


def _shared_out(lost: Floats, falls: Floats) -> Floats:
    total = falls.sum(axis=0)
    return np.einsum("jvrp,kjvrp->krp", np.divide(lost, total, out=np.zeros_like(lost), where=total > 0), falls)
