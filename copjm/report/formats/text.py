"""Writes tables as plain text for a terminal."""

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass

from copjm.report.formats.layout import (
    aligned,
    column_texts,
    column_widths,
    padded,
    panels,
    plain,
    spans,
    visible,
    width_of,
)
from copjm.report.tables import Content, Flagged, Heading, Number, Symbol, Table, Topic, parts_of

_LONGEST_LINE = 120  # of prose
_NARROWEST = 20


def as_text(topics: list[Topic], width: float = math.inf, greek: bool = True) -> str:
    writer = _Writer(max(width, _NARROWEST), greek)
    return "\n\n".join(block for topic in topics for block in writer.blocks(topic)) + "\n"


@dataclass(frozen=True)
class _Writer:
    width: float
    greek: bool

    def blocks(self, topic: Topic) -> Iterator[str]:
        if topic.title:
            yield f"{topic.title}\n{'=' * len(topic.title)}"
        for table in topic.tables:
            widths = column_widths(table, self._shown)
            # A table of many short numbers reads better tight than folded.
            tight = sum(widths) + len(widths) - 1 <= self.width < sum(widths) + 2 * (len(widths) - 1)
            gap = 1 if tight and not any(" " in plain(cell) for cell in _values(table)) else 2
            for number, panel in enumerate(panels(table, widths, gap, self.width)):
                title = f"{table.title} (continued)".lstrip() if number else table.title
                own = widths if panel is table else column_widths(panel, self._shown)
                yield "\n".join([*self._wrapped(title), *self._lines(panel, own, gap)])
        if topic.notes:
            notes = ("".join(map(self._shown, parts_of(note))) for note in topic.notes)
            yield "\n".join(line for note in notes for line in self._wrapped(note))

    def _shown(self, cell: Content) -> str:
        if isinstance(cell, Number):
            return f"*{cell}" if isinstance(cell, Flagged) else cell  # in the sign's place, so that digits line up
        return plain(cell, self.greek) if isinstance(cell, Symbol) else visible(cell)

    def _wrapped(self, text: str) -> list[str]:
        return textwrap.wrap(visible(text), int(min(self.width, _LONGEST_LINE)), break_on_hyphens=False)

    def _lines(self, table: Table, widths: list[int], gap: int) -> Iterator[str]:
        space, lefts = " " * gap, [column.left for column in table.columns]
        rule = "-" * (sum(widths) + gap * (len(widths) - 1))
        columns = map(aligned, column_texts(table, self._shown), widths, lefts)
        lines = map(str.rstrip, map(space.join, zip(*columns, strict=True)))
        if any(column.group for column in table.columns):
            groups = [(visible(name), sum(widths[k] + gap for k in at) - gap) for name, at in spans(table.columns)]
            yield space.join(_spanner(name, room) for name, room in groups).rstrip()
        yield next(lines)
        yield rule
        for place, row in enumerate(table.rows):
            if not isinstance(row, Heading):
                yield next(lines)
                continue
            if place and not isinstance(table.rows[place - 1], Heading):
                yield ""
            *first, last = self._wrapped(row.text) or [""]
            yield from first
            yield f"{last} {'-' * (len(rule) - width_of(last) - 1)}".rstrip() if row.major else last


def _spanner(name: str, room: int) -> str:
    """Centres a group's name between dashes that show which columns it covers."""
    spare = room - width_of(name) - 2
    if not name or spare < 2:
        return padded(name, room, left=False)
    return f"{'-' * (spare // 2)} {name} {'-' * (spare - spare // 2)}"


def _values(table: Table) -> Iterator[Content]:
    yield from (column.name for column in table.columns[table.stubs :])
    yield from (cell for row in table.rows if not isinstance(row, Heading) for cell in row[table.stubs :])
