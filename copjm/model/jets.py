"""Jets: values that carry their first and second derivatives, so that nobody writes those by hand.

A jet's value is a NumPy array, or a vector in a kernel that is being compiled. There a formula runs once, and leaves
straight-line code. Derivatives that are zero by structure are absent, and cost nothing.
"""

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any, Protocol

import numpy as np

# The key (i,) has d/dx_i, and (i, j) with i <= j has d2/dx_i dx_j. An absent derivative is 0.
Partials = dict[tuple[int, ...], Any]


def chain_rule(outer: Partials, inputs: Mapping[int, Partials]) -> Partials:
    """Returns the derivatives of f(input_0, input_1, ...). With D those of f, and g_a the gradient of input a:

    gradient = sum_a D_a g_a,    Hessian = sum_ab D_ab g_a g_b' + sum_a D_a Hessian(input_a)
    """
    total: Partials = {}

    def add(key: tuple[int, ...], term: Any) -> None:
        total[key] = total[key] + term if key in total else term

    for a, partials in inputs.items():
        for key, d in partials.items():
            if (a,) in outer:
                add(key, outer[a,] * d)
    slopes = [(a, key[0], d) for a, partials in inputs.items() for key, d in partials.items() if len(key) == 1]
    for (a, i, g_a), (b, j, g_b) in product(slopes, repeat=2):
        if i <= j and (pair := (min(a, b), max(a, b))) in outer:
            add((i, j), outer[pair] * g_a * g_b)
    return total


class Jet:
    __array_priority__ = 1.0  # an array on the left of an operator leaves it to the jet

    def __init__(self, value: Any, partials: Partials | None = None) -> None:
        self.value, self.partials = value, partials or {}

    @classmethod
    def variable(cls, value: Any, number: int) -> "Jet":
        return cls(value, {(number,): 1.0})

    def partial(self, *key: int) -> Any:
        """Returns the derivative in these variables, or the value if there are none."""
        return self.partials.get(key, 0.0) if key else self.value

    def chain(self, value: Any, slope: Any, curvature: Any) -> "Jet":
        """Returns f(self), from f and its two derivatives at this jet's value."""
        return Jet(value, chain_rule({(0,): slope, (0, 0): curvature}, {0: self.partials}))

    def map(self, linear: Callable[[Any], Any]) -> "Jet":
        """Applies a linear function, such as a sum over rows, to the value and to each derivative."""
        return Jet(linear(self.value), {key: linear(d) for key, d in self.partials.items()})

    def __getitem__(self, rows: Any) -> "Jet":
        return self.map(lambda each: each[rows])

    def __add__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.partials)
        shared = {key: d + other.partials[key] for key, d in self.partials.items() if key in other.partials}
        return Jet(self.value + other.value, self.partials | other.partials | shared)

    def __mul__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return self.map(lambda each: each * other)
        outer: Partials = {(0,): other.value, (1,): self.value, (0, 1): 1.0}
        return Jet(self.value * other.value, chain_rule(outer, {0: self.partials, 1: other.partials}))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Jet":
        return self.map(lambda each: -each)

    def __sub__(self, other: Any) -> "Jet":
        return self + -other

    def __rsub__(self, other: Any) -> "Jet":
        return -self + other

    def exp(self) -> "Jet":
        value = np.exp(self.value)
        return self.chain(value, value, value)

    def log(self) -> "Jet":
        inverse = 1 / self.value
        return self.chain(np.log(self.value), inverse, -inverse * inverse)

    def inverse_sqrt(self) -> "Jet":
        root = 1 / np.sqrt(self.value)
        slope = root * root * root * -0.5
        return self.chain(root, slope, slope * root * root * -1.5)

    def where(self, mask: Any, otherwise: float) -> "Jet":
        """Returns this jet in the lanes of a kernel's mask, and a constant in the others."""
        return Jet(mask.where(self.value, otherwise), {key: mask.where(d, 0.0) for key, d in self.partials.items()})


def composed(function: Callable[..., Jet], *inputs: Jet) -> Jet:
    """Returns function(*inputs) in fewer steps, by differentiating it in its own few arguments first."""
    outer = function(*(Jet.variable(each.value, -k) for k, each in enumerate(inputs, start=1)))
    others: dict[int, Partials] = {key[0]: {key: 1.0} for key in outer.partials if len(key) == 1}
    inner = others | {-k: each.partials for k, each in enumerate(inputs, start=1)}
    return Jet(outer.value, chain_rule(outer.partials, inner))


class Tables(Protocol):
    """A formula calls its special functions through this, by name. A kernel reads them from tables."""

    df: Any

    def __call__(self, name: str, x: Jet) -> Jet: ...
