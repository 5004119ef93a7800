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
    """Returns cuts into pieces with equal numbers of events. A cut that ties would leave an empty piece is dropped."""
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
    """A request is a baseline as a config asks for it, before the data have placed its knots."""

    penalty: Penalty = None

    @abstractmethod
    def with_knots(self, knots: tuple[float, ...] | None = None) -> "Baseline":
        """Returns the baseline with a stored fit's knots or, without them, one that has the right parameters."""

    def baseline(self, end: Floats, event: Flags) -> "Baseline":
        return self.with_knots()

    def notes(self, baseline: "Baseline") -> tuple[str, ...]:
        """Says where the data have changed what was asked for."""
        return ()

    def simpler(self, end: Floats, event: Flags) -> str:
        """Advises on a fit that cannot estimate this baseline."""
        return "Use a simpler baseline hazard."

    def true_values(self, truth: "Baseline", values: Floats, shift: float) -> Floats:
        """Returns the parameters for a hazard of exp(shift) times that of `truth`, with NaN where none is right."""
        return values if truth == self and shift == 0 else np.full(len(self.with_knots().parameters), np.nan)

    def without(self, gaps: Gaps) -> "BaselineRequest":
        """Returns the request for data that were drawn with a hazard of 0 in these gaps."""
        return self


class Baseline(BaselineRequest):
    """A baseline is log h0(t) = a(t)'alpha. A subclass is a frozen dataclass, and also a request for itself."""

    knots: tuple[float, ...] = ()  # where a(t) jumps or bends; a span between two includes its right end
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
        """This is the alpha for which a(t)'alpha = 1 at all times."""

    @abstractmethod
    def rows(self, times: Floats) -> tuple[Integers, Floats]:
        """Returns a(t) as a band: the first column (m,) that is not 0, and the values (m, width) from there."""

    def with_knots(self, knots: tuple[float, ...] | None = None) -> "Baseline":
        return self

    @property
    def gaps(self) -> Gaps:
        """The gaps are the spans between knots on which the hazard is 0, whatever alpha is."""
        return ()

    def differences(self) -> Floats:
        """Returns the rows D of a penalty, weight x |D alpha|^2 / 2."""
        return np.diff(np.eye(len(self.intercept)), 2, axis=0)

    def dense_rows(self, times: Floats) -> Floats:
        return dense(*self.rows(times), len(self.intercept))

    def events(self, end: Floats, event: Flags) -> Integers:
        """Counts the events that inform each coefficient. With none, its estimate is minus infinity."""
        return np.count_nonzero(self.dense_rows(end[event]), axis=0)

    def start(self, entry: Floats, end: Floats, event: Flags) -> Floats:
        """Returns a rough estimate of alpha."""
        return self.intercept * np.log(event.sum() / (end - entry).sum())

    def describe(self, coefficient: int) -> str:
        return f"The baseline hazard's {self.parameters[coefficient].name}"

    def table(self, values: Floats) -> dict[str, Any]:
        """Returns the columns of hazard.csv, with a row for each parameter."""
        return {"estimate": values}

    def follow_up_table(self, entry: Floats, end: Floats, event: Flags) -> dict[str, Any]:
        """Returns the columns that `copjm check` prints, with a row for each span between the knots."""
        return follow_up_between(self.knots, entry, end, event)

    def constant_rate(self, values: Floats) -> float:
        """Returns the hazard if these values make it constant, and else NaN."""
        return np.nan

    def zeros(self, values: Floats) -> Gaps:
        """Returns the spans on which these values make the hazard 0."""
        return ()

    def as_truth(self, values: Floats) -> dict[str, Any]:
        """Returns the keys of a study's true hazard."""
        raise ConfigError("A study cannot draw from this form of baseline hazard.")

    def in_a_study(self, events: list[int]) -> tuple[dict[str, Any], str]:
        """Returns the keys of the candidates' hazard, and a comment, for a study that draws from a fit."""
        return {}, ""
