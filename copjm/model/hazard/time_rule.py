"""The rule that integrates a hazard over time.

Time is cut into panels on which the hazard is smooth. They depend on the model alone, so one interval's integral does
not depend on another's. An interval has a part in each panel that it meets.
"""

from typing import NamedTuple

import numpy as np

from copjm.model.arrays import Floats, Integers, expand

LOG_EMPTY = -1e20  # the log of a width of 0: finite, so that differences of two are not NaN
FOREVER = 2.0**60  # in any unit of time; what has not happened by then never does
_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(5)
# In units of the last visit's time. The panels are even up to twice that. They shrink towards 0, where terms such as
# log1p(t) and sqrt(t) bend most, and grow towards far horizons.
_GRID = np.concatenate([3.0 ** np.arange(-9, 0) / 12, np.arange(1, 25) / 12, 2 * 1.25 ** np.arange(1, 250)])


def graded_edges(last_visit: float) -> Floats:
    edges = _GRID * (last_visit or 1.0)
    return edges[edges < FOREVER]


class TimeRule(NamedTuple):
    """For rows of intervals. Those in a row share their parts, some of which are then empty."""

    first: Integers  # (rows + 1,) each row's parts; every row has at least one
    row: Integers  # (parts,)
    start: Floats  # (parts, columns)
    stop: Floats
    log_weight: Floats

    @classmethod
    def of_panels(cls, start: Floats, stop: Floats, edges: Floats) -> "TimeRule":
        """For intervals (start, stop] of shape (rows, columns), cut at the edges. A part's weight is its width."""
        first, row = np.arange(len(start) + 1), np.arange(len(start))
        if len(edges):
            present, ends = stop > start, np.concatenate([[0], edges, [np.inf]])
            lowest = np.searchsorted(edges, np.where(present, start, np.inf).min(axis=1), side="right")
            highest = np.searchsorted(edges, np.where(present, stop, -np.inf).max(axis=1), side="left")
            counts = np.maximum(highest - lowest, 0) + 1
            first, (row, place) = np.concatenate([[0], np.cumsum(counts)]), expand(counts)
            panel = np.where(present.any(axis=1), lowest, 0)[row] + place
            start, stop = (np.clip(end[row], ends[panel, None], ends[panel + 1, None]) for end in (start, stop))
        log_width = np.log(stop - start, where=stop > start, out=np.full_like(stop, LOG_EMPTY))
        return cls(first, row, start, np.maximum(stop, start), log_width)

    def gauss_legendre(self) -> "TimeRule":
        """Each part replaced by points, which start where they stop."""
        times = self.start[:, None] + (self.stop - self.start)[:, None] * (_ABSCISSAE[:, None] + 1) / 2
        times = np.maximum(times, 1e-300).reshape(-1, times.shape[2])  # even an empty part must not ask for log 0
        log_weight = (self.log_weight[:, None] + np.log(_WEIGHTS[:, None] / 2)).reshape(times.shape)
        return TimeRule(self.first * len(_WEIGHTS), self.row.repeat(len(_WEIGHTS)), times, times, log_weight)
