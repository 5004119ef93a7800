"""A vector of doubles whose operators write LLVM instructions, with the elementary functions on it."""

import math
from collections.abc import Sequence

from llvmlite import ir

LANES = 8
DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
INTEGERS = ir.VectorType(ir.IntType(64), LANES)
MANTISSA_BITS = 52
MANTISSA_MASK = (1 << MANTISSA_BITS) - 1
EXPONENT_BIAS = 1023

# Fused multiply-adds only: NaN must propagate, and exp's range reduction must not be reordered.
_FLAGS = ("contract", "nsz")
_LOG2_HIGH = float.fromhex("0x1.62e42feep-1")  # few bits, so that its multiples are exact
_LOG2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
_ROUNDER = 1.5 * 2.0**MANTISSA_BITS  # adding it rounds to an integer, which is left in the low bits


def integers(value: int) -> ir.Constant:
    return ir.Constant(INTEGERS, [value] * LANES)


def shuffle(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, order: Sequence[int]) -> ir.Value:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order)))


class Vector:
    """`LANES` doubles in a function that is being compiled. Comparisons give masks for `where`."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    @classmethod
    def broadcast(cls, builder: ir.IRBuilder, scalar: ir.Value) -> "Vector":
        one = builder.insert_element(ir.Constant(DOUBLES, ir.Undefined), scalar, ir.IntType(32)(0))
        return cls(builder, shuffle(builder, one, one, [0] * LANES))

    def like(self, other: "Vector | float") -> "Vector":
        """`other` as a vector of the same function."""
        if isinstance(other, Vector):
            return other
        return Vector(self.builder, ir.Constant(DOUBLES, [float(other)] * LANES))

    def _binary(self, instruction: str, other: "Vector | float") -> "Vector":
        emit = getattr(self.builder, instruction)
        return Vector(self.builder, emit(self.value, self.like(other).value, flags=_FLAGS))

    def _call(self, name: str) -> "Vector":
        module, name = self.builder.module, f"llvm.{name}.v{LANES}f64"
        function = module.globals.get(name) or ir.Function(module, ir.FunctionType(DOUBLES, [DOUBLES]), name)
        return Vector(self.builder, self.builder.call(function, [self.value]))

    def __add__(self, other: "Vector | float") -> "Vector":
        return self._binary("fadd", other)

    def __sub__(self, other: "Vector | float") -> "Vector":
        return self._binary("fsub", other)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self._binary("fmul", other)

    def __truediv__(self, other: "Vector | float") -> "Vector":
        return self._binary("fdiv", other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Vector":
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> "Vector":
        return self.like(other) / self

    def __neg__(self) -> "Vector":
        return Vector(self.builder, self.builder.fneg(self.value, flags=_FLAGS))

    def __abs__(self) -> "Vector":
        return self._call("fabs")

    def __gt__(self, other: "Vector | float") -> "Mask":
        return Mask(self, self.builder.fcmp_ordered(">", self.value, self.like(other).value))

    def __lt__(self, other: "Vector | float") -> "Mask":
        return self.like(other) > self

    def bits(self) -> ir.Value:
        return self.builder.bitcast(self.value, INTEGERS)

    def from_bits(self, bits: ir.Value) -> "Vector":
        return Vector(self.builder, self.builder.bitcast(bits, DOUBLES))

    def sign(self) -> "Vector":
        return (self < 0).where(-1.0, 1.0)

    def at_most(self, limit: "Vector | float") -> "Vector":
        return (self > limit).where(limit, self)

    def at_least(self, limit: "Vector | float") -> "Vector":
        return (self < limit).where(limit, self)

    def polynomial(self, coefficients: Sequence["Vector | float"]) -> "Vector":
        """Estrin's scheme, lowest power first: its chain of dependent steps is far shorter than Horner's."""
        terms, power = [self.like(coefficient) for coefficient in coefficients], self
        while len(terms) > 1:
            pairs = [terms[k] + terms[k + 1] * power for k in range(0, len(terms) - 1, 2)]
            terms, power = pairs + terms[2 * len(pairs) :], power * power
        return terms[0]

    def sqrt(self) -> "Vector":
        return self._call("sqrt")

    def exp(self) -> "Vector":
        """Good to a few units in the last place. Below exp(-600) it is 0, since subnormal products are slow."""
        x = self.at_most(709.0)
        rounded = x * (1 / math.log(2)) + _ROUNDER
        octave = rounded - _ROUNDER
        rest = x - octave * _LOG2_HIGH - octave * _LOG2_LOW
        exponent = self.builder.add(rounded.bits(), integers(EXPONENT_BIAS))
        scale = self.from_bits(self.builder.shl(exponent, integers(MANTISSA_BITS)))
        return (self < -600.0).where(0.0, rest.polynomial([1 / math.factorial(k) for k in range(13)]) * scale)

    def log(self) -> "Vector":
        """For positive, normal numbers; others give NaN."""
        builder, shift = self.builder, integers(MANTISSA_BITS)
        octave = builder.ashr(builder.sub(self.bits(), self.like(math.sqrt(0.5)).bits()), shift)
        near_one = self.from_bits(builder.sub(self.bits(), builder.shl(octave, shift)))
        ratio = (near_one - 1) / (near_one + 1)
        twice_atanh = ratio * (ratio * ratio).polynomial([2 / (2 * k + 1) for k in range(10)])
        octaves = self.from_bits(builder.add(octave, self.like(_ROUNDER).bits())) - _ROUNDER
        return (self > 0).where(octaves * math.log(2) + twice_atanh, math.nan)


class Mask:
    """A truth value for each lane."""

    def __init__(self, origin: Vector, value: ir.Value) -> None:
        self._origin, self._value = origin, value

    def __invert__(self) -> "Mask":
        return Mask(self._origin, self._origin.builder.not_(self._value))

    def where(self, true: Vector | float, false: Vector | float) -> Vector:
        origin = self._origin
        chosen = origin.builder.select(self._value, origin.like(true).value, origin.like(false).value)
        return Vector(origin.builder, chosen)
