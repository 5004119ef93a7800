"""The distributions from which a study draws its covariates."""

import math
from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from copjm.config import limits
from copjm.config.base import Block, Problem
from copjm.config.values import NUMBER, Interval, Name, Number, Positive, Share, pair_of

_SUM_TOLERANCE = 1e-6
_DISTRIBUTIONS = ("bernoulli", "categorical", "normal", "uniform")

Probability = Annotated[float, Field(gt=0, lt=1), NUMBER]


class Covariate(Block):
    """One covariate: exactly one distribution, and how often it changes."""

    bernoulli: Probability | None = Field(default=None, description="The probability of 1; otherwise 0.")
    categorical: Annotated[dict[Name, Probability], Field(min_length=2, max_length=limits.LEVELS)] | None = Field(
        default=None, description="Each level's probability, the reference level first."
    )
    normal: Annotated[tuple[Number, Positive], pair_of("[mean, sd]")] | None = Field(
        default=None, description="[mean, sd]"
    )
    uniform: Interval | None = Field(default=None, description="[low, high]")
    changes: Share = Field(default=0.0, description="The probability of a fresh draw at each visit after the first.")

    def _problems(self) -> Iterator[Problem]:
        if len(self._given(*_DISTRIBUTIONS)) != 1:
            yield Problem((), f"give exactly one of {', '.join(_DISTRIBUTIONS)}.")
        if self.categorical and abs((total := math.fsum(self.categorical.values())) - 1) > _SUM_TOLERANCE:
            yield Problem(("categorical",), f"the probabilities must sum to 1, not {total:.10g}.")

    def __eq__(self, other: object) -> bool:
        # Dictionaries compare without regard to order, but the first level is the reference.
        if not isinstance(other, Covariate):
            return NotImplemented
        return super().__eq__(other) and list(self.categorical or ()) == list(other.categorical or ())
