"""How a study draws and follows its subjects: their covariates, visits, censoring and entry."""

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from typing import Annotated

from pydantic import AfterValidator, Field

from copjm.config import limits
from copjm.config.values import (
    INCREASING,
    NUMBER,
    Block,
    Interval,
    Name,
    NonNegative,
    Number,
    Positive,
    Problem,
    Share,
    optional,
    pair_of,
)

_SUM_TOLERANCE = 1e-6
# Keeps the last visit when `every` is a fraction rounded up, such as 0.1666666666667.
_ROUNDING_SLACK = Fraction(1, 10**9)
_DISTRIBUTIONS = ("bernoulli", "categorical", "normal", "uniform")

Probability = Annotated[float, Field(gt=0, lt=1), NUMBER]


class Covariate(Block):
    """One covariate: exactly one distribution, and how often it changes."""

    bernoulli: Probability | None = optional("The probability of 1; otherwise 0.")
    categorical: Annotated[dict[Name, Probability], Field(min_length=2, max_length=limits.LEVELS)] | None = optional(
        "Each level's probability, the reference level first."
    )
    normal: Annotated[tuple[Number, Positive], pair_of("[mean, sd]")] | None = optional("[mean, sd]")
    uniform: Interval | None = optional("[low, high]")
    changes: Share = Field(default=0.0, description="The probability of a fresh draw at each visit after the first.")

    def _problems(self) -> Iterator[Problem]:
        if len(self.given(*_DISTRIBUTIONS)) != 1:
            yield Problem((), f"give exactly one of {', '.join(_DISTRIBUTIONS)}.")
        if self.categorical and abs((total := math.fsum(self.categorical.values())) - 1) > _SUM_TOLERANCE:
            yield Problem(("categorical",), f"the probabilities must sum to 1, not {total:.10g}.")

    def __eq__(self, other: object) -> bool:
        # Dictionaries compare without regard to order, but the first level is the reference.
        if not isinstance(other, Covariate):
            return NotImplemented
        return super().__eq__(other) and list(self.categorical or ()) == list(other.categorical or ())


def _as_typed(number: float) -> Fraction:
    """Returns the decimal that the user wrote, so that three times 0.1 is 0.3."""
    return Fraction(repr(number))


class RecallRule(Block):
    """An extra visit after each measurement that is too high or too low."""

    above: Number | None = optional("A measurement of y above this brings an extra visit.")
    below: Number | None = optional("A measurement of y below this brings an extra visit.")
    after: Positive = Field(description="The time from that measurement to the extra visit.")

    def _problems(self) -> Iterator[Problem]:
        if self.above is None and self.below is None:
            yield Problem((), "needs above or below: the value of y beyond which a subject is called back.")
        elif self.above is not None and self.below is not None and self.below >= self.above:
            yield Problem(("below",), f"must be under `above`, {self.above:g}, or every measurement is a bad one.")


class Visits(Block):
    """The planned visit times: every and until, or at."""

    every: Positive | None = optional("The time between visits, starting at 0.")
    until: NonNegative | None = optional("No visit is planned after this time.")
    at: Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=limits.VISITS), INCREASING] | None = optional(
        "The planned times, in place of every and until."
    )
    jitter: NonNegative = Field(
        default=0.0, description="Each visit but the first moves by a uniform amount, at most this far either way."
    )
    missed: Annotated[float, Field(ge=0, lt=1), NUMBER] = Field(
        default=0.0, description="The probability of missing each planned visit after a subject's first."
    )
    recall: RecallRule | None = optional("An extra visit after each bad measurement.")

    def count(self) -> int:
        """Returns the number of planned visits."""
        if self.every is None or self.until is None:
            return len(self.at or ())
        return math.floor(_as_typed(self.until) / _as_typed(self.every) + _ROUNDING_SLACK) + 1

    def schedule(self) -> tuple[float, ...]:
        """Returns the planned times, before jitter."""
        if self.every is None or self.until is None:
            return self.at or ()
        step, last = _as_typed(self.every), _as_typed(self.until)
        return tuple(float(min(visit * step, last)) for visit in range(self.count()))

    def most(self, end: float) -> int:
        """Returns the number of visits that a subject can have by the study's end."""
        return self.count() + (math.floor(_as_typed(end) / _as_typed(self.recall.after)) if self.recall else 0)

    def _gaps(self) -> list[float]:
        if self.every is not None:
            return [self.every if self.count() > 1 else math.inf]
        return [float(b - a) for a, b in pairwise(map(_as_typed, self.schedule()))] or [math.inf]

    def _problems(self) -> Iterator[Problem]:
        if set(self.given("every", "until", "at")) not in ({"every", "until"}, {"at"}):
            yield Problem((), "give both every and until, or at alone.")
        elif self.count() > limits.VISITS:
            yield Problem((), f"plans more than the limit of {limits.VISITS:,} visits a subject.")
        elif self.jitter >= (half_gap := min(self._gaps()) / 2):
            yield Problem(("jitter",), f"must be below {half_gap:g}, half the smallest gap, to keep visits in order.")
        elif self.recall and self.recall.after >= (gap := max(self._gaps())):
            yield Problem(("recall", "after"), f"must be below {gap:g}, or the next planned visit comes first.")


class CensoringChanges(Block):
    """The parts of the censoring that differ in one scenario."""

    rate: NonNegative | None = optional("Replaces the rate of random censoring.")
    end: Positive | None = optional("Replaces the end of the study.")


class Censoring(Block):
    """When follow-up ends without an event."""

    rate: NonNegative = Field(default=0.0, description="The rate of exponential censoring; 0 for none.")
    end: Positive = Field(description="The end of the study, when everyone still followed is censored.")


def _in_order(times: tuple[float, float]) -> tuple[float, float]:
    if times[1] < times[0]:
        raise ValueError(f"must be [earliest, latest], but {times[1]:g} is before {times[0]:g}.")
    return times


EntryTimes = Annotated[tuple[NonNegative, NonNegative], pair_of("[earliest, latest]"), AfterValidator(_in_order)]


class EntryChanges(Block):
    """The parts of the entry that differ in one scenario."""

    uniform: EntryTimes | None = optional("Replaces the range of the times of entry.")
    late: Share | None = optional("Replaces the share who enter late; 0 for nobody.")


class Entry(Block):
    """When follow-up starts. Visits that are planned before then are missed."""

    uniform: EntryTimes = Field(description="[earliest, latest], on the clock of the visits.")
    late: Share = Field(default=1.0, description="The share who enter at such a time. The others enter at 0.")
