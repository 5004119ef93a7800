"""The intervals into which a subject's visits split the follow-up."""

from typing import NamedTuple

import numpy as np

from copjm.model.matrices import Flags, Floats, ModelMatrices


class Intervals(NamedTuple):
    """Each visit's copula covers the time to the next visit, or to the end of follow-up.

    A visit exactly at the end covers no time, so it has no copula term: an event then ends the interval before it.
    """

    stop: Floats  # (N,)
    ends_in_event: Flags  # (N,)
    uncovered: Floats  # (n,) the time before the first visit, which has no copula

    @classmethod
    def of(cls, matrices: ModelMatrices) -> "Intervals":
        subject, end = matrices.subject, matrices.end[matrices.subject]
        continues = subject[1:] == subject[:-1]
        stop = end.copy()
        stop[:-1][continues] = matrices.time[1:][continues]
        first = np.ones(len(subject), dtype=bool)
        first[1:] = ~continues
        uncovered = matrices.end.copy()
        uncovered[subject[first]] = matrices.time[first]
        return cls(stop, matrices.event[subject] & (stop == end) & (matrices.time < end), uncovered)


def events_at_a_visit(matrices: ModelMatrices) -> int:
    return int(np.count_nonzero(matrices.event[matrices.subject] & (matrices.time == matrices.end[matrices.subject])))
