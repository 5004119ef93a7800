"""The `candidates:` block: each model to fit, with its copula and tau(t) or another method."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias

from pydantic import BeforeValidator, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from copjm.config.formulas.parsing import Rules
from copjm.config.model import (
    Associations,
    CauseModel,
    HazardSettings,
    Longitudinal,
    RandomFormula,
    SurvivalFormula,
    Truncation,
)
from copjm.config.values import (
    NUMBER,
    Basis,
    Block,
    Choices,
    DegreesOfFreedom,
    Interval,
    InvalidBlock,
    KnotRule,
    Name,
    NonNegative,
    PenaltyWeight,
    Problem,
    Rotation,
    knot_problems,
    optional,
)
from copjm.model.copulas import FAMILIES, Copula
from copjm.model.covariance import CovarianceForm
from copjm.model.parameters import Role
from copjm.model.tau import SMALLEST_CUBIC

Family: TypeAlias = Literal[*FAMILIES]  # type: ignore[valid-type]
TRUE_MODEL = "EJM"
IMPORTED = "imported"  # the method of a candidate whose estimates come from `copjm import`


class Comparator(NamedTuple):
    """A built-in method that a candidate may name in place of a joint model."""

    description: str
    mixed: bool  # it fits the marker's linear mixed model
    cox: bool  # it fits a Cox model with the marker: the fitted one after a mixed model, and else the last observed

    @property
    def roles(self) -> tuple[Role, ...]:
        """Returns the roles of the parameters that the method estimates."""
        of_marker, of_hazard = (Role.MARKER, Role.COVARIANCE, Role.ERROR), (Role.COVARIATE, Role.ASSOCIATION)
        return of_marker * self.mixed + of_hazard * self.cox


COMPARATORS = {
    "mixed": Comparator("The linear mixed model alone, by maximum likelihood", mixed=True, cox=False),
    "locf": Comparator("A Cox model on the last observed marker, with Efron's ties", mixed=False, cox=True),
    "two-stage": Comparator(
        "A Cox model on the mixed model's fitted marker, from the visits so far. Its SEs take that marker as known",
        mixed=True,
        cox=True,
    ),
}


PriorSD = Annotated[
    Literal["auto", "none"] | Annotated[float, Field(ge=1e-3, le=1e6), NUMBER],  # beyond, it is no copula or no prior
    BeforeValidator(lambda sd: "none" if sd is None else sd),
]


class TauSettings(Block):
    """The B-spline r(t) of a candidate, where tau(t) = tanh(r(t) / 2)."""

    basis: Basis = Field(description="Basis functions: 1 constant, 2 linear, 3 quadratic, 4 or more a cubic spline.")
    range: Interval | None = optional("The spline's ends. By default, those of the visits.")
    knots: KnotRule = Field(
        default="equal", description="Equally spaced, at quantiles of the visit times, or basis - 4 interior knots."
    )
    penalty: PenaltyWeight | None = optional("The weight of a difference penalty, or auto to let the data choose it.")
    prior_sd: PriorSD = Field(
        default="auto",
        description="The SD of a normal prior on each coefficient of r(t). With none, the fit is by maximum "
        "likelihood. So it is with auto, but a fit that has no maximum takes an SD of 5.",
    )

    @property
    def stated_prior_sd(self) -> float | None:
        """Returns the prior's SD where the config gives a number, so that every fit has that prior."""
        return None if isinstance(self.prior_sd, str) else self.prior_sd

    def _problems(self) -> Iterator[Problem]:
        if not isinstance(self.knots, str):
            yield from knot_problems(self.knots, self.basis, self.range)
        if self.penalty is not None and self.basis < SMALLEST_CUBIC:
            yield Problem(("penalty",), f"needs a basis of at least {SMALLEST_CUBIC}, not {self.basis}.")
        if self.penalty is not None and self.knots != "equal":
            yield Problem(("penalty",), "needs equally spaced knots. Remove knots, or the penalty.")


class CopulaSettings(Block):
    """A copula family."""

    family: Family = Field(description="The copula that joins the measurement error to the event time.")
    df: DegreesOfFreedom | None = optional("The t copula's degrees of freedom, held fixed.")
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

    family: Family | None = optional("This cause's copula.")
    df: DegreesOfFreedom | None = optional("Its degrees of freedom, for the t copula.")
    rotation: Rotation | None = optional("Its rotation.")

    def changes_to(self, shared: CopulaSettings) -> dict[str, object]:
        """Returns the keys in which the cause differs. It inherits the df only if its own family takes one."""
        takes_df = Copula(self.family or shared.family).family.has_df
        return {"causes": None, "df": shared.df if takes_df else None, **self.given()}


class CandidateCause(CauseCopula, CauseModel):
    """What differs for one cause of a candidate."""

    tau: TauSettings | None = optional("The shape of this cause's tau(t).")


class Candidate(CopulaSettings):
    """A model to fit: a copula and its tau(t), or another method, and any changes to the shared sub-models."""

    method: Name | None = optional("In place of family: mixed, locf, two-stage, imported, or the name of your own.")
    tau: TauSettings | None = optional("The shape of tau(t). By default, a constant.")
    markers: Choices[Name] | None = optional("The markers that have the copula. By default, all.")
    cases: Choices[Name] | None = optional("In a study, fit only in these tau cases.")
    longitudinal: Longitudinal | None = optional("Replaces model.longitudinal.")
    survival: SurvivalFormula | None = optional("Replaces model.survival.")
    random: RandomFormula | None = optional("Replaces model.random.")
    hazard: HazardSettings | None = optional("Replaces model.hazard.")
    covariance: CovarianceForm | None = optional("Replaces model.covariance.")
    association: Associations | None = optional("Replaces model.association.")
    truncation: Truncation | None = optional("Replaces model.truncation.")
    formula_rules: Rules | None = optional("Replaces model.formula_rules.")
    at_risk_from: NonNegative | None = optional("Replaces model.at_risk_from.")
    causes: dict[Name, CandidateCause] | None = optional("With competing risks: what differs for a cause, by its name.")
    events: Choices[Name] | None = optional(
        "In a study with causes: fit one kind of event made of these, and censor the others."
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
    def _without_idle_keys(self, dump: SerializerFunctionWrapHandler) -> Any:
        """Leaves out a method's family, and an unset `markers`, which would change a stored run's digest."""
        idle = {"family": self.method is not None, "markers": self.markers is None}
        return {key: value for key, value in dump(self).items() if not idle.get(key)}

    @property
    def comparator(self) -> Comparator | None:
        return COMPARATORS.get(self.method or "")

    @property
    def needs_code(self) -> bool:
        """Tells whether the candidate's method is one that the user must supply."""
        return self.method not in (None, IMPORTED, *COMPARATORS)

    def _method_problems(self) -> Iterator[Problem]:
        """Yields the keys that a method ignores. A user's method takes any key of `model`, to say what it estimates."""
        idle, kind = {"family", "df", "rotation", "tau", "markers"}, self.comparator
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
        """Returns the candidate with a cause's changes. The cause inherits tau only if its own family takes one."""
        own = (self.causes or {}).get(cause) or CandidateCause()
        tau = None if Copula(own.family or self.family).independent else self.tau or TauSettings(basis=1)
        return self.model_copy(update={"tau": tau} | own.changes_to(self))

    def links(self, marker: str) -> bool:
        """Tells whether the candidate's copula joins this marker to the event time."""
        return self.markers is None or marker in self.markers

    def applies_to(self, case: str) -> bool:
        return self.cases is None or case in self.cases
