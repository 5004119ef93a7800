"""A workbook's error cells, such as #DIV/0!, which calamine gives as blanks. They must be seen as they are in a CSV."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator

from copjm.data.text_column import NEVER_CALCULATED

_CODES = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
_OTHER_ERROR = "#ERROR!"

_XLSX_ERROR = re.compile(rb"""(<(?:\w+:)?c\s(?:[^>]*\s)?t=)["']e["']""")
_XLSX_BARE_FORMULA = re.compile(rb"<c( [^>]*)?>(<f[^>]*/>|<f(?: [^>]*)?>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>")
_ODS_ERROR = re.compile(rb'(<table:table-cell [^>]*calcext:value-type="error"[^>]*)>(.*?<text:p>([^<"]*))', re.DOTALL)
_XLSB_ERRORS, _XLSB_TEXT = (3, 11), 6  # the records of an error, of a formula that gave one, and of a text
_XLSB_CELL = 8  # bytes before the value: the column and the style


def with_errors_as_text(content: bytes) -> bytes:
    """A zipped workbook in which each error is an ordinary text. Any other content comes back as it is."""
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


def xls_errors(content: bytes, sheet_name: str) -> Iterator[tuple[int, int, str]]:
    """The row, column and text of each error in a sheet of the old Excel format."""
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
    def shown(cell: re.Match[bytes]) -> bytes:
        """A program that writes formulas need not work them out. With t="str", the result is the empty text."""
        if b't="str"' in (attributes := cell[1] or b""):
            return cell[0]
        return b'<c%s t="str"><v>%s</v></c>' % (re.sub(rb' t="\w+"', b"", attributes), NEVER_CALCULATED.encode())

    if b"</f>" in sheet:  # these searches are far quicker than the patterns
        sheet = _XLSX_BARE_FORMULA.sub(shown, sheet)
    return _XLSX_ERROR.sub(rb'\1"str"', sheet) if b'="e"' in sheet or b"='e'" in sheet else sheet


def _rewrite_ods(sheets: bytes) -> bytes:
    """The cell's empty value gives way to the text that it shows."""

    def shown(cell: re.Match[bytes]) -> bytes:
        kept = re.sub(rb' (?:office|calcext):(?:value-type|string-value|value)="[^"]*"', b"", cell[1])
        return b'%s office:value-type="string" office:string-value="%s">%s' % (kept, cell[3], cell[2])

    return _ODS_ERROR.sub(shown, sheets)


def _rewrite_xlsb(sheet: bytes) -> bytes:
    """A record is its type, its length and its bytes. The two numbers are written in groups of 7 bits."""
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
    number = shift = 0
    while content[position] & 0x80:
        number, shift, position = number | (content[position] & 0x7F) << shift, shift + 7, position + 1
    return number | content[position] << shift, position + 1
