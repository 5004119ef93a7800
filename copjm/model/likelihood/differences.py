"""What a change of quadrature rule does to each block's share of the estimates, their errors and the log-likelihood.

With W the lower triangular map from a score to the estimates, in standard errors, and c_p the column p of some matrix:

    W (score - coarse score),    (loglik - coarse loglik) / unit,    c_p' (Hessian - coarse Hessian) c_p
"""

from typing import Any, NamedTuple

import numpy as np

from copjm.model.arrays import Floats, Integers
from copjm.model.compiled import kernel, step
from copjm.model.dense import packed
from copjm.model.likelihood.marginal import Evaluation
from copjm.model.simd.lanes import LaneArray, as_lanes, every_lane, lane_sum
from copjm.model.simd.vector import LANES


class _InLanes(NamedTuple):
    loglik: LaneArray  # (blocks,)
    coarse_loglik: LaneArray
    scores: LaneArray  # (blocks, P)
    coarse_scores: LaneArray
    columns: LaneArray  # (P, chunks) with p along the lanes
    errors: LaneArray  # (blocks, any) the same memory as `sums`, whose first chunks take the result for each c_p


@step
def _share_out(sums: Floats, squares: Floats, shares: Floats) -> float:
    """Errors may add up or be independent. Each block has a share of whichever squared total is larger."""
    added = independent = 0.0
    for block in range(len(shares)):
        shares[block] = 0.0
        independent += squares[block]
    for column in range(sums.shape[1]):
        drift = 0.0
        for block in range(len(shares)):
            drift += sums[block, column]
        for block in range(len(shares)):
            shares[block] += drift * sums[block, column]
        added += drift * drift
    if added > independent:
        return added
    for block in range(len(shares)):
        shares[block] = squares[block]
    return independent


@kernel
def _fill(blocks: Integers, arrays: Any, hessians: Any, whitening: Floats, unit: float, results: Any) -> float:
    loglik, coarse_loglik, scores, coarse_scores, columns, errors = as_lanes(_InLanes(*arrays))
    (fine, coarse), (sums, squares, shares), size, after = hessians, results, len(whitening), columns.shape[1] * LANES
    for position in range(len(blocks)):
        block = blocks[position]
        moved = (loglik[block] - coarse_loglik[block]) / unit
        sums[block, after + size], square = lane_sum(moved), moved * moved
        for p in range(size):
            moved = every_lane(0.0, scores)
            for i in range(p + 1):
                moved += whitening[p, i] * (scores[block, i] - coarse_scores[block, i])
            sums[block, after + p], square = lane_sum(moved), square + moved * moved
        for chunk in range(columns.shape[1]):
            error = every_lane(0.0, scores)
            for i in range(size):
                row = (fine[block, packed(i, i)] - coarse[block, packed(i, i)]) / 2 * columns[i, chunk]
                for j in range(i):
                    row += (fine[block, packed(i, j)] - coarse[block, packed(i, j)]) * columns[j, chunk]
                error += 2.0 * row * columns[i, chunk]
            errors[block, chunk], square = error, square + error * error
        squares[block] = lane_sum(square)
    return float(_share_out(sums, squares, shares))


class Differences:
    """For each block, `sums` has the changes summed over its subjects, and `squares` the sum of all their squares.

    The sums have no fixed order, and zeros among them.
    """

    def __init__(self, blocks: int, whitening: Floats, columns: Floats, unit: float) -> None:
        size, chunks = len(whitening), len(whitening) // LANES + 1
        self.sums, (self.squares, self.shares) = np.zeros((blocks, 2 * chunks * LANES)), np.empty((2, blocks))
        self._own = np.zeros((size, chunks, LANES)), self.sums.reshape(blocks, -1, LANES)
        self._own[0].reshape(size, -1)[:, :size] = columns
        self._rest = np.ascontiguousarray(whitening), unit, (self.sums, self.squares, self.shares)

    def update(self, fine: Evaluation, coarse: Evaluation, blocks: Integers) -> float:
        """Of these blocks. Returns the squared error of all, of which each then has its part in `shares`."""
        arrays = fine.lanes.loglik, coarse.lanes.loglik, fine.lanes.scores, coarse.lanes.scores, *self._own
        return float(_fill(blocks, arrays, (fine.totals, coarse.totals), *self._rest))
