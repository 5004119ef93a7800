"""Kendall's tau over time: tau(t) = tanh(r(t) / 2), where r is a B-spline."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from copjm.model.arrays import Floats

_CUBIC = 3
SMALLEST_CUBIC = _CUBIC + 1  # basis functions; only a cubic spline takes knots or a penalty


def tau_of(r: Floats) -> Floats:
    return np.tanh(r / 2)


def r_of(tau: float) -> float:
    return float(2 * np.arctanh(tau))


@dataclass(frozen=True)
class TauBasis:
    """B-splines that hold their boundary value outside their range. With no knots, there are no functions."""

    knots: tuple[float, ...] = ()  # the whole sequence, with `degree` more beyond each end of the range
    degree: int = 0

    @classmethod
    def clamped(cls, size: int, low: float, high: float, interior: Sequence[float] | None = None) -> "TauBasis":
        """Cubic, or a polynomial for fewer than four functions. Interior knots are equally spaced unless given."""
        degree = min(size - 1, _CUBIC)
        inside = np.linspace(low, high, size - degree + 1)[1:-1] if interior is None else interior
        return cls(tuple(map(float, [*[low] * (degree + 1), *inside, *[high] * (degree + 1)])), degree)

    @classmethod
    def uniform(cls, size: int, low: float, high: float) -> "TauBasis":
        """Shifted copies of one cubic B-spline, so that a straight line has coefficients on a straight line."""
        shares = np.arange(-_CUBIC, size + 1) / (size - _CUBIC)
        return cls(tuple((low * (1 - shares) + high * shares).tolist()), _CUBIC)

    @property
    def size(self) -> int:
        return max(len(self.knots) - self.degree - 1, 0)

    @property
    def range(self) -> tuple[float, float]:
        return self.knots[self.degree], self.knots[-self.degree - 1]

    def at(self, times: Floats) -> Floats:
        """(times, size)."""
        if self.size <= 1:
            return np.ones((len(times), self.size))
        return _functions(self)(np.clip(times, *self.range))


@lru_cache(maxsize=64)
def _functions(basis: TauBasis) -> Any:
    from scipy.interpolate import BSpline

    return BSpline(np.array(basis.knots), np.eye(basis.size), basis.degree)
