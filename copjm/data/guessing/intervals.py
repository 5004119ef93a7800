"""Finds a start and a stop among a table's columns: each of a subject's rows starts where the one before stops."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copjm.data.guessing.profiles import Profile
from copjm.model.arrays import Integers

_START = r".*(start|begin|from|entry|enter).*|(t|time) ?[01]?"
_STOP = r".*(stop|end|exit|until).*|(.* )?to|(t|time) ?[12]?"
_JOINED = 0.8  # of successive rows. The others are for `copjm check` to report.


@dataclass(frozen=True)
class IntervalColumns:
    start: Profile
    stop: Profile
    continued: Integers  # the rows that are not a subject's last

    def changes_only_at_last(self, column: Profile) -> bool:
        return len(np.unique(column.values[self.continued])) == 1


def find_intervals(columns: Sequence[Profile], subject: Integers) -> IntervalColumns | None:
    clocks = [column for column in columns if column.kind != "text" and column.ordered]
    stops = [column for column in clocks if column.called(_STOP)]
    for start in (column for column in clocks if column.called(_START)):
        order = np.lexsort((start.values, subject))
        same = np.diff(subject[order]) == 0
        rows, following = order[:-1][same], order[1:][same]
        for stop in stops:
            if stop is not start and np.mean(stop.times[rows] == start.times[following]) > _JOINED:
                return IntervalColumns(start, stop, rows)
    return None
