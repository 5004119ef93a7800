"""Which slot each visit has in its subject's lane, for one cause. records.py describes a block's slots."""

import numpy as np

from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.compiled import kernel
from copjm.model.likelihood.filling import plain, scattered
from copjm.model.likelihood.subject_lanes import SubjectLanes


@kernel
def _assign(
    subject: Integers, fatal: Flags, block: Integers, bounds: Integers, first: Integers, slot: Integers
) -> None:
    survived = 0
    for visit in range(len(subject)):
        own = bounds[block[subject[visit]]]
        survived = (survived if visit and subject[visit] == subject[visit - 1] else 0) + (0 if fatal[visit] else 1)
        slot[visit], own[1], own[2] = survived, max(own[1], survived), max(own[2], int(fatal[visit]))
    for k in range(len(bounds)):
        bounds[k, 1] += 1
        bounds[k, 2] += bounds[k, 1]
        first[k + 1] = first[k] + bounds[k, 2]
    for visit in range(len(subject)):
        k = block[subject[visit]]
        slot[visit] = first[k] + (bounds[k, 1] if fatal[visit] else slot[visit])


class Slots:
    """An interval that another cause ends has been survived."""

    def __init__(self, lanes: SubjectLanes, subject: Integers, ends_in_event: Flags) -> None:
        self.bounds, self.first = np.zeros((lanes.blocks, 3), np.int64), np.zeros(lanes.blocks + 1, np.int64)
        self._slot, self._lane = np.empty(len(subject), np.int64), lanes.lane.take(subject)
        _assign(plain(subject, np.int64), ends_in_event, lanes.block, self.bounds, self.first, self._slot)
        self._count = int(self.first[-1])

    def of_visits(self, *values: Floats) -> Floats:
        """Values with a row a visit, in lanes. Several go side by side."""
        return scattered(values, self._slot, self._lane, self._count)
