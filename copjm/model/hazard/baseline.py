"""What a baseline hazard provides. `entry`, `end` and `event` are the follow-up of one stratum's subjects."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal

import numpy as np

from copjm.errors import ConfigError
from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.parameters import IDENTITY, Parameter, Transform

Penalty = float | Literal["auto"] | None  # the weight of a difference penalty
Gaps = tuple[tuple[float, float], ...]


def dense(first: Integers, band: Floats, columns: int) -> Floats:
    rows = np.zeros((len(first), columns))
    rows[np.arange(len(first))[:, None], first[:, None] + np.arange(band.shape[1])] = band
    return rows


def event_quantiles(times: Floats, pieces: int) -> Floats:
    """Cuts into pieces with equal numbers of events. With ties, those that have events since the last, and after."""
    times = np.sort(times)
    cuts = np.quantile(times, np.arange(1, pieces) / pieces)
    if (np.diff(times) == 0).any():
        cuts = cuts[cuts > 0]
        so_far = np.searchsorted(times, cuts, side="right")
        cuts = cuts[(np.diff(so_far, prepend=0) > 0) & (so_far < len(times))]
    return cuts


def follow_up_between(cuts: tuple[float, ...], entry: Floats, end: Floats, event: Flags) -> dict[str, Any]:
    starts, stops = (0.0, *cuts), (*cuts, max([end.max(), *cuts]))
    at_risk = (((end > (low or -1)) & (entry < high)).sum() for low, high in zip(starts, (*cuts, np.inf), strict=True))
    return {
        "piece": np.arange(len(starts)) + 1,
        "start": starts,
        "stop": stops,
        "at_risk": list(map(int, at_risk)),
        "events": np.bincount(np.searchsorted(cuts, end[event], side="left"), minlength=len(starts)),
    }


class BaselineRequest(ABC):
    """A baseline as a config asks for it, before the data have placed its knots."""

    penalty: Penalty = None

    @abstractmethod
    def with_knots(self, knots: tuple[float, ...] | None = None) -> "Baseline":
        """That of a stored fit. With no knots given, one that has the right parameters."""

    def baseline(self, end: Floats, event: Flags) -> "Baseline":
        return self.with_knots()

    def notes(self, baseline: "Baseline") -> tuple[str, ...]:
        """Where the data have changed what was asked for."""
        return ()

    def simpler(self, end: Floats, event: Flags) -> str:
        """Advice for a fit that cannot estimate it."""
        return "Use a simpler baseline hazard."

    def true_values(self, truth: "Baseline", values: Floats, shift: float) -> Floats:
        """Its parameters when the hazard is exp(shift) times that of `truth`; NaN where none is right."""
        return values if truth == self and shift == 0 else np.full(len(self.with_knots().parameters), np.nan)

    def without(self, gaps: Gaps) -> "BaselineRequest":
        """For data drawn with a hazard of 0 in these gaps."""
        return self


class Baseline(BaselineRequest):
    """log h0(t) = a(t)'alpha. A subclass is a frozen dataclass, and its own request if it has no knots to place."""

    knots: tuple[float, ...] = ()  # where a(t) jumps or bends; a stretch between two includes its right end
    stepwise: ClassVar[bool] = False  # a(t) is constant between the knots
    singular: ClassVar[bool] = False  # a(t) has no bound near 0
    transform: ClassVar[Transform] = IDENTITY  # the alphas of all strata to the parameters that are reported
    beyond_the_data: ClassVar[str] = "The baseline hazard is taken to keep its form."

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]: ...

    @property
    @abstractmethod
    def intercept(self) -> Floats:
        """The alpha for which a(t)'alpha = 1 at all times."""

    @abstractmethod
    def rows(self, times: Floats) -> tuple[Integers, Floats]:
        """a(t) as a band: its first column (m,), which may rise only at a knot, and the values (m, width)."""

    def with_knots(self, knots: tuple[float, ...] | None = None) -> "Baseline":
        return self

    @property
    def gaps(self) -> Gaps:
        """Stretches between knots on which the hazard is 0, whatever alpha is."""
        return ()

    def differences(self) -> Floats:
        """The rows D of a penalty, weight x |D alpha|^2 / 2."""
        return np.diff(np.eye(len(self.intercept)), 2, axis=0)

    def dense_rows(self, times: Floats) -> Floats:
        return dense(*self.rows(times), len(self.intercept))

    def events(self, end: Floats, event: Flags) -> Integers:
        """How many inform each coefficient. With none, its estimate is minus infinity."""
        return np.count_nonzero(self.dense_rows(end[event]), axis=0)

    def start(self, entry: Floats, end: Floats, event: Flags) -> Floats:
        """A rough estimate of alpha."""
        return self.intercept * np.log(event.sum() / (end - entry).sum())

    def describe(self, coefficient: int) -> str:
        return f"The baseline hazard's {self.parameters[coefficient].name}"

    def table(self, values: Floats) -> dict[str, Any]:
        """The columns of hazard.csv, with a row for each parameter."""
        return {"estimate": values}

    def follow_up_table(self, entry: Floats, end: Floats, event: Flags) -> dict[str, Any]:
        """The columns that `copjm check` prints, with a row for each stretch between the knots."""
        return follow_up_between(self.knots, entry, end, event)

    def constant_rate(self, values: Floats) -> float:
        """The hazard, if these values make it constant; else NaN."""
        return np.nan

    def zeros(self, values: Floats) -> Gaps:
        """Where these values make the hazard 0."""
        return ()

    def as_truth(self, values: Floats) -> dict[str, Any]:
        """The keys of a study's true hazard."""
        raise ConfigError("A study cannot draw from this form of baseline hazard.")

    def in_a_study(self, events: list[int]) -> tuple[dict[str, Any], str]:
        """For a study that draws from a fit with these `events`: the keys of the candidates' hazard, and a comment."""
        return {}, ""
