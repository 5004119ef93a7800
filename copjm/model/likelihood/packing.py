"""Any number of like records for a kernel, which would be compiled anew for each length of a tuple of them.

A record is a named tuple of numbers, contiguous arrays and further records. It becomes a row of integers: each array's
address and shape, and each number's bits.
"""

import struct
from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any, Generic, TypeVar

import numpy as np
from llvmlite import ir
from numba import types

from copjm.model.compiled import intrinsic
from copjm.model.simd.lanes import address_of

Record = TypeVar("Record", bound=tuple[Any, ...])


class Packed(Generic[Record]):
    """A kernel takes `arguments`. The rows point into the records, so this object must outlive the call."""

    def __init__(self, records: Sequence[Record]) -> None:
        self.records, rows, kinds = tuple(records), [list[int]() for _ in records], [list[str]() for _ in records]
        for record, row, own in zip(records, rows, kinds, strict=True):
            _add_words(record, row, own)
        if any(own != kinds[0] for own in kinds):
            raise TypeError("The records' fields must be of the same types.")
        self.arguments, self.kinds = (np.array(rows, dtype=np.int64), records[0]), " ".join(kinds[0])


def _add_words(record: tuple[Any, ...], words: list[int], kinds: list[str]) -> None:
    for field in record:
        if isinstance(field, np.ndarray):
            words.append(address_of(field))  # which refuses an array that is not contiguous
            words += (shape := field.shape)
            kinds.append(field.dtype.char * len(shape))
        elif isinstance(field, tuple):
            _add_words(field, words, kinds)
        else:
            words += struct.unpack("q", struct.pack("d", field)) if isinstance(field, float) else (field,)
            kinds.append("real" if isinstance(field, float) else "whole")


def _read(context: Any, builder: ir.IRBuilder, kind: Any, words: Iterator[ir.Value]) -> ir.Value:
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_read(context, builder, field, words) for field in kind.types])  # type: ignore[attr-defined]
    if isinstance(kind, types.Float):
        return builder.bitcast(next(words), ir.DoubleType())
    if not isinstance(kind, types.Array):
        return context.cast(builder, next(words), types.int64, kind)
    item = context.get_data_type(kind.dtype)
    data, shape = builder.inttoptr(next(words), item.as_pointer()), [next(words) for _ in range(kind.ndim)]
    strides = [context.get_constant(types.intp, context.get_abi_sizeof(item))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


@intrinsic
def unpacked(_typing: Any, row: Any, like: Any) -> Any:
    """The record in a row of `Packed.arguments`. `like` only gives its type."""

    def emit(context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> ir.Value:
        start = context.make_array(row)(context, builder, arguments[0]).data
        words = (builder.load(builder.gep(start, [context.get_constant(types.intp, place)])) for place in count())
        return _read(context, builder, like, words)

    return like(row, like), emit
