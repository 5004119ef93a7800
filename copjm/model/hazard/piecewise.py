"""The piecewise-constant baseline hazard: a(t) has an indicator for each piece, and alpha their log rates."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.hazard.baseline import Baseline, BaselineRequest, Gaps, event_quantiles
from copjm.model.parameters import LOG, Parameter, Role
from copjm.wording import counted

_FEWEST_EVENTS = 5  # a piece that expects this many is empty in under 1% of replicates


@dataclass(frozen=True)
class Piecewise(Baseline):
    knots: tuple[float, ...] = ()
    zero: tuple[int, ...] = ()  # pieces with no hazard, and so no parameter

    stepwise = True
    transform = LOG
    beyond_the_data = "The last hazard piece is taken to run on."

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(f"lambda{k + 1}", Role.BASELINE, positive=True) for k in self._free)

    @property
    def intercept(self) -> Floats:
        return np.ones(len(self._free))

    @property
    def gaps(self) -> Gaps:
        return tuple(self._pieces[k] for k in self.zero)

    def rows(self, times: Floats) -> tuple[Integers, Floats]:
        piece = np.searchsorted(self.knots, times, side="left") if self.knots else np.zeros(len(times), dtype=np.int64)
        return np.searchsorted(self._free[:-1], piece) if self.zero else piece, np.ones((len(times), 1))

    def events(self, end: Floats, event: Flags) -> Integers:
        return np.bincount(self.rows(end[event])[0], minlength=len(self._free))

    def start(self, entry: Floats, end: Floats, event: Flags) -> Floats:
        edges = np.array([0, *self.knots, np.inf])[:, None]
        until = np.add.reduce(np.minimum(end, edges) - np.minimum(entry, edges), axis=1)
        return np.log(self.events(end, event) / (until[1:] - until[:-1])[self._free])

    def describe(self, coefficient: int) -> str:
        low, high = self._pieces[piece := self._free[coefficient]]
        return f"Hazard piece {piece + 1}, from {low:g} {f'to {high:g}' if high < np.inf else 'on'},"

    def table(self, values: Floats) -> dict[str, Any]:
        start, stop = np.array(self._pieces)[self._free].T
        return {"start": start, "stop": stop, "rate": values}

    def constant_rate(self, values: Floats) -> float:
        return float(values[0]) if np.ptp(values) == 0 else np.nan

    def zeros(self, values: Floats) -> Gaps:
        return tuple(piece for piece, rate in zip(self._pieces, values, strict=True) if rate == 0)

    def as_truth(self, values: Floats) -> dict[str, Any]:
        return {"cuts": list(self.knots), "rates": values.tolist()}

    def in_a_study(self, events: list[int]) -> tuple[dict[str, Any], str]:
        cuts, since, left = [], 0, sum(events)
        for cut, count in zip(self.knots, events, strict=False):  # a sparse piece joins its neighbour
            since, left = since + count, left - count
            if min(since, left) >= _FEWEST_EVENTS:
                cuts.append(cut)
                since = 0
        comment = "The pieces that the candidates fit. A replicate's fit fails if one of them has no events."
        if len(cuts) < len(self.knots):
            comment += f" CHECK: those with under {_FEWEST_EVENTS} events are merged here, but not in the truth."
        return {"cuts": cuts} if cuts else {}, comment

    @property
    def _pieces(self) -> list[tuple[float, float]]:
        return list(itertools.pairwise([0.0, *self.knots, np.inf]))

    @property
    def _free(self) -> list[int]:
        return [k for k in range(len(self.knots) + 1) if k not in self.zero]


@dataclass(frozen=True)
class PiecewiseRequest(BaselineRequest):
    pieces: int = 1
    knots: Literal["equal", "quantile"] = "equal"
    given: tuple[float, ...] | None = None  # the cuts, in place of the other two
    zero: tuple[int, ...] = ()
    at_risk_from: float = 0.0

    def baseline(self, end: Floats, event: Flags) -> Baseline:
        if self.given is not None:
            return Piecewise(self.given, self.zero)
        shares = np.arange(1, self.pieces) / self.pieces
        if self.knots == "equal" or not event.any():
            return Piecewise(tuple((self.at_risk_from + shares * (end.max() - self.at_risk_from)).tolist()))
        return Piecewise(tuple(event_quantiles(end[event], self.pieces).tolist()))

    def with_knots(self, knots: tuple[float, ...] | None = None) -> Baseline:
        return Piecewise(self.given or tuple(range(1, self.pieces)) if knots is None else knots, self.zero)

    def without(self, gaps: Gaps) -> BaselineRequest:
        """A piece inside the gaps never has an event, so its estimate is always 0."""

        def covered(low: float, high: float) -> bool:
            for start, stop in gaps:
                low = stop if start <= low < stop else low
            return low >= high

        pieces = itertools.pairwise([0.0, *(self.given or ()), np.inf])
        return replace(self, zero=tuple(k for k, piece in enumerate(pieces) if covered(*piece)))

    def notes(self, baseline: Baseline) -> tuple[str, ...]:
        if self.given is not None or (pieces := len(baseline.parameters)) == self.pieces:
            return ()
        merged = "Tied event times made quantile cuts coincide, and they were merged"
        return (f"{merged}: the hazard has {counted(pieces, 'piece')}, not {self.pieces}.",)

    def simpler(self, end: Floats, event: Flags) -> str:
        if (pieces := len(self.with_knots().parameters)) == 1:
            return "Look for a few subjects with extreme follow-up times."
        usable = min(pieces, len(np.unique(end[event])))
        if self.knots == "quantile" or usable == 1:
            return "Use fewer pieces."
        return f"Use fewer pieces, other cuts, or `hazard: {{pieces: {usable}, knots: quantile}}`."

    def true_values(self, truth: Baseline, values: Floats, shift: float) -> Floats:
        """A piece has a true rate if the true hazard is constant wherever the piece may lie."""
        if not truth.stepwise:
            truth, values = Piecewise(), np.array([truth.constant_rate(values)])
        whole = [(0, np.inf)] * self.pieces
        spans = whole if self.given is None else itertools.pairwise([0, *self.given, np.inf])
        covered = (
            values[np.searchsorted(truth.knots, low, side="right") : np.searchsorted(truth.knots, high) + 1]
            for low, high in spans
        )
        return np.exp(shift) * np.delete([r[0] if np.ptp(r) == 0 else np.nan for r in covered], self.zero)
