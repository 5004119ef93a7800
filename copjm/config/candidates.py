"""Copulas, and the candidate models that are fitted with them."""

from collections.abc import Iterator
from typing import Literal, TypeAlias

from pydantic import Field, model_validator

from copjm.config.base import Block, Problem
from copjm.config.submodels import (
    Associations,
    CovarianceForm,
    HazardSettings,
    LongitudinalFormula,
    RandomFormula,
    SurvivalFormula,
    Truncation,
)
from copjm.config.tau import TauSettings
from copjm.config.values import Choices, DegreesOfFreedom, Name, Rotation
from copjm.model.copulas import FAMILIES, Copula

Family: TypeAlias = Literal[*FAMILIES]  # type: ignore[valid-type]
TRUE_MODEL = "EJM"


class CopulaSettings(Block):
    """A copula family."""

    family: Family = Field(description="The copula that joins the measurement error to the event time.")
    df: DegreesOfFreedom | None = Field(default=None, description="The t copula's degrees of freedom, held fixed.")
    rotation: Rotation = Field(
        default=0, description="Degrees: 90 reflects the event time's uniform, 270 the marker's, and 180 both."
    )

    def copula(self) -> Copula:
        return Copula(self.family, self.df, self.rotation)

    def _problems(self) -> Iterator[Problem]:
        has_df = Copula(self.family).family.has_df
        if has_df and self.df is None:
            yield Problem(("df",), f"is missing: the {self.family} copula needs its degrees of freedom, such as df: 4.")
        if not has_df and self.df is not None:
            yield Problem(("df",), f"belongs to the t copula, not to {self.family}.")


class Candidate(CopulaSettings):
    """A model to fit: a copula, its tau(t), and any changes to the shared sub-models."""

    tau: TauSettings | None = Field(default=None, description="The shape of tau(t). By default, a constant.")
    cases: Choices[Name] | None = Field(default=None, description="In a study, fit only in these tau cases.")
    longitudinal: LongitudinalFormula | None = Field(default=None, description="Replaces model.longitudinal.")
    survival: SurvivalFormula | None = Field(default=None, description="Replaces model.survival.")
    random: RandomFormula | None = Field(default=None, description="Replaces model.random.")
    hazard: HazardSettings | None = Field(default=None, description="Replaces model.hazard.")
    covariance: CovarianceForm | None = Field(default=None, description="Replaces model.covariance.")
    association: Associations | None = Field(default=None, description="Replaces model.association.")
    truncation: Truncation | None = Field(default=None, description="Replaces model.truncation.")

    @model_validator(mode="before")
    @classmethod
    def _default_to_constant_tau(cls, keys: object) -> object:
        if isinstance(keys, dict) and keys.get("family") != "independence" and keys.get("tau") is None:
            return {**keys, "tau": {"basis": 1}}
        return keys

    def _problems(self) -> Iterator[Problem]:
        yield from super()._problems()
        if self.family == "independence" and self.tau is not None:
            yield Problem(("tau",), "the independence family has no tau. Remove it, or choose a copula.")

    def applies_to(self, case: str) -> bool:
        return self.cases is None or case in self.cases
