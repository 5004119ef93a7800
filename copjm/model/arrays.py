"""Array types, groups of unequal size in flat arrays, and batches of bounded size."""

from collections.abc import Iterable, Iterator
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

BATCH = 1 << 17  # entries of a working array: enough to hide NumPy's overhead, few enough to stay in the cache


def end_to_end(sizes: Iterable[int]) -> list[slice]:
    """Returns the places of runs of these sizes that follow each other."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def expand(counts: Integers) -> tuple[Integers, Integers]:
    """Lays groups of these sizes end to end, and returns each member's group and its place in that group."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def rows_of(group: Integers, chosen: Integers) -> tuple[Integers, Integers]:
    """Finds the members of the chosen groups, and returns each one's place in `chosen` and in the sorted `group`."""
    first = np.searchsorted(group, chosen)
    copy, place = expand(np.searchsorted(group, chosen, side="right") - first)
    return copy, first[copy] + place


def sum_by(group: Integers, values: Floats, groups: int) -> Floats:
    """Sums each group along the first axis. `group` is sorted, and a group may be empty."""
    totals = np.zeros((groups, *values.shape[1:]))
    if len(group):
        first = np.flatnonzero(np.concatenate([[True], group[1:] != group[:-1]]))
        totals[group[first]] = values if len(first) == len(group) else np.add.reduceat(values, first)
    return totals


def batches(costs: Integers) -> Iterator[Integers]:
    """Yields runs of positions whose costs add up to about `BATCH`."""
    if len(costs):
        yield from np.split(np.arange(len(costs)), np.flatnonzero(np.diff((np.cumsum(costs) - costs) // BATCH)) + 1)


def block_diagonal(*blocks: Floats) -> Floats:
    """Joins square matrices along a diagonal. SciPy's function takes ten times as long on small ones."""
    whole, start = np.zeros((size := sum(map(len, blocks)), size)), 0
    for block in blocks:
        whole[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    return whole
