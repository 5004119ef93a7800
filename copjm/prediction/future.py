"""Survival and each cause's cumulative incidence from the landmark on, given the random effects.

G_k is cause k's survival from a visit under its copula, given that visit's error. Until the next visit:

    S(u) = prod_k G_k(u) / G_k(t),    F_k(u) = integral from t to u of S(v) x -d log G_k(v)

S and F_k are averaged over the time of the next visit. That visit starts them afresh, with an error that is not known
yet. The average over that error leaves the plain hazards, unless two or more causes have a copula.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from itertools import repeat
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from copjm.errors import ConfigError
from copjm.model.arrays import Floats, Integers, batches, sum_by
from copjm.model.likelihood.conditional import Linked, log_terms
from copjm.model.parameters import LOG_NO_HAZARD
from copjm.model.paths import FOREVER
from copjm.model.special import LARGEST_LOG_HAZARD
from copjm.prediction.next_visit import error_rule
from copjm.prediction.posterior import Posterior

_MOST_PARTS = 512  # of a step
_GRADING = 3  # parts are even in this root of the time since the visit, near which G_k is not smooth
_MOST_LOST = 0.2  # of the chances in one part; with more, two rules can agree and both be wrong
_FAR = 2 * 4.0 ** np.arange(40)  # further ends of steps, in units of the last visit's time


def checked_horizons(horizons: Floats, pairs: int) -> Floats:
    horizons = np.asarray(horizons, dtype=float)
    if horizons.ndim != 2 or len(horizons) != pairs:
        raise ConfigError(f"The horizons need one row for each of the {pairs} predictions, not shape {horizons.shape}.")
    if not np.isfinite(horizons).all():
        raise ConfigError("A horizon must be a finite time.")
    return horizons


def with_lone_incidence(chances: Floats) -> Floats:
    """Completes chances that have only survival along their first axis: a lone cause has all that survival leaves."""
    return np.concatenate([chances, 1 - chances]) if len(chances) == 1 else chances


class _Timeline:
    """Sorts each row's start, visits, horizons and knots into `times`, of shape (times, rows)."""

    def __init__(
        self, posterior: Posterior, pair: Integers, since: Floats, visits: Floats, horizons: Floats, knots: Floats
    ) -> None:
        """Orders each row's times, from its landmark or, if later, its last visit in `since` (causes, rows)."""
        self.pair, self.since, self.rows = pair, since.min(axis=0), np.arange(len(pair))[:, None]
        start = np.maximum(self.since, posterior.landmark[pair])
        last = np.maximum(horizons.max(axis=1, initial=0.0), start)
        knots = knots[(knots > start.min(initial=np.inf)) & (knots < last.max(initial=0.0))]
        times = np.vstack([start, visits.T, horizons.T, knots[:, None] + 0 * start]).clip(start, last)
        order = np.argsort(times, axis=0, kind="stable")
        self.times, self.is_visit = times[order, self.rows.T], (order > 0) & (order <= visits.shape[1])
        places = np.argsort(order, axis=0).T[:, 1 : len(times) - len(knots)]
        self.visit_places, self.horizon_places = np.split(places, [visits.shape[1]], axis=1)
        # The hazard is summed from one time to the next, so a long curve integrates each step once.
        self.steps = _StepHazards(posterior, pair, [np.vstack([each, self.times[:-1]]) for each in since], self.times)

    def cumulative_hazards(self, b: Floats) -> list[Floats]:
        """Returns each cause's H from `since`, of shape (times, rows, points)."""
        return [np.cumsum(each, axis=0, out=each) for each in self.steps.at(b)]

    def summed(self, by_step: Floats) -> Floats:
        """Sums chances (causes, steps, rows, points) up to each horizon, which gives (causes, rows, k, points)."""
        return np.insert(np.maximum(by_step, 0), 0, 0, axis=1).cumsum(axis=1)[:, self.horizon_places, self.rows]


class _StepHazards:
    """Gives each cause's cumulative hazard over steps of time (steps, rows), from each cause's own starts."""

    def __init__(self, posterior: Posterior, pair: Integers, starts: Iterable[Floats], stop: Floats) -> None:
        self._draws, self._pair, self._shape = posterior.draws, np.tile(pair, len(stop)), stop.shape
        causes = zip(posterior.likelihood.hazards, starts, strict=False)
        self._integrals = [hazard.over(self._pair, start.ravel(), stop.ravel()) for hazard, start in causes]
        self.entries = sum(each.parts for each in self._integrals)

    def at(self, b: Floats) -> list[Floats]:
        own = b[:, self._pair]
        logs = (each.log(self._draws, own) for each in self._integrals)
        # Large arrays are reused, here and elsewhere, because fresh memory is slow to touch.
        return [np.exp(np.minimum(x, LARGEST_LOG_HAZARD, out=x), out=x).reshape(*self._shape, b.shape[2]) for x in logs]


class _Regime(NamedTuple):
    """Says how the causes survive an interval whose visit's error is known, or has one of several values."""

    # (pair, time of the visit, each cause's H since then, b) to each cause's log G, with a first axis for the error
    log_survivals: Callable[[Integers, Floats, Sequence[Floats], Floats], Sequence[Floats]]
    chances: Floats = np.ones(1)


_NO_COPULA = _Regime(lambda _pair, _since, hazards, _b: [-each[None] for each in hazards])


class _Steps(NamedTuple):
    """Holds steps of time, each within one interval between visits, and cut into parts."""

    pair: Integers  # (steps, 1)
    since: Floats  # (steps, 1) the time of the interval's visit
    weight: Floats  # (steps, points) how much an error in the chances given survival to the step's start matters
    chances: Floats  # (errors, steps, points) of each value of the error, given survival to the step's start
    edges: Floats  # (parts + 1, steps, 1)
    hazard: Floats  # (causes, parts + 1, steps, points) H since the visit
    log_g: Floats  # (causes, errors, parts + 1, steps, points)


class Future:
    """Gives the chances by horizons (m, k), in any order. A horizon at or before the landmark has been survived."""

    def __init__(self, posterior: Posterior, horizons: Floats, tolerance: float, by_cause: bool) -> None:
        """Plans the integrals. `tolerance` bounds the error of an incidence's steps and of rules over unseen errors."""
        spec, m, causes = posterior.spec, len(posterior), len(posterior.spec.causes)
        self._posterior, self._tolerance, self._by_cause = posterior, tolerance, self.outcomes(posterior, by_cause) > 1
        last, (visits, chances) = horizons.max(axis=1, keepdims=True, initial=0.0), posterior.next_visits
        chances = chances * (visits < last)
        visits, self._chances = visits[:, chances.any(axis=0)], chances[:, chances.any(axis=0)]
        far = _FAR * (max(each.random.last_visit for each in posterior.matrices.markers) or 1.0)
        knots = np.union1d(far[far < FOREVER], posterior.knots) if self._by_cause else far[:0]
        line = self._line = _Timeline(posterior, np.arange(m), posterior.last_visits[1], visits, horizons, knots)
        arrivals = np.zeros(line.times.shape)
        arrivals[line.visit_places, line.rows] = self._chances
        self._waiting = np.maximum(1 - arrivals.cumsum(axis=0), 0)[:, :, None]  # the chance of no visit yet
        self._survived, self.entries = horizons <= posterior.landmark[:, None], line.steps.entries
        # Where causes share the unseen errors, each time of the next visit starts a path with visits of its own.
        self._paths: _Timeline | None = None
        if self._chances.size and len(spec.with_copula) > 1:
            assert posterior.next_visit is not None
            span = posterior.landmark.min(), last.max()
            self._errors, self._error_chances = error_rule(spec, posterior.draws, *span, tolerance)
            pair, first = np.nonzero(self._chances)[0], visits[self._chances > 0]
            following = posterior.next_visit.following(first, last.max())
            self._paths = _Timeline(posterior, pair, np.tile(first, (causes, 1)), following, horizons[pair], knots)
            self._passed = ((horizons[pair] >= first[:, None]) * self._chances[self._chances > 0, None])[:, :, None]
            self.entries += self._paths.steps.entries

    @staticmethod
    def outcomes(posterior: Posterior, by_cause: bool) -> int:
        """Counts survival and the incidences that need an integral, which a lone cause's does not."""
        return 1 + len(posterior.spec.causes) * (by_cause and len(posterior.spec.causes) > 1)

    @staticmethod
    def cost(posterior: Posterior, horizons: Floats) -> int:
        """Returns roughly how many array entries one value of b takes, for each history."""
        visits = int((posterior.next_visits.times < horizons.max(initial=0.0)).any(axis=0).sum())
        paths = 1 + visits * (len(posterior.spec.with_copula) > 1)
        return paths * (horizons.shape[1] + visits) * posterior.interval_cost

    def chances(self, b: Floats, weight: Floats | float = 1.0) -> Floats:
        """Returns (outcomes, m, k, points): survival, and with `by_cause` and several causes each one's incidence.

        Points of little `weight` (m, points) need less accuracy. They are the extreme ones, which would cost the most.
        """
        line, weight = self._line, np.broadcast_to(weight, b.shape[1:])
        hazards, at_horizons = line.cumulative_hazards(b), (line.horizon_places, line.rows)
        (unseen,) = reduce(np.add, self._under_last_visit(line.pair, line.since, hazards, b))
        unseen -= unseen[0].copy()
        np.exp(np.minimum(unseen, 0, out=unseen), out=unseen)  # the survival if no visit comes; rounding can pass 1
        at_visits, found = unseen[line.visit_places, line.rows], unseen[at_horizons][None]
        found *= self._waiting[at_horizons]
        if self._by_cause:
            alive = self._waiting[:-1] * unseen[:-1]
            shares = self._through_steps(_Regime(self._under_last_visit), line, hazards, b, alive * weight)[1:]
            found = np.concatenate([found, line.summed(shares * (alive - self._waiting[:-1] * unseen[1:]))])
        if self._paths is not None:
            pair, reached = self._paths.pair, at_visits[self._chances > 0]
            later = self._with_shared_errors(self._paths, b, reached * weight[pair]) * reached[:, None] * self._passed
            found += sum_by(pair, later.swapaxes(0, 1), len(line.pair)).swapaxes(0, 1)
        elif self._chances.size:
            found += self._with_plain_hazards(self._chances[:, :, None] * at_visits, hazards, b, weight)
        found[0, self._survived] = 1
        return np.minimum(found, 1, out=found)

    def _with_plain_hazards(self, at_visits: Floats, hazards: list[Floats], b: Floats, weight: Floats) -> Floats:
        """Returns (outcomes, m, k, points), the part of the chances that comes after the next visit.

        Plain hazards do not depend on when that visit was, so one sum is carried from each of its times to the next.
        """
        line, rows, hazard = self._line, self._line.rows, reduce(np.add, hazards)
        visit_hazards = hazard[line.visit_places, rows]
        for k in range(1, at_visits.shape[1]):
            at_visits[:, k] += at_visits[:, k - 1] * np.exp(visit_hazards[:, k - 1] - visit_hazards[:, k])

        def alive_at(places: Integers) -> Floats:
            latest = line.is_visit.cumsum(axis=0)[places, rows] - 1
            alive = at_visits[rows, latest] * np.exp(np.minimum(visit_hazards[rows, latest] - hazard[places, rows], 0))
            alive[latest < 0] = 0
            return alive

        survival = alive_at(line.horizon_places)[None]
        if not self._by_cause:
            return survival
        alive = alive_at(np.arange(len(hazard) - 1)).swapaxes(0, 1)
        shares = self._through_steps(_NO_COPULA, line, hazards, b, alive * weight)[1:]
        return np.concatenate([survival, line.summed(shares * alive * -np.expm1(hazard[:-1] - hazard[1:]))])

    def _with_shared_errors(self, line: _Timeline, b: Floats, weight: Floats) -> Floats:
        """Returns (outcomes, rows, k, points) for those alive at a visit, where the causes share each visit's error."""
        regime, hazards = _Regime(self._under_unseen_errors, self._error_chances), line.cumulative_hazards(b)
        most_alive = np.exp(-reduce(np.maximum, hazards)[:-1])
        found = self._through_steps(regime, line, hazards, b, most_alive * weight, renewed=True)
        alive = np.insert(found[0], 0, 1, axis=0).cumprod(axis=0)
        struck = line.summed(found[1:] * (alive[:-1] - alive[1:]))
        return np.concatenate([alive[line.horizon_places, line.rows][None], struck])

    def _under_last_visit(self, pair: Integers, _since: Floats, hazards: Sequence[Floats], b: Floats) -> list[Floats]:
        log_g = []
        for k, (visit, hazard) in enumerate(zip(self._posterior.last_visits[0][:, pair], hazards, strict=True)):
            if (uncovered := visit < 0).all():
                log_g.append(-hazard[None])
            else:
                log_g.append(self._posterior.likelihood.copula_terms(k, _log(hazard[None]), visit, b[:, pair]))
                log_g[k][..., uncovered, :] = -hazard[..., uncovered, :]
        return log_g

    def _under_unseen_errors(self, _: Integers, since: Floats, hazards: Sequence[Floats], _b: Floats) -> list[Floats]:
        spec, draws, shape = self._posterior.spec, self._posterior.draws, (len(self._errors), *hazards[0].shape)
        log_g = [np.broadcast_to(-each, shape) for each in hazards]
        errors = self._errors.reshape(-1, *[1] * hazards[0].ndim)
        for k in spec.with_copula:
            (r,) = spec.causes[k].tau.at(since) @ draws.causes[k].eta
            log_h = np.broadcast_to(np.maximum(_log(hazards[k]), LOG_NO_HAZARD), shape)
            log_g[k] = log_terms(spec.causes[k].copula, log_h, Linked(errors, r))[()]
        return log_g

    def _through_steps(
        self, regime: _Regime, line: _Timeline, hazards: list[Floats], b: Floats, weight: Floats, renewed: bool = False
    ) -> Floats:
        """Returns (outcomes, steps, rows, points): the chance of surviving each step, and the causes' shares in it.

        With `renewed`, each of the timeline's visits starts the copulas afresh. Steps of no `weight` are passed over.
        """
        hazard = np.array(hazards)
        origin = np.maximum.accumulate(line.is_visit * np.arange(len(line.times))[:, None], axis=0)
        found = np.zeros((1 + len(hazard) * self._by_cause, *weight.shape))
        found[0], chosen = 1, np.array(np.nonzero((np.diff(line.times, axis=0) > 0) & (weight > 0).any(axis=2)))
        for batch in batches(np.full(chosen.shape[1], 2 * len(hazard) * len(regime.chances) * b.shape[2])):
            step, row = chosen[:, batch]
            pair, edges, at_edges = line.pair[row], line.times[[step, step + 1], row], hazard[:, [step, step + 1], row]
            since = line.times[origin[step, row], row] if renewed else line.since[row]
            if renewed:
                at_edges -= hazard[:, None, origin[step, row], row]
            log_g = np.zeros((len(hazard), len(regime.chances), *at_edges.shape[1:]))
            end, some = np.nonzero(at_edges.any(axis=(0, 3)))  # with no hazard yet, G is 1
            log_g[:, :, end, some] = regime.log_survivals(pair[some], since[some], [*at_edges[:, end, some]], b)
            at_start, at_stop = log_g.sum(axis=0).swapaxes(0, 1)
            chances = softmax(np.log(regime.chances)[:, None, None] + at_start, axis=0)
            found[0, step, row] = (chances * np.exp(np.minimum(at_stop - at_start, 0))).sum(axis=0)
            if self._by_cause:
                known = pair[:, None], since[:, None], weight[step, row], chances
                found[1:, step, row] = self._shares(regime, _Steps(*known, edges[..., None], at_edges, log_g), b)
        return found

    def _shares(self, regime: _Regime, whole: _Steps, b: Floats) -> Floats:
        """Returns (causes, steps, points), each cause's share of a step's events, halving its parts until they settle.

        A part's events go to the causes in proportion to -d log G_k. Halving the parts quarters the error, which
        Richardson's extrapolation then removes.
        """
        steps = self._halved(regime, whole, b)
        falls, at_start = np.maximum(steps.log_g[:, :, :-1] - steps.log_g[:, :, 1:], 0), steps.chances[:, None]
        lost = -np.diff(at_start * np.exp(-falls.sum(axis=0).cumsum(axis=1)), axis=1, prepend=at_start)
        fine = _shared_out(lost, falls)
        coarse = _shared_out(lost[:, ::2] + lost[:, 1::2], falls[:, :, ::2] + falls[:, :, 1::2])
        struck = np.maximum(fine + (fine - coarse) / 3, 0) + np.finfo(float).tiny  # with no hazard, any shares will do
        shares, largest = struck / struck.sum(axis=0), lost.sum(axis=0).max(axis=0)
        doubt = np.maximum(np.abs(fine - coarse).max(axis=0) / 3, largest * (largest > _MOST_LOST))
        again = np.flatnonzero(((steps.weight * doubt).mean(axis=1) > self._tolerance) & (lost.shape[1] < _MOST_PARTS))
        for rows in (again[batch] for batch in batches(np.full(len(again), 2 * falls[..., 0, :].size))):
            shares[:, rows] = self._shares(regime, _Steps._make(each[..., rows, :] for each in steps), b)
        return shares

    def _halved(self, regime: _Regime, steps: _Steps, b: Floats) -> _Steps:
        """Returns the steps with a new edge in the middle of each part."""
        pair, since, edges = steps.pair[:, 0], steps.since[:, 0], steps.edges[..., 0]
        roots = (edges - since) ** (1 / _GRADING)
        middles = (since + ((roots[:-1] + roots[1:]) / 2) ** _GRADING).clip(edges[:-1], edges[1:])
        hazard = steps.hazard[:, :-1] + _StepHazards(self._posterior, pair, repeat(edges[:-1]), middles).at(b)
        log_g, places = regime.log_survivals(pair, since, [*hazard], b), np.arange(1, len(edges))
        return steps._replace(
            edges=np.insert(steps.edges, places, middles[..., None], axis=-3),
            hazard=np.insert(steps.hazard, places, hazard, axis=-3),
            log_g=np.insert(steps.log_g, places, log_g, axis=-3),
        )


def _log(hazard: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(hazard)


def _shared_out(lost: Floats, falls: Floats) -> Floats:
    total = falls.sum(axis=0)
    return np.einsum("vjsp,kvjsp->ksp", np.divide(lost, total, out=np.zeros_like(lost), where=total > 0), falls)
