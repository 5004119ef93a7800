"""The true parameters of a study, and a scenario's changes to them."""

import math
from collections.abc import Collection, Iterator
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import AfterValidator, Field, TypeAdapter, WrapValidator, field_validator

from copjm.config import limits
from copjm.config.base import Block, Problem
from copjm.config.errors import Errors, TrueErrors
from copjm.config.submodels import AssociationName
from copjm.config.true_hazard import Hazard, TrueHazard, positive_number
from copjm.config.values import Name, Number, Positive, Shorthand, to_number
from copjm.data.causes import check_cause_names

Matrix = tuple[tuple[float, ...], ...]


def _covariance(matrix: Matrix) -> Matrix:
    size = len(matrix)
    if any(len(row) != size for row in matrix):
        raise ValueError("must be a square matrix, such as [[2, -0.1], [-0.1, 0.2]].")
    for i in range(size):
        for j in range(i):
            if not math.isclose(matrix[i][j], matrix[j][i]):
                raise ValueError(f"must be symmetric, but {matrix[j][i]} faces {matrix[i][j]}.")
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError("must be positive definite: a variance is 0 or less, or a covariance too large.") from None
    return matrix


_BY_ASSOCIATION: TypeAdapter[dict[str, float]] = TypeAdapter(
    Annotated[dict[AssociationName, Number], Field(min_length=1)]
)


def _to_gamma(value: object, _: object) -> object:
    """Chooses the form itself: pydantic would report a failure for each form of the union."""
    if isinstance(value, list | tuple):
        raise ValueError("must be a number, or one for each association by name, such as {value: 0.8, slope: 2}.")
    return _BY_ASSOCIATION.validate_python(value) if isinstance(value, dict) else to_number(value)


Gamma = Annotated[float | dict[AssociationName, float], WrapValidator(_to_gamma)]
Covariance = Annotated[
    tuple[tuple[Number, ...], ...],
    Field(min_length=1, max_length=limits.RANDOM_EFFECTS),
    AfterValidator(_covariance),
    Shorthand(lambda variance: [[variance]], positive_number),
]


def by_association(gamma: float, names: Collection[str]) -> dict[str, float] | None:
    """A lone number belongs to a lone association, and 0 to any."""
    return dict.fromkeys(names, gamma) if len(names) == 1 or gamma == 0 else None


class CauseTruth(Block):
    """What differs in the truth of one cause."""

    survival: dict[str, Number] | None = Field(default=None, description="The log hazard ratios that differ.")
    gamma: Gamma | None = Field(default=None, description="This cause's coefficient for each association.")
    hazard: Hazard | None = Field(default=None, description="This cause's baseline hazard.")


class TruthChanges(Block):
    """The parts of the truth that differ in one scenario."""

    longitudinal: dict[str, Number] | None = Field(default=None, description="The fixed effects that differ.")
    survival: dict[str, Number] | None = Field(default=None, description="The log hazard ratios that differ.")
    D: Covariance | None = Field(default=None, description="Replaces the random effects' covariance matrix.")
    sigma: Positive | None = Field(default=None, description="Replaces the SD of the measurement error.")
    errors: Errors | None = Field(default=None, description="Replaces the measurement errors' distribution.")
    gamma: Gamma | None = Field(default=None, description="The associations' coefficients that differ.")
    hazard: Hazard | None = Field(default=None, description="Replaces the baseline hazard.")
    causes: dict[Name, CauseTruth] | None = Field(
        default=None, description="What differs for one cause alone. The keys above change every cause."
    )


class EventTruth(NamedTuple):
    """One hazard's parameters, with all that it inherits filled in."""

    survival: dict[str, float]
    gamma: float | dict[str, float]
    hazard: TrueHazard

    def changed_by(self, changes: TruthChanges | CauseTruth) -> "EventTruth":
        survival = self.survival | (changes.survival or {})
        return EventTruth(survival, self._gamma_after(changes.gamma), changes.hazard or self.hazard)

    def _gamma_after(self, change: float | dict[str, float] | None) -> float | dict[str, float]:
        if change is None:
            return self.gamma
        if not isinstance(self.gamma, dict):
            return change
        return self.gamma | change if isinstance(change, dict) else by_association(change, self.gamma) or change


class Truth(Block):
    """The parameters from which data are drawn."""

    longitudinal: dict[str, Number] = Field(description="The fixed effects by term, such as Intercept or cat[T.b].")
    survival: dict[str, Number] = Field(default={}, description="The log hazard ratios by term.")
    D: Covariance = Field(description="The random effects' covariance matrix, or the variance of a single one.")
    sigma: Positive = Field(description="The SD of the measurement error.")
    errors: Errors = Field(
        default=TrueErrors(), description="The measurement errors: normal, {t: 4}, {skew: 1} or {serial: 0.5}."
    )
    gamma: Gamma | None = Field(
        default=None,
        description="The coefficient of model.association in the log hazard, or each by name: {value: 0.8, slope: 2}.",
    )
    hazard: Hazard | None = Field(
        default=None, description="The baseline hazard: a constant, pieces, Weibull or a spline, or by stratum."
    )
    causes: dict[Name, CauseTruth] | None = Field(
        default=None,
        min_length=1,
        description="For competing risks: each cause by name, with what differs from survival, gamma and hazard.",
    )

    @field_validator("causes", mode="before")
    @classmethod
    def _named(cls, given: object) -> object:
        if isinstance(given, str | int | float | list | tuple):
            raise ValueError("must give each cause a name and its truth, such as {death: {}, other: {hazard: 0.05}}.")
        return given

    @field_validator("causes")
    @classmethod
    def _distinct_causes(cls, causes: dict[str, CauseTruth] | None) -> dict[str, CauseTruth] | None:
        check_cause_names(causes or ())
        return causes

    def _problems(self) -> Iterator[Problem]:
        for key in (key for key in ("gamma", "hazard") if getattr(self, key) is None):
            if self.causes is None:
                yield Problem((key,), "is missing.")
            for name in (name for name, own in (self.causes or {}).items() if getattr(own, key) is None):
                yield Problem(("causes", name, key), f"is missing, and simulation.truth.{key} does not give it.")

    def for_cause(self, cause: str = "") -> EventTruth:
        """A cause's gamma replaces the shared one whole, since its associations may be others."""
        own = (self.causes or {}).get(cause) or CauseTruth()
        gamma, hazard = self.gamma if own.gamma is None else own.gamma, own.hazard or self.hazard
        assert gamma is not None and hazard is not None  # noqa: PT018
        return EventTruth(self.survival | (own.survival or {}), gamma, hazard)

    def changed_by(self, changes: TruthChanges) -> "Truth":
        """As with a candidate, a change that names no cause holds for all of them."""
        marker = changes._given("D", "sigma", "errors")
        marker["longitudinal"] = self.longitudinal | (changes.longitudinal or {})
        if self.causes is None:
            return self.model_copy(update=marker | self.for_cause().changed_by(changes)._asdict())
        causes = {}
        for name in self.causes:
            own = self.for_cause(name).changed_by(changes).changed_by((changes.causes or {}).get(name) or CauseTruth())
            causes[name] = CauseTruth.model_construct(**own._asdict())
        return self.model_copy(update=marker | {"causes": causes})
