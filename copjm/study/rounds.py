"""The order in which a study's tasks are handed out."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import TypeVar

Task = TypeVar("Task")

_ROUNDS = 10  # more would only scatter each cell's rows over the files
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread any run of neighbours evenly over (0, 1)


def in_rounds(cells: Sequence[tuple[int, Iterator[Task]]]) -> Iterator[Task]:
    """From each cell's number of tasks, and the tasks. Every round takes a like share of every cell.

    Cells differ in cost, so only then does the pace so far tell the time left.
    """
    mixed = sorted((k * _GOLDEN % 1, count, tasks) for k, (count, tasks) in enumerate(cells))
    for number in range(_ROUNDS):
        for phase, count, tasks in mixed:
            taken, due = (int(phase + count * each / _ROUNDS) for each in (number, number + 1))
            yield from islice(tasks, due - taken)
