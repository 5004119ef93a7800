"""Vectors as a number type inside numba kernels.

In Python, an array of lanes is a float array whose last axis has length `LANES`; `as_lanes` hides that axis.
Lanes have the precision of their array. A result has the lowest of its operands', and a store converts to the array's.
"""

import ctypes
import math
import operator
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import lower_builtin, lower_cast, models, overload, register_model

from copjm.model.arrays import Floats
from copjm.model.compiled import intrinsic
from copjm.model.simd.tables import ROWS, TableKind, look_up
from copjm.model.simd.vector import DOUBLE, LANES, SINGLE, Precision, Vector, shuffle

Lanes: TypeAlias = Any  # one number for each of LANES subjects
LaneArray: TypeAlias = Any  # an array of those
_NEGLIGIBLE = 1e-25


def address_of(array: np.ndarray) -> int:
    """0 if it is empty, and a TypeError unless it is contiguous. `array.ctypes` is much slower."""
    buffer: Any = array
    return ctypes.addressof(ctypes.c_char.from_buffer(buffer)) if array.size else 0


def lane_zeros(*shape: int, real: type = np.float64) -> Floats:
    """Zeros of shape (*shape, LANES), aligned so that no vector straddles two cache lines."""
    size = math.prod(shape) * LANES
    if size == 0:
        return np.zeros((*shape, LANES), real)
    spare: Floats = np.zeros(size + LANES, real)
    offset = -(address_of(spare) // spare.itemsize) % LANES
    return spare[offset : offset + size].reshape(*shape, LANES)


def aligned(table: Floats, kind: TableKind) -> Floats:
    """A copy for a kernel. In single precision what is too large is infinite, and what would be slow is 0."""
    single = kind is TableKind.IN_SINGLE
    copy = lane_zeros(*table.shape[:-1], real=np.float32 if single else np.float64)
    with np.errstate(over="ignore"):
        copy[...] = table
    if single:
        copy *= np.abs(copy) > _NEGLIGIBLE
    return copy


class _LanesType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"lanes{width}")

    @property
    def precision(self) -> Precision:
        return DOUBLE if self.width == DOUBLE.width else SINGLE

    def can_convert_from(self, _typing: Any, other: Any) -> Any:
        return Conversion.unsafe if isinstance(other, _LanesType | types.Float) else None

    def unify(self, _typing: Any, other: Any) -> Any:
        return _lowest([self, other]) if isinstance(other, _LanesType) else None


def _lowest(kinds: Iterable[Any]) -> _LanesType:
    """The precision of a step with arguments of these types."""
    items = (getattr(kind, "dtype", kind) for kind in kinds)
    return _LanesType(min(item.width for item in items if isinstance(item, _LanesType)))


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _LanesType) -> None:
        super().__init__(manager, numba_type, numba_type.precision.reals)


def _vector(context: Any, builder: ir.IRBuilder, kind: Any, wanted: _LanesType, value: ir.Value) -> Vector:
    if isinstance(kind, _LanesType):
        return Vector(builder, value).to(wanted.precision)
    return Vector.broadcast(builder, context.cast(builder, value, kind, types.float64), wanted.precision)


for _source in (_LanesType, types.Float):
    lower_cast(_source, _LanesType)(lambda *arguments: _vector(*arguments).value)


class _LaneArrayType(types.Array):
    """An index cannot be negative. Allowing for that, as numba's own arrays do, takes a tenth of a kernel's time."""


def _with_unsigned_index(operation: Any, context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    def unsigned(kind: Any) -> Any:
        if isinstance(kind, types.BaseTuple):
            return types.BaseTuple.from_types(list(map(unsigned, kind)))  # type: ignore[call-overload]
        return types.uint64 if isinstance(kind, types.Integer) else kind

    builder.function.attributes.add("optsize")  # a kernel's loops are short, and unrolling them only adds tests
    array, index, *value = signature.args
    plain = signature.return_type(array.copy(), unsigned(index), *value)
    return context.get_function(operation, plain)(builder, values)


register_model(_LaneArrayType)(models.ArrayModel)
for _index in (types.Integer, types.BaseTuple):
    lower_builtin(operator.getitem, _LaneArrayType, _index)(partial(_with_unsigned_index, operator.getitem))
    lower_builtin(operator.setitem, _LaneArrayType, _index, types.Any)(partial(_with_unsigned_index, operator.setitem))


def _lane_view(numba_type: Any) -> Any:
    if hasattr(numba_type, "instance_class"):  # a named tuple
        return types.BaseTuple.from_types(list(map(_lane_view, numba_type)), numba_type.instance_class)
    if isinstance(numba_type, types.Array) and isinstance(numba_type.dtype, types.Float):
        assert numba_type.layout == "C", "an array of lanes must be contiguous"
        lanes, axes = _LanesType(numba_type.dtype.bitwidth), numba_type.ndim - 1
        return _LaneArrayType(lanes, axes, "C", aligned=False, name=f"{lanes}_{axes}d")
    if isinstance(numba_type, types.Array) and not isinstance(numba_type, _LaneArrayType):
        return _LaneArrayType(numba_type.dtype, numba_type.ndim, "C", name=f"places{numba_type.ndim}d")
    return numba_type


def _view(context: Any, builder: ir.IRBuilder, numba_type: Any, value: ir.Value) -> ir.Value:
    if _lane_view(numba_type) == numba_type or getattr(numba_type, "dtype", None) == types.int64:
        return value
    if hasattr(numba_type, "instance_class"):  # a named tuple
        fields = zip(numba_type, cgutils.unpack_tuple(builder, value), strict=True)
        return context.make_tuple(builder, _lane_view(numba_type), [_view(context, builder, *each) for each in fields])
    source = context.make_array(numba_type)(context, builder, value)
    view = context.make_array(kind := _lane_view(numba_type))(context, builder)
    context.populate_array(
        view,
        data=builder.bitcast(source.data, kind.dtype.precision.reals.as_pointer()),
        shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
        strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
        itemsize=kind.dtype.width // 8 * LANES,
        meminfo=None,
    )
    return view._getvalue()


@intrinsic
def as_lanes(_typing: Any, record: Any) -> Any:
    """A named tuple with each float array in it seen as an array of lanes."""
    result = _lane_view(record)

    def emit(context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> ir.Value:
        viewed = _view(context, builder, record, arguments[0])
        # Under plain compilation, the result holds its own reference to each array.
        if getattr(context, "enable_nrt", True):
            context.nrt.incref(builder, result, viewed)
        return viewed

    return result(record), emit


class ArrayView:
    """A contiguous array of lanes, in code that is being compiled. Items count along the flattened array."""

    def __init__(self, builder: ir.IRBuilder, data: ir.Value, shape: list[ir.Value]) -> None:
        self.builder, self.data, self.shape = builder, data, shape
        self.precision = DOUBLE if data.type.pointee == DOUBLE.reals else SINGLE

    def row(self, number: ir.Value) -> "ArrayView":
        offset = reduce(self.builder.mul, self.shape[1:], number)
        return ArrayView(self.builder, self.builder.gep(self.data, [offset]), self.shape[1:])

    def address(self, item: int) -> ir.Value:
        return self.builder.gep(self.data, [ir.IntType(64)(item)])

    def __getitem__(self, item: int) -> Vector:
        return Vector(self.builder, self.builder.load(self.address(item), align=4))

    def __setitem__(self, item: int, vector: Vector) -> None:
        self.builder.store(vector.value, self.address(item), align=4)


def generated(write: Callable[..., Any], result: Callable[[Any], Any] = lambda _lanes: types.void) -> Any:
    """A step of a kernel whose instructions `write` emits. It gets arrays as views, and real numbers as vectors.

    `result` gives the type of what it returns from that of its lanes.
    """

    def typer(_typing: Any, *kinds: Any) -> Any:
        lanes = _lowest(kinds)

        def wrapped(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value) -> Any:
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, builder, value)
                return ArrayView(builder, array.data, cgutils.unpack_tuple(builder, array.shape))
            return (
                _vector(context, builder, kind, lanes, value) if isinstance(kind, _LanesType | types.Float) else value
            )

        def emit(context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> ir.Value:
            values = cgutils.unpack_tuple(builder, arguments[0])
            found = write(*(wrapped(context, builder, *each) for each in zip(kinds, values, strict=True)))
            if isinstance(found, list):
                return context.make_tuple(builder, result(lanes), [each.value for each in found])
            if found is None:
                return context.get_dummy_value()
            return found.value if isinstance(found, Vector) else found

        return result(lanes)(types.StarArgTuple.from_types(kinds)), emit

    return intrinsic(typer)


@generated
def clear(array: ArrayView) -> None:
    size = reduce(array.builder.mul, array.shape, ir.IntType(64)(array.precision.width // 8 * LANES))
    cgutils.memset(array.builder, array.data, size, 0)


def quickest_look_up(table: ArrayView, x: Vector) -> list[Vector]:
    """In the table's cubics, if it has them."""
    if x.precision is SINGLE:
        return look_up(table.data, x, cubic=True)
    builder, rows, found = x.builder, table.shape[0], []
    with builder.if_else(builder.icmp_signed(">", rows, rows.type(ROWS))) as branches:
        for cubic, branch in zip((True, False), branches, strict=True):
            with branch:
                found.append((look_up(table.data, x, cubic), builder.block))
    merged = [builder.phi(x.value.type) for _ in range(3)]
    for results, block in found:
        for phi, result in zip(merged, results, strict=True):
            phi.add_incoming(result.value, block)
    return [Vector(builder, phi) for phi in merged]


def _lane_sum(x: Vector) -> ir.Value:
    builder, vector = x.builder, x.value
    while (half := vector.type.count // 2) > 0:
        vector = builder.fadd(*(shuffle(builder, vector, vector, range(start, start + half)) for start in (0, half)))
    return builder.fpext(builder.extract_element(vector, ir.IntType(32)(0)), ir.DoubleType())


def _with_lanes(write: Callable[..., Vector]) -> Any:
    return generated(write, lambda lanes: lanes)


is_single = generated(lambda array: ir.IntType(1)(array.precision is SINGLE), lambda _lanes: types.boolean)
lane_sum = generated(_lane_sum, lambda _lanes: types.float64)
tabulated = generated(quickest_look_up, lambda lanes: types.UniTuple(lanes, 3))
every_lane = _with_lanes(lambda number, _like: number)  # in the precision of an array, or of other lanes
exp, log, sqrt = map(_with_lanes, (Vector.exp, Vector.log, Vector.sqrt))
_negative = _with_lanes(operator.neg)
maximum, minimum = _with_lanes(Vector.at_least), _with_lanes(Vector.at_most)


def _define_operator(plain: Any, in_place: Any) -> None:
    apply = _with_lanes(plain)

    def implementation(x: Any, y: Any) -> Any:
        return (lambda x, y: apply(x, y)) if isinstance(x, _LanesType) or isinstance(y, _LanesType) else None

    for name in (plain, in_place):
        overload(name, strict=False, jit_options={"forceinline": True})(implementation)


_define_operator(operator.add, operator.iadd)
_define_operator(operator.sub, operator.isub)
_define_operator(operator.mul, operator.imul)
_define_operator(operator.truediv, operator.itruediv)


@overload(operator.neg, strict=False, jit_options={"forceinline": True})
def _negate(x: Any) -> Any:
    return (lambda x: _negative(x)) if isinstance(x, _LanesType) else None
