"""The cumulative hazard of fixed intervals at many values of the random effects.

Unlike a fit's rule, the numerical one here looks at each interval alone: it stays accurate at a far horizon, and one
subject's result does not depend on another's.
"""

from dataclasses import replace

import numpy as np

from copjm.model.hazard import CumulativeHazard, LogCumulative, Spans, piece_of
from copjm.model.matrices import Floats, RandomDesign
from copjm.prediction.ragged import expand, sum_by

_PANEL_RATIO = 1.4  # of a panel's two ends
_PANELS_FROM_ZERO = 8
_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(6)


class Exposure:
    """Over the intervals (start, stop], which may be empty."""

    def __init__(self, start: Floats, stop: Floats, cuts: tuple[float, ...], random: RandomDesign) -> None:
        self._arguments, self._linear = (start, stop, cuts, random), random.linear
        self._closed_form: CumulativeHazard | None = None
        edges = cuts if random.linear else tuple(sorted({*cuts, *(knot for knot in random.knots if knot > 0)}))
        spans = Spans.split(start[:, None], stop[:, None], edges, replace(random, linear=True))
        self._row, self._piece = spans.row, piece_of(cuts, np.array([*edges, np.inf]))[spans.piece]
        low, self._width, self._log_weight = spans.start[:, 0], spans.width[:, 0], spans.log_width[:, 0]
        if random.linear:
            self._z = np.column_stack([np.ones(len(low)), low])[:, : random.size]
        else:
            span, times, log_shares = _points(low, self._width)
            self._row, self._piece = self._row[span], self._piece[span]
            self._z, self._log_weight = random.at(times), self._log_weight[span] + log_shares
        self._first = np.searchsorted(self._row, np.arange(len(start)))

    @property
    def parts(self) -> int:
        """The cost of one value of the random effects."""
        return len(self._row)

    def log(self, log_rates: Floats, c: Floats) -> Floats:
        """(intervals, n), for log rates (K, 1 or n) and c = gamma b of shape (q, intervals, n)."""
        return c[0] + self._combine(log_rates, c)[0]

    def tilted(self, log_rates: Floats, c: Floats) -> LogCumulative:
        """With derivatives, for log rates (K,) and c of shape (intervals, q)."""
        if self._linear:
            self._closed_form = self._closed_form or CumulativeHazard(*self._arguments)
            return self._closed_form.tilted(log_rates, c)
        log, shares = self._combine(log_rates[:, None], c.T[:, :, None])
        shares = shares / sum_by(self._row, shares, len(c))[self._row]
        mean = sum_by(self._row, shares * self._z, len(c))
        z = self._z - mean[self._row]
        return LogCumulative(
            c[:, 0] + log[:, 0], mean, sum_by(self._row, (shares * z)[:, :, None] * z[:, None], len(c))
        )

    def _combine(self, log_rates: Floats, c: Floats) -> tuple[Floats, Floats]:
        """Without the intercept: each interval's log integral, and its parts relative to the largest."""
        single = len(self._row) == len(self._first)
        parts = self._log_weight[:, None] + log_rates[self._piece]
        for k in range(1, len(c)):
            slope = c[k] if single else c[k][self._row]
            parts = parts + slope * self._z[:, k, None]
            if self._linear:
                parts += _log_exprel(slope * self._width[:, None])
        if single:
            return parts, np.ones((len(parts), 1))
        top = np.maximum.reduceat(parts, self._first)
        shares = np.exp(parts - top[self._row])
        return top + np.log(np.add.reduceat(shares, self._first)), shares


def _points(low: Floats, width: Floats) -> tuple[np.ndarray, Floats, Floats]:
    """Gauss-Legendre on panels that grow geometrically: each point's span, its time, and its log share of the span."""
    high = low + width
    with np.errstate(divide="ignore", invalid="ignore"):
        needed = np.ceil(np.log(high / low) / np.log(_PANEL_RATIO))
        from_zero = _PANELS_FROM_ZERO + np.ceil(np.log(np.maximum(high, 1)) / np.log(_PANEL_RATIO))
    counts = np.where(width > 0, np.clip(needed, 1, from_zero), 1).astype(np.int64)
    span, place = expand(counts)
    low, high, width = low[span], high[span], np.where(width > 0, width, 1.0)[span]
    last = place == counts[span] - 1
    upper = np.where(place == 0, 1.0, (high * _PANEL_RATIO**-place - low) / width)
    lower = np.where(last, 0.0, (high * _PANEL_RATIO ** -(place + 1) - low) / width)
    share = np.maximum(upper - lower, 1e-300)[:, None]
    times = low[:, None] + (high - low)[:, None] * (lower[:, None] + share * (_ABSCISSAE + 1) / 2)
    return span.repeat(len(_WEIGHTS)), times.ravel(), np.log(share * _WEIGHTS / 2).ravel()


def _log_exprel(x: Floats) -> Floats:
    """`special.log_exprel` from NumPy's vectorised functions, which are several times faster than SciPy's."""
    size = -np.maximum(np.abs(x), 1e-300)
    return np.maximum(x, 0) + np.log(np.expm1(size) / size)
