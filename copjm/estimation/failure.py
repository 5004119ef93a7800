"""How a fit ends, and why one fails."""

from enum import StrEnum, auto
from typing import NamedTuple


class Status(StrEnum):
    CONVERGED = "converged"
    NOT_CONVERGED = "not converged"
    BOUNDARY = "at a boundary"
    SINGULAR = "information not positive definite"


class Cause(StrEnum):
    """What code may act on. The values are stored."""

    UNUSABLE_DATA = auto()  # the formulas or tau's knots cannot be applied
    FEW_MEASUREMENTS = auto()
    FEW_REPEATS = auto()
    COLLINEAR = auto()
    NO_EVENTS = auto()  # at all, or for one parameter of the baseline hazard
    FEW_VISIT_TIMES = auto()  # for tau's spline
    NUMERICAL = auto()
    NOT_SMOOTH = auto()  # tau is where the family's support has an edge
    EXTREME_TAU = auto()
    ZERO_VARIANCE = auto()
    ROUGH_INTEGRAL = auto()
    NO_MAXIMUM = auto()
    RUNS_OFF = auto()
    UNDETERMINED = auto()
    UNRECORDED = auto()  # the stored fit has a reason alone


class Failure(NamedTuple):
    status: Status
    cause: Cause
    reason: str  # for people: what happened, and what to change
    parameter: str | None = None  # the one at fault, if there is one
