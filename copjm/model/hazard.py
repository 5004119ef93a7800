"""The cumulative hazard over intervals of time.

An interval is split into spans on which the hazard is smooth. With a linear z(t) a span's integral has a closed
form; any other z(t) gets a Gauss-Legendre rule.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from copjm.model.matrices import Floats, Integers, RandomDesign
from copjm.model.special import log_exprel

LOG_EMPTY = -1e20  # the log of a width of 0: finite, so that differences of two are not NaN
_PANELS = 12  # over the time range, for a z(t) that is not linear
_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_QUARTIC = 4.5 * _WEIGHTS * np.polynomial.legendre.legval(_ABSCISSAE, [0, 0, 0, 0, 1])  # what no cubic explains
_ROUGH = 1e-4  # that part of z(t) on a panel, as a share of z's range
_MOST_HALVINGS = 24


def piece_of(cuts: tuple[float, ...], times: Floats) -> Integers:
    return np.searchsorted(cuts, times, side="left")


@dataclass(frozen=True)
class Spans:
    """The spans of several rows of intervals. The intervals in a row share their spans, some of which are empty."""

    first: Integers  # (rows + 1,) each row's spans; every row has at least one
    row: Integers  # (spans,)
    piece: Integers  # (spans,)
    start: Floats  # (spans, columns)
    width: Floats
    log_width: Floats

    @classmethod
    def split(cls, start: Floats, stop: Floats, cuts: tuple[float, ...], random: RandomDesign) -> "Spans":
        """For intervals (start, stop] of shape (rows, columns)."""
        edges, pieces = _panels(cuts, random, float(stop.max(initial=0.0)))
        if len(pieces) == 1:
            first = np.arange(len(start) + 1)
            row, panel = first[:-1], np.zeros(len(start), dtype=np.int64)
        else:
            present = stop > start
            lowest = np.searchsorted(edges[1:-1], np.where(present, start, np.inf).min(axis=1), side="right")
            highest = np.searchsorted(edges[1:-1], np.where(present, stop, -np.inf).max(axis=1), side="left")
            counts = np.maximum(highest - lowest, 0) + 1
            first = np.concatenate([[0], np.cumsum(counts)])
            row = np.repeat(np.arange(len(start)), counts)
            panel = np.arange(len(row)) + (lowest - first[:-1])[row]
            start, stop = (np.clip(end[row], edges[panel, None], edges[panel + 1, None]) for end in (start, stop))
        width = np.maximum(stop - start, 0)
        log_width = np.log(width, where=width > 0, out=np.full_like(width, LOG_EMPTY))
        return cls(first, row, pieces[panel], start, width, log_width)

    def points(self, random: RandomDesign) -> tuple[Floats, Floats]:
        """The numerical rule: log weights (spans, columns, points) and z (spans, columns, points, q)."""
        times = self.start[..., None] + self.width[..., None] * (_ABSCISSAE + 1) / 2
        return self.log_width[..., None] + np.log(_WEIGHTS / 2), random.at(times.ravel()).reshape(
            *times.shape, random.size
        )


def _panels(cuts: tuple[float, ...], random: RandomDesign, last: float) -> tuple[Floats, Integers]:
    """The edges of the stretches on which the hazard is smooth, and the piece that each lies in."""
    edges = np.array([0.0, *cuts, np.inf])
    if not random.linear:
        edges = np.unique([*edges, *(knot for knot in random.knots if knot > 0), *np.linspace(0, last, _PANELS + 1)])
        edges = np.insert(edges, 1, _edges_near_zero(random, min(edges[1], last), last))
    return edges, piece_of(cuts, edges[1:])


def _edges_near_zero(random: RandomDesign, first: float, last: float) -> Floats:
    """Halves the first panel until z(t) is nearly a cubic on it. Terms such as log1p(t) and sqrt(t) bend most there."""
    if not first:
        return np.zeros(0)
    ends = first * 0.5 ** np.arange(_MOST_HALVINGS)
    z = random.at(np.append(ends[:, None] * (_ABSCISSAE + 1) / 2, last))
    quartic = np.einsum("p,hpq->hq", _QUARTIC, z[:-1].reshape(len(ends), len(_ABSCISSAE), -1))
    rough = (np.abs(quartic) > _ROUGH * np.ptp(z, axis=0))[:, 1:].any(axis=1)
    return ends[: np.flatnonzero(rough).max(initial=-1) + 1][::-1] / 2


class LogCumulative(NamedTuple):
    """log of the integral of lambda(t) exp(c'z(t)), with its first two derivatives in c."""

    log: Floats  # (intervals,)
    mean: Floats  # (intervals, q)
    covariance: Floats  # (intervals, q, q)


class CumulativeHazard:
    """Over fixed intervals, for any rates and random effects. `c` is gamma b, of shape (intervals, q)."""

    def __init__(self, start: Floats, stop: Floats, cuts: tuple[float, ...], random: RandomDesign) -> None:
        spans = Spans.split(start[:, None], stop[:, None], cuts, random)
        self._linear = random.linear
        if random.linear:
            each = 1
            self._log_weight, self._width = spans.log_width[:, 0], spans.width[:, 0] * (random.size > 1)
            self._z = np.column_stack([np.ones(len(spans.row)), spans.start[:, 0]])[:, : random.size]
        else:
            log_weight, z = spans.points(random)
            each = len(_WEIGHTS)
            self._log_weight, self._z = log_weight.ravel(), z.reshape(-1, random.size)
        self._first, self._row, self._piece = spans.first[:-1] * each, spans.row.repeat(each), spans.piece.repeat(each)

    def log(self, log_rates: Floats, c: Floats) -> Floats:
        return self._combine(log_rates, c)[0]

    def tilted(self, log_rates: Floats, c: Floats) -> LogCumulative:
        log, shares = self._combine(log_rates, c)
        z, within = self._z.copy(), np.zeros(len(shares))
        if self._linear:
            slope, curvature = _log_exprel_derivatives(c[self._row, -1] * self._width)
            z[:, -1] += self._width * slope
            within = self._width**2 * curvature
        mean = self._sum(shares[:, None] * z)
        z -= mean[self._row]
        spread = z[:, :, None] * z[:, None, :]
        spread[:, -1, -1] += within
        return LogCumulative(log, mean, self._sum(shares[:, None, None] * spread))

    def _combine(self, log_rates: Floats, c: Floats) -> tuple[Floats, Floats]:
        """Each interval's log integral, and the share of it in each of its parts."""
        c = c[self._row]
        parts = self._log_weight + log_rates[self._piece] + np.einsum("ij,ij->i", c, self._z)
        if self._linear:
            parts += log_exprel(c[:, -1] * self._width)
        if len(parts) == len(self._first):
            return parts, np.ones(len(parts))
        top = np.maximum.reduceat(parts, self._first)
        shares = np.exp(parts - top[self._row])
        total = self._sum(shares)
        return top + np.log(total), shares / total[self._row]

    def _sum(self, parts: Floats) -> Floats:
        return parts if len(parts) == len(self._first) else np.add.reduceat(parts, self._first)


def _log_exprel_derivatives(x: Floats) -> tuple[Floats, Floats]:
    small = np.abs(x) < 1e-2
    half = np.where(small, 1.0, x / 2)
    cotangent = 1 / np.tanh(half)
    slope = np.where(small, x / 12 - x**3 / 720, (cotangent - 1 / half) / 2)
    return 0.5 + slope, np.where(small, 1 / 12 - x**2 / 240, (1 + 1 / half**2 - cotangent**2) / 4)
