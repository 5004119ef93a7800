"""The chances of what may happen by each horizon, given the random effects, for any number of causes."""

from typing import NamedTuple

import numpy as np

from copjm.model.arrays import Floats
from copjm.prediction.competing_future import CompetingFuture
from copjm.prediction.future import Future
from copjm.prediction.posterior import Posterior

_COST_OF_COMPETING = 16  # about how many values of the unseen error, and parts of a step, are held at once


class Outcomes(NamedTuple):
    """Survival alone, or with several causes also each one's cumulative incidence."""

    size: int = 1

    @classmethod
    def all_of(cls, posterior: Posterior) -> "Outcomes":
        return cls(1 if len(posterior.causes) == 1 else 1 + len(posterior.causes))

    def future(self, posterior: Posterior, horizons: Floats, tolerance: float) -> Future | CompetingFuture:
        """Its `chances` have the outcomes one after the other, each for all horizons. One cause needs no tolerance."""
        if len(posterior.causes) == 1:
            return Future(posterior, horizons)
        return CompetingFuture(posterior, horizons, self.size > 1, tolerance)

    def cost(self, posterior: Posterior, horizons: Floats) -> int:
        """Roughly how many array entries one value of b takes, for each pair."""
        visits, k = posterior.next_visits.times.shape[1], horizons.shape[1]
        if len(posterior.causes) == 1:
            return (k + visits) * posterior.interval_cost
        return (1 + visits) * (k * self.size + _COST_OF_COMPETING)

    def by_outcome(self, chances: Floats) -> Floats:
        """(m, outcomes x k, ...) to (1 + causes, m, k, ...). A lone cause has all that survival leaves."""
        parts = np.split(chances, self.size, axis=1)
        return np.array(parts if self.size > 1 else [chances, 1 - chances])
