"""What a baseline hazard provides. `end` and `event` are the subjects' follow-up."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from copjm.errors import ConfigError
from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.parameters import IDENTITY, Parameter, Transform


class BaselineRequest(ABC):
    """A baseline as a config asks for it, before the data have placed its knots."""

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


class Baseline(BaselineRequest):
    """log h0(t) = a(t)'alpha. A subclass is a frozen dataclass, and its own request if it has no knots to place."""

    knots: tuple[float, ...] = ()  # where a(t) jumps or bends; a stretch between two includes its right end
    stepwise: ClassVar[bool] = False  # a(t) is constant between the knots
    transform: ClassVar[Transform] = IDENTITY  # alpha to the parameters that are reported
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

    def dense_rows(self, times: Floats) -> Floats:
        first, values = self.rows(times)
        rows = np.zeros((len(times), len(self.intercept)))
        np.put_along_axis(rows, first[:, None] + np.arange(values.shape[1]), values, axis=1)
        return rows

    def events(self, end: Floats, event: Flags) -> Integers:
        """How many inform each coefficient. With none, its estimate is minus infinity."""
        return np.count_nonzero(self.dense_rows(end[event]), axis=0)

    def start(self, end: Floats, event: Flags) -> Floats:
        """A rough estimate of alpha."""
        return self.intercept * np.log(event.sum() / end.sum())

    def describe(self, coefficient: int) -> str:
        return f"The baseline hazard's {self.parameters[coefficient].name}"

    def table(self, values: Floats) -> dict[str, Any]:
        """The columns of hazard.csv, with a row for each parameter."""
        return {"estimate": values}

    def follow_up_table(self, end: Floats, event: Flags) -> dict[str, Any]:
        """The columns that `copjm check` prints."""
        return {"parameter": [each.name for each in self.parameters], "events": self.events(end, event)}

    def in_a_study(self, values: Floats, events: list[int]) -> tuple[dict[str, Any], dict[str, Any], str]:
        """For a study that draws from a fit: the keys of the true hazard, those of the candidates', and a comment."""
        raise ConfigError("A study cannot draw from this form of baseline hazard.")
