"""The baseline hazard from which a study draws."""

from collections.abc import Iterator, Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from copjm.config import limits
from copjm.config.values import (
    INCREASING,
    Block,
    Cuts,
    Name,
    NonNegative,
    Number,
    Positive,
    Problem,
    Scalar,
    Shorthand,
    knot_problems,
    optional,
    requiring,
    to_number,
)
from copjm.model.arrays import Floats
from copjm.model.hazard.baseline import Baseline
from copjm.model.hazard.piecewise import Piecewise
from copjm.model.hazard.spline import Spline
from copjm.model.hazard.weibull import Weibull
from copjm.model.tau import SMALLEST_CUBIC

# Each form's required keys, and its optional ones.
_FORMS = {("rates",): ("cuts",), ("rate", "shape"): (), ("spline", "end"): ("knots",), ("strata", "levels"): ()}
_EXAMPLES = (
    "a number, {cuts: [5], rates: [0.1, 0.2]}, {rate: 0.05, shape: 1.5} or {spline: [...], knots: [...], end: 9}"
)


def positive_number(_: object) -> dict[str, object]:
    return {"type": "number", "exclusiveMinimum": 0}


def _constant(rate: object) -> dict[str, object]:
    if (number := to_number(rate)) <= 0:
        raise ValueError(f"must be above 0, not {number:g}.")
    return {"rates": [rate]}


_OR_CONSTANT = Shorthand(_constant, positive_number)
_ONE_RATE = requiring(Scalar, "must be one number, beside a Weibull shape. Did you mean 'rates'?")


class StratumHazard(Block):
    """One baseline hazard: constant on pieces, Weibull, or a spline."""

    cuts: Cuts = Field(default=(), description="The times at which the hazard changes.")
    rates: tuple[NonNegative, ...] | None = optional(
        "The hazard on each piece: one more than there are cuts. Some may be 0."
    )
    rate: Annotated[Positive, _ONE_RATE] | None = optional("Of a Weibull hazard, rate x shape x t^(shape - 1).")
    shape: Positive | None = optional("Of a Weibull hazard. Above 1, the hazard rises.")
    spline: Annotated[tuple[Number, ...], Field(min_length=SMALLEST_CUBIC, max_length=limits.BASIS)] | None = optional(
        "The coefficients of cubic B-splines for the log hazard."
    )
    knots: Annotated[tuple[Positive, ...], Field(max_length=limits.BASIS), INCREASING] = Field(
        default=(), description="The spline's interior knots: 4 fewer than its coefficients."
    )
    end: Positive | None = optional("Where the spline ends. The hazard is constant beyond.")

    def _problems(self) -> Iterator[Problem]:
        given = {key for key, value in self if value not in (None, ())}
        forms = [required for required, optional in _FORMS.items() if given & {*required, *optional}]
        if len(forms) != 1:
            mixed = f"mixes the keys of several forms ({', '.join(sorted(given))}). It " if forms else ""
            yield Problem((), f"{mixed}must be {_EXAMPLES}.")
        elif missing := [key for key in forms[0] if key not in given]:
            yield Problem((missing[0],), f"is missing: it goes with {' and '.join(sorted(given))}.")
        else:
            yield from self._problems_of_the_form()

    def _problems_of_the_form(self) -> Iterator[Problem]:
        if self.rates and len(self.rates) != len(self.cuts) + 1:
            yield Problem(("rates",), f"needs one more rate than cuts: {len(self.cuts) + 1}, not {len(self.rates)}.")
        elif self.rates and not any(self.rates):
            yield Problem(("rates",), "needs a rate above 0, or nobody has the event.")
        if self.spline and self.end:
            yield from knot_problems(self.knots, len(self.spline), (0, self.end))

    def _alone(self, at_risk_from: float = 0.0) -> tuple[Baseline, tuple[float, ...]]:
        if self.rate and self.shape:
            return Weibull(), (self.rate, self.shape)
        if self.spline and self.end:
            return Spline((*self.knots, self.end), at_risk_from), self.spline
        assert self.rates
        return Piecewise(self.cuts), self.rates


class TrueHazard(StratumHazard):
    """The baseline hazard, or one for each stratum."""

    strata: Name | None = optional("The covariate whose levels each have their own hazard.")
    levels: Annotated[dict[Name, Annotated[StratumHazard, _OR_CONSTANT]], Field(min_length=1)] | None = optional(
        "Each level's hazard, all of one form."
    )

    def _problems_of_the_form(self) -> Iterator[Problem]:
        yield from super()._problems_of_the_form()
        levels = list((self.levels or {}).values())
        if not all(each.rates for each in levels) and len({each._alone()[0] for each in levels}) > 1:
            yield Problem(
                ("levels",),
                "must all have one form, and splines the same knots and end. Beside a Weibull hazard, write a "
                "constant one with shape: 1.",
            )

    def baseline(self, strata: Sequence[str] = (), at_risk_from: float = 0.0) -> tuple[Baseline, Floats]:
        """Returns the baseline and its parameters' values, with a row for each of these strata, or else one row."""
        hazards = [self.levels[level] for level in strata] if self.levels else [self]
        if not hazards[0].rates:
            return hazards[0]._alone(at_risk_from)[0], np.array([each._alone()[1] for each in hazards])
        cuts = tuple(sorted({cut for each in hazards for cut in each.cuts}))
        rates = [np.take(each._alone()[1], np.searchsorted(each.cuts, [*cuts, np.inf])) for each in hazards]
        return Piecewise(cuts), np.array(rates)


Hazard = Annotated[TrueHazard, _OR_CONSTANT]
