"""A value with its first and second derivatives.

A formula written on jets runs once, at compile time, and leaves straight-line code for the derivatives.
Derivatives that are zero by structure are absent, and cost nothing.
"""

from copjm.model.chain_rule import Partials, chain_rule
from copjm.model.simd.vector import Mask, Vector

Constant = Vector | float


class Jet:
    def __init__(self, value: Vector, partials: Partials[Vector] | None = None) -> None:
        self.value, self.partials = value, partials or {}

    @classmethod
    def variable(cls, value: Vector, number: int) -> "Jet":
        return cls(value, {(number,): value.like(1.0)})

    def partial(self, *key: int) -> Vector:
        """The derivative in these variables; with none, the value."""
        return self.partials.get(key, self.value.like(0.0)) if key else self.value

    def chain(self, value: Vector, slope: Vector, curvature: Vector) -> "Jet":
        """f(self), from f and its two derivatives at self's value."""
        return Jet(value, chain_rule({(0,): slope, (0, 0): curvature}, [self.partials]))

    def __add__(self, other: "Jet | Constant") -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.partials)
        one = self.value.like(1.0)  # the compiler drops a product with it
        return Jet(self.value + other.value, chain_rule({(0,): one, (1,): one}, [self.partials, other.partials]))

    def __mul__(self, other: "Jet | Constant") -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value * other, {key: d * other for key, d in self.partials.items()})
        outer: Partials[Vector] = {(0,): other.value, (1,): self.value, (0, 1): self.value.like(1.0)}
        return Jet(self.value * other.value, chain_rule(outer, [self.partials, other.partials]))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Jet":
        return Jet(-self.value, {key: -d for key, d in self.partials.items()})

    def __sub__(self, other: "Jet | Constant") -> "Jet":
        return self + -other

    def exp(self) -> "Jet":
        value = self.value.exp()
        return self.chain(value, value, value)

    def log(self) -> "Jet":
        inverse = 1 / self.value
        return self.chain(self.value.log(), inverse, -inverse * inverse)

    def where(self, mask: Mask, otherwise: float) -> "Jet":
        """Self in the lanes of the mask, and a constant in the others."""
        return Jet(mask.where(self.value, otherwise), {key: mask.where(d, 0.0) for key, d in self.partials.items()})
