"""How many quadrature nodes each subject needs.

Most posteriors are nearly Gaussian, but a subject with one or two visits and an early event can need ten times the
nodes. Those subjects are also the cheapest, so each block of like subjects climbs a ladder of rules until two
rungs agree.
"""

from dataclasses import dataclass

import numpy as np

from copjm.model.likelihood import Evaluation, Likelihood
from copjm.model.sample import Floats

_LADDER = (3, 4, 6, 9, 13, 19, 28, 41, 61)
_MOST_NODES = (61, 41, 19, 9)  # for each of 1 to 4 random effects
_FEWEST_FOR_ONE_ANALYSIS = (9, 6, 4, 4)
_LOGLIK_WEIGHT = 0.2  # an error of 1 in the log-likelihood counts as this many standard errors


@dataclass(frozen=True)
class Accuracy:
    ladder: tuple[int, ...]  # node counts for each random effect
    tolerance: float  # on the difference between two rungs, in standard errors; the finer one is kept
    decrement: float  # Newton stops at this squared distance from the maximum, in standard errors
    rough: int = _LADDER[0]  # the count far from the maximum

    @classmethod
    def of(cls, effects: int, replicate: bool, nodes: int | None) -> "Accuracy":
        fewest = _LADDER[0] if replicate else _FEWEST_FOR_ONE_ANALYSIS[effects - 1]
        ladder = (nodes,) if nodes else tuple(m for m in _LADDER if fewest <= m <= _MOST_NODES[effects - 1])
        return cls(ladder, 0.03, 1e-3) if replicate else cls(ladder, 0.003, 1e-7)

    def refine(
        self, likelihood: Likelihood, point: Evaluation, whitening: Floats, stricter: bool = False
    ) -> tuple[Evaluation, float]:
        """The same point with enough nodes, and a bound on its error. `whitening` turns scores to standard errors."""
        if len(self.ladder) == 1:
            return likelihood.evaluate(point.theta, self.ladder[0], point), 0.0
        ladder, tolerance = np.array(self.ladder), self.tolerance / (4 if stricter else 1)
        rung = np.searchsorted(ladder, point.nodes).clip(min=1)
        coarse = point if (point.nodes == ladder[rung - 1]).all() else likelihood.with_nodes(point, ladder[rung - 1])
        point = likelihood.with_nodes(coarse, ladder[rung])
        errors = _differences(point, coarse, whitening)
        while True:
            sums, squares = errors.sum(axis=2), np.einsum("bpl,bpl->b", errors, errors)
            drift = sums.sum(axis=0)
            # Errors may add up or be independent. Each block has a share of whichever total is larger.
            shares = sums @ drift if drift @ drift > squares.sum() else squares
            open_ = rung < len(ladder) - 1
            if not shares[open_].sum() > tolerance**2:
                return point, float(np.sqrt(shares.sum()))
            raised = open_ & (
                shares
                >= min(shares[open_].max(), 2 * shares[open_].sum() / len(shares), 8 * tolerance**2 / len(shares))
            )
            rung = rung + raised
            coarse, point = point, likelihood.with_nodes(point, ladder[rung])
            errors[raised] = _differences(point, coarse, whitening)[raised]


def _differences(fine: Evaluation, coarse: Evaluation, whitening: Floats) -> Floats:
    """(blocks, P + 1, lanes): what each subject's change does to the estimates and to the log-likelihood."""
    with np.errstate(all="ignore"):
        loglik = _LOGLIK_WEIGHT * (fine.lanes.loglik - coarse.lanes.loglik)
        return np.concatenate([whitening @ (fine.lanes.scores - coarse.lanes.scores), loglik[:, None]], axis=1)
