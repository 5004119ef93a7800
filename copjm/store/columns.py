"""Python values as Arrow columns. Arrow's own conversion imports pandas, which is a fifth of a short command's time."""

from collections.abc import Sequence
from itertools import accumulate, chain
from typing import Any

import numpy as np
import pyarrow as pa

_NUMBERS = {pa.int32(): np.int32, pa.float32(): np.float32, pa.float64(): np.float64}


def column_of(values: Sequence[Any], kind: pa.DataType) -> pa.Array:
    """Of numbers, texts, or lists of either. None is null, and NaN is a number."""
    valid = pa.py_buffer(np.packbits(np.array([each is not None for each in values], bool), bitorder="little"))
    if kind in _NUMBERS:
        numbers = np.array([0 if each is None else each for each in values], _NUMBERS[kind])
        return pa.Array.from_buffers(kind, len(values), [valid, pa.py_buffer(numbers)])
    if kind == pa.string():
        texts = [b"" if each is None else each.encode() for each in values]
        return pa.Array.from_buffers(kind, len(values), [valid, _offsets(texts), pa.py_buffer(b"".join(texts))])
    lists, inner = [() if each is None else each for each in values], kind.value_type
    if inner in _NUMBERS:
        numbers = np.concatenate([(), *lists]).astype(_NUMBERS[inner])
        items = pa.Array.from_buffers(inner, len(numbers), [None, pa.py_buffer(numbers)])
    else:
        items = column_of(list(chain.from_iterable(lists)), inner)
    return pa.Array.from_buffers(kind, len(values), [valid, _offsets(lists)], children=[items])


def _offsets(parts: Sequence[Any]) -> pa.Buffer:
    return pa.py_buffer(np.array([0, *accumulate(map(len, parts))], np.int32))
