"""Kendall's tau over time: tau(t) = tanh(r(t) / 2), where r is a B-spline."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from copjm.model.arrays import Floats, Integers

_CUBIC = 3
SMALLEST_CUBIC = _CUBIC + 1  # basis functions; only a cubic spline takes knots or a penalty


def tau_of(r: Floats) -> Floats:
    return np.tanh(r / 2)


def r_of(tau: float) -> float:
    return float(2 * np.arctanh(tau))


@dataclass(frozen=True)
class TauBasis:
    """These B-splines hold their boundary value outside their range. With no knots, there are no functions."""

    knots: tuple[float, ...] = ()  # the whole sequence, with `degree` more beyond each end of the range
    degree: int = 0

    @classmethod
    def clamped(cls, size: int, low: float, high: float, interior: Sequence[float] | None = None) -> "TauBasis":
        """Returns a cubic basis, or a polynomial for under four functions. Knots are evenly spaced unless given."""
        degree = min(size - 1, _CUBIC)
        pieces = size - degree
        inside = [k * ((high - low) / pieces) + low for k in range(1, pieces)] if interior is None else interior
        return cls(tuple(map(float, [*[low] * (degree + 1), *inside, *[high] * (degree + 1)])), degree)

    @classmethod
    def uniform(cls, size: int, low: float, high: float) -> "TauBasis":
        """Returns shifted copies of one cubic B-spline, in which a straight line's coefficients lie on a line."""
        shares = np.arange(-_CUBIC, size + 1) / (size - _CUBIC)
        return cls(tuple((low * (1 - shares) + high * shares).tolist()), _CUBIC)

    @property
    def size(self) -> int:
        return max(len(self.knots) - self.degree - 1, 0)

    @property
    def range(self) -> tuple[float, float]:
        return self.knots[self.degree], self.knots[-self.degree - 1]

    @property
    def interior(self) -> tuple[float, ...]:
        return self.knots[self.degree + 1 : -self.degree - 1]

    def to_clamped(self) -> Floats:
        """Returns the matrix that turns coefficients into those of the same curve in the clamped basis."""
        if self.size <= 1 or (clamped := TauBasis.clamped(self.size, *self.range, self.interior)) == self:
            return np.eye(self.size)
        times = np.linspace(*self.range, 4 * self.size)
        return np.linalg.lstsq(clamped.at(times), self.at(times))[0].astype(float)

    def at(self, times: Floats) -> Floats:
        """Returns the functions' values, with a row for each time."""
        if self.size <= 1:
            return np.ones((len(times), self.size))
        first, band = self.band(times)
        if len(band) == self.size:
            return band.T.copy()
        rows = np.zeros((len(times), self.size))
        rows.ravel()[np.arange(0, rows.size, self.size) + first + np.arange(len(band))[:, None]] = band
        return rows

    def band(self, times: Floats, side: Literal["left", "right"] = "right") -> tuple[Integers, Floats]:
        """Returns the first function that is not 0 at each time, and the values (degree + 1, times) from there.

        A time at a knot belongs to the piece on this `side` of it.
        With knots t, B[i, j](x) = w[i, j] (x - t[i]) + w[i + 1, j] (t[i + j + 1] - x), where
        w[i, j] = B[i, j - 1](x) / (t[i + j] - t[i]) (de Boor 1972). SciPy's takes longer to import than ten fits.
        """
        (interior, around), degree, (low, high) = _pieces(self), self.degree, self.range
        x = np.minimum(np.maximum(times, low), high)
        first = interior.searchsorted(x, side) if len(interior) else np.zeros(len(x), np.int64)
        around = around.take(first, axis=1) if len(interior) else around
        below, above, band = x - around[:degree], around[degree:] - x, np.ones((degree + 1, len(x)))
        for j in range(1, degree + 1):
            w = band[:j] / (around[degree : degree + j] - around[degree - j : degree])
            np.multiply(w, below[degree - j :], out=band[1 : j + 1])
            band[0] = 0.0
            band[:j] += w * above[:j]
        return first, band


@lru_cache(maxsize=64)
def _pieces(basis: TauBasis) -> tuple[Floats, Floats]:
    """Returns the interior knots, and the knots around each piece, with shape (2 degree, pieces)."""
    knots, degree = np.array(basis.knots), basis.degree
    return knots[degree + 1 : -degree - 1], knots[
        np.arange(1, 2 * degree + 1)[:, None] + np.arange(basis.size - degree)
    ]
