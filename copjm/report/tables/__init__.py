"""Tables for people. Here is what one holds; the modules fill them from a summary, and `formats` writes them out."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Number(str):
    """Marks a number that copjm formatted, so it needs no escaping, and its hyphens are minus signs."""

    __slots__ = ()  # a long table holds a million of these


class Flagged(Number):
    """Marks a number that gets a star."""


@dataclass(frozen=True)
class Symbol:
    letter: str  # a Latin letter, or the name of a Greek one
    subscript: str = ""  # digits, or a word

    @property
    def glyph(self) -> str:
        return {"beta": "β", "gamma": "γ", "sigma": "σ"}.get(self.letter, self.letter)


Content = str | Symbol
Row = tuple[Content, ...]
Note = str | tuple[Content, ...]


@dataclass(frozen=True)
class Heading:
    """Runs across the table as a line of its own. A major heading starts a block of minor ones."""

    text: str
    major: bool = False


class Column(NamedTuple):
    name: Content
    group: str = ""  # shown once, above the neighbours that share it
    left: bool = False


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[Column]
    rows: list[Row | Heading]
    stubs: int = 1  # the first columns, which name the rows and are repeated in every panel


@dataclass(frozen=True)
class Topic:
    """Holds the tables that share their notes and a file in `tables/`."""

    name: str
    title: str
    tables: list[Table] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)


def stub_columns(*names: str) -> list[Column]:
    return [Column(name, left=True) for name in names]


def parts_of(note: Note) -> tuple[Content, ...]:
    return (note,) if isinstance(note, str) else note
