"""The true parameters of a study, and a scenario's changes to them."""

import math
from collections.abc import Collection
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field, TypeAdapter, WrapValidator

from copjm.config import limits
from copjm.config.base import Block
from copjm.config.submodels import AssociationName
from copjm.config.true_hazard import Hazard, positive_number
from copjm.config.values import Number, Positive, Shorthand, to_number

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


class TruthChanges(Block):
    """The parts of the truth that differ in one scenario."""

    longitudinal: dict[str, Number] | None = Field(default=None, description="The fixed effects that differ.")
    survival: dict[str, Number] | None = Field(default=None, description="The log hazard ratios that differ.")
    D: Covariance | None = Field(default=None, description="Replaces the random effects' covariance matrix.")
    sigma: Positive | None = Field(default=None, description="Replaces the SD of the measurement error.")
    gamma: Gamma | None = Field(default=None, description="The associations' coefficients that differ.")
    hazard: Hazard | None = Field(default=None, description="Replaces the baseline hazard.")


class Truth(Block):
    """The parameters from which data are drawn."""

    longitudinal: dict[str, Number] = Field(description="The fixed effects by term, such as Intercept or cat[T.b].")
    survival: dict[str, Number] = Field(default={}, description="The log hazard ratios by term.")
    D: Covariance = Field(description="The random effects' covariance matrix, or the variance of a single one.")
    sigma: Positive = Field(description="The SD of the measurement error.")
    gamma: Gamma = Field(
        description="The coefficient of model.association in the log hazard, or each by name: {value: 0.8, slope: 2}."
    )
    hazard: Hazard = Field(description="The baseline hazard: a constant, pieces, Weibull or a spline, or by stratum.")

    def changed_by(self, changes: TruthChanges) -> "Truth":
        return self.model_copy(
            update={
                **changes._given("D", "sigma", "hazard"),
                "gamma": self._gamma_after(changes.gamma),
                "longitudinal": self.longitudinal | (changes.longitudinal or {}),
                "survival": self.survival | (changes.survival or {}),
            }
        )

    def _gamma_after(self, change: float | dict[str, float] | None) -> float | dict[str, float]:
        if change is None:
            return self.gamma
        if not isinstance(self.gamma, dict):
            return change
        return self.gamma | change if isinstance(change, dict) else by_association(change, self.gamma) or change
