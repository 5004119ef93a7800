"""A vector of real numbers whose operators write instructions, with the elementary functions on it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

LANES = 16
# Fused multiply-adds only: NaN must propagate, and exp's range reduction must not be reordered.
_FLAGS = ("contract", "nsz")


class Precision(NamedTuple):
    """A floating-point format, with what exp and log need to be good to a few units in its last place."""

    real: type
    width: int
    mantissa_bits: int
    log2: tuple[str, str]  # in two hexadecimal parts; the first has few bits, so that its multiples are exact
    exp_range: tuple[float, float]  # below it exp is 0, since subnormal products are slow
    exp_terms: int
    log_terms: int

    @property
    def reals(self) -> ir.VectorType:
        return ir.VectorType(ir.DoubleType() if self.width == 64 else ir.FloatType(), LANES)

    @property
    def exponent_bias(self) -> int:
        return (1 << self.width - self.mantissa_bits - 2) - 1

    @property
    def rounder(self) -> float:
        """Adding this number rounds to an integer, which is left in the low bits."""
        return float(3 << self.mantissa_bits - 1)

    def integers(self, value: int) -> ir.Constant:
        return ir.Constant(ir.VectorType(ir.IntType(self.width), LANES), [value] * LANES)


DOUBLE = Precision(np.float64, 64, 52, ("0x1.62e42feep-1", "0x1.a39ef35793c76p-33"), (-600, 709), 13, 10)
SINGLE = Precision(np.float32, 32, 23, ("0x1.62e4p-1", "0x1.7f7d1cp-20"), (-40, 88), 7, 4)


class current:
    """The function that is being written. numba compiles one at a time."""

    builder: Any
    precision: Precision


def shuffle(first: ir.Value, second: ir.Value, order: Sequence[int]) -> ir.Value:
    places = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))
    return current.builder.shuffle_vector(first, second, places)


def converted(value: ir.Value, kind: Any) -> ir.Value:
    """Returns a number, or a vector, in another precision."""
    wider = isinstance(getattr(kind, "element", kind), ir.DoubleType)
    return (current.builder.fpext if wider else current.builder.fptrunc)(value, kind)


class Vector:
    """A vector stands for `LANES` numbers in a function that is being compiled. NumPy's exp, log and sqrt take it."""

    def __init__(self, value: ir.Value) -> None:
        self.value = value

    @classmethod
    def of(cls, number: "Vector | float") -> "Vector":
        if isinstance(number, Vector):
            return number
        return cls(ir.Constant(current.precision.reals, [float(number)] * LANES))

    @classmethod
    def broadcast(cls, scalar: ir.Value) -> "Vector":
        reals = current.precision.reals
        one = current.builder.insert_element(reals(ir.Undefined), converted(scalar, reals.element), ir.IntType(32)(0))
        return cls(shuffle(one, one, [0] * LANES))

    @classmethod
    def from_bits(cls, bits: ir.Value) -> "Vector":
        return cls(current.builder.bitcast(bits, current.precision.reals))

    def bits(self) -> ir.Value:
        return current.builder.bitcast(self.value, current.precision.integers(0).type)

    def _binary(self, instruction: str, other: Any) -> Any:
        if not isinstance(other, Vector | float | int):
            return NotImplemented
        return Vector(getattr(current.builder, instruction)(self.value, Vector.of(other).value, flags=_FLAGS))

    def _call(self, name: str) -> "Vector":
        module, name, kind = current.builder.module, f"llvm.{name}.v{LANES}f{current.precision.width}", self.value.type
        function = module.globals.get(name) or ir.Function(module, ir.FunctionType(kind, [kind]), name)
        return Vector(current.builder.call(function, [self.value]))

    # A constant 0 or 1 writes no instruction, so sparse matrices of vectors cost only their other entries.
    def __add__(self, other: Any) -> Any:
        return self if other == 0 else self._binary("fadd", other)

    def __mul__(self, other: Any) -> Any:
        return self if other == 1 else 0.0 if other == 0 else self._binary("fmul", other)

    def __sub__(self, other: Any) -> Any:
        return self._binary("fsub", other)

    def __truediv__(self, other: Any) -> Any:
        return self._binary("fdiv", other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> Any:
        return Vector.of(other) - self

    def __rtruediv__(self, other: float) -> Any:
        return Vector.of(other) / self

    def __neg__(self) -> "Vector":
        return Vector(current.builder.fneg(self.value, flags=_FLAGS))

    def __abs__(self) -> "Vector":
        return self._call("fabs")

    def __gt__(self, other: "Vector | float") -> "Mask":
        return Mask(current.builder.fcmp_ordered(">", self.value, Vector.of(other).value))

    def __lt__(self, other: "Vector | float") -> "Mask":
        return Vector.of(other) > self

    def sign(self) -> "Vector":
        return (self < 0).where(-1.0, 1.0)

    def at_most(self, limit: "Vector | float") -> "Vector":
        return (self > limit).where(limit, self)

    def at_least(self, limit: "Vector | float") -> "Vector":
        return (self < limit).where(limit, self)

    def sum_of_lanes(self) -> ir.Value:
        vector = self.value
        while (half := vector.type.count // 2) > 0:
            vector = current.builder.fadd(*(shuffle(vector, vector, range(start, start + half)) for start in (0, half)))
        return current.builder.extract_element(vector, ir.IntType(32)(0))

    def polynomial(self, coefficients: Sequence[float]) -> Any:
        """Takes the lowest power first. Estrin's scheme has a far shorter chain of dependent steps than Horner's."""
        terms, power = list(map(Vector.of, coefficients)), self
        while len(terms) > 1:
            pairs = [terms[k] + terms[k + 1] * power for k in range(0, len(terms) - 1, 2)]
            terms, power = pairs + terms[2 * len(pairs) :], power * power
        return terms[0]

    def sqrt(self) -> "Vector":
        return self._call("sqrt")

    def exp(self) -> "Vector":
        builder, precision = current.builder, current.precision
        (least, most), (high, low) = precision.exp_range, map(float.fromhex, precision.log2)
        x = self.at_most(most)
        rounded = x * (1 / math.log(2)) + precision.rounder
        octave = rounded - precision.rounder
        rest = x - octave * high - octave * low
        exponent = builder.add(rounded.bits(), precision.integers(precision.exponent_bias))
        scale = self.from_bits(builder.shl(exponent, precision.integers(precision.mantissa_bits)))
        series = rest.polynomial([1 / math.factorial(k) for k in range(precision.exp_terms)])
        return (self < least).where(0.0, series * scale)

    def log(self) -> "Vector":
        """The log of a number that is not positive is NaN."""
        builder, precision = current.builder, current.precision
        shift, rounder = precision.integers(precision.mantissa_bits), self.of(precision.rounder)
        octave = builder.ashr(builder.sub(self.bits(), self.of(math.sqrt(0.5)).bits()), shift)
        near_one = self.from_bits(builder.sub(self.bits(), builder.shl(octave, shift)))
        ratio = (near_one - 1) / (near_one + 1)
        twice_atanh = ratio * (ratio * ratio).polynomial([2 / (2 * k + 1) for k in range(precision.log_terms)])
        octaves = self.from_bits(builder.add(octave, rounder.bits())) - rounder
        return (self > 0).where(octaves * math.log(2) + twice_atanh, math.nan)


class Mask:
    """A mask has a truth value for each lane."""

    def __init__(self, value: ir.Value) -> None:
        self._value = value

    def __invert__(self) -> "Mask":
        return Mask(current.builder.not_(self._value))

    def any(self) -> ir.Value:
        bits = current.builder.bitcast(self._value, ir.IntType(LANES))
        return current.builder.icmp_unsigned("!=", bits, bits.type(0))

    def all(self) -> ir.Value:
        return current.builder.not_((~self).any())

    def where(self, true: Vector | float, false: Vector | float) -> Vector:
        return Vector(current.builder.select(self._value, Vector.of(true).value, Vector.of(false).value))
