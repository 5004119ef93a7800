"""What a marker's family must provide.

Given its linear predictor m = x'beta1 + z'b, a measurement y has a distribution with some ancillary parameters, such
as sigma. The two functions take y, m and those parameters on their unconstrained scale, and are written on jets.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from copjm.model.jets import Jet
from copjm.model.parameters import Parameter, Transform


@dataclass(frozen=True)
class MarkerFamily:
    ancillary: tuple[Parameter, ...]
    transform: Transform  # between the ancillary parameters' two scales; it keeps a last axis of draws
    log_density: Callable[..., Jet]  # log f(y | m)
    normal_score: Any = None  # Phi^-1(F(y | m)), which is what a copula sees; without it the marker cannot be linked
    quadratic: bool = False  # the log density is a square in y - m, so a subject's visits reduce to a few rows
