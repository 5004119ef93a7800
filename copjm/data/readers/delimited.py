"""Reads CSV and its kin. Arrow reads regular files; Python's csv module reads the rest, and finds what is wrong."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import pyarrow as pa
from pyarrow import csv as arrow_csv

from copjm.data.columns.table import ReadRequest, SourceTable
from copjm.data.readers.layout import (
    PROBED_CELLS,
    PROBED_ROWS,
    Row,
    build_table,
    filled,
    find_header,
    header_at,
    is_footnote,
    names_found,
)
from copjm.data.readers.limits import MAX_LINE, check_shape
from copjm.errors import DataError
from copjm.filesystem import encoding_of
from copjm.wording import named

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_EXCEL_HINT = re.compile(rb'"?sep=([ -~\t])"?\n', re.IGNORECASE)
_FEWEST_PROBED = 10  # rows
_BATCH_ROWS, _BATCH_CELLS = 20_000, 5_000_000
_BLOCK_A_COLUMN = 1_000  # bytes; Arrow's work on a block grows with its number of columns


def read_delimited(content: bytes, request: ReadRequest) -> SourceTable:
    content, guessed = _as_utf8(content, request)
    content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\n\x1a") + b"\n"
    check_shape(content.count(b"\n") - 1, 0, request)
    _check_first_lines(content, request)
    delimiter = request.format.delimiter or _find_delimiter(content, request)
    if not (top := _top_rows(content, delimiter, request)):
        raise _open_quote(1, request)
    position = find_header(top, request)
    header = header_at(top, position, request)
    check_shape(0, len(header), request)
    if _has_row_names(header, top[position + 1 :]):
        header = ["", *header]
    body = _read_regular(content, delimiter, position + 1, len(header))
    if body is None:
        body = _read_irregular(content, delimiter, position + 1, header, request)
    return replace(build_table(header, body.columns, position + 2, request), encoding_is_guessed=guessed)


def _as_utf8(content: bytes, request: ReadRequest) -> tuple[bytes, bool]:
    """Returns the text in UTF-8, and whether cp1252 was assumed for want of a stated encoding."""
    stated = request.format.encoding
    if (encoding := stated or encoding_of(content)) is None:
        raise DataError(
            f"{request.name} is not a table in a known format. Use CSV, Excel, Parquet, SAS, Stata, SPSS or R, "
            "with the format's usual extension."
        )
    if encoding == "cp1252" and not stated:
        stated = request.fallback.encoding
        if not stated:
            request.note(f"the text is not UTF-8, and was read as cp1252; {request.key('encoding')} changes that.")
            return content.decode(encoding, "replace").encode(), True
    elif encoding.startswith(("utf-16", "utf-32")) and not stated:
        request.note(f"the encoding is {encoding}.")
    try:
        return content.decode(stated or encoding).lstrip("\ufeff").encode("utf-8", "replace"), False
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(
            f"{request.name}: line {line} is not valid {stated or encoding}. Set {request.key('encoding')} to the "
            "file's encoding, or save the file again as UTF-8."
        ) from None


def _check_first_lines(content: bytes, request: ReadRequest) -> None:
    """Refuses a line that is longer than the widest table's, before it is split in search of the delimiter."""
    lines = io.BytesIO(content)
    for number in range(1, PROBED_ROWS + 1):
        if len(lines.readline(MAX_LINE + 1)) > MAX_LINE:
            raise DataError(f"{request.name}: line {number} is past the limit of {MAX_LINE:,} bytes. Is it a table?")


def _records(content: bytes, delimiter: str) -> Iterator[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="")
    trimmed = (line.strip(" \n") + "\n" for line in lines) if delimiter == " " else lines
    return csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True)


def _top_rows(content: bytes, delimiter: str, request: ReadRequest) -> list[list[str]]:
    """Returns the first rows, and fewer of them where they are wide."""
    rows: list[list[str]] = []
    above, cells = request.format.header or 0, 0
    with suppress(csv.Error):  # an open quote, which the full reading reports with its row
        for row in islice(_records(content, delimiter), PROBED_ROWS + above):
            rows.append(row)
            if (cells := cells + len(row)) > PROBED_CELLS and len(rows) > above + _FEWEST_PROBED:
                break
    return rows


def _find_delimiter(content: bytes, request: ReadRequest) -> str:
    """Returns the delimiter that gives a row with the wanted columns or, failing that, the most regular table.

    No library's sniffer is used, since none knows the wanted names, and each loses files that have a title. csv.Sniffer
    fails on a title or a footnote. CleverCSV fails where the lines above the header outnumber the rows, as in one new
    patient's export, and where one column holds long lists of codes.
    """
    if hint := _EXCEL_HINT.match(content):
        return hint.group(1).decode()

    def merit(delimiter: str) -> tuple[int, bool, bool, int]:
        rows = _top_rows(content, delimiter, request)
        header, *body = rows[find_header(rows, request) :] or [[]]
        agreeing = sum(len(row) - len(header) in (0, 1) for row in body)
        regular = len(header) > 1 and agreeing >= 0.8 * sum(map(bool, body))
        found = names_found(header, request)
        return found if found > 1 else 0, regular, len(header) > 1 and delimiter != " ", len(header)

    delimiter = max(_DELIMITERS, key=merit)
    if delimiter != ",":
        request.note(f"cells are separated by {_DELIMITERS[delimiter]}.")
    return delimiter


def _has_row_names(header: Row, rows: Sequence[Row]) -> bool:
    """Tells whether the first column holds row names, for which R's write.table puts no cell in the header."""
    rows = [row for row in rows if filled(row)]
    longer = all(len(row) == len(header) + 1 and row[-1].strip() for row in rows)
    return bool(rows) and longer and len({row[0] for row in rows}) == len(rows)


def _read_regular(content: bytes, delimiter: str, skipped: int, width: int) -> pa.Table | None:
    """Reads the rows below the header with Arrow. Returns None unless each line is one full row."""
    if delimiter == " " or f'{delimiter} "'.encode() in content:
        return None
    names, block = list(map(str, range(width))), max(1 << 20, _BLOCK_A_COLUMN * width)
    try:
        body = arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(column_names=names, skip_rows=skipped, use_threads=False, block_size=block),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=True),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    above = islice(io.BytesIO(content), skipped)
    whole_lines = all(line.count(b'"') % 2 == 0 for line in above) and body.num_rows + skipped == content.count(b"\n")
    return body if whole_lines else None


def _read_irregular(content: bytes, delimiter: str, skipped: int, header: Row, request: ReadRequest) -> pa.Table:
    """Reads the rows below the header with Python's csv module, and reports those with another number of cells."""
    width = len(header)
    least = max(position for position, name in enumerate(header) if name) + 1
    uneven: list[int] = []

    def padded_rows() -> Iterator[list[str]]:
        number = 0
        try:
            for number, row in enumerate(_records(content, delimiter), start=1):
                if number <= skipped:
                    continue
                if "\n" in "".join(row) and any(_swallows_rows(cell, delimiter, least) for cell in row):
                    raise _open_quote(number, request)
                if len(row) != width:
                    if filled(row[width:]) or (len(row) < least and filled(row) and not is_footnote(row)):
                        uneven.append(number)
                        row = []
                    row = [*row, *[""] * width][:width]
                yield row
        except csv.Error:
            raise _open_quote(number + 1, request) from None

    rows = padded_rows()
    chunks: list[list[pa.Array]] = [[] for _ in header]
    while batch := list(islice(rows, min(_BATCH_ROWS, _BATCH_CELLS // width))):
        for chunk, cells in zip(chunks, zip(*batch, strict=True), strict=True):
            chunk.append(pa.array(cells, pa.string()))
    if uneven:
        request.problem(
            f"the header has {width} cells, but another number is in {named('row', uneven)}. Put text with "
            f"{delimiter!r} in quotes, or set {request.key('delimiter')} or {request.key('header')}."
        )
    return pa.table({str(k): pa.chunked_array(chunk, pa.string()) for k, chunk in enumerate(chunks)})


def _swallows_rows(cell: str, delimiter: str, width: int) -> bool:
    """Tells whether a cell with line breaks holds whole rows, as it does after a quote that was left open."""
    return delimiter != " " and any(line.count(delimiter) >= max(width - 1, 1) for line in cell.split("\n")[1:])


def _open_quote(row: int, request: ReadRequest) -> DataError:
    return DataError(f'{request.name}: a quote (") opens in row {row} and is not closed there.')
