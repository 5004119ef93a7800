"""Markdown with pipe tables."""

import re
from collections.abc import Iterator
from functools import partial

from copjm.report.tables.formats.layout import padded, plain, visible, width_of
from copjm.report.tables.model import Cell, Flagged, Heading, Number, Symbol, Table, Topic, parts_of

_MARKUP = re.compile(r"[\\`*_\[\]<>|$&~^#@]")
_LIST_MARKER = re.compile(r"^(\d*)([-+.)])(?=\s)")


def as_markdown(topics: list[Topic], greek: bool = True) -> str:
    return "\n\n".join(block for topic in topics for block in _blocks(topic, greek)) + "\n"


def _blocks(topic: Topic, greek: bool) -> Iterator[str]:
    if topic.title:
        yield f"## {_escaped(topic.title)}"
    for table in topic.tables:
        if table.title:
            yield f"### {_escaped(table.title)}"
        yield _table(table, greek)
    for note in topic.notes:
        yield _LIST_MARKER.sub(r"\1\\\2", "".join(_shown(part, greek) for part in parts_of(note)).strip())


def _table(table: Table, greek: bool) -> str:
    shown, lefts = partial(_shown, greek=greek), [column.left for column in table.columns]
    rows = [[f"{shown(column.group)} {shown(column.name)}".strip() for column in table.columns]]
    rows += [list(map(shown, row)) for row in table.rows if not isinstance(row, Heading)]
    widths = [max(3, *map(width_of, set(cells))) for cells in zip(*rows, strict=True)]
    rule = [":".ljust(width, "-") if left else ":".rjust(width, "-") for width, left in zip(widths, lefts, strict=True)]
    body = iter(rows[1:])
    lines = [_heading(row, len(lefts)) if isinstance(row, Heading) else next(body) for row in table.rows]
    return "\n".join(f"| {' | '.join(map(padded, cells, widths, lefts))} |" for cells in (rows[0], rule, *lines))


def _heading(heading: Heading, columns: int) -> list[str]:
    stars = "**" if heading.major else "*"
    return [f"{stars}{_escaped(heading.text).strip()}{stars}", *[""] * (columns - 1)]


def _shown(cell: Cell, greek: bool) -> str:
    if isinstance(cell, Number):
        return rf"**{cell}**\*" if isinstance(cell, Flagged) else cell
    if isinstance(cell, Symbol):
        return plain(cell) if greek else cell.letter + cell.subscript
    return _escaped(cell)


def _escaped(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", visible(text))
