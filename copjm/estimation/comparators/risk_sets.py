"""Lays out who is at risk at each event time, and sums w = exp(x'beta) over them. The marker is the last of x."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import coo_array

from copjm.model.arrays import Flags, Floats, Integers, batches, expand
from copjm.model.matrices import CauseMatrices, MarkerMatrices, ModelMatrices
from copjm.model.paths import FOREVER

_BEFORE_ZERO = -1.0  # so that an event at time 0 has a risk set
_MOST_PAIRS_KEPT = 1 << 25  # of a subject and an event time; with more, each step of a fit lays them out again


@dataclass(frozen=True)
class Episodes:
    """Cuts the follow-up at each visit and each change of a covariate. An episode is (start, stop].

    Event times are counted through the strata. An episode that holds none is left out.
    """

    subject: Integers
    visit: Integers  # the latest by its start, or -1
    interval: Integers  # its row of the hazard's covariates
    first: Integers  # of the event times that it holds
    beyond: Integers  # one past the last
    dies: Flags  # at its last
    times: Floats  # of the events, each once

    @classmethod
    def of(
        cls, matrices: ModelMatrices, marker: MarkerMatrices, cause: CauseMatrices, from_first_visit: bool
    ) -> "Episodes":
        everyone, visits, changes = np.arange(matrices.subjects), len(marker.time), cause.intervals
        subject = np.concatenate([everyone, marker.subject, changes.subject if changes else everyone[:0]])
        start = np.concatenate([np.full(len(everyone), -FOREVER), marker.time, changes.start if changes else []])
        order = np.argsort(subject + 1j * start, kind="stable")  # complex numbers sort by their parts in turn
        subject, start, source = subject[order], start[order], order - len(everyone)
        visit = np.maximum.accumulate(np.where((source >= 0) & (source < visits), source, -1))
        visit[np.append(marker.subject, -1)[visit] != subject] = -1
        interval = subject
        if changes:
            interval = np.maximum.accumulate(np.maximum(source - visits, changes.first[subject]))
        end, entry = matrices.end[subject], np.where(matrices.entry_times > 0, matrices.entry_times, _BEFORE_ZERO)
        stop = np.minimum(np.where(np.diff(subject, append=-1) == 0, np.roll(start, -1), np.inf), end)
        start = np.maximum(start, entry[subject])
        at_risk = (start < stop) & ((visit >= 0) | (not from_first_visit))
        dies = at_risk & cause.event[subject] & (stop == end)

        def keys(times: Floats) -> np.ndarray:
            return times if cause.stratum is None else cause.stratum[subject] + 1j * times

        events = np.unique(keys(stop)[dies])
        first, beyond = (np.searchsorted(events, keys(times), side="right") for times in (start, stop))
        kept = np.flatnonzero(at_risk & (first < beyond))
        times = events if cause.stratum is None else events.imag
        return cls(subject[kept], visit[kept], interval[kept], first[kept], beyond[kept], dies[kept], times)

    @property
    def deaths(self) -> Integers:
        """Returns the episodes that end in a death, in the order of their event times."""
        dead = np.flatnonzero(self.dies)
        return dead[np.argsort(self.beyond[dead], kind="stable")]


class RiskSums(NamedTuple):
    """Holds the sums at one beta. Its functions sum over all event times and those at risk, given a jump h at each."""

    log_dead: Floats  # (deaths,) log w
    totals: Floats  # (1 + covariates, times) of w and of w x
    squares: Callable[[Floats], Floats]  # of h w x x'
    by_row: Callable[[Floats, Floats], Floats]  # given h and h m, (covariates, rows) of h w (x - m)


class RiskSets(Protocol):
    subject: Integers  # (rows,)
    dead: Integers  # (deaths,) their rows
    death_time: Integers  # (deaths,) rising from 0, and every time has one
    dead_x: Floats  # (covariates, deaths)

    def sums(self, beta: Floats) -> RiskSums: ...


Blocks = Callable[[], Iterator[RiskSets]]  # each has event times of its own


class LastObserved:
    """A row is an episode, over which x is constant.

    Its run of event times is a few nodes of a segment tree. Running totals would be simpler, but a large w that leaves
    them takes the digits of the others with it.
    """

    def __init__(self, episodes: Episodes, marker: MarkerMatrices, cause: CauseMatrices) -> None:
        self._columns = _with_ones(np.vstack([cause.w.T.take(episodes.interval, axis=1), marker.y[episodes.visit]]))
        self.subject, self.dead, times = episodes.subject, episodes.deaths, len(episodes.times)
        self.death_time, self.dead_x = episodes.beyond[self.dead] - 1, self._columns[1:, self.dead]
        low, high, row, found = episodes.first + times, episodes.beyond + times, np.arange(len(self.subject)), []
        while len(row):
            left, right = np.flatnonzero(low & 1), np.flatnonzero(high & 1)
            found += [(low[left], row[left]), (high[right] - 1, row[right])]
            low, high = (low + 1) >> 1, high >> 1
            kept = np.flatnonzero(low < high)
            low, high, row = low[kept], high[kept], row[kept]
        node, row = map(np.concatenate, zip(*found, strict=True))
        self._nodes = coo_array((np.ones(len(row)), (node, row)), shape=(2 * times, len(self.subject))).tocsc()
        self._rows = self._nodes.T
        self._above = np.arange(times, 2 * times) >> np.arange((2 * times).bit_length())[:, None]  # each time's nodes

    def sums(self, beta: Floats) -> RiskSums:
        x = self._columns[1:]
        log_w = beta @ x
        log_w -= log_w.max()
        weighted = self._columns * np.exp(log_w)
        return RiskSums(
            log_w[self.dead],
            (self._nodes @ weighted.T).take(self._above, axis=0).sum(axis=0).T,
            lambda h: (weighted[1:] * self._over_runs(h)) @ x.T,
            lambda h, hm: weighted[1:] * self._over_runs(h) - weighted[0] * np.array(list(map(self._over_runs, hm))),
        )

    def _over_runs(self, values: Floats) -> Floats:
        return self._rows @ np.bincount(self._above.ravel(), np.tile(values, len(self._above)), self._rows.shape[1])


class _Fitted:
    """A row is an interval of constant covariates. The marker moves, so it has a column for each event time."""

    def __init__(
        self,
        episodes: Episodes,
        marker: MarkerMatrices,
        cause: CauseMatrices,
        beta: Floats,
        b: Floats,
        low: int,
        high: int,
    ) -> None:
        own = np.flatnonzero((episodes.first < high) & (episodes.beyond > low))
        first, beyond = (each[own].clip(low, high) - low for each in (episodes.first, episodes.beyond))
        interval, times, runs = episodes.interval[own], episodes.times[low:high], beyond - first
        starts = np.diff(interval, prepend=-1) != 0
        row, (pair, place) = np.cumsum(starts) - 1, expand(runs)
        time = first[pair] + place
        assert marker.mean is not None
        values = marker.mean.path(marker.random.last_visit).at(episodes.subject[own][pair], times[time]) @ beta
        for z, effect in zip(marker.random.at(times).T, b[episodes.visit[own]].T, strict=True):
            values += z[time] * effect[pair]
        self._at_risk, self._marker = np.zeros((row[-1] + 1, len(times)), bool), np.zeros((row[-1] + 1, len(times)))
        places = row[pair] * len(times) + time
        values -= (np.bincount(time, values) / np.bincount(time))[time]  # only differences at one time matter
        self._at_risk.ravel()[places], self._marker.ravel()[places] = True, values
        self._columns, self.subject = _with_ones(cause.w[interval[starts]].T), episodes.subject[own][starts]
        dead = np.flatnonzero(episodes.dies[own] & (episodes.beyond[own] <= high))
        dead = dead[np.argsort(beyond[dead], kind="stable")]
        self.dead, self.death_time = row[dead], beyond[dead] - 1
        self.dead_x = np.vstack([self._columns[1:, self.dead], self._marker[self.dead, self.death_time]])

    def sums(self, beta: Floats) -> RiskSums:
        x, weighted = self._columns[1:], self._columns * np.exp(beta[:-1] @ self._columns[1:])
        of_marker = np.exp(beta[-1] * self._marker)  # w is this times weighted[0]
        of_marker *= self._at_risk
        with_marker = of_marker * self._marker

        def by_row(h: Floats) -> Floats:
            return np.vstack([weighted[1:] * (of_marker @ h), weighted[0] * (with_marker @ h)])

        def squares(h: Floats) -> Floats:
            products = np.empty((len(beta), len(beta)))
            products[:, :-1] = by_row(h) @ x.T
            products[:, -1] = [*products[-1, :-1], weighted[0] @ (with_marker * self._marker) @ h]
            return products

        totals = np.vstack([weighted @ of_marker, weighted[0] @ with_marker])
        return RiskSums(beta @ self.dead_x, totals, squares, lambda h, hm: by_row(h) - weighted[0] * (hm @ of_marker.T))


def fitted_blocks(
    episodes: Episodes, marker: MarkerMatrices, cause: CauseMatrices, beta: Floats, effects: Floats
) -> Blocks:
    """Returns risk sets with x(t)'beta + z(t)'b as the marker, and `effects` as b after each visit."""
    b, count = np.vstack([effects, np.zeros(effects.shape[1])]), len(episodes.times)  # before any visit, b is 0
    at_risk = (np.bincount(episodes.first, minlength=count + 1) - np.bincount(episodes.beyond))[:count].cumsum()

    def blocks() -> Iterator[RiskSets]:
        return (_Fitted(episodes, marker, cause, beta, b, times[0], times[-1] + 1) for times in batches(at_risk))

    return list(blocks()).__iter__ if at_risk.sum() <= _MOST_PAIRS_KEPT else blocks


def _with_ones(x: Floats) -> Floats:
    """Centres the rows of x, and puts a row of ones above them."""
    return np.vstack([np.ones(x.shape[1]), x - x.mean(axis=1, keepdims=True)])
