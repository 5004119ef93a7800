"""A value with its first and second derivatives.

A formula written on jets runs once, at compile time, and leaves straight-line code for the exact derivatives.
Derivatives that are zero by structure are absent, and cost nothing.
"""

from itertools import combinations_with_replacement, product

from copjm.model.simd.vector import Mask, Vector

Constant = Vector | float
Key = tuple[int, ...]  # (i,) is d/dx_i, and (i, j) with i <= j is d2/dx_i dx_j


class Jet:
    def __init__(self, value: Vector, partials: dict[Key, Vector] | None = None) -> None:
        self.value, self.partials = value, partials or {}

    @classmethod
    def variable(cls, value: Vector, number: int) -> "Jet":
        return cls(value, {(number,): value.like(1.0)})

    def partial(self, *key: int) -> Vector:
        """The derivative in these variables; with none, the value."""
        return self.partials.get(key, self.value.like(0.0)) if key else self.value

    def _gradient(self) -> list[tuple[int, Vector]]:
        return sorted(((key[0], d) for key, d in self.partials.items() if len(key) == 1), key=lambda item: item[0])

    def _scaled(self, factor: Constant) -> dict[Key, Vector]:
        return {key: d * factor for key, d in self.partials.items()}

    def chain(self, value: Vector, slope: Vector, curvature: Vector) -> "Jet":
        """f(self), from f and its two derivatives at self's value."""
        partials = self._scaled(slope)
        for (i, di), (j, dj) in combinations_with_replacement(self._gradient(), 2):
            _add(partials, (i, j), curvature * di * dj)
        return Jet(value, partials)

    def __add__(self, other: "Jet | Constant") -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.partials)
        partials = dict(self.partials)
        for key, d in other.partials.items():
            _add(partials, key, d)
        return Jet(self.value + other.value, partials)

    def __mul__(self, other: "Jet | Constant") -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value * other, self._scaled(other))
        partials = self._scaled(other.value)
        for key, d in other._scaled(self.value).items():
            _add(partials, key, d)
        for (i, di), (j, dj) in product(self._gradient(), other._gradient()):
            _add(partials, (min(i, j), max(i, j)), (di + di) * dj if i == j else di * dj)
        return Jet(self.value * other.value, partials)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Jet":
        return Jet(-self.value, {key: -d for key, d in self.partials.items()})

    def __sub__(self, other: "Jet | Constant") -> "Jet":
        return self + -other

    def __rsub__(self, other: float) -> "Jet":
        return -self + other

    def reciprocal(self) -> "Jet":
        inverse = 1 / self.value
        slope = -inverse * inverse
        return self.chain(inverse, slope, -2 * slope * inverse)

    def exp(self) -> "Jet":
        value = self.value.exp()
        return self.chain(value, value, value)

    def log(self) -> "Jet":
        inverse = 1 / self.value
        return self.chain(self.value.log(), inverse, -inverse * inverse)

    def where(self, mask: Mask, otherwise: float) -> "Jet":
        """Self in the lanes of the mask, and a constant in the others."""
        return Jet(mask.where(self.value, otherwise), {key: mask.where(d, 0.0) for key, d in self.partials.items()})


def _add(partials: dict[Key, Vector], key: Key, term: Vector) -> None:
    partials[key] = partials[key] + term if key in partials else term
