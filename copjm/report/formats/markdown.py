"""Writes tables as Markdown."""

import re
from collections.abc import Iterator
from functools import partial

from copjm.report.formats.layout import aligned, column_texts, plain, visible, widest
from copjm.report.tables import Content, Flagged, Heading, Number, Symbol, Table, Topic, parts_of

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
    columns = column_texts(table, shown)
    for texts, column in zip(columns, table.columns, strict=True):
        texts[0] = f"{shown(column.group)} {texts[0]}".strip()
    widths = [max(3, widest(texts)) for texts in columns]
    rule = [":".ljust(width, "-") if left else ":".rjust(width, "-") for width, left in zip(widths, lefts, strict=True)]
    lines = map(" | ".join, zip(*map(aligned, columns, widths, lefts), strict=True))
    top = next(lines), " | ".join(rule)
    body = (" | ".join(_heading(row, len(lefts))) if isinstance(row, Heading) else next(lines) for row in table.rows)
    return "\n".join(f"| {line} |" for line in (*top, *body))


def _heading(heading: Heading, columns: int) -> list[str]:
    stars = "**" if heading.major else "*"
    return [f"{stars}{_escaped(heading.text).strip()}{stars}", *[""] * (columns - 1)]


def _shown(cell: Content, greek: bool) -> str:
    if isinstance(cell, Number):
        return rf"**{cell}**\*" if isinstance(cell, Flagged) else cell
    return plain(cell, greek) if isinstance(cell, Symbol) else _escaped(cell)


def _escaped(text: str) -> str:
    return _MARKUP.sub(lambda found: f"\\{found[0]}", visible(text))
