"""Reads Excel and OpenDocument workbooks with calamine. An error cell, such as #DIV/0!, is read as its text."""

import io
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import pyarrow as pa

from copjm.data.columns.table import ReadRequest, SourceTable
from copjm.data.columns.text import NEVER_CALCULATED
from copjm.data.readers.layout import PROBED_ROWS, Row, build_table, choose_sheet, find_header, header_at
from copjm.data.readers.limits import ALWAYS_UNPACKED, MAX_WORKBOOK_CELLS, check_expansion
from copjm.errors import DataError

XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_SHEET = re.compile(r"worksheets/[^/]+\.xml$", re.IGNORECASE)
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)([0-9]+)"[^>/]*>')
_SHARED_TEXT = re.compile(rb' t="s"[^>]*><(?:\w+:)?v>([0-9]+)')

_BARE_FORMULA = re.compile(rb"<c( [^>]*)?>(<f[^>]*/>|<f(?: [^>]*)?>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>")


def read_workbook(path: Path, request: ReadRequest) -> SourceTable:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

    def texts(values: list[list[Any]]) -> list[list[str]]:
        return [[_text(value, request.format.decimal or ".") for value in row] for row in values]

    def header_of(sheet: Any) -> Row:
        top = texts(sheet.to_python(skip_empty_area=False, nrows=PROBED_ROWS + (request.format.header or 0)))
        position = find_header(top, request)
        return top[position] if position < len(top) else next(iter(top), [])

    try:
        content = path.read_bytes()
        if zipfile.is_zipfile(io.BytesIO(content)):
            content = _with_uncalculated_marked(_checked_parts(content, request)) or content
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))  # the content decides the format, not the extension
        names = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]  # not charts
        sheets = {name: book.get_sheet_by_name(name, load_merged_cells=False) for name in names}
        headers = {name: header_of(sheet) if sheet.height else [] for name, sheet in sheets.items()}
        chosen = sheets[choose_sheet(headers, request, "sheet")]
        rows = texts(chosen.to_python(skip_empty_area=False, preserve_errors=True))
    # zipfile raises RuntimeError at a password.
    except (CalamineError, ValueError, IndexError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(f"{request.name} cannot be read as a workbook: {error}. Save it again, or as CSV.") from None
    position = find_header(rows, request)
    header, body = header_at(rows, position, request), rows[position + 1 :]
    columns = [pa.array([row[k] for row in body], pa.string()) for k in range(len(header))]
    return build_table(header, columns, position + 2, request)


def _checked_parts(content: bytes, request: ReadRequest) -> dict[str, bytes]:
    """Returns the parts of a zipped workbook by their names, and refuses one that would fill the memory.

    calamine holds each sheet as a full rectangle, with a copy of a shared text in every cell that has it.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        check_expansion(sum(part.file_size for part in book.infolist()), len(content), request)
        parts = {name: book.read(name) for name in book.namelist()}
    shared = b"".join(part for name, part in parts.items() if name.lower().endswith("sharedstrings.xml"))
    lengths = dict(enumerate(map(len, re.split(rb"<(?:\w+:)?si\b", shared)[1:])))
    cells = copied = 0
    for sheet in (part for name, part in parts.items() if _SHEET.search(name)):
        last_rows = {cell[1]: cell[2] for cell in _FILLED_CELL.finditer(sheet)}  # the rows are in order
        column = max(last_rows, key=lambda letters: (len(letters), letters), default=b"")
        row = max(map(int, last_rows.values()), default=0)
        cells += row * sum((letter - ord("A") + 1) * 26**k for k, letter in enumerate(reversed(column)))
        if cells > MAX_WORKBOOK_CELLS:
            raise DataError(
                f"{request.name} has a sheet that reaches column {column.decode()} and row {row:,}, and the limit is "
                f"{MAX_WORKBOOK_CELLS:,} cells in all. Delete any stray cell there, or save the table as CSV."
            )
        if max(lengths.values(), default=0) * sheet.count(b' t="s"') > ALWAYS_UNPACKED:
            copied += sum(lengths.get(int(found[1]), 0) for found in _SHARED_TEXT.finditer(sheet))
            check_expansion(copied, len(content), request)
    return parts


def _text(value: Any, decimal: str) -> str:
    return repr(value).removesuffix(".0").replace(".", decimal) if isinstance(value, float) else str(value)


def _with_uncalculated_marked(parts: dict[str, bytes]) -> bytes | None:
    """Returns the workbook with a text in place of each formula that has no stored result, or None with no formula.

    A program that writes formulas need not work them out, and calamine would give those cells as blanks.
    """

    def marked(cell: re.Match[bytes]) -> bytes:
        if b't="str"' in (attributes := cell[1] or b""):  # the stored result is the empty text
            return cell[0]
        return b'<c%s t="str"><v>%s</v></c>' % (re.sub(rb' t="\w+"', b"", attributes), NEVER_CALCULATED.encode())

    with_formulas = [name for name, part in parts.items() if _SHEET.search(name) and b"</f>" in part]
    if not with_formulas:
        return None
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as book:
        for name, part in parts.items():
            book.writestr(name, _BARE_FORMULA.sub(marked, part) if name in with_formulas else part)
    return packed.getvalue()
