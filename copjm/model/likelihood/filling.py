"""Fills arrays of lanes from the model matrices, compiled: NumPy's indexing would take as long as a fit's passes."""

import math
from typing import NamedTuple

import numpy as np

from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.compiled import kernel
from copjm.model.simd.lanes import LaneArray, as_lanes, every_lane, lane_zeros
from copjm.model.simd.vector import LANES


@kernel
def _scatter(values: Floats, row: Integers, lane: Integers, target: Floats) -> None:
    for k in range(len(values)):
        source, lanes = values[k], target[row[k]]
        for column in range(len(source)):
            lanes[column, lane[k]] = source[column]


def scattered(values: np.ndarray, row: Integers, lane: Integers, rows: int) -> Floats:
    """(rows, ..., LANES) with each of the values in its row and lane, and zeros elsewhere."""
    lanes, columns = lane_zeros(rows, *values.shape[1:]), math.prod(values.shape[1:])
    if lanes.size:
        flat = np.array(values, float, order="C").reshape(-1, columns)  # a copy is never read-only, another type
        _scatter(flat, row, lane, lanes.reshape(rows, columns, LANES))
    return lanes


@kernel
def _mark_changes(subject: Integers, x: Floats, changes: Flags) -> None:
    for visit in range(1, len(subject)):
        if subject[visit] == subject[visit - 1]:
            now, before = x[visit], x[visit - 1]
            for column in range(len(now)):
                changes[column] |= now[column] != before[column]


def changing_columns(subject: Integers, x: Floats) -> Flags:
    """Those that change between some subject's visits."""
    _mark_changes(np.array(subject, np.int64), np.array(x, float, order="C"), changes := np.zeros(x.shape[1], bool))
    return changes


class _Columns(NamedTuple):
    slots: LaneArray
    products: LaneArray


@kernel
def _multiply(first_slot: Integers, slots: Floats, products: Floats) -> None:
    columns, sums = as_lanes(_Columns(slots, products))
    for block in range(len(sums)):
        for left in range(columns.shape[1]):
            for right in range(left + 1):
                total = every_lane(0.0, sums)
                for slot in range(first_slot[block], first_slot[block + 1]):
                    total += columns[slot, left] * columns[slot, right]
                sums[block, left, right] = sums[block, right, left] = total


def cross_products(first_slot: Integers, *columns: Floats) -> Floats:
    """(blocks, all columns, all columns, LANES) summed over each block's slots."""
    slots = np.concatenate(columns, axis=1)
    _multiply(first_slot, slots, products := lane_zeros(len(first_slot) - 1, slots.shape[1], slots.shape[1]))
    return products
