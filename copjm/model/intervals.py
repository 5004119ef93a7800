"""The intervals into which a subject's visits split the follow-up."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from copjm.model.matrices import Flags, Floats, Integers, ModelMatrices
from copjm.model.ragged import expand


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


def histories(matrices: ModelMatrices, subject: Integers, until: Floats, seen: Floats | None = None) -> ModelMatrices:
    """Copies of subjects, censored at `until`, with the measurements up to then or up to the earlier times `seen`."""
    first = np.searchsorted(matrices.subject, subject)
    copy, place = expand(np.searchsorted(matrices.subject, subject, side="right") - first)
    kept = matrices.time[first[copy] + place] <= (until if seen is None else seen)[copy]
    visits = {name: getattr(matrices, name)[(first[copy] + place)[kept]] for name in ("time", "y", "x")}
    no_event = np.zeros(len(subject), dtype=bool)
    return replace(matrices, subject=copy[kept], end=until, event=no_event, w=matrices.w[subject], **visits)


def events_at_a_visit(matrices: ModelMatrices) -> int:
    return int(np.count_nonzero(matrices.event[matrices.subject] & (matrices.time == matrices.end[matrices.subject])))
