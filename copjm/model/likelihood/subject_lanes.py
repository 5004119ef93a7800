"""Which block and lane each subject has in the kernel.

Under marginal truncation, the likelihood of a subject who enters at L is divided by P(T > L). That divisor is the
likelihood of a copy with no measurement who is censored at L, so the copy gets a lane of its own and a weight of -1.
"""

import numpy as np

from copjm.model.arrays import Floats, Integers
from copjm.model.likelihood.filling import scattered
from copjm.model.matrices import Matrices
from copjm.model.simd.vector import LANES


class SubjectLanes:
    """Like neighbours leave few lanes empty. Each stratum starts a block, since lanes share their parameters."""

    def __init__(self, matrices: Matrices, origin: Floats, struck: Integers) -> None:
        """`struck` has, for each subject, the number of the cause that ends an interval after a visit, or 0."""
        self._subjects, self._entry = matrices.subjects, matrices.entry_times
        self._late = (self._entry > origin).nonzero()[0]
        self.owner = np.concatenate([np.arange(self._subjects), self._late])  # of each subject and copy
        self.visits = np.bincount(matrices.subject, minlength=len(self.owner))
        keys = self.with_copies(matrices.end), self.visits, np.concatenate([struck, 0 * self._late])
        strata = [each.stratum[self.owner] for each in matrices.causes if each.stratum is not None]
        stratum = np.unique(strata, axis=1, return_inverse=True)[1].ravel() if strata else None
        order = np.lexsort(keys if stratum is None else (*keys, stratum))
        position = np.empty_like(order)
        position[order] = np.arange(len(order))
        if stratum is not None:
            padding = -np.bincount(stratum) % LANES
            position += (np.cumsum(padding) - padding)[stratum]
        self.block, self.lane = np.divmod(position, LANES)
        self.blocks = int(self.block.max()) + 1
        self.owners = self.in_blocks(self.owner).astype(np.int64)  # (blocks, LANES)

    def by_block(self, values: np.ndarray) -> Floats:
        """Values with a row a subject, in lanes. A copy has its subject's."""
        return self.in_blocks(values[self.owner] if len(self._late) else values)

    def by_subject(self, lanes: Floats) -> Floats:
        """The inverse of `by_block`."""
        return lanes[self.block[: self._subjects], ..., self.lane[: self._subjects]]

    def contributions(self, lanes: Floats) -> Floats:
        """Each subject's value, less its copy's."""
        values, copies = self.by_subject(lanes), slice(self._subjects, None)
        values[self._late] -= lanes[self.block[copies], ..., self.lane[copies]]
        return values

    def weights(self, of_subjects: Floats) -> Floats:
        return self.in_blocks(np.concatenate([of_subjects, -of_subjects[self._late]]))

    def in_blocks(self, values: np.ndarray) -> Floats:
        """For the subjects, and for the copies if they have rows too."""
        return scattered([values], self.block, self.lane, self.blocks)

    def with_copies(self, times: Floats) -> Floats:
        """The copies' follow-up ends at entry."""
        return np.concatenate([times, self._entry[self._late]])
