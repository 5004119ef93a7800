"""The intervals into which a subject's visits split the follow-up."""

from typing import NamedTuple

import numpy as np

from copjm.model.sample import Flags, Floats, Sample


class Intervals(NamedTuple):
    """Each visit's copula covers the time to the next visit, or to the end of follow-up.

    A visit exactly at the end covers no time, so it has no copula term: an event then ends the interval before it.
    """

    stop: Floats  # (N,)
    ends_in_event: Flags  # (N,)
    uncovered: Floats  # (n,) the time before the first visit, which has no copula

    @classmethod
    def of(cls, sample: Sample) -> "Intervals":
        subject, end = sample.subject, sample.end[sample.subject]
        continues = subject[1:] == subject[:-1]
        stop = end.copy()
        stop[:-1][continues] = sample.time[1:][continues]
        first = np.ones(len(subject), dtype=bool)
        first[1:] = ~continues
        uncovered = sample.end.copy()
        uncovered[subject[first]] = sample.time[first]
        return cls(stop, sample.event[subject] & (stop == end) & (sample.time < end), uncovered)


def events_at_a_visit(sample: Sample) -> int:
    return int(np.count_nonzero(sample.event[sample.subject] & (sample.time == sample.end[sample.subject])))
