"""Kernels: Python functions that run once, inside numba, and leave the machine code of what they did.

While a kernel runs, its real numbers are `Vector`s and its integers are `Index`es. `loop` and `when` take the place of
`range` and `if` where the bound or the condition is not known until the kernel is called. Everything else, such as
classes, lists and jets, is plain Python and costs nothing at run time. This compiles ten times as fast as having numba
infer the types of the same code. A kernel checks no index, unless NUMBA_BOUNDSCHECK is set.

A kernel's arguments are integers and records. A record is a named tuple of integers, arrays and other records.
"""

import ctypes
import math
import operator
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial, reduce
from types import SimpleNamespace
from typing import Annotated, Any, get_type_hints

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from copjm.model.compiler.cache import cached_function
from copjm.model.compiler.vector import DOUBLE, LANES, Precision, Vector, converted, current

# A record's arrays are contiguous, and have so many axes. Those of lanes have one more, of length LANES.
Integers1 = Annotated[Any, "integers", 1]
Reals1 = Annotated[Any, "reals", 1]  # each is read into every lane
Reals2 = Annotated[Any, "reals", 2]
Lanes1 = Annotated[Any, "lanes", 1]
Lanes2 = Annotated[Any, "lanes", 2]
Lanes3 = Annotated[Any, "lanes", 3]
Doubles2 = Annotated[Any, "doubles", 2]  # lanes in double precision, whatever the kernel's is
Doubles3 = Annotated[Any, "doubles", 3]

_INTEGER = ir.IntType(64)
_first_byte = ctypes.c_char.from_buffer


def _operator(instruction: str, *condition: str, swapped: bool = False) -> Callable[[Any, Any], Any]:
    def apply(*operands: Any) -> Any:
        result = getattr(current.builder, instruction)(*condition, *map(_integer, operands[:: -1 if swapped else 1]))
        return result if condition else Index(result)

    return apply


class Index:
    """An index stands for an integer in a function that is being compiled. A comparison gives `when` a condition."""

    def __init__(self, value: ir.Value) -> None:
        self.value = value

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__, __floordiv__ = _operator("sub"), _operator("sub", swapped=True), _operator("udiv")
    __eq__, __gt__ = _operator("icmp_signed", "=="), _operator("icmp_signed", ">")

    def real(self) -> Vector:
        return Vector.broadcast(current.builder.sitofp(self.value, ir.DoubleType()))


def _integer(number: Any) -> ir.Value:
    return _INTEGER(number) if isinstance(number, int) else getattr(number, "address", number).value


def loop(*bounds: Any) -> Iterator[Any]:
    """Is `range` for a kernel. The body runs once, and must not break off."""
    start, stop, step = (0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)[:3]
    with cgutils.for_range_slice(current.builder, *map(_integer, (start, stop, step))) as (index, _):
        yield Index(index)


def when(condition: ir.Value) -> Any:
    """Is `if` for a kernel, as a context manager. Only what its body stores in arrays outlives it."""
    return current.builder.if_then(condition)


def totals(rows: Iterable[Sequence[Any]], size: int, combine: Any = operator.add, start: float = 0.0) -> list[Any]:
    """Adds up rows of `size` vectors that come from a `loop`, or combines them in another way."""
    builder = current.builder
    cells = [cgutils.alloca_once_value(builder, Vector.of(start).value) for _ in range(size)]
    for row in rows:
        for cell, each in zip(cells, row, strict=True):
            builder.store(combine(Vector(builder.load(cell)), each).value, cell)
    return [Vector(builder.load(cell)) for cell in cells]


def total(terms: Iterable[Any], combine: Any = operator.add, start: float = 0.0) -> Any:
    """Is `sum` for vectors that come from a `loop`."""
    return totals(([each] for each in terms), 1, combine, start)[0]


def call(address: Any, *arguments: Any) -> None:
    """Calls the `Kernel` at an address."""
    kind = ir.FunctionType(ir.VoidType(), [ir.ArrayType(_INTEGER, len(arguments)).as_pointer()])
    values = cgutils.alloca_once_value(
        current.builder, cgutils.pack_array(current.builder, list(map(_integer, arguments)))
    )
    current.builder.call(current.builder.inttoptr(address.value, kind.as_pointer()), [values])


class Array:
    """An array stands for a record's, in a function that is being compiled. Fewer indices than axes give a part."""

    def __init__(self, data: ir.Value, shape: Sequence[Any], whole: "Array | None" = None) -> None:
        self.data, self.shape, self._whole = data, shape, whole or self

    def _pointer(self, key: Any) -> tuple[ir.Value, Sequence[Any]]:
        offset, *others = key = key if isinstance(key, tuple) else (key,)
        for axis, size in enumerate(self.shape[1:]):
            offset = offset * size + others[axis] if axis < len(others) else offset * size
        pointer = current.builder.gep(self.data, [_integer(offset)])
        if getattr(config, "BOUNDSCHECK", False) and len(key) == len(self.shape):
            self._whole._check(pointer)
        return pointer, self.shape[len(key) :]

    def _check(self, pointer: ir.Value) -> None:
        builder, end = current.builder, self.shifted(self.flat().shape[0]).data
        with when(
            builder.or_(builder.icmp_unsigned("<", pointer, self.data), builder.icmp_unsigned(">=", pointer, end))
        ):
            builder.call(builder.module.declare_intrinsic("llvm.trap", fnty=ir.FunctionType(ir.VoidType(), [])), [])

    def __getitem__(self, key: Any) -> Any:
        pointer, shape = self._pointer(key)
        if shape:
            return Array(pointer, shape, self._whole)
        value = current.builder.load(pointer, align=4)
        if isinstance(value.type, ir.VectorType):
            return Vector(converted(value, current.precision.reals))
        return Index(value) if value.type == _INTEGER else Vector.broadcast(value)

    def __setitem__(self, key: Any, number: Vector | float) -> None:
        """An array of reals takes the sum of the lanes."""
        vector, kind = Vector.of(number), self.data.type.pointee
        value = vector.value if isinstance(kind, ir.VectorType) else vector.sum_of_lanes()
        current.builder.store(converted(value, kind), self._pointer(key)[0], align=4)

    def scale(self, factor: Vector | float) -> None:
        """Multiplies every entry. A constant 0 clears them, whatever they were."""
        for k in loop((flat := self.flat()).shape[0]):
            flat[k] *= factor

    def head(self, rows: Any) -> "Array":
        return Array(self.data, [rows, *self.shape[1:]], self._whole)

    def shifted(self, entries: Any) -> "Array":
        """Returns the array that starts so many entries further along the last axis."""
        return Array(current.builder.gep(self.data, [_integer(entries)]), self.shape, self._whole)

    def flat(self) -> "Array":
        return Array(self.data, [reduce(operator.mul, self.shape)], self._whole)


class Packed:
    """Records of one kind, as the table of integers that a kernel reads. It keeps their arrays alive."""

    def __init__(self, *records: Any) -> None:
        self.records, numbers = records, []
        for record in records:
            for field, (kind, axes) in zip(record, _fields(record.__class__).values(), strict=True):
                numbers.append(field if kind is int else _address_of(field) if kind.__class__ is str else field.address)
                numbers += field.shape[:axes] if axes else ()
        self._table, self.shape = array("q", numbers), (len(records),)
        self.address = self._table.buffer_info()[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return Packed, self.records  # a copy has other addresses


def _address_of(values: Any) -> int:
    """An array that is not contiguous raises a TypeError. `ndarray.ctypes` is much slower."""
    return ctypes.addressof(_first_byte(values)) if values.size else 0


def lanes_of_zeros(*shape: int, precision: Precision = DOUBLE) -> Any:
    """Returns an array of shape (*shape, LANES), aligned so that no vector straddles two cache lines."""
    size = math.prod(shape) * LANES
    spare: Any = np.zeros(size + LANES, precision.real)
    offset = -(_address_of(spare) // spare.itemsize) % LANES
    return spare[offset : offset + size].reshape(*shape, LANES)


@cache
def _fields(record: type) -> dict[str, Any]:
    """Returns each field's kind and number of axes. A field that is annotated with a record holds `Packed` ones."""
    hints = get_type_hints(record, include_extras=True)
    return {name: (int, 0) if hint is int else (*hint.__metadata__, 1)[:2] for name, hint in hints.items()}


class _Records:
    """These stand for `Packed` records, in a function that is being compiled."""

    def __init__(self, record: type, address: Index, count: Any = 1) -> None:
        self._fields, self._address, self.count = _fields(record), address, count

    def __getitem__(self, position: Any) -> Any:
        builder, size = current.builder, sum(1 + axes for _, axes in self._fields.values())
        view = SimpleNamespace(address=self._address + position * (8 * size))
        table = Array(builder.inttoptr(view.address.value, _INTEGER.as_pointer()), [size])
        numbers = [table[k] for k in range(size)]
        for each in numbers:
            each.value.set_metadata("invariant.load", builder.module.add_metadata([]))
        items = {
            "integers": _INTEGER,
            "reals": ir.DoubleType(),
            "lanes": current.precision.reals,
            "doubles": DOUBLE.reals,
        }
        for name, (kind, axes) in self._fields.items():
            (field, *shape), numbers = numbers[: 1 + axes], numbers[1 + axes :]
            if isinstance(kind, str):
                field = Array(builder.inttoptr(field.value, items[kind].as_pointer()), shape)
            setattr(view, name, field if kind is int or isinstance(kind, str) else _Records(kind, field, *shape))
        return view


class Kernel:
    """A compiled function, which releases the interpreter's lock."""

    def __init__(self, function: Callable[..., None], precision: Precision, *settings: Any) -> None:
        kinds = [kind for name, kind in function.__annotations__.items() if name != "return"][len(settings) :]
        trace: Any = intrinsic(
            lambda _typing, values: (types.void(values), partial(_write, function, precision, settings, kinds))
        )
        name = f"{function.__module__}.{function.__name__}"
        self._compiled = cached_function(lambda values: trace(values), name, f"{precision.width} {settings}")
        self.address, self._call = self._compiled.address, self._compiled.ctypes
        self._values = ctypes.c_int64 * len(kinds)

    def __call__(self, *arguments: Any) -> None:
        self._call(self._values(*[getattr(each, "address", each) for each in arguments]))


# The function's first arguments are settings. They are known when it is compiled, and their `repr` names its file.
kernel = cache(Kernel)


def _write(
    function: Any, precision: Precision, settings: Any, kinds: Any, context: Any, builder: Any, *call: Any
) -> Any:
    current.builder, current.precision = builder, precision
    builder.function.attributes.add("optsize")  # the loops are short, and unrolling them only adds tests
    builder.function.attributes.add("noinline")  # or numba's wrapper would be a second copy to optimise
    values = Array(call[1][0], [len(kinds)])
    function(*settings, *(values[k] if kind is int else _Records(kind, values[k])[0] for k, kind in enumerate(kinds)))
    return context.get_dummy_value()
