"""The order of a study's tasks, and the time left."""

from itertools import repeat

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from copjm.cli.console import Pace
from copjm.study.running.fits import in_rounds


def order_of(counts):
    return list(in_rounds([(count, zip(repeat(cell), range(count))) for cell, count in enumerate(counts)]))


@settings(derandomize=True)
@given(st.lists(st.integers(0, 60), max_size=30))
def test_every_task_is_handed_out_once_and_in_its_cells_order(counts):
    order = order_of(counts)
    assert [[k for own, k in order if own == cell] for cell in range(len(counts))] == [list(range(n)) for n in counts]


@pytest.mark.parametrize(("cells", "tasks"), [(2, 100), (36, 40), (36, 4), (300, 1)])
def test_the_time_left_is_within_a_quarter_from_a_fifth_of_the_way(cells, tasks):
    """The last third of the cells are twice as slow, and the workers take long to start."""
    costs = [2 if cell >= 2 * cells / 3 - 0.5 else 1 for cell, _ in order_of([tasks] * cells)]
    pace, clock = Pace(len(costs)), 100 + np.cumsum(costs)
    told = [pace.advance(1, now) for now in clock]
    judged = slice(len(costs) // 5, -len(costs) // 10)  # at the very end, a single task decides
    np.testing.assert_allclose(told[judged], (clock[-1] - clock)[judged], rtol=0.25)
