"""What a copula family must provide.

A copula joins U, the event time's distribution function given survival to a visit, and V = Phi(residual) at that
visit. It sees three numbers: `log_h` with U = 1 - exp(-exp(log_h)), the standardised `residual`, and r = 2 atanh(tau).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from copjm.model.arrays import Floats
from copjm.model.jets import Jet, Tables

LOG_ZERO = -1e30  # the log of an impossible outcome: finite, so that a weight of 0 can cancel it

Link = tuple[Jet, Jet]
Functions = Mapping[str, Callable[[Floats], Floats]]
Term = Callable[[Jet, Jet, Link, Tables], Jet]  # of log_h and the residual


@dataclass(frozen=True)
class Family:
    label: str  # in the report
    functions: Callable[[float], Functions]  # df to the functions that are tabulated
    link: Callable[[Jet, Tables], Link]  # r to what the two terms need of it; computed once a visit
    log_survival: Term  # log P(U > u | V = v)
    log_density: Term  # log c(u, v)
    draw: Callable[[np.random.Generator, Floats, float], tuple[Floats, Floats]]  # r and df to -log(1 - U) and residual
    independent_at_zero: bool = True  # tau = 0 is independence
    has_df: bool = False
    log_cdf: Term | None = None  # log P(U <= u | V = v), for rotations; None says that they leave the family as it is
    # For a family that can link several markers: from their links, and 1 or 0 for whether each was measured, to each
    # one's weight in a pooled residual, and the link that goes with that.
    pooled: Callable[[Sequence[Link], Sequence[Any]], tuple[list[Jet], Link]] | None = None
    sign: int = 1  # -1 where a rotation has negated r
    # For a family whose support can end inside the unit square, the values of sign x r below which:
    edge_r: float = -np.inf  # it does
    cliff_r: float = -np.inf  # the density leaves 0 there with an infinite curvature, so no rule finds the information
    cusp_r: float = -np.inf  # so does the survival term

    @property
    def smooth(self) -> bool:
        """A smooth family's support has no edge. Beside one, every digit is needed."""
        return self.edge_r == -np.inf
