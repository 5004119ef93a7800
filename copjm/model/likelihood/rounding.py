"""Where single precision will do for the kernel. It takes half the vector instructions.

The log integrand sums terms that largely cancel. With s_k the SD of effect k given those before it, their size is

    sum_j (y_j^2 + (y_j - x_j'beta1)^2) / sigma^2 + sum_k E(b_k^2) (sum_j z_jk^2 / sigma^2 + 1 / s_k^2)

Each node's weight is off by that many roundings. The Hessian, a difference of two moments, magnifies this about as much
again, and so does a copula with tau near 1 or -1. A block that is past either limit is left to double precision.
"""

from typing import Any, Generic

import numpy as np

from copjm.model.compiled import step
from copjm.model.likelihood.packing import Record
from copjm.model.likelihood.records import CauseWork, Work
from copjm.model.likelihood.terms import R
from copjm.model.simd.lanes import LaneArray, Lanes, every_lane, maximum

_LARGEST_TERMS = 4000.0
_STEEPEST_R = 6.0  # a tau of 0.995


class Roundable(Generic[Record]):
    """A record of arrays, which is rounded when single precision is first asked for."""

    def __init__(self, record: Record) -> None:
        self._versions = {False: record}

    def get(self, single: bool = False) -> Record:
        if single not in self._versions:
            self._versions[single] = _rounded(self._versions[False])
        return self._versions[single]


def _rounded(field: Any) -> Any:
    if isinstance(field, np.ndarray):
        return field.astype(np.float32) if field.dtype.kind == "f" else field
    return tuple.__new__(type(field), map(_rounded, field)) if isinstance(field, tuple) else field


@step
def excess_of_terms(placed: LaneArray, y_squares: Lanes, work: Work) -> Lanes:
    """Above 0 in the lanes where they are too large."""
    q = len(work.b)
    size = (work.zz[q, q] + y_squares) * work.precision[q]
    for k in range(q):
        square = every_lane(0.0, size)
        for column in range(k, q + 1):
            square += placed[k, column] * placed[k, column]
        size += square * (work.zz[k, k] * work.precision[q] + work.precision[k])
    return maximum(size - _LARGEST_TERMS, 0.0)


@step
def excess_of_integrand(top: Lanes) -> Lanes:
    """The same for the log integrand at its largest, which has the hazards' terms too."""
    return maximum(-top - _LARGEST_TERMS, 0.0)


@step
def excess_of_tau(slots: int, own: CauseWork) -> Lanes:
    """Above 0 in the lanes where it is too steep."""
    worst = every_lane(_STEEPEST_R**2, own.kappa)
    for j in range(slots):
        worst = maximum(own.visits[j, R] * own.visits[j, R], worst)
    return worst - _STEEPEST_R**2
