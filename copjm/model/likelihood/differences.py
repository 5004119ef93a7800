"""What a change of quadrature rule does to each block's share of the estimates, their errors and the log-likelihood.

With W the map from a score to the estimates, in standard errors, and c_p the column p of some matrix:

    W (score - coarse score),    (loglik - coarse loglik) / unit,    c_p' (Hessian - coarse Hessian) c_p
"""

from functools import cache

import numpy as np

from copjm.model.arrays import Floats, Integers
from copjm.model.likelihood.marginal import Evaluation


class Differences:
    """For each block, `sums` has the changes summed over its subjects, and `squares` the sum of all their squares."""

    def __init__(self, blocks: int, whitening: Floats, columns: Floats, unit: float) -> None:
        size, (rows, others, times) = len(whitening), _triangle(len(whitening))
        self._of_scores, self._of_hessian = np.zeros((size + 1, size + 1)), columns[rows] * columns[others] * times
        self._of_scores[:size, :size], self._of_scores[size, size] = whitening, 1 / unit
        self.sums, (self.squares, self.shares) = np.zeros((blocks, 2 * size + 1)), np.empty((2, blocks))

    def update(self, fine: Evaluation, coarse: Evaluation, blocks: Integers) -> float:
        """Compares the rules in these blocks. Returns the squared error of all, of which `shares` has each one's part.

        Errors may add up or be independent, so whichever total is larger counts.
        """
        if not (fine.finite and coarse.finite):
            return np.nan
        moved = self._of_scores @ (fine.blocks.scores - coarse.blocks.scores)[blocks]
        errors = (fine.blocks.totals - coarse.blocks.totals)[blocks, : len(self._of_hessian)] @ self._of_hessian
        self.sums[blocks] = np.concatenate([moved.sum(axis=2), errors], axis=1)
        self.squares[blocks] = np.einsum("bpl,bpl->b", moved, moved) + np.einsum("bp,bp->b", errors, errors)
        drift = self.sums.sum(axis=0)
        added, independent = float(drift @ drift), float(self.squares.sum())
        self.shares = self.sums @ drift if added > independent else self.squares
        return max(added, independent)


@cache
def _triangle(size: int) -> tuple[Integers, Integers, Floats]:
    """Returns the rows and columns of a lower triangle's entries, and how often each stands in a symmetric matrix."""
    rows, columns = np.tril_indices(size)
    return rows, columns, 2.0 - (rows == columns)[:, None]
