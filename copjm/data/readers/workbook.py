"""Excel and OpenDocument workbooks."""

from pathlib import Path
from typing import Any

import pyarrow as pa

from copjm.data.readers.layout import PROBED_ROWS, Row, build_table, choose_sheet, find_header, header_at
from copjm.data.table import Request, Table
from copjm.errors import DataError


def read_workbook(path: Path, request: Request) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    def texts(values: list[list[Any]]) -> list[list[str]]:
        return [[_text(value, request.format.decimal or ".") for value in row] for row in values]

    def header_of(sheet: Any) -> Row:
        top = texts(sheet.to_python(skip_empty_area=False, nrows=PROBED_ROWS + (request.format.header or 0)))
        position = find_header(top, request)
        return top[position] if position < len(top) else next(iter(top), [])

    try:
        with path.open("rb") as file:  # the content decides the format, whatever the extension
            book = CalamineWorkbook.from_filelike(file)
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
        headers = {name: header_of(sheet) if sheet.height else [] for name, sheet in sheets.items()}
        chosen = sheets[choose_sheet(headers, request, "sheet")]
        rows = texts(chosen.to_python(skip_empty_area=False))
    except CalamineError as error:
        raise DataError(f"{request.name} cannot be read as a workbook: {error}.") from None
    position = find_header(rows, request)
    header, body = header_at(rows, position, request), rows[position + 1 :]
    return build_table(header, lambda k: pa.array([row[k] for row in body], pa.string()), body, position + 2, request)


def _text(value: Any, decimal: str) -> str:
    return repr(value).removesuffix(".0").replace(".", decimal) if isinstance(value, float) else str(value)
