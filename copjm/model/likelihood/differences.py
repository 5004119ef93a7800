"""What a change of quadrature rule does to each block's share of the estimates, their errors and the log-likelihood.

With W the map from a score to the estimates, in standard errors, and c_p the column p of some matrix, the changes are

    W (score - coarse score),    (loglik - coarse loglik) / unit,    c_p' (Hessian - coarse Hessian) c_p
"""

from typing import NamedTuple

import numpy as np

from copjm.model.arrays import Floats, Integers
from copjm.model.compiled import Unchecked, kernel
from copjm.model.likelihood.marginal import Evaluation
from copjm.model.simd.lanes import LaneArray, as_lanes, every_lane, lane_sum
from copjm.model.simd.vector import LANES


class _Arrays(NamedTuple):
    loglik: LaneArray  # (blocks,) the finer rule's less the coarser's, in its unit
    scores: LaneArray  # (blocks, P)
    coarse_scores: LaneArray
    columns: LaneArray  # (P, chunks) with p along the lanes
    errors: LaneArray  # (blocks, chunks) the result for each c_p


@kernel
def _fill(
    blocks: Integers, lanes: _Arrays, hessians: tuple[Floats, Floats], whitening: Floats, sums: Floats, squares: Floats
) -> None:
    (loglik, scores, coarse_scores, columns, errors), (fine, coarse), size = as_lanes(lanes), hessians, len(whitening)
    for position in range(len(blocks)):
        block = blocks[position]
        sums[block, size], square = lane_sum(loglik[block]), loglik[block] * loglik[block]
        for p in range(size):
            moved = every_lane(0.0)
            for i in range(size):
                moved += whitening[p, i] * (scores[block, i] - coarse_scores[block, i])
            sums[block, p], square = lane_sum(moved), square + moved * moved
        for chunk in range(columns.shape[1]):
            error = every_lane(0.0)
            for i in range(size):
                row = (fine[block, i, i] - coarse[block, i, i]) / 2 * columns[i, chunk]
                for j in range(i):
                    row += (fine[block, i, j] - coarse[block, i, j]) * columns[j, chunk]
                error += 2.0 * row * columns[i, chunk]
            errors[block, chunk], square = error, square + error * error
        squares[block] = lane_sum(square)


class Differences:
    """For each block, `sums` has the changes summed over its subjects, and `squares` the sum of all their squares."""

    def __init__(self, blocks: int, whitening: Floats, columns: Floats, unit: float) -> None:
        size, chunks = len(whitening), -(-len(whitening) // LANES)
        self._whitening, self._unit, self._fill = np.ascontiguousarray(whitening), unit, Unchecked(_fill)
        self._columns, self._errors = np.zeros((size, chunks, LANES)), np.empty((blocks, chunks, LANES))
        self._columns.reshape(size, -1)[:, :size] = columns
        self.sums, self.squares = np.empty((blocks, size + 1 + chunks * LANES)), np.empty(blocks)

    def update(self, fine: Evaluation, coarse: Evaluation, blocks: Integers) -> None:
        loglik = (fine.lanes.loglik - coarse.lanes.loglik) / self._unit
        lanes = _Arrays(loglik, fine.lanes.scores, coarse.lanes.scores, self._columns, self._errors)
        self._fill(blocks, lanes, (fine.totals, coarse.totals), self._whitening, self.sums, self.squares)
        self.sums[:, len(self._whitening) + 1 :] = self._errors.reshape(len(loglik), -1)
