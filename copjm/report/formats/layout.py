"""Measures a table's columns and folds it into panels, for every format."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

from rich.cells import cell_len

from copjm.report.tables import Column, Content, Heading, Number, Symbol, Table

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def visible(text: str) -> str:
    """Spells out the characters that would break a line, reorder it or steer a terminal."""
    return text if text.isprintable() else _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def width_of(text: str) -> int:
    return len(text) if text.isascii() else cell_len(text)


def padded(text: str, width: int, left: bool) -> str:
    gap = " " * (width - width_of(text))
    return text + gap if left else gap + text


def plain(cell: Content, greek: bool = True) -> str:
    """Returns a cell as text, with a symbol in Greek or spelt out."""
    if not isinstance(cell, Symbol):
        return cell
    return (cell.glyph if greek else cell.letter) + "." * cell.subscript.isalpha() + cell.subscript


def spans(columns: Sequence[Column]) -> list[tuple[str, range]]:
    """Returns each group of columns with its places. A column without a group stands alone."""
    found, start = [], 0
    for group, members in itertools.groupby(column.group for column in columns):
        places = range(start, start := start + len(list(members)))
        found += [(group, places)] if group else [("", range(place, place + 1)) for place in places]
    return found


def column_texts(table: Table, shown: Callable[[Content], str]) -> list[list[str]]:
    """Returns each column's name and cells as text. Plain numbers are passed over in bulk, as a table may be long."""
    rows = [row for row in table.rows if not isinstance(row, Heading)]
    texts = []
    for place, column in enumerate(table.columns):
        cells: list[Any] = list(map(itemgetter(place), rows))
        texts.append([shown(column.name), *(cells if set(map(type, cells)) == {Number} else map(shown, cells))])
    return texts


def widest(texts: list[str]) -> int:
    return max(map(len if "".join(texts).isascii() else width_of, texts))


def aligned(texts: list[str], width: int, left: bool) -> Iterator[str]:
    if "".join(texts).isascii():
        return map(str.ljust if left else str.rjust, texts, itertools.repeat(width))
    return (padded(text, width, left) for text in texts)


def column_widths(table: Table, shown: Callable[[Content], str]) -> list[int]:
    widths = list(map(widest, column_texts(table, shown)))
    for group, places in spans(table.columns):
        widths[places[0]] += max(width_of(shown(group)) - sum(widths[k] + 1 for k in places) + 1, 0)
    return widths


def panels(table: Table, widths: list[int], gap: int, room: float) -> list[Table]:
    """Folds a table into the fewest panels that fit, as even as can be. A group of columns stays together."""
    blocks = [places for _, places in spans(table.columns) if places[0] >= table.stubs]
    sizes = [sum(widths[k] + gap for k in places) for places in blocks]
    room -= sum(widths[: table.stubs]) + gap * (table.stubs - 1)
    if sum(sizes) <= room or len(blocks) < 2:
        return [table]
    fewest = len(_packed(sizes, room))
    even = next(
        packing for limit in itertools.count(sum(sizes) // fewest) if len(packing := _packed(sizes, limit)) <= fewest
    )
    if any(len(panel) > 1 and sum(sizes[k] for k in panel) > room for panel in even):
        even = _packed(sizes, room)
    return [_only(table, [*range(table.stubs), *(k for block in panel for k in blocks[block])]) for panel in even]


def _packed(sizes: list[int], room: float) -> list[list[int]]:
    packing: list[list[int]] = []
    free = 0.0
    for place, size in enumerate(sizes):
        if size > free or not packing:
            packing.append([])
            free = room
        packing[-1].append(place)
        free -= size
    return packing


def _only(table: Table, places: list[int]) -> Table:
    rows = [row if isinstance(row, Heading) else tuple(row[k] for k in places) for row in table.rows]
    return replace(table, columns=[table.columns[k] for k in places], rows=rows)
