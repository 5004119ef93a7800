"""Smooth functions of one real number as piecewise polynomials.

The mesh is uniform in the floating-point bits of |x| + 1: fine near 0 and geometric further out. One table therefore
spans |x| < 2^96 at about 13 digits, and needs no separate tails. Anything beyond, NaN included, reads a row of NaN.
A function that grows as e^x is the exception: it keeps 11 digits up to x = 15, and 6 up to x = 63.

A table may also have cubics, which take half the time to read. They keep about 10 digits of a value, 7 of a slope and
4 of a second derivative: far more than a replicate's quadrature does.
"""

from collections.abc import Callable
from enum import Enum, auto

import numpy as np
from llvmlite import ir

from copjm.model.arrays import Floats
from copjm.model.simd.vector import LANES, SINGLE, Vector, shuffle

_STEP_BITS = 4
_STEPS = 1 << _STEP_BITS  # pieces an octave
_OCTAVES = 96
_PIECES = _OCTAVES * _STEPS  # on each side of 0
_TERMS = LANES  # a piece's coefficients fill one vector
ROWS = 2 * _PIECES + 1
_CUBIC_STEP_BITS, _CUBIC_TERMS = 6, LANES // 2
_WORD = ir.IntType(32)


class TableKind(Enum):
    FULL = auto()
    WITH_CUBICS = auto()
    IN_SINGLE = auto()  # with cubics too


def _chebyshev(points: int) -> Floats:
    """In (-1/2, 1/2)."""
    return np.cos(np.pi * (np.arange(points) + 0.5) / points) / 2


def tabulate(function: Callable[[Floats], Floats]) -> Floats:
    """(ROWS, LANES) coefficients of the Chebyshev interpolants. Rows alternate between x > 0 and x < 0."""
    local = _chebyshev(_TERMS)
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


def with_cubics(table: Floats) -> Floats:
    """The table, and after it the same function as cubics on pieces a quarter as long, two to a row."""
    parts, local = 1 << (_CUBIC_STEP_BITS - _STEP_BITS), _chebyshev(_CUBIC_TERMS)
    places = (np.arange(parts)[:, None] + 0.5 + local) / parts - 0.5
    change = np.linalg.inv(np.vander(local, increasing=True)) @ places[:, :, None] ** np.arange(_TERMS)
    change[:, :, 0] = np.eye(_CUBIC_TERMS)[0]  # not to the last digit, which would swamp the high coefficients
    cubics = np.einsum("psk,qck->pqsc", table[:-1].reshape(_PIECES, 2, _TERMS), change)
    return np.concatenate([table, cubics.reshape(-1, LANES), table[-1:]])


def look_up(table: ir.Value, argument: Vector, cubic: bool = False) -> list[Vector]:
    """The tabulated function in a kernel, with its first two derivatives. `table` points to the first row."""
    builder = argument.builder
    offsets, local, per_unit = locate(argument, cubic)
    return read(table, [builder.extract_element(offsets, _WORD(lane)) for lane in range(LANES)], local, per_unit, cubic)


def locate(argument: Vector, cubic: bool) -> tuple[ir.Value, Vector, Vector]:
    """Each lane's row as an offset in bytes, its place along the piece, and that place's slope in the argument."""
    builder, precision = argument.builder, argument.precision
    step_bits, terms = (_CUBIC_STEP_BITS, _CUBIC_TERMS) if cubic else (_STEP_BITS, _TERMS)
    integers, mantissa, bits = precision.integers, (1 << precision.mantissa_bits) - 1, (abs(argument) + 1).bits()
    within = builder.and_(builder.shl(bits, integers(step_bits)), integers(mantissa))
    local = argument.from_bits(builder.or_(within, argument.like(1.0).bits())) - 1.5
    density = integers((2 * precision.exponent_bias + step_bits) << precision.mantissa_bits)
    density = builder.sub(density, builder.and_(bits, integers(~mantissa)))
    sign = builder.and_(argument.bits(), integers(-1 << precision.width - 1))
    per_unit = argument.from_bits(builder.or_(density, sign))
    return _offsets(argument, bits, step_bits, precision.width // 8 * terms), local, per_unit


def read(table: ir.Value, offsets: list[ir.Value], local: Vector, per_unit: Vector, cubic: bool) -> list[Vector]:
    """The rest of `look_up`, after `locate`."""
    builder = local.builder
    rows = _rows(builder, builder.gep(table, [_WORD(ROWS * cubic)]), offsets, _CUBIC_TERMS if cubic else _TERMS)
    columns = _interleaved(builder, rows) if cubic and local.precision is SINGLE else _transposed(builder, rows)
    # Horner's rule with two derivatives carried along.
    *lower, top = (Vector(builder, column) for column in columns)
    value, slope, bend = top * local + lower.pop(), top, None
    for coefficient in reversed(lower):
        bend = slope if bend is None else bend * local + slope
        value, slope = value * local + coefficient, slope * local + value
    assert bend is not None
    return [value, slope * per_unit, bend * (2 * per_unit * per_unit)]


def _offsets(argument: Vector, bits: ir.Value, step_bits: int, row_bytes: int) -> ir.Value:
    """Of each lane's row, in bytes. The upper halves of the numbers suffice, and take half the instructions."""
    builder, precision, words = argument.builder, argument.precision, SINGLE.integers
    lower = precision.width - 32
    size, signed = (
        builder.trunc(builder.lshr(each, precision.integers(lower)), words(0).type) for each in (bits, argument.bits())
    )
    piece = builder.lshr(size, words(precision.mantissa_bits - lower - step_bits))
    piece = builder.sub(piece, words(precision.exponent_bias << step_bits))
    row = builder.or_(builder.shl(piece, words(1)), builder.lshr(signed, words(31)))
    last = words(2 * _OCTAVES << step_bits)
    return builder.mul(builder.select(builder.icmp_unsigned("<", row, last), row, last), words(row_bytes))


def _rows(builder: ir.IRBuilder, start: ir.Value, offsets: list[ir.Value], terms: int) -> list[ir.Value]:
    """Each lane's, with two cubics to a vector. To load and transpose them is much faster than to gather."""
    first, rows = builder.bitcast(start, ir.IntType(8).as_pointer()), []
    kind = ir.VectorType(start.type.pointee.element, terms)
    for offset in (builder.zext(each, ir.IntType(64)) for each in offsets):
        rows.append(builder.load(builder.bitcast(builder.gep(first, [offset]), kind.as_pointer()), align=4))
    return [shuffle(builder, rows[k], rows[k + terms], range(LANES)) for k in range(terms)] if terms < LANES else rows


def _interleaved(builder: ir.IRBuilder, rows: list[ir.Value]) -> list[ir.Value]:
    """As `_transposed` for cubics, in the shuffles that single precision has an instruction for."""
    halves = [[k + start for k in (0, 8, 1, 9, 4, 12, 5, 13)] for start in (0, 2)]
    for _ in range(2):
        rows = [shuffle(builder, rows[k], rows[k + 2], half) for k in range(2) for half in halves]
    return rows


def _transposed(builder: ir.IRBuilder, rows: list[ir.Value]) -> list[ir.Value]:
    """One vector for each coefficient."""
    terms = len(rows)
    for span in (1 << k for k in range(terms.bit_length() - 1)):
        low = [k - span + LANES if k & span else k for k in range(LANES)]
        high = [k + span for k in low]
        for k in (k for k in range(terms) if not k & span):
            pair = rows[k], rows[k + span]
            rows[k], rows[k + span] = shuffle(builder, *pair, low), shuffle(builder, *pair, high)
    return rows
