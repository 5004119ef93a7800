"""Describes the outcome of fitting one model to one data set, and why a fit fails."""

from dataclasses import dataclass, field
from enum import StrEnum, auto
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from copjm.model.arrays import Floats
from copjm.model.parameters import ParameterBlocks, Parameters, Role
from copjm.model.spec import CauseSpec, ModelSpec
from copjm.model.tau import TauBasis

LARGEST_LOG_RATE = 690  # in size; a float ends at about exp(709)


class Status(StrEnum):
    CONVERGED = "converged"
    NOT_CONVERGED = "not converged"
    BOUNDARY = "at a boundary"
    SINGULAR = "information not positive definite"


class Fault(StrEnum):
    """Names the kind of a failure, for code to act on. The values are stored."""

    UNUSABLE_DATA = auto()  # the formulas or tau's knots cannot be applied
    FEW_MEASUREMENTS = auto()
    FEW_REPEATS = auto()
    COLLINEAR = auto()
    NO_EVENTS = auto()  # at all, or for one parameter of the baseline hazard
    FEW_EVENTS = auto()  # of one of several causes
    FEW_VISIT_TIMES = auto()  # for tau's spline
    NUMERICAL = auto()
    NOT_SMOOTH = auto()  # tau is where the family's support has an edge
    EXTREME_TAU = auto()
    ZERO_VARIANCE = auto()
    ROUGH_INTEGRAL = auto()
    NO_MAXIMUM = auto()
    RUNS_OFF = auto()
    UNDETERMINED = auto()
    EXCEPTION = auto()  # a user's method raised one
    CRASH = auto()  # a user's method ended its process
    TIME_LIMIT = auto()  # a user's method ran past `fit.time_limit`
    BAD_TABLE = auto()  # a user's method, or an imported file, gave no usable estimates
    UNRECORDED = auto()  # the stored fit has a reason alone


class Failure(NamedTuple):
    status: Status
    fault: Fault
    reason: str  # for people: what happened, and what to change
    parameter: str | None = None  # the one at fault, if there is one

    @classmethod
    def numerical(cls, error: Exception) -> "Failure":
        reason = f"A matrix in the fit cannot be factorised: {error}. Look for outliers, or simplify the model."
        return cls(Status.NOT_CONVERGED, Fault.NUMERICAL, reason)


class NoEstimates(Exception):
    """Ends a method's work on one data set."""

    def __init__(self, failure: Failure) -> None:
        super().__init__(failure.reason)
        self.failure = failure


class _Ending:
    """Tells how a fit ended."""

    failure: Failure | None

    @property
    def converged(self) -> bool:
        return self.failure is None

    @property
    def status(self) -> Status:
        return self.failure.status if self.failure else Status.CONVERGED


@dataclass(frozen=True)
class MethodResult(_Ending):
    """Holds what a method other than a joint model makes of one data set. One that failed may have no numbers."""

    names: tuple[str, ...] = ()
    estimates: Floats = field(default_factory=lambda: np.zeros(0))
    standard_errors: Floats = field(default_factory=lambda: np.zeros(0))
    failure: Failure | None = None
    covariance: Floats | None = None  # a user's method gives none
    loglik: float = np.nan  # the marker's alone, or a partial one: no criterion compares it with a joint model's
    cautions: tuple[str, ...] = ()
    own_inference: dict[str, Floats] = field(default_factory=dict)  # a user's `lower`, `upper` and `p`, if given

    @property
    def reason(self) -> str:
        return self.failure.reason if self.failure else "The method gave an estimate for each parameter."


class ChiSquared(NamedTuple):
    statistic: float
    df: int


Tests = dict[str, ChiSquared]  # of tau(t) = 0, by name


class CauseDetails(NamedTuple):
    """Holds what a fit found about one cause, beyond its estimates. Its linked markers share one penalty."""

    penalty: float | None = None  # the weight of tau's difference penalty
    prior_sd: float | None = None  # of tau's coefficients
    tau_df: float | None = None  # the effective degrees of freedom of its taus under a penalty or a prior
    baseline_penalty: float | None = None  # the weight of the baseline hazard's difference penalty
    baseline_df: float | None = None  # the baseline's effective degrees of freedom under that penalty
    tests: Tests = {}  # noqa: RUF012 (replaced, never changed)
    marker_tests: dict[str, Tests] = {}  # noqa: RUF012 (by marker, where several are linked)


@dataclass(frozen=True)
class Fit(_Ending):
    """Holds a joint model's fit. Only a converged one has a covariance, and one that never started has no theta."""

    spec: ModelSpec
    blocks: ParameterBlocks
    subjects: int
    failure: Failure | None
    theta: Floats
    covariance: Floats  # of theta
    loglik: float
    nodes: tuple[int, int] = (0, 0)  # the fewest and the most that a subject had, for each random effect
    passes: int = 0
    cautions: tuple[str, ...] = ()  # about a fit that did converge
    tests: Tests = field(default_factory=dict)  # of all taus at once
    details: tuple[CauseDetails, ...] = ()  # for each cause; by default, with nothing in them
    needed_prior: bool = False  # the likelihood had no maximum, so `prior_sd: auto` gave tau the weak prior

    def __post_init__(self) -> None:
        if not self.details:
            object.__setattr__(self, "details", (CauseDetails(),) * len(self.spec.causes))

    @property
    def causes(self) -> tuple["CauseFit", ...]:
        return tuple(CauseFit(self, k) for k in range(len(self.spec.causes)))

    @property
    def reason(self) -> str:
        return self.failure.reason if self.failure else "The score is zero and the information is positive definite."

    @cached_property
    def parameters(self) -> Parameters:
        with np.errstate(all="ignore"):
            return self.blocks.from_theta(self.theta)

    @cached_property
    def estimates(self) -> Floats:
        """Returns the natural values, with NaN for a baseline rate that is too small or too large for a float."""
        with np.errstate(all="ignore"):
            values, block = self.blocks.natural(self.theta), self.blocks[Role.BASELINE]
        if np.abs(self.theta[block.in_theta]).max() > LARGEST_LOG_RATE:
            rates = np.array([each.positive for each in block.parameters])
            rates &= np.abs(self.theta[block.in_theta]) > LARGEST_LOG_RATE
            values[block.in_values][rates] = np.nan
        return values

    @property
    def natural_covariance(self) -> Floats:
        """Returns the covariance of `estimates`, by the delta method."""
        if not self.converged:
            return self.covariance
        with np.errstate(all="ignore"):
            slopes = self.blocks.jacobian(self.theta)
            return slopes @ self.covariance @ slopes.T

    @property
    def standard_errors(self) -> Floats:
        """Applies the delta method row by row, since a float may hold a rate's standard error but not its variance."""
        if not self.converged:
            return self.covariance.diagonal()
        with np.errstate(all="ignore"):
            slopes = self.blocks.jacobian(self.theta)
            slopes /= (sizes := np.abs(slopes).max(axis=1))[:, None]
            errors = sizes * np.sqrt(((slopes @ self.covariance) * slopes).sum(axis=1))
        return np.where(np.isnan(self.estimates), np.nan, errors)

    @property
    def df(self) -> float:
        """Counts the parameters for AIC and BIC. A t copula's fixed df is not among them."""
        return self.blocks.size + sum(
            df - len(self.blocks.part(role, k).parameters)
            for k, cause in enumerate(self.details)
            for role, df in ((Role.TAU, cause.tau_df), (Role.BASELINE, cause.baseline_df))
            if df is not None
        )

    @property
    def aic(self) -> float:
        return 2 * (self.df - self.loglik)

    @property
    def bic(self) -> float:
        return float(self.df * np.log(self.subjects) - 2 * self.loglik)


class CauseFit(NamedTuple):
    """Shows one cause's part of a fit."""

    fit: Fit
    position: int

    @property
    def spec(self) -> CauseSpec:
        return self.fit.spec.causes[self.position]

    @property
    def name(self) -> str:
        return self.spec.name

    @property
    def details(self) -> CauseDetails:
        return self.fit.details[self.position]

    def r_curve(self, times: Floats, marker: int | None = None) -> tuple[Floats, Floats]:
        """Returns r(t) = 2 atanh(tau(t)) and its standard error. With several linked markers, `marker` says whose."""
        fit, linked = self.fit, self.spec.linked
        if marker is None and len(linked) > 1:
            raise ValueError("The copula links several markers, so r(t) needs the position of one.")
        etas = fit.blocks.own(Role.TAU, self.position)
        if marker is not None:
            etas = fit.blocks.etas(self.position)[linked.index(marker)]
        basis = _basis_at(self.spec.tau, np.asarray(times, float).tobytes())
        return basis @ fit.theta[etas], np.sqrt(((basis @ fit.covariance[etas, etas]) * basis).sum(axis=1))

    def log_baseline(self, times: Floats) -> tuple[Floats, Floats]:
        """Returns log h0(t) and its standard error, each with a row for each stratum."""
        fit, rows = self.fit, self.spec.baseline.dense_rows(times)
        places = np.arange(fit.blocks.size)[fit.blocks.own(Role.BASELINE, self.position)].reshape(-1, rows.shape[1])
        variances = ((rows @ fit.covariance[places[:, :, None], places[:, None]]) * rows).sum(axis=2)
        return fit.theta[places] @ rows.T, np.sqrt(variances)


@lru_cache(maxsize=4)
def _basis_at(tau: TauBasis, times: bytes) -> Floats:
    """Keeps tau's basis, since all of a cell's replicates ask for the same times."""
    return tau.at(np.frombuffer(times))
