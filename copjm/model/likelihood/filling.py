"""Fills arrays of lanes from the model matrices, compiled: NumPy's indexing would take as long as a fit's passes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.compiled import kernel
from copjm.model.simd.lanes import LaneArray, as_lanes, every_lane, lane_zeros
from copjm.model.simd.vector import LANES


def plain(array: np.ndarray, kind: type) -> np.ndarray:
    """Contiguous and writable: numba would compile a kernel again for any other array."""
    return array if array.flags.carray and array.dtype.type is kind else np.array(array, kind, order="C")


@kernel
def _scatter(values: Floats, row: Integers, lane: Integers, target: Floats, first_column: int) -> None:
    for k in range(len(values)):
        source, lanes = values[k], target[row[k], first_column:]
        for column in range(len(source)):
            lanes[column, lane[k]] = source[column]


def scattered(arrays: Sequence[np.ndarray], row: Integers, lane: Integers, rows: int) -> Floats:
    """(rows, ..., LANES) with each value in its row and lane, and zeros elsewhere. Several arrays go side by side."""
    widths, first = [math.prod(each.shape[1:]) for each in arrays], 0
    lanes = lane_zeros(rows, sum(widths))
    for values, width in zip(arrays, widths, strict=True):
        if values.size:
            _scatter(plain(values, np.float64).reshape(-1, width), row, lane, lanes, first)
        first += width
    return lanes.reshape(rows, *arrays[0].shape[1:], LANES) if len(arrays) == 1 else lanes


@kernel
def _mark_changes(subject: Integers, x: Floats, changes: Flags) -> None:
    for visit in range(1, len(subject)):
        if subject[visit] == subject[visit - 1]:
            now, before = x[visit], x[visit - 1]
            for column in range(len(now)):
                changes[column] |= now[column] != before[column]


def changing_columns(subject: Integers, x: Floats) -> Flags:
    """Those that change between some subject's visits."""
    _mark_changes(plain(subject, np.int64), plain(x, np.float64), changes := np.zeros(x.shape[1], bool))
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


def cross_products(first_slot: Integers, slots: Floats) -> Floats:
    """(blocks, columns, columns, LANES) summed over each block's slots."""
    _multiply(first_slot, slots, products := lane_zeros(len(first_slot) - 1, slots.shape[1], slots.shape[1]))
    return products
