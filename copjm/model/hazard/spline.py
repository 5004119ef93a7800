"""A log baseline hazard of cubic B-splines, from when subjects are at risk to the largest follow-up.

It is constant outside that range.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from copjm.errors import DataError
from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.hazard.baseline import Baseline, BaselineRequest, Penalty, event_quantiles, follow_up_between
from copjm.model.parameters import Parameter, Role
from copjm.model.tau import SMALLEST_CUBIC, TauBasis
from copjm.wording import counted


@dataclass(frozen=True)
class Spline(Baseline):
    knots: tuple[float, ...]  # the interior ones, and then the end
    at_risk_from: float = 0.0

    beyond_the_data = "The baseline hazard is held at its last value."

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(f"spline{k + 1}", Role.BASELINE) for k in range(self._basis.size))

    @property
    def intercept(self) -> Floats:
        return np.ones(self._basis.size)

    def rows(self, times: Floats) -> tuple[Integers, Floats]:
        first, band = self._basis.band(times, side="left")
        return first, band.T

    def differences(self) -> Floats:
        """The second differences allow for uneven knots, so that a straight line has none.

        A coefficient belongs to the mean of three knots (its Greville abscissa). Between even knots, these are the
        plain second differences.
        """
        span = self.knots[-1] - self.at_risk_from
        places = np.convolve(self._basis.knots[1:-1], np.ones(3) / 3, "valid") * len(self.knots) / span
        slopes = np.diff(np.eye(len(places)), axis=0) / np.diff(places)[:, None]
        return np.diff(slopes, axis=0) / np.sqrt((places[2:] - places[:-2]) / 2)[:, None]

    def describe(self, coefficient: int) -> str:
        low, high = (self._basis.knots[coefficient + k] for k in (0, SMALLEST_CUBIC))
        return f"Function {coefficient + 1} of the baseline hazard's spline, from {low:g} to {high:g},"

    def follow_up_table(self, entry: Floats, end: Floats, event: Flags) -> dict[str, Any]:
        return follow_up_between(self.knots[:-1], entry, end, event)

    def constant_rate(self, values: Floats) -> float:
        return float(np.exp(values[0])) if np.ptp(values) == 0 else np.nan

    def as_truth(self, values: Floats) -> dict[str, Any]:
        return {"spline": values.tolist(), "knots": list(self.knots[:-1]), "end": self.knots[-1]}

    def in_a_study(self, events: list[int]) -> tuple[dict[str, Any], str]:
        comment = "The spline that the candidates fit. Each replicate places its own knots."
        return {"form": "spline", "basis": self._basis.size}, comment

    @cached_property
    def _basis(self) -> TauBasis:
        return TauBasis.clamped(
            len(self.knots) + SMALLEST_CUBIC - 1, self.at_risk_from, self.knots[-1], self.knots[:-1]
        )


@dataclass(frozen=True)
class SplineRequest(BaselineRequest):
    size: int
    knots: Literal["equal", "quantile"] | tuple[float, ...] = "quantile"
    penalty: Penalty = None
    at_risk_from: float = 0.0

    def baseline(self, end: Floats, event: Flags) -> Baseline:
        first, last, panels = self.at_risk_from, float(end.max()) or 1.0, self.size - SMALLEST_CUBIC + 1
        if isinstance(self.knots, tuple):
            if outside := [knot for knot in self.knots if not first < knot < last]:
                place = f"before the largest follow-up, {last:g}"
                if outside[0] <= first:
                    place = f"after {first:g}, from when subjects are at risk"
                raise DataError(
                    f"The baseline hazard's knot {outside[0]:g} is not {place}. "
                    "Move it in hazard.knots, or use knots: quantile."
                )
            return self.with_knots((*self.knots, last))
        if self.knots == "quantile" and event.any():
            return self.with_knots((*event_quantiles(end[event], panels).tolist(), last))
        return self.with_knots((*(first + np.arange(1, panels) / panels * (last - first)).tolist(), last))

    def with_knots(self, knots: tuple[float, ...] | None = None) -> Baseline:
        if knots is None:
            return Spline(tuple(range(1, self.size - SMALLEST_CUBIC + 2)))
        return Spline(knots, self.at_risk_from)

    def notes(self, baseline: Baseline) -> tuple[str, ...]:
        if (size := len(baseline.parameters)) == self.size:
            return ()
        merged = "Tied event times made quantile knots coincide, and they were merged"
        return (f"{merged}: the baseline hazard has {counted(size, 'function')}, not {self.size}.",)

    def simpler(self, end: Floats, event: Flags) -> str:
        if self.penalty is None:
            return "Set `hazard: {form: spline, penalty: auto}`, or `hazard: {form: weibull}`."
        return "Use `hazard: {form: weibull}`."

    def true_values(self, truth: Baseline, values: Floats, shift: float) -> Floats:
        """The last knot differs between replicates, so only a constant hazard has the same coefficients in each."""
        return np.full(self.size, np.log(truth.constant_rate(values)) + shift)
