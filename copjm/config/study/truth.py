"""What a study's data are drawn from: the parameters, the errors, tau(t) and the copula, with a scenario's changes."""

import math
from collections.abc import Collection, Iterator
from itertools import combinations
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import AfterValidator, Field

from copjm.config import limits
from copjm.config.candidates import CauseCopula, CopulaSettings
from copjm.config.data import check_cause_names
from copjm.config.model import AssociationName
from copjm.config.study.hazard import Hazard, TrueHazard, positive_number
from copjm.config.values import (
    NUMBER,
    Block,
    Interval,
    Knots,
    Name,
    Number,
    Positive,
    Problem,
    Scalar,
    Shorthand,
    knot_problems,
    optional,
    requiring,
)
from copjm.wording import show


class TrueErrors(Block):
    """How the measurement errors depart from independent normal ones. Their mean stays 0, and their SD sigma."""

    t: Annotated[float, Field(gt=2, le=limits.DF), NUMBER] | None = optional(
        "The degrees of freedom of t errors: above 2, so that they have an SD."
    )
    skew: Annotated[float, Field(ge=-limits.SKEW, le=limits.SKEW), NUMBER] | None = optional(
        "The skewness of errors from a shifted gamma distribution."
    )
    serial: Annotated[float, Field(ge=0, lt=1), NUMBER] | None = optional(
        "The correlation of a subject's errors at a gap of 1. At a gap d it is serial^d."
    )

    @property
    def as_modelled(self) -> bool:
        """Tells whether the errors are independent and normal, as every candidate assumes."""
        return not (self.t or self.skew or self.serial)

    def _problems(self) -> Iterator[Problem]:
        if self.t and self.skew:
            yield Problem((), "give t or skew, not both. Either can go with serial.")


def _normal(word: object) -> dict[str, object]:
    if word != "normal":
        raise ValueError(
            f"must be normal or a block such as {{t: 4}}, {{skew: 1}} or {{serial: 0.5}}, not {show(word)}."
        )
    return {}


Errors = Annotated[TrueErrors, Shorthand(_normal, lambda _: {"const": "normal"})]
Matrix = tuple[tuple[float, ...], ...]


def _covariance(matrix: Matrix) -> Matrix:
    size = len(matrix)
    if any(len(row) != size for row in matrix):
        raise ValueError("must be a square matrix, such as [[2, -0.1], [-0.1, 0.2]].")
    for i, j in combinations(range(size), 2):
        if not math.isclose(matrix[i][j], matrix[j][i]):
            raise ValueError(f"must be symmetric, but {matrix[i][j]} faces {matrix[j][i]}.")
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError("must be positive definite: a variance is 0 or less, or a covariance too large.") from None
    return matrix


Gamma = Annotated[
    Annotated[dict[AssociationName, Number], Field(min_length=1)] | Number,
    requiring(Scalar | dict, "must be a number, or one for each association by name, such as {value: 0.8, slope: 2}."),
]
Covariance = Annotated[
    tuple[tuple[Number, ...], ...],
    Field(min_length=1, max_length=limits.RANDOM_EFFECTS),
    AfterValidator(_covariance),
    Shorthand(lambda variance: [[variance]], positive_number),
]


def by_association(gamma: float, names: Collection[str]) -> dict[str, float] | None:
    """Gives a lone number to a lone association, or 0 to them all. Returns None where that is ambiguous."""
    return dict.fromkeys(names, gamma) if len(names) == 1 or gamma == 0 else None


class CauseTruth(Block):
    """What differs in the truth of one cause."""

    survival: dict[str, Number] | None = optional("The log hazard ratios that differ.")
    gamma: Gamma | None = optional("This cause's coefficient for each association.")
    hazard: Hazard | None = optional("This cause's baseline hazard.")


class TruthChanges(Block):
    """The parts of the truth that differ in one scenario."""

    longitudinal: dict[str, Number] | None = optional("The fixed effects that differ.")
    survival: dict[str, Number] | None = optional("The log hazard ratios that differ.")
    D: Covariance | None = optional("Replaces the random effects' covariance matrix.")
    sigma: Positive | None = optional("Replaces the SD of the measurement error.")
    errors: Errors | None = optional("Replaces the measurement errors' distribution.")
    gamma: Gamma | None = optional("The associations' coefficients that differ.")
    hazard: Hazard | None = optional("Replaces the baseline hazard.")
    causes: dict[Name, CauseTruth] | None = optional(
        "What differs for one cause alone. The keys above change every cause."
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


_Causes = Annotated[
    dict[Name, CauseTruth],
    Field(min_length=1),
    requiring(dict, "must give each cause a name and its truth, such as {death: {}, other: {hazard: 0.05}}."),
    AfterValidator(check_cause_names),
]


class Truth(Block):
    """The parameters from which data are drawn."""

    longitudinal: dict[str, Number] = Field(description="The fixed effects by term, such as Intercept or cat[T.b].")
    survival: dict[str, Number] = Field(default={}, description="The log hazard ratios by term.")
    D: Covariance = Field(description="The random effects' covariance matrix, or the variance of a single one.")
    sigma: Positive = Field(description="The SD of the measurement error.")
    errors: Errors = Field(
        default=TrueErrors(), description="The measurement errors: normal, {t: 4}, {skew: 1} or {serial: 0.5}."
    )
    gamma: Gamma | None = optional(
        "The coefficient of model.association in the log hazard, or each by name: {value: 0.8, slope: 2}."
    )
    hazard: Hazard | None = optional("The baseline hazard: a constant, pieces, Weibull or a spline, or by stratum.")
    causes: _Causes | None = optional(
        "For competing risks: each cause by name, with what differs from survival, gamma and hazard."
    )

    def _problems(self) -> Iterator[Problem]:
        for key in (key for key in ("gamma", "hazard") if getattr(self, key) is None):
            if self.causes is None:
                yield Problem((key,), "is missing.")
            for name in (name for name, own in (self.causes or {}).items() if getattr(own, key) is None):
                yield Problem(("causes", name, key), f"is missing, and simulation.truth.{key} does not give it.")

    def for_cause(self, cause: str = "") -> EventTruth:
        """Returns a cause's truth. Its gamma replaces the shared one whole, since its associations may be others."""
        own = (self.causes or {}).get(cause) or CauseTruth()
        gamma, hazard = self.gamma if own.gamma is None else own.gamma, own.hazard or self.hazard
        assert gamma is not None and hazard is not None  # noqa: PT018
        return EventTruth(self.survival | (own.survival or {}), gamma, hazard)

    def changed_by(self, changes: TruthChanges) -> "Truth":
        """Applies a scenario's changes. One that names no cause holds for all of them."""
        marker = changes.given("D", "sigma", "errors")
        marker["longitudinal"] = self.longitudinal | (changes.longitudinal or {})
        if self.causes is None:
            return self.model_copy(update=marker | self.for_cause().changed_by(changes)._asdict())
        causes = {}
        for name in self.causes:
            own = self.for_cause(name).changed_by(changes).changed_by((changes.causes or {}).get(name) or CauseTruth())
            causes[name] = CauseTruth.model_construct(**own._asdict())
        return self.model_copy(update=marker | {"causes": causes})


class TrueTau(Block):
    """A true tau(t): a constant, or a B-spline."""

    tau: Annotated[float, Field(gt=-1, lt=1), NUMBER] | None = optional("A constant tau.")
    eta: Annotated[tuple[Number, ...], Field(min_length=1, max_length=limits.BASIS)] | None = optional(
        "The B-spline coefficients of r(t), where tau(t) = tanh(r(t) / 2)."
    )
    range: Interval | None = optional("The spline's ends. Required with eta.")
    knots: Knots | None = optional("The interior knots. By default, equally spaced.")

    def _problems(self) -> Iterator[Problem]:
        if (self.tau is None) == (self.eta is None):
            yield Problem((), "give either tau, or eta with its range.")
        elif self.eta is None:
            for key in self.given("range", "knots"):
                yield Problem((key,), "goes with eta, not with a constant tau.")
        else:
            if self.range is None:
                yield Problem(("range",), "is missing: eta needs the spline's ends, such as [0, 10].")
            if self.knots is not None:
                yield from knot_problems(self.knots, len(self.eta), self.range)


class TauCase(TrueTau):
    """The true tau(t) of a study."""

    causes: dict[Name, TrueTau] | None = optional(
        "With competing risks: the curve of each cause that has its own, by its name."
    )

    def _problems(self) -> Iterator[Problem]:
        if self.causes and self.tau is None and self.eta is None:
            yield Problem((), "give one cause's tau or eta here, and under causes those of the others.")
        else:
            yield from super()._problems()

    def for_cause(self, cause: str) -> TrueTau:
        return (self.causes or {}).get(cause) or self


class TrueCopula(CopulaSettings):
    """The copula that draws a study's data."""

    causes: dict[Name, CauseCopula] | None = optional("With competing risks: what differs for a cause, by its name.")

    def _problems(self) -> Iterator[Problem]:
        yield from (own := list(super()._problems()))
        for cause in () if own else self.causes or ():
            yield from (Problem(("causes", cause, *keys), text) for keys, text in self.for_cause(cause)._problems())

    def for_cause(self, cause: str) -> "TrueCopula":
        return self.model_copy(update=((self.causes or {}).get(cause) or CauseCopula()).changes_to(self))
