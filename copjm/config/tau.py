"""Kendall's tau over time: the spline that a candidate fits, and the curve that a study draws from."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field, WrapValidator

from copjm.config import limits
from copjm.config.base import Block, Problem
from copjm.config.values import (
    NUMBER,
    Basis,
    Interval,
    KnotRule,
    Knots,
    Name,
    Number,
    PenaltyWeight,
    to_positive_or_word,
)
from copjm.model.tau import SMALLEST_CUBIC

_NARROWEST_PRIOR, _WIDEST_PRIOR = 1e-3, 1e6  # beyond these, it is no copula or no prior


def _to_prior_sd(value: object, _: object) -> object:
    if value is None:
        return "none"
    sd = to_positive_or_word(value, ("auto", "none"), "a number")
    if isinstance(sd, float) and not _NARROWEST_PRIOR <= sd <= _WIDEST_PRIOR:
        raise ValueError(f"must be from {_NARROWEST_PRIOR:g} to {_WIDEST_PRIOR:,.0f}, not {sd:g}.")
    return sd


PriorSD = Annotated[
    Literal["auto", "none"] | Annotated[float, Field(ge=_NARROWEST_PRIOR, le=_WIDEST_PRIOR)],
    WrapValidator(_to_prior_sd),
]


def _knot_problems(knots: tuple[float, ...], basis: int, span: tuple[float, float] | None) -> Iterator[Problem]:
    needed = max(basis - SMALLEST_CUBIC, 0)
    if len(knots) != needed:
        yield Problem(("knots",), f"{basis} basis functions take {needed} interior knots, not {len(knots)}.")
    if span and not all(span[0] < knot < span[1] for knot in knots):
        yield Problem(("knots",), f"must lie strictly inside the range, {span[0]:g} to {span[1]:g}.")


class TauSettings(Block):
    """The B-spline r(t) of a candidate, where tau(t) = tanh(r(t) / 2)."""

    basis: Basis = Field(description="Basis functions: 1 constant, 2 linear, 3 quadratic, 4 or more a cubic spline.")
    range: Interval | None = Field(default=None, description="The spline's ends. By default, those of the visits.")
    knots: KnotRule = Field(
        default="equal", description="Equally spaced, at quantiles of the visit times, or basis - 4 interior knots."
    )
    penalty: PenaltyWeight | None = Field(
        default=None, description="The weight of a difference penalty, or auto to let the data choose it."
    )
    prior_sd: PriorSD = Field(
        default="auto",
        description="The SD of a normal prior on each coefficient of r(t). With none, the fit is by maximum "
        "likelihood. So it is with auto, but a fit that has no maximum takes an SD of 5.",
    )

    @property
    def stated_prior_sd(self) -> float | None:
        """The SD of a prior that every fit has."""
        return None if isinstance(self.prior_sd, str) else self.prior_sd

    def _problems(self) -> Iterator[Problem]:
        if not isinstance(self.knots, str):
            yield from _knot_problems(self.knots, self.basis, self.range)
        if self.penalty is not None and self.basis < SMALLEST_CUBIC:
            yield Problem(("penalty",), f"needs a basis of at least {SMALLEST_CUBIC}, not {self.basis}.")
        if self.penalty is not None and self.knots != "equal":
            yield Problem(("penalty",), "needs equally spaced knots. Remove knots, or the penalty.")


class TrueTau(Block):
    """A true tau(t): a constant, or a B-spline."""

    tau: Annotated[float, Field(gt=-1, lt=1), NUMBER] | None = Field(default=None, description="A constant tau.")
    eta: Annotated[tuple[Number, ...], Field(min_length=1, max_length=limits.BASIS)] | None = Field(
        default=None, description="The B-spline coefficients of r(t), where tau(t) = tanh(r(t) / 2)."
    )
    range: Interval | None = Field(default=None, description="The spline's ends. Required with eta.")
    knots: Knots | None = Field(default=None, description="The interior knots. By default, equally spaced.")

    def _problems(self) -> Iterator[Problem]:
        if (self.tau is None) == (self.eta is None):
            yield Problem((), "give either tau, or eta with its range.")
        elif self.eta is None:
            for key in self._given("range", "knots"):
                yield Problem((key,), "goes with eta, not with a constant tau.")
        else:
            if self.range is None:
                yield Problem(("range",), "is missing: eta needs the spline's ends, such as [0, 10].")
            if self.knots is not None:
                yield from _knot_problems(self.knots, len(self.eta), self.range)


class TauCase(TrueTau):
    """The true tau(t) of a study."""

    causes: dict[Name, TrueTau] | None = Field(
        default=None, description="With competing risks: the curve of each cause that has its own, by its name."
    )

    def _problems(self) -> Iterator[Problem]:
        if self.causes and self.tau is None and self.eta is None:
            yield Problem((), "give one cause's tau or eta here, and under causes those of the others.")
        else:
            yield from super()._problems()

    def for_cause(self, cause: str) -> TrueTau:
        return (self.causes or {}).get(cause) or self
