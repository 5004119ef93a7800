"""Reads Excel and OpenDocument workbooks with calamine.

calamine gives an error cell, such as #DIV/0!, as a blank. It would then pass for a missing value, so each is first
rewritten as the text that a CSV file would have.
"""

import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from copjm.data.columns.table import ReadRequest, SourceTable
from copjm.data.columns.text import NEVER_CALCULATED
from copjm.data.readers.layout import PROBED_ROWS, Row, build_table, choose_sheet, find_header, header_at
from copjm.data.readers.limits import ALWAYS_UNPACKED, MAX_WORKBOOK_CELLS, check_expansion
from copjm.errors import DataError

XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)([0-9]+)"[^>/]*>')
_SHARED_TEXT = re.compile(rb' t="s"[^>]*><(?:\w+:)?v>([0-9]+)')

_CODES = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
_OTHER_ERROR = "#ERROR!"

_XLSX_ERROR = re.compile(rb"""(<(?:\w+:)?c\s(?:[^>]*\s)?t=)["']e["']""")
_XLSX_BARE_FORMULA = re.compile(rb"<c( [^>]*)?>(<f[^>]*/>|<f(?: [^>]*)?>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>")
_ODS_ERROR = re.compile(rb'(<table:table-cell [^>]*calcext:value-type="error"[^>]*)>(.*?<text:p>([^<"]*))', re.DOTALL)
_XLSB_ERRORS, _XLSB_TEXT = (3, 11), 6  # the records of an error, of a formula that gave one, and of a text
_XLSB_CELL = 8  # bytes before the value: the column and the style


def read_workbook(path: Path, request: ReadRequest) -> SourceTable:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

    def texts(values: list[list[Any]]) -> list[list[str]]:
        return [[_text(value, request.format.decimal or ".") for value in row] for row in values]

    def header_of(sheet: Any) -> Row:
        top = texts(sheet.to_python(skip_empty_area=False, nrows=PROBED_ROWS + (request.format.header or 0)))
        position = find_header(top, request)
        return top[position] if position < len(top) else next(iter(top), [])

    try:
        _check_size(content := path.read_bytes(), request)
        content = with_errors_as_text(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))  # the content decides the format, not the extension
        names = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]  # not charts
        sheets = {name: book.get_sheet_by_name(name, load_merged_cells=False) for name in names}
        headers = {name: header_of(sheet) if sheet.height else [] for name, sheet in sheets.items()}
        chosen = sheets[choose_sheet(headers, request, "sheet")]
        rows = texts(chosen.to_python(skip_empty_area=False))
        for row, column, text in _xls_errors(content, chosen.name) if content.startswith(XLS_SIGNATURE) else ():
            rows[row][column] = text
    # zipfile raises RuntimeError at a password.
    except (CalamineError, ValueError, IndexError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(f"{request.name} cannot be read as a workbook: {error}. Save it again, or as CSV.") from None
    position = find_header(rows, request)
    header, body = header_at(rows, position, request), rows[position + 1 :]
    return build_table(header, lambda k: pa.array([row[k] for row in body], pa.string()), body, position + 2, request)


def _check_size(content: bytes, request: ReadRequest) -> None:
    """Refuses a workbook that would fill the memory.

    calamine holds each sheet as a full rectangle, with a copy of a shared text in every cell that has it.
    """
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        check_expansion(sum(part.file_size for part in book.infolist()), len(content), request)
        shared = b"".join(book.read(name) for name in book.namelist() if name.lower().endswith("sharedstrings.xml"))
        lengths = dict(enumerate(map(len, re.split(rb"<(?:\w+:)?si\b", shared)[1:])))
        cells = copied = 0
        for sheet in (book.read(name) for name in book.namelist() if re.search(r"(?i)worksheets/[^/]+\.xml$", name)):
            last_rows = {cell[1]: cell[2] for cell in _FILLED_CELL.finditer(sheet)}  # the rows are in order
            column = max(last_rows, key=lambda letters: (len(letters), letters), default=b"")
            row = max(map(int, last_rows.values()), default=0)
            cells += row * sum((letter - ord("A") + 1) * 26**k for k, letter in enumerate(reversed(column)))
            if cells > MAX_WORKBOOK_CELLS:
                raise DataError(
                    f"{request.name} has a sheet that reaches column {column.decode()} and row {row:,}, and the limit "
                    f"is {MAX_WORKBOOK_CELLS:,} cells in all. Delete any stray cell there, or save the table as CSV."
                )
            if max(lengths.values(), default=0) * sheet.count(b' t="s"') > ALWAYS_UNPACKED:
                copied += sum(lengths.get(int(found[1]), 0) for found in _SHARED_TEXT.finditer(sheet))
                check_expansion(copied, len(content), request)


def _text(value: Any, decimal: str) -> str:
    return repr(value).removesuffix(".0").replace(".", decimal) if isinstance(value, float) else str(value)


def with_errors_as_text(content: bytes) -> bytes:
    """Returns a zipped workbook with each error cell as ordinary text, and any other content as it is."""
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    changed = {name: rewrite(part) for name, part in parts.items() if (rewrite := _rewriter(name))}
    if all(part == parts[name] for name, part in changed.items()):
        return content
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as book:
        for name, part in (parts | changed).items():
            book.writestr(name, part)
    return packed.getvalue()


def _xls_errors(content: bytes, sheet_name: str) -> Iterator[tuple[int, int, str]]:
    """Yields the row, column and text of each error cell in a sheet of the old Excel format."""
    import xlrd

    try:
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ignore_workbook_corruption=True)
        sheet = book.sheet_by_name(sheet_name)
    except Exception as error:  # a damaged file raises errors of many types
        raise ValueError(str(error) or "it is damaged") from None
    for row in range(sheet.nrows):
        for column, kind in enumerate(sheet.row_types(row)):
            if kind == xlrd.XL_CELL_ERROR:
                yield row, column, _CODES.get(sheet.cell_value(row, column), _OTHER_ERROR)


def _rewriter(name: str) -> Callable[[bytes], bytes] | None:
    if name == "content.xml":
        return _rewrite_ods
    sheet = re.fullmatch(r"xl/worksheets/[^/]+\.(xml|bin)", name, re.IGNORECASE)
    return sheet and (_rewrite_xlsx if sheet[1].lower() == "xml" else _rewrite_xlsb)


def _rewrite_xlsx(sheet: bytes) -> bytes:
    """Rewrites as text the error cells, and the formulas that have no stored result."""

    def shown(cell: re.Match[bytes]) -> bytes:
        if b't="str"' in (attributes := cell[1] or b""):  # the stored result is the empty text
            return cell[0]
        return b'<c%s t="str"><v>%s</v></c>' % (re.sub(rb' t="\w+"', b"", attributes), NEVER_CALCULATED.encode())

    if b"</f>" in sheet:  # these searches are far quicker than the patterns
        sheet = _XLSX_BARE_FORMULA.sub(shown, sheet)
    return _XLSX_ERROR.sub(rb'\1"str"', sheet) if b'="e"' in sheet or b"='e'" in sheet else sheet


def _rewrite_ods(sheets: bytes) -> bytes:
    """Replaces each error cell's empty value by the text that it shows."""

    def shown(cell: re.Match[bytes]) -> bytes:
        kept = re.sub(rb' (?:office|calcext):(?:value-type|string-value|value)="[^"]*"', b"", cell[1])
        return b'%s office:value-type="string" office:string-value="%s">%s' % (kept, cell[3], cell[2])

    return _ODS_ERROR.sub(shown, sheets)


def _rewrite_xlsb(sheet: bytes) -> bytes:
    """Replaces each error's record by a text's. A record is its type, its length and its bytes."""
    parts, copied, position = [], 0, 0
    while position < len(sheet):
        start = position
        kind, position = _read_number(sheet, position)
        length, position = _read_number(sheet, position)
        position += length
        if kind in _XLSB_ERRORS:
            record = sheet[position - length : position]
            text = _CODES.get(record[_XLSB_CELL], _OTHER_ERROR)
            cell = record[:_XLSB_CELL] + len(text).to_bytes(4, "little") + text.encode("utf-16-le")
            parts += [sheet[copied:start], bytes([_XLSB_TEXT, len(cell)]), cell]
            copied = position
    return b"".join([*parts, sheet[copied:]])


def _read_number(content: bytes, position: int) -> tuple[int, int]:
    """Returns the number that starts at this position, written in groups of 7 bits, and the position after it."""
    number = shift = 0
    while content[position] & 0x80:
        number, shift, position = number | (content[position] & 0x7F) << shift, shift + 7, position + 1
    return number | content[position] << shift, position + 1
