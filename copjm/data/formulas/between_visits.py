"""A formula's columns at any time: time runs, and the covariates are as last recorded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from copjm.config.formulas.expressions import columns_of
from copjm.data.cohort import Cohort, Column, Factor
from copjm.data.formulas.calculus import sign_changes, switches
from copjm.data.formulas.matrix import Matrix
from copjm.data.formulas.transforms import column_named
from copjm.errors import DataError
from copjm.model.arrays import Floats, Integers
from copjm.model.matrices import MeanDesign
from copjm.model.paths import CovariateIntervals


@dataclass(frozen=True)
class Records:
    """The covariates on each interval of time over which none of them changes."""

    count: int
    columns: dict[str, Column]
    intervals: CovariateIntervals | None = None  # None where each subject has one
    changing: frozenset[str] = frozenset()

    @classmethod
    def of(cls, cohort: Cohort, names: Sequence[str]) -> "Records":
        history, subjects = cohort.history, len(cohort.end)
        recorded = {name: history.columns[name] for name in names if name in history.columns} if history else {}
        for name in names:
            if name in cohort.visits and name not in cohort.baseline and name not in recorded:
                raise DataError(
                    f"'{name}' changes within a subject, so the hazard needs its history: "
                    f"set data.time_varying: [{name}]."
                )
        constant = {name: column_named(name, cohort.baseline) for name in names if name not in recorded}
        if history is None or not recorded:
            return cls(subjects, constant)
        # A record at or before 0 gives way to a later one that is too.
        first = np.diff(history.subject, prepend=-1) != 0
        kept = np.flatnonzero(np.append(first[1:] | (history.time[1:] > 0), True))
        first = np.diff(history.subject[kept], prepend=-1) != 0
        changes = {name: _changes(column[kept]) & ~first for name, column in recorded.items()}
        starts = first | np.any(list(changes.values()), axis=0)
        rows = kept[starts]
        subject = history.subject[rows]
        columns = {name: each[subject] for name, each in constant.items()}
        columns |= {name: each[rows] for name, each in recorded.items()}
        intervals = CovariateIntervals(subject, np.where(first[starts], 0.0, history.time[rows]))
        changing = frozenset(name for name, each in changes.items() if each.any())
        return cls(len(rows), columns, intervals if changing else None, changing)


def mean_design(x: Matrix, records: Records, time: str, last_visit: float) -> MeanDesign:
    """Returns a marker's fixed effects as functions of time, with the times at which they bend or jump."""
    knots, kinks = set[float](), [np.zeros((records.count, 0))]
    for switch in (each for block in x.blocks.values() for each in switches(block.tree, time)):
        if columns_of(switch) == (time,):
            knots.update(sign_changes(switch, {}, 1, time, last_visit)[0].tolist())
        else:
            kinks.append(sign_changes(switch, records.columns, records.count, time, last_visit))
    behind = [x.columns_behind(k) for k in range(len(x.names))]
    used = {name: records.columns[name] for names in behind for name in names if name != time}
    return MeanDesign(
        at=partial(_rows, x, used, time, False),
        derivative=partial(_rows, x, used, time, True),
        record=np.arange(records.count),
        varies=np.array([time in names or not records.changing.isdisjoint(names) for names in behind], dtype=bool),
        degree=x.degree(time),
        knots=tuple(sorted(knots)),
        kinks=np.hstack(kinks),
        intervals=records.intervals,
    )


def in_time_alone(matrix: Matrix, time: str, slopes: bool, times: Floats) -> Floats:
    return _rows(matrix, {}, time, slopes, np.zeros(0, dtype=np.int64), np.asarray(times, dtype=float))


def _rows(
    matrix: Matrix, records: Mapping[str, Column], time: str, slopes: bool, record: Integers, times: Floats
) -> Floats:
    columns = {name: column[record] for name, column in records.items()} | {time: times}
    return matrix.slopes(columns, len(times), time) if slopes else matrix.fill(columns, len(times))


def _changes(column: Column) -> np.ndarray:
    values = column.codes if isinstance(column, Factor) else column
    return values != np.roll(values, 1)
