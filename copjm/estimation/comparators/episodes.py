"""The follow-up in the counting-process form that a Cox model takes."""

from dataclasses import dataclass

import numpy as np

from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.matrices import ModelMatrices
from copjm.model.paths import FOREVER

_BEFORE_ZERO = -1.0  # so that an event at time 0 has a risk set


@dataclass(frozen=True)
class Episodes:
    """The follow-up, cut at each visit and each change of a covariate. An episode is (start, stop].

    Event times are counted through the strata. An episode that holds none is left out.
    """

    subject: Integers
    visit: Integers  # the latest by its start, or -1
    stretch: Integers  # its row of the hazard's covariates
    first: Integers  # of the event times that it holds
    beyond: Integers  # one past the last
    dies: Flags  # at its last
    times: Floats  # of the events, each once

    @classmethod
    def of(cls, matrices: ModelMatrices, from_first_visit: bool) -> "Episodes":
        everyone, visits, changes = np.arange(matrices.subjects), len(matrices.time), matrices.stretches
        subject = np.concatenate([everyone, matrices.subject, changes.subject if changes else everyone[:0]])
        start = np.concatenate([np.full(len(everyone), -FOREVER), matrices.time, changes.start if changes else []])
        order = np.argsort(subject + 1j * start, kind="stable")  # complex numbers sort by their parts in turn
        subject, start, source = subject[order], start[order], order - len(everyone)
        visit = np.maximum.accumulate(np.where((source >= 0) & (source < visits), source, -1))
        visit[np.append(matrices.subject, -1)[visit] != subject] = -1
        stretch = subject
        if changes:
            stretch = np.maximum.accumulate(np.maximum(source - visits, changes.first[subject]))
        end, entry = matrices.end[subject], np.where(matrices.entry_times > 0, matrices.entry_times, _BEFORE_ZERO)
        stop = np.minimum(np.where(np.diff(subject, append=-1) == 0, np.roll(start, -1), np.inf), end)
        start = np.maximum(start, entry[subject])
        at_risk = (start < stop) & ((visit >= 0) | (not from_first_visit))
        dies = at_risk & matrices.event[subject] & (stop == end)

        def keys(times: Floats) -> np.ndarray:
            return times if matrices.stratum is None else matrices.stratum[subject] + 1j * times

        events = np.unique(keys(stop)[dies])
        first, beyond = (np.searchsorted(events, keys(times), side="right") for times in (start, stop))
        kept = np.flatnonzero(at_risk & (first < beyond))
        times = events if matrices.stratum is None else events.imag
        return cls(subject[kept], visit[kept], stretch[kept], first[kept], beyond[kept], dies[kept], times)

    @property
    def deaths(self) -> Integers:
        """The episodes that end in one, by their event times."""
        dead = np.flatnonzero(self.dies)
        return dead[np.argsort(self.beyond[dead], kind="stable")]
