"""The outcome of fitting one model to one data set."""

from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from copjm.model.matrices import Floats
from copjm.model.parameters import ParameterIndex, Parameters, jacobian
from copjm.model.spec import ModelSpec


class Status(StrEnum):
    CONVERGED = "converged"
    NOT_CONVERGED = "not converged"
    BOUNDARY = "at a boundary"
    SINGULAR = "information not positive definite"


class ChiSquared(NamedTuple):
    statistic: float
    df: int


@dataclass(frozen=True)
class Fit:
    """Only a converged fit has a covariance. One that never started has NaN for theta too."""

    spec: ModelSpec
    index: ParameterIndex
    names: tuple[str, ...]
    subjects: int
    status: Status
    reason: str
    theta: Floats
    covariance: Floats  # of theta
    loglik: float
    nodes: tuple[int, int] = (0, 0)  # the fewest and the most that a subject had, for each random effect
    passes: int = 0
    penalty: float | None = None  # the weight of tau's difference penalty
    tau_df: float | None = None  # the effective degrees of freedom of a penalised tau
    cautions: tuple[str, ...] = ()  # about a fit that did converge
    tests: dict[str, ChiSquared] = field(default_factory=dict)  # of tau(t) = 0, by name

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @cached_property
    def parameters(self) -> Parameters:
        with np.errstate(all="ignore"):
            return Parameters.from_theta(self.theta, self.index)

    @property
    def estimates(self) -> Floats:
        return self.parameters.values()

    @property
    def natural_covariance(self) -> Floats:
        """Of `estimates`, by the delta method."""
        if not self.converged:
            return self.covariance
        slopes = jacobian(self.theta, self.index)
        return slopes @ self.covariance @ slopes.T

    @property
    def standard_errors(self) -> Floats:
        return np.sqrt(self.natural_covariance.diagonal())

    @property
    def df(self) -> float:
        """The number of parameters that AIC and BIC count. A t copula's fixed df is not among them."""
        return self.index.size + (0 if self.tau_df is None else self.tau_df - self.spec.tau.size)

    @property
    def aic(self) -> float:
        return 2 * (self.df - self.loglik)

    @property
    def bic(self) -> float:
        return float(self.df * np.log(self.subjects) - 2 * self.loglik)

    def r_curve(self, times: Floats) -> tuple[Floats, Floats]:
        """r(t) = 2 atanh(tau(t)), and its standard error."""
        basis, etas = self.spec.tau.at(times), self.index.etas
        return basis @ self.theta[etas], np.sqrt(((basis @ self.covariance[etas, etas]) * basis).sum(axis=1))
