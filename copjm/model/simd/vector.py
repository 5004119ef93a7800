"""A vector of real numbers whose operators write LLVM instructions, with the elementary functions on it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from llvmlite import ir

LANES = 8
# Fused multiply-adds only: NaN must propagate, and exp's range reduction must not be reordered.
_FLAGS = ("contract", "nsz")


class Precision(NamedTuple):
    """A floating-point format, with what exp and log need to be good to a few units in its last place."""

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
        """Adding it rounds to an integer, which is left in the low bits."""
        return float(3 << self.mantissa_bits - 1)

    def integers(self, value: int) -> ir.Constant:
        return ir.Constant(ir.VectorType(ir.IntType(self.width), LANES), [value] * LANES)


DOUBLE = Precision(64, 52, ("0x1.62e42feep-1", "0x1.a39ef35793c76p-33"), (-600, 709), exp_terms=13, log_terms=10)
SINGLE = Precision(32, 23, ("0x1.62e4p-1", "0x1.7f7d1cp-20"), (-40, 88), exp_terms=7, log_terms=4)


def shuffle(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, order: Sequence[int]) -> ir.Value:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order)))


class Vector:
    """`LANES` numbers in a function that is being compiled. Comparisons give masks for `where`."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value
        self.precision = DOUBLE if isinstance(value.type.element, ir.DoubleType) else SINGLE

    @classmethod
    def broadcast(cls, builder: ir.IRBuilder, double: ir.Value, precision: Precision) -> "Vector":
        scalar = double if precision is DOUBLE else builder.fptrunc(double, ir.FloatType())
        one = builder.insert_element(ir.Constant(precision.reals, ir.Undefined), scalar, ir.IntType(32)(0))
        return cls(builder, shuffle(builder, one, one, [0] * LANES))

    def to(self, precision: Precision) -> "Vector":
        convert = self.builder.fpext if precision is DOUBLE else self.builder.fptrunc
        return self if precision is self.precision else Vector(self.builder, convert(self.value, precision.reals))

    def like(self, other: "Vector | float") -> "Vector":
        """`other` as a vector of the same function."""
        if isinstance(other, Vector):
            return other
        return Vector(self.builder, ir.Constant(self.value.type, [float(other)] * LANES))

    def _binary(self, instruction: str, other: "Vector | float") -> "Vector":
        emit = getattr(self.builder, instruction)
        return Vector(self.builder, emit(self.value, self.like(other).value, flags=_FLAGS))

    def _call(self, name: str) -> "Vector":
        module, name, kind = self.builder.module, f"llvm.{name}.v{LANES}f{self.precision.width}", self.value.type
        function = module.globals.get(name) or ir.Function(module, ir.FunctionType(kind, [kind]), name)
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
        return self.builder.bitcast(self.value, self.precision.integers(0).type)

    def from_bits(self, bits: ir.Value) -> "Vector":
        return Vector(self.builder, self.builder.bitcast(bits, self.value.type))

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
        precision = self.precision
        (least, most), (high, low) = precision.exp_range, map(float.fromhex, precision.log2)
        x = self.at_most(most)
        rounded = x * (1 / math.log(2)) + precision.rounder
        octave = rounded - precision.rounder
        rest = x - octave * high - octave * low
        exponent = self.builder.add(rounded.bits(), precision.integers(precision.exponent_bias))
        scale = self.from_bits(self.builder.shl(exponent, precision.integers(precision.mantissa_bits)))
        series = rest.polynomial([1 / math.factorial(k) for k in range(precision.exp_terms)])
        return (self < least).where(0.0, series * scale)

    def log(self) -> "Vector":
        """For positive, normal numbers; others give NaN."""
        builder, precision = self.builder, self.precision
        shift, rounder = precision.integers(precision.mantissa_bits), self.like(precision.rounder)
        octave = builder.ashr(builder.sub(self.bits(), self.like(math.sqrt(0.5)).bits()), shift)
        near_one = self.from_bits(builder.sub(self.bits(), builder.shl(octave, shift)))
        ratio = (near_one - 1) / (near_one + 1)
        twice_atanh = ratio * (ratio * ratio).polynomial([2 / (2 * k + 1) for k in range(precision.log_terms)])
        octaves = self.from_bits(builder.add(octave, rounder.bits())) - rounder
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
