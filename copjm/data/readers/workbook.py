"""Excel and OpenDocument workbooks."""

import io
from pathlib import Path
from typing import Any

import pyarrow as pa

from copjm.data.readers.error_cells import with_errors_as_text, xls_errors
from copjm.data.readers.layout import PROBED_ROWS, Row, build_table, choose_sheet, find_header, header_at
from copjm.data.table import ReadRequest, SourceTable
from copjm.errors import DataError

XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"


def read_workbook(path: Path, request: ReadRequest) -> SourceTable:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

    def texts(values: list[list[Any]]) -> list[list[str]]:
        return [[_text(value, request.format.decimal or ".") for value in row] for row in values]

    def header_of(sheet: Any) -> Row:
        top = texts(sheet.to_python(skip_empty_area=False, nrows=PROBED_ROWS + (request.format.header or 0)))
        position = find_header(top, request)
        return top[position] if position < len(top) else next(iter(top), [])

    try:
        content = with_errors_as_text(path.read_bytes())
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))  # the content decides the format, not the extension
        names = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]  # not charts
        sheets = {name: book.get_sheet_by_name(name) for name in names}
        headers = {name: header_of(sheet) if sheet.height else [] for name, sheet in sheets.items()}
        chosen = sheets[choose_sheet(headers, request, "sheet")]
        rows = texts(chosen.to_python(skip_empty_area=False))
        for row, column, text in xls_errors(content, chosen.name) if content.startswith(XLS_SIGNATURE) else ():
            rows[row][column] = text
    except (CalamineError, ValueError, IndexError, RuntimeError) as error:  # zipfile raises the last at a password
        raise DataError(f"{request.name} cannot be read as a workbook: {error}. Save it again, or as CSV.") from None
    position = find_header(rows, request)
    header, body = header_at(rows, position, request), rows[position + 1 :]
    return build_table(header, lambda k: pa.array([row[k] for row in body], pa.string()), body, position + 2, request)


def _text(value: Any, decimal: str) -> str:
    return repr(value).removesuffix(".0").replace(".", decimal) if isinstance(value, float) else str(value)
