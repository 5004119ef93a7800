"""The `model:` block: the markers, the hazard's formula and the baseline hazard."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from copjm.config import limits
from copjm.config.formulas.expressions import render
from copjm.config.formulas.parsing import Kind, Rules, parse_formula
from copjm.config.values import (
    WHOLE,
    Block,
    Choices,
    Cuts,
    InvalidBlock,
    KnotRule,
    Name,
    NonNegative,
    PenaltyWeight,
    Pieces,
    Problem,
    Shorthand,
    knot_problems,
    optional,
    requiring,
)
from copjm.errors import ConfigError
from copjm.model.covariance import CovarianceForm
from copjm.model.hazard.associations import ASSOCIATIONS, Association
from copjm.model.hazard.baseline import BaselineRequest
from copjm.model.hazard.piecewise import PiecewiseRequest
from copjm.model.hazard.spline import SplineRequest
from copjm.model.hazard.weibull import Weibull
from copjm.model.tau import SMALLEST_CUBIC

_SPLINE_BASIS = 6
_KEYS_OF_FORMS = {
    "piecewise": ("pieces", "knots", "cuts"),
    "weibull": (),
    "spline": ("basis", "knots", "penalty"),
    "auto": ("knots",),
}


def _checked_formula(kind: Kind, text: str) -> str:
    text = text.strip()
    if text == "~" and kind != "longitudinal":
        raise ValueError("a lone ~ is not a formula. Write '~ 1' for no covariates, or null for the default.")
    try:
        parse_formula(text, kind)
    except ConfigError as error:
        raise ValueError(str(error)) from None
    return text


LongitudinalFormula = Annotated[str, AfterValidator(partial(_checked_formula, "longitudinal"))]
SurvivalFormula = Annotated[str, AfterValidator(partial(_checked_formula, "survival"))]
RandomFormula = Annotated[str, AfterValidator(partial(_checked_formula, "random"))]
Truncation = Literal["marginal", "conditional"]
AssociationName: TypeAlias = Literal[*ASSOCIATIONS]  # type: ignore[valid-type]
# In one order, so that two lists of the same names are the same model.
Associations = Annotated[
    Choices[AssociationName], AfterValidator(lambda names: tuple(name for name in ASSOCIATIONS if name in names))
]
MarkerAssociations = Annotated[
    Literal["none"] | Associations, BeforeValidator(lambda names: "none" if names == ["none"] else names)
]
_OR_FORMULA = Shorthand(lambda formula: {"formula": formula}, lambda _: {"type": "string"})


class HazardSettings(Block):
    """The baseline hazard."""

    form: Literal["auto", "piecewise", "weibull", "spline"] = Field(
        default="auto",
        description="Constant on pieces, Weibull, or cubic B-splines for its logarithm. With pieces or cuts it is "
        "piecewise. Otherwise it is auto: a penalised spline for a data set, and the true hazard's form in a study.",
    )
    pieces: Pieces | None = optional("The number of pieces. One, unless cuts are given.")
    knots: KnotRule = Field(
        default="equal",
        description="Equally spaced up to the largest follow-up, or at quantiles of event times, which is a spline's "
        "default. A spline also takes its interior knots.",
    )
    cuts: Cuts | None = optional("The times at which the hazard changes, in place of pieces.")
    basis: Annotated[int, Field(ge=SMALLEST_CUBIC, le=limits.BASIS), WHOLE] | None = optional(
        f"A spline's number of functions: {_SPLINE_BASIS}, or 4 more than its knots."
    )
    penalty: PenaltyWeight | None = optional(
        "The weight of a spline's difference penalty, or auto to let the data choose it."
    )
    strata: Name | None = optional("A column whose values each have their own baseline hazard.")

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_the_form(cls, keys: object) -> object:
        if not isinstance(keys, dict):
            return keys
        form, knots = keys.get("form"), keys.get("knots")
        if keys.get("pieces") is not None or keys.get("cuts") is not None:
            return {"form": "piecewise", **keys}
        if form == "piecewise":
            return {**keys, "pieces": 1}
        if form == "spline":
            size = len(knots) + SMALLEST_CUBIC if isinstance(knots, list | tuple) else _SPLINE_BASIS
            return {"knots": "quantile", **keys, "basis": size if keys.get("basis") is None else keys["basis"]}
        return keys

    @model_serializer(mode="wrap")
    def _as_one_would_write_it(self, dump: SerializerFunctionWrapHandler) -> Any:
        """Leaves out the form that pieces and cuts imply, and keeps a spline's equal knots, which are no default."""
        keys = {key: value for key, value in dump(self).items() if (key, value) != ("form", "piecewise")}
        return keys | ({"knots": "equal"} if (self.form, self.knots) == ("spline", "equal") else {})

    def _problems(self) -> Iterator[Problem]:
        given = self.given("pieces", "cuts", "basis", "penalty", *(() if self.knots == "equal" else ("knots",)))
        for key in (key for key in given if key not in _KEYS_OF_FORMS[self.form]):
            forms = " or ".join(form for form, keys in _KEYS_OF_FORMS.items() if key in keys and form != "auto")
            yield Problem(
                (key,), f"belongs to form: {forms}" + ("." if self.form == "auto" else f", not to {self.form}.")
            )
        if isinstance(self.knots, str):
            if self.cuts is not None and self.pieces is not None:
                yield Problem((), "give pieces or cuts, not both.")
            if self.cuts is not None and self.knots != "equal":
                yield Problem(("knots",), "has no effect beside cuts. Remove one of them.")
        elif self.form == "spline" and self.basis:
            yield from knot_problems(self.knots, self.basis, (0, math.inf))
        elif self.form != "weibull":
            yield Problem(("knots",), "as a list, needs form: spline. The times at which pieces meet go in cuts.")

    def request(self, at_risk_from: float = 0.0) -> BaselineRequest:
        """Returns the baseline to fit. Only a Cox model still has the form auto here, and it estimates no baseline."""
        if self.form == "spline":
            return SplineRequest(self.basis or _SPLINE_BASIS, self.knots, self.penalty, at_risk_from)
        if self.form == "weibull":
            return Weibull()
        assert isinstance(self.knots, str)
        return PiecewiseRequest(self.pieces or 1, self.knots, self.cuts, at_risk_from=at_risk_from)

    @property
    def has_only_strata(self) -> bool:
        """Tells whether the settings give the baseline no shape over time."""
        return self.form == "auto" or self.pieces == 1


DEFAULT_SPLINE = HazardSettings(form="spline", penalty="auto")


class MarkerSettings(Block):
    """One of several markers."""

    formula: LongitudinalFormula = Field(description="The marker and its fixed effects, such as y ~ time + age.")
    random: RandomFormula | None = optional("Its random effects. By default, the model's.")
    association: MarkerAssociations | None = optional(
        "What of it enters the hazard, or none. By default, as in the model."
    )


def _named(longitudinal: object) -> object:
    if isinstance(longitudinal, dict) and "formula" in longitudinal:
        raise ValueError("needs the marker's name above its formula, such as {bili: {formula: log(bili) ~ time}}.")
    return longitudinal


def _distinct(markers: dict[str, MarkerSettings]) -> dict[str, MarkerSettings]:
    """Refuses a marker that another already models, or whose name would start the names of other parameters."""
    owners: dict[str, str] = {}
    for name, marker in markers.items():
        response = parse_formula(marker.formula, "longitudinal").response
        assert response is not None
        if (start := name.partition(".")[0]) in ("long", "surv"):
            fault = f"cannot name a marker, since {start}.* are other parameters. Rename it."
        elif (first := owners.setdefault(render(response.tree), name)) != name:
            fault = f"models {response.label}, as {first} does. Keep one, or compare two candidates."
        else:
            continue
        raise InvalidBlock([Problem((name,), fault)])
    return markers


Longitudinal = Annotated[
    LongitudinalFormula
    | Annotated[dict[Name, Annotated[MarkerSettings, _OR_FORMULA]], Field(min_length=1), AfterValidator(_distinct)],
    BeforeValidator(_named),
    requiring(str | dict, "must be a formula, or markers by name, such as {bili: log(bili) ~ time, alb: alb ~ time}."),
]


class Marker(NamedTuple):
    """A marker with the model's defaults filled in."""

    name: str  # empty where `longitudinal` is one formula
    formula: str
    random: str | None  # None stands for an intercept and a slope in time
    association: tuple[str, ...]

    @property
    def associations(self) -> tuple[Association, ...]:
        return tuple(ASSOCIATIONS[name] for name in self.association)


class CauseModel(Block):
    """What differs in one cause's hazard."""

    survival: SurvivalFormula | None = optional("This cause's covariates.")
    hazard: HazardSettings | None = optional("This cause's baseline hazard.")
    association: Associations | None = optional("What of the marker enters its hazard.")


class ModelSettings(Block):
    """The two sub-models that the candidates share."""

    longitudinal: Longitudinal = Field(
        description="The marker and its fixed effects, such as y ~ time + age, or several markers by name."
    )
    survival: SurvivalFormula = Field(default="~ 1", description="The hazard's covariates, such as ~ age.")
    random: RandomFormula | None = optional("The random effects. By default, an intercept and a slope in time.")
    hazard: HazardSettings = Field(default=HazardSettings(), description="The baseline hazard.")
    covariance: CovarianceForm = Field(
        default="full",
        description="Which random effects may be correlated: all (full), those of one marker (blocks) or none.",
    )
    association: Associations = Field(
        default=("random",),
        description="What of the marker enters the hazard: its random part, value, slope or area, or a list of them.",
    )
    truncation: Truncation = Field(
        default="marginal",
        description="With late entry, whether D describes everyone at risk (marginal) or those who enter.",
    )
    at_risk_from: NonNegative | None = optional(
        "Where the baseline hazard and marginal truncation start. By default 0, but a data set's first "
        "entry if nobody enters in the first tenth of the time, as when time is age."
    )
    formula_rules: Rules = Field(
        default="r",
        description="Read formulas as R does, or as Python's formulaic does, with splines flat beyond their bounds.",
    )
    causes: dict[Name, CauseModel] | None = optional("With competing risks: what differs for a cause, by its name.")

    @property
    def markers(self) -> tuple[Marker, ...]:
        """Returns the markers in their order, whether `longitudinal` names them or is one formula."""
        if isinstance(self.longitudinal, str):
            return (Marker("", self.longitudinal, self.random, self.association),)
        markers = []
        for name, own in self.longitudinal.items():
            association = () if own.association == "none" else own.association or self.association
            markers.append(Marker(name, own.formula, own.random or self.random, association))
        return tuple(markers)

    def of_one_marker(self, purpose: str) -> "ModelSettings":
        """Returns the model with its marker's keys as its own. Refuses several markers, which `purpose` cannot take."""
        marker, *others = self.markers
        if others:
            raise ConfigError(f"{purpose} takes one marker, but the model has {len(self.markers)}. Keep one of them.")
        own = {"longitudinal": marker.formula, "random": marker.random, "association": marker.association}
        return self.model_copy(update=own)

    def with_association(self, association: tuple[str, ...]) -> "ModelSettings":
        """Returns the model with this association for every marker, in place of any that a marker has."""
        markers = self.longitudinal
        if not isinstance(markers, str):
            markers = {name: own.model_copy(update={"association": None}) for name, own in markers.items()}
        return self.model_copy(update={"longitudinal": markers, "association": association})

    def for_cause(self, cause: str) -> "ModelSettings":
        """Returns the model with a cause's changes."""
        return self.updated((self.causes or {}).get(cause)).model_copy(update={"causes": None})
