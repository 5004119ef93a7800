"""The `model:` block: the formulas of the two sub-models, and the baseline hazard."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, model_validator

from copjm.config.base import Block, Problem
from copjm.config.values import Cuts, Pieces
from copjm.data.formulas.parsing import Kind, check_formula
from copjm.errors import ConfigError
from copjm.model.hazard.baseline import BaselineRequest
from copjm.model.hazard.piecewise import PiecewiseRequest


def _formula_of(kind: Kind) -> AfterValidator:
    def check(text: str) -> str:
        text = text.strip()
        if text == "~" and kind != "longitudinal":
            raise ValueError("a lone ~ is not a formula. Write '~ 1' for no covariates, or null for the default.")
        try:
            check_formula(text, kind)
        except ConfigError as error:
            raise ValueError(str(error)) from None
        return text

    return AfterValidator(check)


LongitudinalFormula = Annotated[str, _formula_of("longitudinal")]
SurvivalFormula = Annotated[str, _formula_of("survival")]
RandomFormula = Annotated[str, _formula_of("random")]
CovarianceForm = Literal["full", "diagonal"]


class HazardSettings(Block):
    """The pieces of the piecewise-constant baseline hazard."""

    pieces: Pieces | None = Field(default=None, description="The number of pieces. One, unless cuts are given.")
    knots: Literal["equal", "quantile"] = Field(
        default="equal", description="Equal pieces up to the largest follow-up, or cuts at quantiles of event times."
    )
    cuts: Cuts | None = Field(default=None, description="The times at which the hazard changes, in place of pieces.")

    @model_validator(mode="before")
    @classmethod
    def _default_to_one_piece(cls, keys: object) -> object:
        if isinstance(keys, dict) and keys.get("pieces") is None and keys.get("cuts") is None:
            return {**keys, "pieces": 1}
        return keys

    def _problems(self) -> Iterator[Problem]:
        if self.cuts is not None and self.pieces is not None:
            yield Problem((), "give pieces or cuts, not both.")
        if self.cuts is not None and self.knots != "equal":
            yield Problem(("knots",), "has no effect beside cuts. Remove one of them.")

    def request(self) -> BaselineRequest:
        return PiecewiseRequest(self.pieces or 1, self.knots, self.cuts)

    def in_words(self) -> str:
        if self.cuts:
            return f"changes at {', '.join(f'{cut:g}' for cut in self.cuts)}"
        if (self.pieces or 1) == 1:
            return "constant"
        return f"{self.pieces} pieces, {'of equal length' if self.knots == 'equal' else 'cut at event-time quantiles'}"


class ModelSettings(Block):
    """The two sub-models that the candidates share."""

    longitudinal: LongitudinalFormula = Field(description="The marker and its fixed effects, such as y ~ time + age.")
    survival: SurvivalFormula = Field(default="~ 1", description="The hazard's baseline covariates, such as ~ age.")
    random: RandomFormula | None = Field(
        default=None, description="The random effects. By default, an intercept and a slope in time."
    )
    hazard: HazardSettings = Field(default=HazardSettings(), description="The pieces of the baseline hazard.")
    covariance: CovarianceForm = Field(
        default="full", description="Whether the random effects may be correlated (full) or are independent (diagonal)."
    )
