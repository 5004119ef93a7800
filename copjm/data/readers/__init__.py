"""Reads a file or a data frame into a `SourceTable`, with the reader that suits its format."""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from copjm.data.columns.table import ReadRequest, SourceTable
from copjm.data.readers.delimited import read_delimited
from copjm.data.readers.frames import from_frame
from copjm.data.readers.limits import MAX_TEXT_BYTES, TRIM_ADVICE, check_expansion
from copjm.data.readers.parquet import read_parquet
from copjm.data.readers.r_frames import R_SUFFIXES, read_r
from copjm.data.readers.statistical import READSTAT, read_readstat
from copjm.data.readers.workbook import XLS_SIGNATURE, read_workbook
from copjm.errors import DataError
from copjm.wording import nearest

_READERS: dict[str, Callable[[Path, ReadRequest], SourceTable]] = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), read_workbook),
    **dict.fromkeys((".parquet", ".pq"), read_parquet),
    **dict.fromkeys(READSTAT, read_readstat),
}
_SIGNATURES = {b"PK\x03\x04": read_workbook, XLS_SIGNATURE: read_workbook, b"PAR1": read_parquet}
_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}


def source_name(source: Path | pd.DataFrame, role: str) -> str:
    """Returns what messages call the source. `role` is visit or subject."""
    return f"The {role} table" if isinstance(source, pd.DataFrame) else source.name


def read_table(source: Path | pd.DataFrame, request: ReadRequest) -> SourceTable:
    """Reads the source, and raises DataError if it is missing, damaged or past a limit."""
    if isinstance(source, pd.DataFrame):
        return from_frame(source, request)
    try:
        return _read_file(source, request)
    except FileNotFoundError:
        siblings = [path.name for path in source.parent.iterdir()] if source.parent.is_dir() else []
        match = nearest(source.name, siblings, 0.7)
        raise DataError(f"There is no file {source}." + (f" Did you mean {match}?" if match else "")) from None
    except MemoryError:
        raise DataError(f"{request.name} does not fit in the memory that is available. {TRIM_ADVICE}") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or str(error) or "it is damaged"
        raise DataError(f"{source} cannot be read: {reason}.") from None


def _read_file(path: Path, request: ReadRequest) -> SourceTable:
    """Chooses the reader by the file's first bytes or else its extension, and unpacks a compressed file."""
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        start = file.peek(8)[:8]
        if not start:
            raise DataError(f"{request.name} is empty.")
        if suffix == ".zip":
            raise DataError(f"{request.name} is a zip archive; unpack it, and name the table inside.")
        marked = next((reader for mark, reader in _SIGNATURES.items() if start.startswith(mark)), None)
        # Many systems export plain text under the name .xls.
        if reader := marked or (None if suffix == ".xls" else _READERS.get(suffix)):
            return reader(path, request)
        unpack = next((opener for mark, opener in _COMPRESSED.items() if start.startswith(mark)), None)
        size, is_r = path.stat().st_size, suffix in R_SUFFIXES
        _check_text_size(0 if is_r else size, request)
        stream, content = unpack(file) if unpack else file, io.BytesIO()
        while block := stream.read(1 << 24):
            content.write(block)
            check_expansion(content.tell() if unpack else 0, size, request)
            _check_text_size(0 if is_r else content.tell(), request)
    return (read_r if is_r else read_delimited)(content.getvalue(), request)


def _check_text_size(size: int, request: ReadRequest) -> None:
    if size > MAX_TEXT_BYTES:
        raise DataError(f"{request.name} is past the limit of {MAX_TEXT_BYTES:,} bytes of text; use Parquet.")
