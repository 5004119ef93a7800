"""One data set as arrays."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class RandomDesign:
    """z(t), the covariates of the random effects. The first is the intercept."""

    names: tuple[str, ...]
    at: Callable[[Floats], Floats]  # times (m,) to z (m, q)
    linear: bool  # z(t) is a straight line
    knots: tuple[float, ...] = ()  # times where z(t) is not smooth
    last_visit: float = 1.0  # sets the scale of the rule that integrates over time

    @property
    def size(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class ModelMatrices:
    """N measurements of n subjects, sorted by subject and then time. A subject may have no measurement."""

    subject: Integers  # (N,) the position of each measurement's subject
    time: Floats  # (N,)
    y: Floats  # (N,)
    x: Floats  # (N, p) fixed effects of the marker
    end: Floats  # (n,) end of follow-up
    event: Flags  # (n,)
    w: Floats  # (n, s) covariates of the hazard, without an intercept
    random: RandomDesign
    x_names: tuple[str, ...]
    w_names: tuple[str, ...]

    @property
    def subjects(self) -> int:
        return len(self.end)
