"""Smooth functions of one real number as piecewise polynomials.

The mesh is uniform in the floating-point bits of |x| + 1: fine near 0 and geometric further out. One table therefore
spans |x| < 2^96 at about 13 digits, and needs no separate tails. Anything beyond, NaN included, reads a row of NaN.
A function that grows as e^x is the exception: it keeps 11 digits up to x = 15, and 6 up to x = 63.

In single precision the pieces are cubics, which take half the time to read. They keep about 4 digits of a second
derivative: more than a replicate's quadrature does.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from copjm.model.arrays import Floats
from copjm.model.compiler.tracing import Lanes1, Packed, lanes_of_zeros
from copjm.model.compiler.vector import DOUBLE, LANES, SINGLE, Precision, Vector, current, shuffle
from copjm.model.jets import Jet, Tables

Functions = Mapping[str, Callable[[Floats], Floats]]

# For each precision: the octaves, log2 of the pieces in each, and a piece's number of coefficients.
_PIECES = {DOUBLE: (96, 4, 8), SINGLE: (64, 7, 4)}
_NEGLIGIBLE = 1e-25  # in single precision, where smaller products would be slow
_WORD = ir.IntType(32)


def tabulate(function: Callable[[Floats], Floats], precision: Precision = DOUBLE) -> Floats:
    """Returns a row of coefficients for each piece's Chebyshev interpolant. Rows alternate between x > 0 and x < 0."""
    octaves, step_bits, terms = _PIECES[precision]
    local, steps = np.cos(np.pi * (np.arange(terms) + 0.5) / terms) / 2, 1 << step_bits
    octave, step = np.divmod(np.arange(octaves * steps), steps)
    size = 2.0 ** octave[:, None] * (1 + (step[:, None] + 0.5 + local) / steps) - 1
    values = function(np.stack([size, -size], axis=1).ravel()).reshape(-1, terms)
    level = values[:, :1]  # taken out first, or its rounding would swamp the high coefficients
    table = np.full((len(values) + LANES // terms, terms), np.nan)
    # einsum, not BLAS: the result must not depend on the number of threads.
    table[: len(values)] = np.einsum("rp,cp->rc", values - level, np.linalg.inv(np.vander(local, increasing=True)))
    table[: len(values), :1] += level
    return table


def interpolate(table: Floats, x: Floats) -> Floats:
    """Reads a table of double precision in NumPy."""
    steps, (fraction, exponent) = 1 << _PIECES[DOUBLE][1], np.frexp(np.abs(x) + 1)
    step, local = np.divmod((2 * fraction - 1) * steps, 1)
    rows = 2 * ((exponent - 1) * steps + step.astype(int)) + (x < 0)
    return np.polynomial.polynomial.polyval(local - 0.5, np.moveaxis(table[rows], -1, 0), tensor=False)


class FunctionTable(NamedTuple):
    coefficients: Lanes1


@lru_cache(maxsize=64)
def _table_of(function: Callable[[Floats], Floats], precision: Precision) -> FunctionTable:
    if precision is SINGLE:  # its short pieces would magnify the function's own rounding, which the long ones smooth
        function = partial(interpolate, _table_of(function, DOUBLE).coefficients.reshape(-1, _PIECES[DOUBLE][2]))
    coefficients = tabulate(function, precision).reshape(-1, LANES)
    table = lanes_of_zeros(len(coefficients), precision=precision)
    with np.errstate(over="ignore"):
        table[:] = coefficients if precision is DOUBLE else coefficients * (np.abs(coefficients) > _NEGLIGIBLE)
    return FunctionTable(table)


def packed_tables(functions: Functions, precision: Precision) -> Packed:
    return Packed(*(_table_of(function, precision) for function in functions.values()))


class KernelTables:
    """These are the `Tables` of a formula inside a kernel, which has been given `packed_tables` of the functions."""

    def __init__(self, functions: Functions, tables: Any, df: Vector) -> None:
        self._tables, self.df = {name: tables[k].coefficients.data for k, name in enumerate(functions)}, df

    def __call__(self, name: str, x: Jet) -> Jet:
        offsets, local, per_unit = _locate(x.value)
        *lower, top = map(Vector, _coefficients(self._tables[name], offsets))
        value, slope, bend = top * local + lower.pop(), top, 0.0
        for coefficient in reversed(lower):  # Horner's rule, with two derivatives carried along
            value, slope, bend = value * local + coefficient, slope * local + value, bend * local + slope
        return x.chain(value, slope * per_unit, bend * (2 * per_unit * per_unit))


class StageEnds(Exception):
    """This stops the tracing of a formula, once its stage has made its look-up."""


class Stage:
    """These are the `Tables` of one of several loops over the nodes, for each of which a formula is traced again.

    Stage k reads the earlier look-ups from `kept`, adds look-up k in three fields, and ends. The last gives the term.
    A look-up is a long chain of dependent steps, and the CPU overlaps those of several nodes only in a short loop.
    """

    def __init__(self, tables: Tables, kept: Any, number: int, last: bool) -> None:
        self._tables, self._kept, self._number, self._last = tables, kept, number, last
        self.df, self.ended, self._calls = tables.df, False, count()

    def __call__(self, name: str, x: Jet) -> Jet:
        kept = self._kept.shifted(3 * (call := next(self._calls)))
        if call < self._number:
            return x.chain(kept[0], kept[1], kept[2])
        if self._last:
            return self._tables(name, x)
        found, self.ended = self._tables(name, Jet.variable(x.value, 0)), True
        kept[0], kept[1], kept[2] = found.value, found.partial(0), found.partial(0, 0)
        raise StageEnds


def _locate(x: Vector) -> tuple[ir.Value, Vector, Vector]:
    """Returns each lane's row as an offset in bytes, its place along the piece, and that place's slope in x."""
    builder, precision, words = current.builder, current.precision, SINGLE.integers
    (octaves, step_bits, terms), integers, bits = _PIECES[precision], precision.integers, (abs(x) + 1).bits()
    mantissa = (1 << precision.mantissa_bits) - 1
    within = builder.and_(builder.shl(bits, integers(step_bits)), integers(mantissa))
    local = x.from_bits(builder.or_(within, x.of(1.0).bits())) - 1.5
    density = integers((2 * precision.exponent_bias + step_bits) << precision.mantissa_bits)
    density = builder.sub(density, builder.and_(bits, integers(~mantissa)))
    per_unit = x.from_bits(builder.or_(density, builder.and_(x.bits(), integers(-1 << precision.width - 1))))

    lower = precision.width - 32  # the upper halves of the numbers give the row, in half the instructions
    size, signed = (builder.trunc(builder.lshr(each, integers(lower)), words(0).type) for each in (bits, x.bits()))
    piece = builder.lshr(size, words(precision.mantissa_bits - lower - step_bits))
    piece = builder.sub(piece, words(precision.exponent_bias << step_bits))
    row, last = (
        builder.or_(builder.shl(piece, words(1)), builder.lshr(signed, words(31))),
        words(2 * octaves << step_bits),
    )
    row = builder.select(builder.icmp_unsigned("<", row, last), row, last)
    return builder.mul(row, words(precision.width // 8 * terms)), local, per_unit


def _coefficients(table: ir.Value, offsets: ir.Value) -> list[ir.Value]:
    """Returns a vector for each coefficient. To load the lanes' rows and transpose them beats gathering."""
    builder, terms, rows = current.builder, _PIECES[current.precision][2], []
    start, kind = builder.bitcast(table, ir.IntType(8).as_pointer()), ir.VectorType(table.type.pointee.element, terms)
    for lane in range(LANES):
        offset = builder.zext(builder.extract_element(offsets, _WORD(lane)), ir.IntType(64))
        rows.append(builder.load(builder.bitcast(builder.gep(start, [offset]), kind.as_pointer()), align=4))
    while len(rows) > terms:  # side by side, the rows of every `terms`th lane fill a vector
        pairs = (k for k in range(len(rows)) if not k & terms)
        rows = [shuffle(rows[k], rows[k + terms], range(2 * rows[k].type.count)) for k in pairs]
    halves = [
        [k // terms * terms + k % terms // 2 + k % 2 * LANES + half for k in range(LANES)] for half in (0, terms // 2)
    ]
    for _ in range(terms.bit_length() - 1):
        rows = [shuffle(rows[k], rows[k + terms // 2], half) for k in range(terms // 2) for half in halves]
    return rows
