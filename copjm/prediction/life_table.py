"""The counts behind a Kaplan-Meier curve, which is the running product of 1 - events / at risk."""

import numpy as np

from copjm.model.arrays import Flags, Floats, Integers


def life_table(time: Floats, event: Flags) -> tuple[Floats, Integers, Integers]:
    """The distinct event times, with the events and the number at risk at each. At a tie, events precede censoring."""
    times, events = np.unique(time[event], return_counts=True)
    return times, events, len(time) - np.searchsorted(np.sort(time), times)
