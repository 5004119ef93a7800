"""The Weibull baseline hazard, lambda1 x shape x t^(shape - 1).

a(t) = (1, log t), so alpha = (log(lambda1 x shape), shape - 1).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.hazard.baseline import Baseline
from copjm.model.parameters import Parameter, Role, Transform
from copjm.model.paths import TINY_TIME

_FIRST_SHAPES = np.geomspace(0.25, 16, 19)


def _natural(alpha: Floats) -> Floats:
    shape = alpha[1::2] + 1
    return np.column_stack([np.exp(alpha[::2]) / shape, shape]).ravel()


def _unconstrained(values: Floats) -> Floats:
    return np.column_stack([np.log(values[::2] * values[1::2]), values[1::2] - 1]).ravel()


def _jacobian(alpha: Floats) -> Floats:
    (rate, shape), slopes, each = _natural(alpha).reshape(-1, 2).T, np.eye(len(alpha)), np.arange(0, len(alpha), 2)
    slopes[each, each], slopes[each, each + 1] = rate, -rate / shape
    return slopes


@dataclass(frozen=True)
class Weibull(Baseline):
    parameters = (Parameter("lambda1", Role.BASELINE, positive=True), Parameter("shape", Role.BASELINE, positive=True))
    intercept = np.array([1.0, 0.0])
    singular = True
    transform = Transform(_natural, _unconstrained, _jacobian)

    def rows(self, times: Floats) -> tuple[Integers, Floats]:
        values = np.ones((len(times), 2))
        values[:, 1] = np.log(np.maximum(times, TINY_TIME))
        return np.zeros(len(times), dtype=np.int64), values

    def events(self, end: Floats, event: Flags) -> Integers:
        return np.full(2, np.count_nonzero(event))

    def start(self, entry: Floats, end: Floats, event: Flags) -> Floats:
        """Takes the best of a few shapes, with no covariates. Given the shape, the rate is events over exposure."""
        unit, shapes = end.max(), _FIRST_SHAPES[:, None]
        exposure = ((end / unit) ** shapes - (entry / unit) ** shapes if entry.any() else (end / unit) ** shapes).sum(1)
        levels = np.log(event.sum() * _FIRST_SHAPES / exposure)
        best = np.argmax(levels + _FIRST_SHAPES * np.log(end[event] / unit).mean())
        return np.array([levels[best] - _FIRST_SHAPES[best] * np.log(unit), _FIRST_SHAPES[best] - 1])

    def simpler(self, end: Floats, event: Flags) -> str:
        return "Use a constant baseline hazard: `hazard: {pieces: 1}`."

    def true_values(self, truth: Baseline, values: Floats, shift: float) -> Floats:
        if truth.stepwise and np.ptp(values) == 0:
            truth, values = self, np.array([values[0], 1.0])
        return values * [np.exp(shift), 1] if truth == self else np.full(2, np.nan)

    def constant_rate(self, values: Floats) -> float:
        return float(values[0]) if values[1] == 1 else np.nan

    def as_truth(self, values: Floats) -> dict[str, Any]:
        return {"rate": float(values[0]), "shape": float(values[1])}

    def in_a_study(self, events: list[int]) -> tuple[dict[str, Any], str]:
        return {"form": "weibull"}, "The baseline hazard that the candidates fit."
