"""How a study follows its subjects: entry, the visits, and censoring."""

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from typing import Annotated

from pydantic import AfterValidator, Field

from copjm.config import limits
from copjm.config.base import Block, Problem
from copjm.config.values import INCREASING, NUMBER, NonNegative, Number, Positive, Share, pair_of

# Keeps the last visit when `every` is a fraction rounded up, such as 0.1666666666667.
_ROUNDING_SLACK = Fraction(1, 10**9)


def _as_typed(number: float) -> Fraction:
    """The decimal that the user wrote, so that three times 0.1 is 0.3."""
    return Fraction(repr(number))


class RecallRule(Block):
    """An extra visit after each measurement that is too high or too low."""

    above: Number | None = Field(default=None, description="A measurement of y above this brings an extra visit.")
    below: Number | None = Field(default=None, description="A measurement of y below this brings an extra visit.")
    after: Positive = Field(description="The time from that measurement to the extra visit.")

    def _problems(self) -> Iterator[Problem]:
        if self.above is None and self.below is None:
            yield Problem((), "needs above or below: the value of y beyond which a subject is called back.")
        elif self.above is not None and self.below is not None and self.below >= self.above:
            yield Problem(("below",), f"must be under `above`, {self.above:g}, or every measurement is a bad one.")


class Visits(Block):
    """The planned visit times: every and until, or at."""

    every: Positive | None = Field(default=None, description="The time between visits, starting at 0.")
    until: NonNegative | None = Field(default=None, description="No visit is planned after this time.")
    at: Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=limits.VISITS), INCREASING] | None = Field(
        default=None, description="The planned times, in place of every and until."
    )
    jitter: NonNegative = Field(
        default=0.0, description="Each visit but the first moves by a uniform amount, at most this far either way."
    )
    missed: Annotated[float, Field(ge=0, lt=1), NUMBER] = Field(
        default=0.0, description="The probability of missing each planned visit after a subject's first."
    )
    recall: RecallRule | None = Field(default=None, description="An extra visit after each bad measurement.")

    def count(self) -> int:
        """The number of planned visits."""
        if self.every is None or self.until is None:
            return len(self.at or ())
        return math.floor(_as_typed(self.until) / _as_typed(self.every) + _ROUNDING_SLACK) + 1

    def schedule(self) -> tuple[float, ...]:
        """The planned times, before jitter."""
        if self.every is None or self.until is None:
            return self.at or ()
        step, last = _as_typed(self.every), _as_typed(self.until)
        return tuple(float(min(visit * step, last)) for visit in range(self.count()))

    def most(self, end: float) -> int:
        """The number of visits that a subject can have by the study's end."""
        return self.count() + (math.floor(_as_typed(end) / _as_typed(self.recall.after)) if self.recall else 0)

    def _gaps(self) -> list[float]:
        if self.every is not None:
            return [self.every if self.count() > 1 else math.inf]
        return [float(b - a) for a, b in pairwise(map(_as_typed, self.schedule()))] or [math.inf]

    def _problems(self) -> Iterator[Problem]:
        if set(self._given("every", "until", "at")) not in ({"every", "until"}, {"at"}):
            yield Problem((), "give both every and until, or at alone.")
        elif self.count() > limits.VISITS:
            yield Problem((), f"plans more than the limit of {limits.VISITS:,} visits a subject.")
        elif self.jitter >= (half_gap := min(self._gaps()) / 2):
            yield Problem(("jitter",), f"must be below {half_gap:g}, half the smallest gap, to keep visits in order.")
        elif self.recall and self.recall.after >= (gap := max(self._gaps())):
            yield Problem(("recall", "after"), f"must be below {gap:g}, or the next planned visit comes first.")


class CensoringChanges(Block):
    """The parts of the censoring that differ in one scenario."""

    rate: NonNegative | None = Field(default=None, description="Replaces the rate of random censoring.")
    end: Positive | None = Field(default=None, description="Replaces the end of the study.")


class Censoring(Block):
    """When follow-up ends without an event."""

    rate: NonNegative = Field(default=0.0, description="The rate of exponential censoring; 0 for none.")
    end: Positive = Field(description="The end of the study, when everyone still followed is censored.")

    def changed_by(self, changes: CensoringChanges) -> "Censoring":
        return self.model_copy(update=changes._given("rate", "end"))


def _in_order(times: tuple[float, float]) -> tuple[float, float]:
    if times[1] < times[0]:
        raise ValueError(f"must be [earliest, latest], but {times[1]:g} is before {times[0]:g}.")
    return times


EntryTimes = Annotated[tuple[NonNegative, NonNegative], pair_of("[earliest, latest]"), AfterValidator(_in_order)]


class EntryChanges(Block):
    """The parts of the entry that differ in one scenario."""

    uniform: EntryTimes | None = Field(default=None, description="Replaces the range of the times of entry.")
    late: Share | None = Field(default=None, description="Replaces the share who enter late; 0 for nobody.")


class Entry(Block):
    """When follow-up starts. Visits that are planned before then are missed."""

    uniform: EntryTimes = Field(description="[earliest, latest], on the clock of the visits.")
    late: Share = Field(default=1.0, description="The share who enter at such a time. The others enter at 0.")

    def changed_by(self, changes: EntryChanges) -> "Entry":
        return self.model_copy(update=changes._given("uniform", "late"))
