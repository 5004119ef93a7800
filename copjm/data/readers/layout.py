"""Finds the table among what people put around it: titles, a row of units, totals and footnotes."""

import re
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import islice

import numpy as np
import pyarrow as pa

from copjm.data.columns.numbers import LOOKS_NUMERIC, decimal_mark
from copjm.data.columns.table import ReadRequest, SourceTable
from copjm.data.columns.text import MISSING_NUMBERS, PADDING, TextColumn, name_key
from copjm.errors import DataError
from copjm.wording import listed, quoted

Row = Sequence[str]

PROBED_ROWS, PROBED_CELLS = 200, 50_000
_MOST_FOOTNOTES = 50
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_NUMBER = re.compile(LOOKS_NUMERIC)


def filled(row: Row) -> list[str]:
    """Returns the cells that are not blank, without their padding."""
    return [text for cell in row if (text := cell.strip(PADDING))]


def names_found(row: Row, request: ReadRequest) -> int:
    """Counts the wanted columns that the row names."""
    return len(set(map(name_key, row)) & set(map(name_key, request.wanted)))


def find_header(rows: Sequence[Row], request: ReadRequest) -> int:
    """Returns the position of the row with the most wanted names or, failing that, of the first wide row."""
    if request.format.header:
        return request.format.header - 1
    rows = rows[:PROBED_ROWS]
    found = [names_found(row, request) if len(filled(row)) > 1 else 0 for row in rows]
    if max(found, default=0) > 1:
        return found.index(max(found))
    widest = max((len(filled(row)) for row in rows), default=0)
    wide = [position for position, row in enumerate(rows) if len(filled(row)) > 0.7 * widest]
    return next((position for position in wide[:3] if found[position]), wide[0] if wide else 0)


def header_at(rows: Sequence[Row], position: int, request: ReadRequest) -> list[str]:
    """Returns the column names in this row, after checking that no data stand above it."""
    if not any(map(filled, rows)):
        raise DataError(f"{request.name} is empty.")
    if position >= len(rows) or not filled(rows[position]):
        raise DataError(f"{request.name}: row {position + 1} has no column names; correct {request.key('header')}.")
    if position and not request.format.header:
        if _are_data(rows[:position], rows[position + 1 :]):
            raise DataError(
                f"{request.name}: the column names are in row {position + 1}, but the rows above look like data, as "
                f"after sorting. Move the names to the top, or set {request.key('header', str(position + 1))} to leave "
                "those rows out."
            )
        request.note(f"the column names are in row {position + 1}, and the rows above were left out.")
    return [name.strip(PADDING) for name in rows[position]]


def _are_data(above: Sequence[Row], below: Sequence[Row]) -> bool:
    """Tells whether a row above the header has numbers and words just where one below it has them."""

    def kinds(row: Row) -> tuple[bool | None, ...]:
        return tuple(bool(_NUMBER.fullmatch(text)) if (text := cell.strip(PADDING)) else None for cell in row)

    usual = {each for each in map(kinds, below) if each.count(True) > 1}
    alike = [row for row in above if kinds(row) in usual]
    # One row may number the columns.
    return any(filled(row) != [str(k + 1) for k in range(len(filled(row)))] for row in alike)


def is_footnote(row: Row) -> bool:
    """Tells whether the row has words in its first cell and nothing else. An id alone, such as P-17, does not count."""
    texts = filled(row)
    return len(texts) == 1 and bool(row[0].strip()) and (" " in texts[0] or not re.search("[0-9]", texts[0]))


def choose_sheet(headers: Mapping[str, Row], request: ReadRequest, kind: str) -> str:
    """Returns the sheet that the config names, or the only one that has the most wanted columns."""
    advice = f"Set {request.key('sheet')} to one of {listed(headers, quoted, most=20)}."
    if request.format.sheet is not None:
        by_key = {name_key(name): name for name in headers}
        if name_key(request.format.sheet) not in by_key:
            raise DataError(f"{request.name} has no {kind} '{request.format.sheet}'. {advice}")
        return by_key[name_key(request.format.sheet)]
    scores = {name: names_found(header, request) for name, header in headers.items() if filled(header)}
    if not scores:
        raise DataError(f"{request.name} holds no table.")
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and request.fallback.sheet in best:
        best = [str(request.fallback.sheet)]
    if len(best) > 1 and not request.any_sheet:
        raise DataError(f"{request.name} has several {kind}s. {advice}")
    if len(headers) > 1:
        request.note(f"the {kind} {quoted(best[0])} was read.")
    return best[0]


def build_table(header: Row, columns: Sequence[pa.Array], first_row: int, request: ReadRequest) -> SourceTable:
    """Builds the table from the columns of text below the header, whose first row has the number `first_row`."""

    def row(position: int) -> Row:
        return [column[position].as_py() for column in columns]

    size = len(columns[0])
    start, stop = 0, size
    if size > 1 and _is_units(row(0), row(1)):
        request.note(f"row {first_row} was left out as a row of units or labels.")
        start = 1
    while stop > max(start + 1, size - _MOST_FOOTNOTES):
        if filled(last := row(stop - 1)):
            if not (is_footnote(last) or _is_total(last, row(stop - 2))):
                break
            request.note(f"row {first_row + stop - 1} was left out as a total or a footnote.")
        stop -= 1
    first_cells = (cell for k in range(start, min(stop, PROBED_ROWS)) for cell in row(k))
    return SourceTable(
        request,
        tuple(header),
        rows=np.arange(first_row + start, first_row + stop),
        cells=cache(lambda position: TextColumn.of(columns[position][start:stop])),
        decimal=decimal_mark(islice(first_cells, PROBED_CELLS)),
    )


def _is_total(row: Row, above: Row) -> bool:
    """Tells whether the row is a total. `Total` may also be a category; then the row is as full as the one above."""
    if not _TOTAL.fullmatch(filled(row)[0]):
        return False
    return len(filled(row)) != len(filled(above)) or bool(re.search("[0-9]", filled(above)[0]))


def _is_units(row: Row, below: Row) -> bool:
    """Tells whether the row holds units or labels: it has words where the row below has numbers."""
    if any(map(_NUMBER.fullmatch, filled(row))) or set(filled(row)) & set(filled(below)):
        return False
    above_numbers = [cell for cell, under in zip(row, below, strict=False) if _NUMBER.fullmatch(under.strip())]
    return len(above_numbers) > 1 and any(text.lower() not in MISSING_NUMBERS for text in filled(above_numbers))
