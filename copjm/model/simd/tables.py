"""Smooth functions of one real number as piecewise polynomials.

The mesh is uniform in the floating-point bits of |x| + 1: fine near 0 and geometric further out. One table therefore
spans |x| < 2^96 at about 13 digits, and needs no separate tails. Anything beyond, NaN included, reads a row of NaN.
A function that grows as e^x is the exception: it keeps 11 digits up to x = 15, and 6 up to x = 63.
"""

from collections.abc import Callable

import numpy as np
from llvmlite import ir

from copjm.model.arrays import Floats
from copjm.model.simd.vector import (
    DOUBLES,
    EXPONENT_BIAS,
    LANES,
    MANTISSA_BITS,
    MANTISSA_MASK,
    Vector,
    integers,
    shuffle,
)

_STEP_BITS = 4
_STEPS = 1 << _STEP_BITS  # pieces an octave
_PIECES = 96 * _STEPS  # on each side of 0
_TERMS = LANES  # a piece's coefficients fill one vector
ROWS = 2 * _PIECES + 1


def tabulate(function: Callable[[Floats], Floats]) -> Floats:
    """(ROWS, LANES) coefficients of the Chebyshev interpolants. Rows alternate between x > 0 and x < 0."""
    local = np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS) / 2
    octave, step = np.divmod(np.arange(_PIECES), _STEPS)
    size = 2.0 ** octave[:, None] * (1 + (step[:, None] + 0.5 + local) / _STEPS) - 1
    values = function(np.stack([size, -size], axis=1).ravel()).reshape(-1, _TERMS)
    level = values[:, :1]  # taken out first, or its rounding would swamp the high coefficients
    table = np.full((ROWS, _TERMS), np.nan)
    # einsum, not BLAS: the result must not depend on the number of threads.
    table[:-1] = np.einsum("rp,cp->rc", values - level, np.linalg.inv(np.vander(local, increasing=True)))
    table[:-1, :1] += level
    return table


def interpolate(table: Floats, x: Floats) -> Floats:
    """The tabulated function in NumPy."""
    fraction, exponent = np.frexp(np.abs(x) + 1)
    step, local = np.divmod((2 * fraction - 1) * _STEPS, 1)
    rows = 2 * ((exponent - 1) * _STEPS + step.astype(int)) + (x < 0)
    return np.polynomial.polynomial.polyval(local - 0.5, np.moveaxis(table[rows], -1, 0), tensor=False)


def look_up(table: ir.Value, argument: Vector) -> list[Vector]:
    """The tabulated function in a kernel, with its first two derivatives. `table` points to the first row."""
    builder = argument.builder
    bits = (abs(argument) + 1).bits()
    piece = builder.sub(builder.lshr(bits, integers(MANTISSA_BITS - _STEP_BITS)), integers(EXPONENT_BIAS * _STEPS))
    row = builder.or_(builder.shl(piece, integers(1)), builder.lshr(argument.bits(), integers(63)))
    row = builder.select(builder.icmp_unsigned("<", row, integers(ROWS)), row, integers(ROWS - 1))

    within = builder.and_(builder.shl(bits, integers(_STEP_BITS)), integers(MANTISSA_MASK))
    local = argument.from_bits(builder.or_(within, argument.like(1.0).bits())) - 1.5
    exponent = builder.and_(bits, integers(~MANTISSA_MASK))
    density = builder.sub(integers((2 * EXPONENT_BIAS + _STEP_BITS) << MANTISSA_BITS), exponent)
    per_unit = argument.from_bits(builder.or_(density, builder.and_(argument.bits(), integers(-(1 << 63)))))

    # Horner's rule with two derivatives carried along.
    *lower, top = (Vector(builder, column) for column in _columns(builder, table, row))
    value, slope, bend = top * local + lower.pop(), top, None
    for coefficient in reversed(lower):
        bend = slope if bend is None else bend * local + slope
        value, slope = value * local + coefficient, slope * local + value
    assert bend is not None
    return [value, slope * per_unit, bend * (2 * per_unit * per_unit)]


def _columns(builder: ir.IRBuilder, table: ir.Value, row: ir.Value) -> list[ir.Value]:
    """Each lane's row, transposed into one vector a coefficient: much faster than gather instructions."""
    first = builder.bitcast(table, DOUBLES.as_pointer())
    rows = [
        builder.load(builder.gep(first, [builder.extract_element(row, ir.IntType(32)(lane))]), align=8)
        for lane in range(LANES)
    ]
    for span in (1 << k for k in range(LANES.bit_length() - 1)):
        low = [k - span + LANES if k & span else k for k in range(LANES)]
        high = [k + span for k in low]
        for k in (k for k in range(LANES) if not k & span):
            pair = rows[k], rows[k + span]
            rows[k], rows[k + span] = shuffle(builder, *pair, low), shuffle(builder, *pair, high)
    return rows
