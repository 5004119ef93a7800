"""The true parameters of a study, and a scenario's changes to them."""

import math
from collections.abc import Iterator
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from copjm.config import limits
from copjm.config.base import Block, Problem
from copjm.config.values import Cuts, Number, Positive, Shorthand
from copjm.model.hazard.baseline import Baseline
from copjm.model.hazard.piecewise import Piecewise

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


def _positive_number(_: object) -> dict[str, object]:
    return {"type": "number", "exclusiveMinimum": 0}


class TrueHazard(Block):
    """A piecewise-constant baseline hazard."""

    cuts: Cuts = Field(default=(), description="The times at which the hazard changes.")
    rates: tuple[Positive, ...] = Field(description="The hazard on each piece: one more than there are cuts.")

    def _problems(self) -> Iterator[Problem]:
        if len(self.rates) != len(self.cuts) + 1:
            yield Problem(("rates",), f"needs one more rate than cuts: {len(self.cuts) + 1}, not {len(self.rates)}.")

    def baseline(self) -> tuple[Baseline, tuple[float, ...]]:
        """With its parameters' values."""
        return Piecewise(self.cuts), self.rates


Covariance = Annotated[
    tuple[tuple[Number, ...], ...],
    Field(min_length=1, max_length=limits.RANDOM_EFFECTS),
    AfterValidator(_covariance),
    Shorthand(lambda variance: [[variance]], _positive_number),
]
Hazard = Annotated[TrueHazard, Shorthand(lambda rate: {"rates": [rate]}, _positive_number)]


class TruthChanges(Block):
    """The parts of the truth that differ in one scenario."""

    longitudinal: dict[str, Number] | None = Field(default=None, description="The fixed effects that differ.")
    survival: dict[str, Number] | None = Field(default=None, description="The log hazard ratios that differ.")
    D: Covariance | None = Field(default=None, description="Replaces the random effects' covariance matrix.")
    sigma: Positive | None = Field(default=None, description="Replaces the SD of the measurement error.")
    gamma: Number | None = Field(default=None, description="Replaces the association parameter.")
    hazard: Hazard | None = Field(default=None, description="Replaces the baseline hazard.")


class Truth(Block):
    """The parameters from which data are drawn."""

    longitudinal: dict[str, Number] = Field(description="The fixed effects by term, such as Intercept or cat[T.b].")
    survival: dict[str, Number] = Field(default={}, description="The log hazard ratios by term.")
    D: Covariance = Field(description="The random effects' covariance matrix, or the variance of a single one.")
    sigma: Positive = Field(description="The SD of the measurement error.")
    gamma: Number = Field(description="The association: the random effects' coefficient in the log hazard.")
    hazard: Hazard = Field(description="The baseline hazard: a constant, or cuts and rates.")

    def changed_by(self, changes: TruthChanges) -> "Truth":
        return self.model_copy(
            update={
                **changes._given("D", "sigma", "gamma", "hazard"),
                "longitudinal": self.longitudinal | (changes.longitudinal or {}),
                "survival": self.survival | (changes.survival or {}),
            }
        )
