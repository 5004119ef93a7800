"""What a change of quadrature rule does to each block's share of the estimates, their errors and the log-likelihood.

With W the lower triangular map from a score to the estimates, in standard errors, and c_p the column p of some matrix:

    W (score - coarse score),    (loglik - coarse loglik) / unit,    c_p' (Hessian - coarse Hessian) c_p
"""

from typing import Any, NamedTuple

import numpy as np

from copjm.model.arrays import Floats
from copjm.model.compiler.tracing import Lanes2, Packed, Reals1, Reals2, kernel, loop, total, when
from copjm.model.compiler.vector import DOUBLE, LANES
from copjm.model.likelihood.kernel.records import Pass
from copjm.model.likelihood.marginal import Evaluation


class _Comparison(NamedTuple):
    whitening: Reals2  # (P + 1, P + 1) W, and then 1 / unit
    columns: Lanes2  # (P, chunks) with p along the lanes
    sums: Reals2
    errors: Lanes2  # the same memory as `sums`, whose first chunks take the result for each c_p
    squares: Reals1


class Differences:
    """For each block, `sums` has the changes summed over its subjects, and `squares` the sum of all their squares.

    The sums have no fixed order, and zeros among them.
    """

    def __init__(self, blocks: int, whitening: Floats, columns: Floats, unit: float) -> None:
        size, width = len(whitening), (len(whitening) // LANES + 1) * LANES
        self.sums, self.squares, self.shares = np.zeros((blocks, 2 * width)), np.zeros(blocks), np.zeros(blocks)
        bordered, padded = np.zeros((size + 1, size + 1)), np.zeros((size, width))
        bordered[:size, :size], bordered[size, size], padded[:, :size] = whitening, 1 / unit, columns
        in_lanes, errors = padded.reshape(size, -1, LANES), self.sums.reshape(blocks, -1, LANES)
        self._comparison = Packed(_Comparison(bordered, in_lanes, self.sums, errors, self.squares))

    def update(self, fine: Evaluation, coarse: Evaluation) -> float:
        """Compares the blocks that `fine` evaluated. Returns the squared error of all, which `shares` then shares out.

        Errors may add up or be independent, so whichever total is larger counts.
        """
        if not (fine.finite and coarse.finite):
            return np.nan
        kernel(_compare, DOUBLE)(self._comparison, fine.packed, coarse.packed)
        drift = np.add.reduce(self.sums)
        added, independent = float(drift @ drift), sum(self.squares.tolist())
        self.shares = self.sums @ drift if added > independent else self.squares
        return max(added, independent)


def _compare(comparison: _Comparison, fine: Pass, coarse: Pass) -> None:
    size, chunks = comparison.columns.shape

    def square_of_scores(block: Any, p: Any) -> Any:
        now, before = fine.scores[block], coarse.scores[block]
        moved = total(comparison.whitening[p, i] * (now[i] - before[i]) for i in loop(p + 1))
        comparison.sums[block, chunks * LANES + p] = moved
        return moved * moved

    def square_of_errors(block: Any, chunk: Any) -> Any:
        now, before, column = fine.totals[block], coarse.totals[block], comparison.columns.shifted(chunk)

        def row(i: Any) -> Any:
            first = i * (i + 1) // 2
            below = total((now[first + j] - before[first + j]) * column[j, 0] for j in loop(i))
            return (2 * below + (now[first + i] - before[first + i]) * column[i, 0]) * column[i, 0]

        comparison.errors[block, chunk] = error = total(map(row, loop(size)))
        return error * error

    for block in loop(fine.wanted.shape[0]):
        with when(fine.wanted[block] > 0):
            of_scores = total(square_of_scores(block, p) for p in loop(size + 1))
            comparison.squares[block] = of_scores + total(square_of_errors(block, chunk) for chunk in loop(chunks))
