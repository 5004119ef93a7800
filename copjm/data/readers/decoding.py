"""A text file's bytes as UTF-8."""

import codecs
import re
from typing import TYPE_CHECKING

from copjm.errors import DataError

if TYPE_CHECKING:  # configs are decoded here too, and need no Arrow
    from copjm.data.columns.table import ReadRequest

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # first, as it starts with the mark of UTF-16
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Western accents come one or two at a time, inside words. Other scripts' code pages give runs, or stand alone.
_NOT_WESTERN = re.compile(rb"[\x80-\x9f]|[\x80-\xff]{3}|(?<![A-Za-z\x80-\xff])[\x80-\xff]+(?![A-Za-z\x80-\xff])")
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
_PROBE = 4096


def to_utf8(content: bytes, request: "ReadRequest") -> tuple[bytes, bool]:
    """The text with Unix line ends, and whether some bytes could not be decoded."""
    encoding = request.format.encoding or marked_encoding(content)
    if encoding is None and len(_CONTROL.findall(content[:_PROBE])) > len(content[:_PROBE]) // 50:
        raise DataError(
            f"{request.name} is not a table in a known format. Use CSV, Excel, Parquet, SAS, Stata, SPSS or R, "
            "with the format's usual extension."
        )
    undecoded = False
    if encoding or not content.isascii():
        text, undecoded = (_decode(content, encoding, request), False) if encoding else _guess(content, request)
        content = text.lstrip("\ufeff").encode("utf-8", "replace")
    if encoding and encoding != "utf-8" and not request.format.encoding:
        request.note(f"the encoding is {encoding}.")
    return content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n"), undecoded


def marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:_PROBE]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 3 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode(content: bytes, encoding: str, request: "ReadRequest") -> str:
    try:
        return content.decode(encoding)
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(
            f"{request.name}: line {line} is not valid {encoding}. Set {request.key('encoding')} to the file's "
            "encoding, or save the file again as UTF-8."
        ) from None


def _guess(content: bytes, request: "ReadRequest") -> tuple[str, bool]:
    try:
        return content.decode("utf-8"), False
    except UnicodeDecodeError:
        pass
    if request.fallback.encoding:
        return _decode(content, request.fallback.encoding, request), False
    if content.decode("utf-8", "ignore").isascii() and not _NOT_WESTERN.search(content):
        request.note(f"the text is not UTF-8, and was read as cp1252; {request.key('encoding')} changes that.")
        return content.decode("cp1252"), False
    return content.decode("utf-8", "replace"), True
