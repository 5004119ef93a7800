"""Parses what R's saveRDS() and save() write. Nothing in a file is ever evaluated.

This parser is our own because the libraries lose users' files. An object can be passed over only by parsing it, and
rdata 1.1 stops at a raw vector anywhere in a workspace, and at a data frame that the arrow package has read. pyreadr
0.5 stops at those too, and at a matrix column or a list of tables. This keeps vectors and lists, and steps over
everything else.
"""

import codecs
import re
import struct
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cache
from typing import Any

import numpy as np

from copjm.data.readers.limits import MAX_LIST, MAX_ROWS

NA_INTEGER = -(2**31)
_LATIN1, _UTF8 = 1 << 14, 1 << 15  # among a string's flags
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10
_DEEPEST = 20_000  # calls; a long formula nests deeply

_String = tuple[int, bytes | None]  # the flags, and the bytes or NA


class Type(IntEnum):
    """Lists the codes that R's format has for its types of object."""

    SYMBOL, PAIRLIST, CLOSURE, ENVIRONMENT, PROMISE, CALL, SPECIAL, BUILTIN, STRING, LOGICAL = range(1, 11)
    INTEGER, DOUBLE, COMPLEX, CHARACTER, DOTS = range(13, 18)
    LIST, EXPRESSION, BYTECODE, POINTER, WEAK_REFERENCE, RAW, S4 = range(19, 26)
    ALTREP, CODE_PAIRLIST, CODE_CALL, BASE, EMPTY, CODE_REPEAT, CODE_DEFINITION = range(238, 245)
    PERSISTENT, PACKAGE, NAMESPACE, BASE_NAMESPACE, MISSING, UNBOUND, GLOBAL, NULL, REFERENCE = range(247, 256)


_TYPES = {kind.value: kind for kind in Type}
_BARE = (Type.BASE, Type.EMPTY, Type.BASE_NAMESPACE, Type.MISSING, Type.UNBOUND, Type.GLOBAL, Type.NULL)
_PAIRS = (Type.PAIRLIST, Type.CLOSURE, Type.PROMISE, Type.CALL, Type.DOTS)


@dataclass
class RObject:
    """Holds one parsed R object."""

    type: Type
    values: Any = ()  # numbers; texts, with None for NA; objects; or a pairlist's (name, object) pairs
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    def attribute(self, name: str) -> list[Any]:
        return list(self.attributes[name].values) if name in self.attributes else []


class _Binary:
    """Reads the values of R's binary format, in either byte order."""

    def __init__(self, content: bytes, start: int, order: str) -> None:
        self._content, self._at, self._order = content, start, order
        self._integer = struct.Struct(f"{order}i").unpack

    def integer(self) -> int:
        return self._integer(self.text(4))[0]

    def array(self, kind: str, count: int) -> np.ndarray:
        dtype = np.dtype(kind)
        return np.frombuffer(self.text(count * dtype.itemsize), f"{self._order}{kind}").astype(dtype)

    def text(self, length: int) -> bytes:
        if not 0 <= length <= len(self._content) - self._at:
            raise ValueError("it ends too soon")
        self._at += length
        return self._content[self._at - length : self._at]

    def strings(self, count: int) -> Iterator[_String]:
        """Yields this many strings. Most of a large file's time goes here, so the loop calls as little as it can."""
        content, at, head = self._content, self._at, struct.Struct(f"{self._order}ii").unpack_from
        for _ in range(count):
            flags, length = head(content, at)
            start = at = at + 8
            if length >= 0:
                at += length
            yield flags, content[start:at] if length >= 0 else None
        self.text(at - self._at)


class _Ascii:
    """Reads what save(ascii = TRUE) writes: a value a line, with the spaces in texts escaped."""

    def __init__(self, content: bytes) -> None:
        self._words = iter(content.split())

    def integer(self) -> int:
        return NA_INTEGER if (word := self._word()) == "NA" else int(word)

    def array(self, kind: str, count: int) -> np.ndarray:
        read = {"i4": self.integer, "f8": self._double, "u1": lambda: int(self._word(), 16)}[kind]
        return np.array([read() for _ in range(count)], dtype=kind)

    def text(self, length: int) -> bytes:
        escaped = re.sub(r"\\(.)", lambda found: "?" if found[1] == "?" else found[0], self._word() if length else "")
        return codecs.decode(escaped, "unicode_escape").encode("latin-1")

    def strings(self, count: int) -> Iterator[_String]:
        for _ in range(count):
            flags, length = self.integer(), self.integer()
            yield flags, None if length == -1 else self.text(length)

    def _double(self) -> float:
        word = self._word()
        return np.nan if word == "NA" else float.fromhex(word) if "x" in word else float(word)

    def _word(self) -> str:
        if (word := next(self._words, None)) is None:
            raise ValueError("it ends too soon")
        return word.decode("ascii")


def unserialize(content: bytes, encoding: str | None) -> RObject:
    """Returns an .rds file's object, or a workspace's pairlist. Raises ValueError for any other content."""
    start = re.match(rb"(?:RD[ABX][23]\r?\n)?([ABX])\r?\n", content)
    if not start:
        raise ValueError("it is not what saveRDS() or save() write")
    order = {b"X": ">", b"B": "<"}.get(start[1])
    stream = _Binary(content, start.end(), order) if order else _Ascii(content[start.end() :])
    usual_depth = sys.getrecursionlimit()
    sys.setrecursionlimit(max(usual_depth, _DEEPEST))
    try:
        return _Parser(stream, encoding).item()
    except RecursionError:
        raise ValueError("an object in it is nested too deeply") from None
    except (LookupError, TypeError, OverflowError, AttributeError, struct.error):
        raise ValueError("it is damaged") from None
    finally:
        sys.setrecursionlimit(usual_depth)


class _Parser:
    """Builds objects from a stream of values, one item at a time."""

    def __init__(self, stream: _Binary | _Ascii, encoding: str | None) -> None:
        self._stream = stream
        self._shared: list[RObject] = []  # symbols and environments, which later ones refer back to
        version = int(stream.array("i4", 3)[0])
        if version not in (2, 3):
            raise ValueError(f"it has version {version} of R's format, not 2 or 3")
        native = stream.text(stream.integer()).decode("ascii") if version == 3 else "utf-8"
        try:
            self._encoding = encoding or codecs.lookup(native).name.replace("ascii", "utf-8")
        except LookupError:
            self._encoding = "utf-8"
        self._decoded = cache(self._decode)  # a column repeats a few texts many times

    def item(self, flags: int | None = None) -> RObject:
        flags = self._stream.integer() if flags is None else flags
        if (kind := _TYPES[flags & 0xFF]) is Type.REFERENCE:
            return self._shared[((flags >> 8) or self._stream.integer()) - 1]
        if kind in _PAIRS:
            return self._pairlist(flags)
        if kind is Type.ALTREP:
            return self._expanded(self.item(), self.item(), self.item())
        found = RObject(kind)
        if kind in (Type.PERSISTENT, Type.PACKAGE, Type.NAMESPACE):
            self._stream.integer()
            self._texts()
            self._shared.append(found)
        elif kind is Type.SYMBOL:
            found.values = self.item().values
            self._shared.append(found)
        elif kind is Type.ENVIRONMENT:
            self._stream.integer()
            self._shared.append(found)
            self._skip(4)
        elif kind not in _BARE:
            if kind in (Type.POINTER, Type.WEAK_REFERENCE):
                self._shared.append(found)
            found.values = self._values(kind, flags)
            if flags & _HAS_ATTRIBUTES:
                found.attributes = dict(self.item().values)
        return found

    def _values(self, kind: Type, flags: int) -> Any:
        match kind:
            case Type.STRING | Type.SPECIAL | Type.BUILTIN:
                length = self._stream.integer()
                return [self._decoded((flags, None if length == -1 else self._stream.text(length)))]
            case Type.CHARACTER:
                return self._texts()
            case Type.LOGICAL | Type.INTEGER:
                return self._stream.array("i4", self._length())
            case Type.DOUBLE | Type.COMPLEX:
                return self._stream.array("f8", self._length() * (2 if kind is Type.COMPLEX else 1))
            case Type.RAW:
                return self._stream.array("u1", self._length())
            case Type.LIST | Type.EXPRESSION:
                return [self.item() for _ in range(self._count(MAX_LIST, "objects"))]
            case Type.POINTER:
                self._skip(2)
            case Type.BYTECODE:
                self._stream.integer()
                self._skip_bytecode()
        return ()

    def _pairlist(self, flags: int) -> RObject:
        pairs = []
        while flags & 0xFF in _PAIRS:
            self._skip(1 if flags & _HAS_ATTRIBUTES else 0)
            tag = self.item() if flags & _HAS_TAG else None
            pairs.append((tag.values[0] if tag and tag.type is Type.SYMBOL else None, self.item()))
            flags = self._stream.integer()
        self.item(flags)
        return RObject(Type.PAIRLIST, pairs)

    @staticmethod
    def _expanded(about: RObject, state: RObject, attributes: RObject) -> RObject:
        """Expands R's compact forms: 1:n, a wrapped vector, as.character() of numbers, and a column that arrow read."""
        name, kind = about.values[0][1].values[0], Type.ALTREP
        values: Any = ()
        if name in ("compact_intseq", "compact_realseq"):
            count, first, step = map(int, state.values)
            kind = Type.INTEGER if name == "compact_intseq" else Type.DOUBLE
            values = range(first, first + count * step, step)
        elif name.startswith("wrap_"):
            inner = state.values[0][1] if state.type is Type.PAIRLIST else state.values[0]
            kind, values = inner.type, inner.values
        elif name.startswith("arrow::array_"):
            kind, values = state.type, state.values
        elif name == "deferred_string":
            numbers = state.values[0][1].values
            kind, values = Type.CHARACTER, [None if x == NA_INTEGER or x != x else f"{x:.15g}" for x in numbers]
        return RObject(kind, values, state.attributes | dict(attributes.values))

    def _length(self) -> int:
        if (length := self._stream.integer()) != -1:
            return length
        return (self._stream.integer() << 32) + self._stream.integer() % 2**32

    def _count(self, limit: int, what: str) -> int:
        if (length := self._length()) > limit:
            raise ValueError(f"it has a vector of {length:,} {what}, and the limit is {limit:,}")
        return length

    def _texts(self) -> list[str | None]:
        return list(map(self._decoded, self._stream.strings(self._count(MAX_ROWS, "texts"))))

    def _decode(self, string: _String) -> str | None:
        flags, content = string
        encoding = "utf-8" if flags & _UTF8 else "latin-1" if flags & _LATIN1 else self._encoding
        return None if content is None else content.decode(encoding, "replace")

    def _skip(self, items: int) -> None:
        for _ in range(items):
            self.item()

    def _skip_bytecode(self) -> None:
        self.item()
        for _ in range(self._stream.integer()):
            if (kind := self._stream.integer()) == Type.BYTECODE:
                self._skip_bytecode()
            else:
                self._skip_code_constant(kind)

    def _skip_code_constant(self, kind: int) -> None:
        if kind in (Type.CODE_REPEAT, Type.CODE_DEFINITION):
            self._stream.integer()
            if kind == Type.CODE_REPEAT:
                return
            kind = self._stream.integer()
        if kind not in (Type.CALL, Type.PAIRLIST, Type.CODE_CALL, Type.CODE_PAIRLIST):
            return self._skip(1)
        self._skip(2 if kind in (Type.CODE_CALL, Type.CODE_PAIRLIST) else 1)
        self._skip_code_constant(self._stream.integer())
        self._skip_code_constant(self._stream.integer())
