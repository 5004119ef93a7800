"""The piecewise-constant baseline hazard: a(t) has an indicator for each piece, and alpha their log rates."""

import itertools
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.hazard.baseline import Baseline, BaselineRequest
from copjm.model.parameters import LOG, Parameter, Role
from copjm.wording import counted

_FEWEST_EVENTS = 5  # a piece that expects this many is empty in under 1% of replicates


@dataclass(frozen=True)
class Piecewise(Baseline):
    knots: tuple[float, ...] = ()

    stepwise = True
    transform = LOG
    beyond_the_data = "The last hazard piece is taken to run on."

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(f"lambda{k + 1}", Role.BASELINE, positive=True) for k in range(len(self.knots) + 1))

    @property
    def intercept(self) -> Floats:
        return np.ones(len(self.knots) + 1)

    def rows(self, times: Floats) -> tuple[Integers, Floats]:
        return np.searchsorted(self.knots, times, side="left"), np.ones((len(times), 1))

    def start(self, end: Floats, event: Flags) -> Floats:
        exposure = np.diff(np.minimum(end[:, None], [0, *self.knots, np.inf]).sum(axis=0))
        return np.log(self.events(end, event) / exposure)

    def describe(self, coefficient: int) -> str:
        until = f"to {self.knots[coefficient]:g}" if coefficient < len(self.knots) else "on"
        return f"Hazard piece {coefficient + 1}, from {(0, *self.knots)[coefficient]:g} {until},"

    def table(self, values: Floats) -> dict[str, Any]:
        return {"start": (0.0, *self.knots), "stop": (*self.knots, np.inf), "rate": values}

    def follow_up_table(self, end: Floats, event: Flags) -> dict[str, Any]:
        return {
            "piece": np.arange(len(self.knots) + 1) + 1,
            "start": (0.0, *self.knots),
            "stop": (*self.knots, max([end.max(), *self.knots])),
            "at_risk": [len(end), *(int((end > cut).sum()) for cut in self.knots)],
            "events": self.events(end, event),
        }

    def in_a_study(self, values: Floats, events: list[int]) -> tuple[dict[str, Any], dict[str, Any], str]:
        cuts, since, left = [], 0, sum(events)
        for cut, count in zip(self.knots, events, strict=False):  # a sparse piece joins its neighbour
            since, left = since + count, left - count
            if min(since, left) >= _FEWEST_EVENTS:
                cuts.append(cut)
                since = 0
        comment = "The pieces that the candidates fit. A replicate's fit fails if one of them has no events."
        if len(cuts) < len(self.knots):
            comment += f" CHECK: those with under {_FEWEST_EVENTS} events are merged here, but not in the truth."
        return {"cuts": list(self.knots), "rates": values.tolist()}, {"cuts": cuts} if cuts else {}, comment


@dataclass(frozen=True)
class PiecewiseRequest(BaselineRequest):
    pieces: int = 1
    knots: Literal["equal", "quantile"] = "equal"
    given: tuple[float, ...] | None = None  # the cuts, in place of the other two

    def baseline(self, end: Floats, event: Flags) -> Baseline:
        if self.given is not None:
            return Piecewise(self.given)
        shares = np.arange(1, self.pieces) / self.pieces
        if self.knots == "equal" or not event.any():
            return Piecewise(tuple((shares * end.max()).tolist()))
        times = np.sort(end[event])
        cuts = np.quantile(times, shares)
        if (np.diff(times) == 0).any():  # keep the cuts that have events on both sides, and since the cut before
            cuts = cuts[cuts > 0]
            so_far = np.searchsorted(times, cuts, side="right")
            cuts = cuts[(np.diff(so_far, prepend=0) > 0) & (so_far < len(times))]
        return Piecewise(tuple(cuts.tolist()))

    def with_knots(self, knots: tuple[float, ...] | None = None) -> Baseline:
        return Piecewise(self.given or tuple(range(1, self.pieces)) if knots is None else knots)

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
        whole = [(0, np.inf)] * self.pieces
        stretches = whole if self.given is None else itertools.pairwise([0, *self.given, np.inf])
        covered = (
            values[np.searchsorted(truth.knots, low, side="right") : np.searchsorted(truth.knots, high) + 1]
            for low, high in stretches
        )
        return np.exp(shift) * np.array([r[0] if truth.stepwise and np.ptp(r) == 0 else np.nan for r in covered])
