"""Rows of a model matrix at any time, with their slopes and the areas under them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from copjm.model.arrays import Flags, Floats, Integers, expand, rows_of

FOREVER = 2.0**60  # in any unit of time; what has not happened by then never does
# In units of the last visit's time. The panels are even up to twice that. They shrink towards 0, where terms such as
# log1p(t) and sqrt(t) bend most, and grow towards far horizons.
_GRID = np.concatenate([3.0 ** np.arange(-9, 0) / 12, np.arange(1, 25) / 12, 2 * 1.25 ** np.arange(1, 250)])
_MOST_POINTS = 6  # on a panel, for an area
_JUST_BEFORE = 1 - 1e-12
TINY_TIME = 1e-300  # stands for 0, where a term such as log(t) has no value

Rows = Callable[[Integers, Floats], Floats]  # positions (m,) and times (m,) to rows (m, columns)


def graded_edges(last_visit: float) -> Floats:
    edges = _GRID * (last_visit or 1.0)
    return edges[edges < FOREVER]


@cache
def legendre(points: int) -> tuple[Floats, Floats]:
    """Returns the Gauss-Legendre abscissae and weights on (0, 1)."""
    abscissae, weights = np.polynomial.legendre.leggauss(points)
    return (abscissae + 1) / 2, weights / 2


@dataclass(frozen=True)
class CovariateIntervals:
    """Each subject's time is cut where one of its covariates changes. An interval includes its right end."""

    subject: Integers  # (S,) sorted; every subject has one
    start: Floats  # (S,) rising from 0 for each subject

    @classmethod
    def whole(cls, subjects: int) -> "CovariateIntervals":
        return cls(np.arange(subjects), np.zeros(subjects))

    @cached_property
    def first(self) -> Integers:
        """These are the positions of each subject's first interval."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1))

    @cached_property
    def stop(self) -> Floats:
        return np.where(np.diff(self.subject, append=-1) == 0, np.roll(self.start, -1), np.inf)

    def holding(self, subject: Integers, times: Floats, just_after: bool = False) -> Integers:
        """Finds the interval at each time. Complex numbers sort by their parts in turn."""
        keys = self.subject + 1j * self.start
        found = np.searchsorted(keys, subject + 1j * times, side="right" if just_after else "left") - 1
        return np.maximum(found, self.first[subject])

    def cut_at(self, times: Floats) -> "CovariateIntervals":
        """Cuts each interval at the times in its row. Those outside it are passed over."""
        row, which = np.nonzero((times > self.start[:, None]) & (times < self.stop[:, None]))
        return self.joined(CovariateIntervals(self.subject[row], times[row, which]))

    def joined(self, other: "CovariateIntervals") -> "CovariateIntervals":
        """Returns the intervals that have the cuts of both."""
        keys = np.union1d(self.subject + 1j * self.start, other.subject + 1j * other.start)
        return CovariateIntervals(keys.real.astype(np.int64), keys.imag.copy())


@dataclass(frozen=True)
class Path:
    """A path gives rows, such as x(t) or z(t), for any subject and time."""

    at: Rows
    varies: Flags  # the columns that can change within a subject
    degree: float  # as a polynomial in time between the knots and breaks; inf if it is none
    knots: tuple[float, ...]  # times where it is not smooth
    last_visit: float
    derivative: Rows | None = None
    breaks: CovariateIntervals | None = None  # such times that are a subject's own


def slope_of(path: Path) -> Path:
    """The slope is taken from the left, so an event at a knot sees the path that led up to it. Jumps do not count."""
    return replace(path, at=partial(_slope, path), degree=max(path.degree - 1, 0), derivative=None)


def area_under(path: Path) -> Path:
    """The area is taken from time 0."""
    every = np.ones_like(path.varies)
    return replace(path, at=partial(_area, path), varies=every, degree=path.degree + 1, derivative=path.at)


def _slope(path: Path, subject: Integers, times: Floats) -> Floats:
    assert path.derivative is not None
    return path.derivative(subject, np.maximum(times * _JUST_BEFORE, TINY_TIME))


def _area(path: Path, subject: Integers, times: Floats) -> Floats:
    """Whole panels are summed once for each subject, and each time adds its part of the last."""
    if len(times) == 0:
        return np.zeros((0, len(path.varies)))
    shared = np.union1d([0.0, *path.knots], [] if np.isfinite(path.degree) else graded_edges(path.last_visit))
    shared = shared[(shared >= 0) & (shared <= times.max())]
    chosen, copy = np.unique(subject, return_inverse=True)
    edges = np.tile(shared, (len(chosen), 1))
    if path.breaks is not None:
        owner, rows = rows_of(path.breaks.subject, chosen)
        place = expand(np.bincount(owner))[1]
        own = np.zeros((len(chosen), place.max() + 1))
        own[owner, place] = np.minimum(path.breaks.start[rows], times.max())
        edges = np.sort(np.hstack([edges, own]), axis=1)
    before = np.column_stack([edges[:, :1], edges[:, :-1]])
    panels = _integral(path, chosen.repeat(edges.shape[1]), before.ravel(), edges.ravel())
    totals = panels.reshape(*edges.shape, -1).cumsum(axis=1).reshape(panels.shape)
    last = CovariateIntervals(np.arange(len(chosen)).repeat(edges.shape[1]), edges.ravel()).holding(copy, times, True)
    return totals[last] + _integral(path, subject, edges.ravel()[last], times)


def _integral(path: Path, subject: Integers, start: Floats, stop: Floats) -> Floats:
    """Integrates over intervals on which the path is smooth. n points are exact up to the degree 2n - 1."""
    total, wide = np.zeros((len(start), len(path.varies))), np.flatnonzero(stop > start)
    subject, start, width = subject[wide], start[wide], (stop - start)[wide]
    for share, weight in zip(*legendre(int(min(path.degree, 2 * _MOST_POINTS - 1)) // 2 + 1), strict=True):
        total[wide] += path.at(subject, start + share * width) * (weight * width)[:, None]
    return total
