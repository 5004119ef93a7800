"""Copulas, and the candidate models that are fitted with them."""

from collections.abc import Iterator
from typing import Any, Literal, TypeAlias

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from copjm.config.base import Block, InvalidBlock, Problem
from copjm.config.submodels import (
    Associations,
    CauseModel,
    CovarianceForm,
    HazardSettings,
    LongitudinalFormula,
    RandomFormula,
    SurvivalFormula,
    Truncation,
)
from copjm.config.tau import TauSettings
from copjm.config.values import Choices, DegreesOfFreedom, Name, NonNegative, Rotation
from copjm.data.formulas.parsing import Rules
from copjm.estimation.comparators.kinds import COMPARATORS, Comparator
from copjm.model.copulas import FAMILIES, Copula

Family: TypeAlias = Literal[*FAMILIES]  # type: ignore[valid-type]
TRUE_MODEL = "EJM"
IMPORTED = "imported"  # the method of a candidate whose estimates come from `copjm import`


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


class CauseCopula(Block):
    """What differs in one cause's copula."""

    family: Family | None = Field(default=None, description="This cause's copula.")
    df: DegreesOfFreedom | None = Field(default=None, description="Its degrees of freedom, for the t copula.")
    rotation: Rotation | None = Field(default=None, description="Its rotation.")

    def changes_to(self, shared: CopulaSettings) -> dict[str, object]:
        """A cause inherits the df only if its own family takes one."""
        takes_df = Copula(self.family or shared.family).family.has_df
        return {"causes": None, "df": shared.df if takes_df else None, **self._given(*type(self).model_fields)}


class TrueCopula(CopulaSettings):
    """The copula that draws a study's data."""

    causes: dict[Name, CauseCopula] | None = Field(
        default=None, description="With competing risks: what differs for a cause, by its name."
    )

    def _problems(self) -> Iterator[Problem]:
        yield from (own := list(super()._problems()))
        for cause in () if own else self.causes or ():
            yield from (Problem(("causes", cause, *keys), text) for keys, text in self.for_cause(cause)._problems())

    def for_cause(self, cause: str) -> "TrueCopula":
        return self.model_copy(update=((self.causes or {}).get(cause) or CauseCopula()).changes_to(self))


class CandidateCause(CauseCopula, CauseModel):
    """What differs for one cause of a candidate."""

    tau: TauSettings | None = Field(default=None, description="The shape of this cause's tau(t).")


class Candidate(CopulaSettings):
    """A model to fit: a copula and its tau(t), or another method, and any changes to the shared sub-models."""

    method: Name | None = Field(
        default=None, description="In place of family: mixed, locf, two-stage, imported, or the name of your own."
    )
    tau: TauSettings | None = Field(default=None, description="The shape of tau(t). By default, a constant.")
    cases: Choices[Name] | None = Field(default=None, description="In a study, fit only in these tau cases.")
    longitudinal: LongitudinalFormula | None = Field(default=None, description="Replaces model.longitudinal.")
    survival: SurvivalFormula | None = Field(default=None, description="Replaces model.survival.")
    random: RandomFormula | None = Field(default=None, description="Replaces model.random.")
    hazard: HazardSettings | None = Field(default=None, description="Replaces model.hazard.")
    covariance: CovarianceForm | None = Field(default=None, description="Replaces model.covariance.")
    association: Associations | None = Field(default=None, description="Replaces model.association.")
    truncation: Truncation | None = Field(default=None, description="Replaces model.truncation.")
    formula_rules: Rules | None = Field(default=None, description="Replaces model.formula_rules.")
    at_risk_from: NonNegative | None = Field(default=None, description="Replaces model.at_risk_from.")
    causes: dict[Name, CandidateCause] | None = Field(
        default=None, description="With competing risks: what differs for a cause, by its name."
    )
    events: Choices[Name] | None = Field(
        default=None, description="In a study with causes: fit one kind of event made of these, and censor the others."
    )

    @model_validator(mode="before")
    @classmethod
    def _default_to_constant_tau(cls, keys: object) -> object:
        if isinstance(keys, dict) and keys.get("method") is not None:
            if keys.get("family") is not None:
                fault = "give family or method, not both. To drop an inherited one, set it to null."
                raise InvalidBlock([Problem(("method",), fault)])
            return {**keys, "family": "independence"}  # it has no copula
        if isinstance(keys, dict) and keys.get("family") != "independence" and keys.get("tau") is None:
            return {**keys, "tau": {"basis": 1}}
        return keys

    @model_serializer(mode="wrap")
    def _without_a_methods_family(self, dump: SerializerFunctionWrapHandler) -> Any:
        return {key: value for key, value in dump(self).items() if not (self.method and key == "family")}

    @property
    def comparator(self) -> Comparator | None:
        return COMPARATORS.get(self.method or "")

    @property
    def needs_code(self) -> bool:
        """Whether its method is one that the user must supply."""
        return self.method not in (None, IMPORTED, *COMPARATORS)

    def _method_problems(self) -> Iterator[Problem]:
        """A method that is not built in takes any key of the sub-models: they say what it estimates."""
        idle, kind = {"family", "df", "rotation", "tau"}, self.comparator
        if kind:
            idle |= {"association", "truncation", "at_risk_from"} | (set() if kind.mixed else {"random", "covariance"})
            idle |= set() if kind.cox else {"survival", "hazard", "causes", "events"}
        blocks = {(): self} | {("causes", name): own for name, own in (self.causes or {}).items()}
        for keys, block in blocks.items():
            for key in sorted(idle & block.model_dump(exclude_defaults=True).keys()):
                yield Problem((*keys, key), f"has no effect on the method {self.method}. Remove it.")
            if kind and kind.cox and block.hazard and not block.hazard.has_only_strata:
                yield Problem((*keys, "hazard"), "takes only strata here: a Cox model leaves the baseline free.")

    def _problems(self) -> Iterator[Problem]:
        own = list(self._method_problems() if self.method else super()._problems())
        if self.family == "independence" and self.tau is not None and not self.method:
            own.append(Problem(("tau",), "the independence family has no tau. Remove it, or choose a copula."))
        if self.events and self.causes:
            fault = (
                "has no use beside events, which leaves one kind of event. Give its settings to the candidate itself."
            )
            own.append(Problem(("causes",), fault))
        yield from own
        for cause in () if own else self.causes or ():
            yield from (Problem(("causes", cause, *keys), text) for keys, text in self.for_cause(cause)._problems())

    def for_cause(self, cause: str) -> "Candidate":
        """A cause inherits the tau only if its own family takes one."""
        own = (self.causes or {}).get(cause) or CandidateCause()
        tau = None if Copula(own.family or self.family).independent else self.tau or TauSettings(basis=1)
        return self.model_copy(update={"tau": tau} | own.changes_to(self))

    def applies_to(self, case: str) -> bool:
        return self.cases is None or case in self.cases
