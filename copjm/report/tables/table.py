"""What a table for people holds, whatever its format, and how its numbers are rounded."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

_DECIMALS, _MOST_DECIMALS = 3, 6
_LARGE = 1000  # an uncertainty beside which decimals are noise
_HUGE = 1e7
_MOST_DIGITS = 12
_SMALLEST_P = 0.001


class Number(str):
    """A number that copjm formatted, so it needs no escaping, and its hyphens are minus signs."""

    __slots__ = ()  # a long table holds a million of these


class Flagged(Number):
    """A number that gets a star."""


MISSING = Number("")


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
    """A line across the table. A major one starts a block of minor ones."""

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
    """Some tables that share their notes and a file in `tables/`."""

    name: str
    title: str
    tables: list[Table] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)


def stub_columns(*names: str) -> list[Column]:
    return [Column(name, left=True) for name in names]


def parts_of(note: Note) -> tuple[Content, ...]:
    return (note,) if isinstance(note, str) else note


def fixed(value: float, decimals: int = _DECIMALS) -> Number:
    return MISSING if math.isnan(value) else Number(f"{value:z.{decimals}f}")


def short(value: float, digits: int = 6) -> Number:
    """Formats a number without trailing zeros, as one would type it."""
    return MISSING if math.isnan(value) else Number(f"{value:z.{digits}g}")


def count(value: float) -> Number:
    return Number(f"{int(value):,}")


def count_range(counts: Collection[float]) -> Number:
    return Number(" to ".join(dict.fromkeys((count(min(counts)), count(max(counts))))))


def measured(value: float, scale: float) -> Number:
    """Formats a value with three decimals, or as many as show two digits of `scale`, which is its uncertainty."""
    if not math.isfinite(value):
        return fixed(value)
    scale = scale_of([scale], [value])
    decimals = 0 if scale >= _LARGE else max(_DECIMALS, 1 - _exponent(scale))
    if decimals <= _MOST_DECIMALS and abs(value) < _HUGE:
        return fixed(value, decimals)
    if value == 0:
        return Number("0")
    return Number(f"{value:.{min(max(_exponent(value) - _exponent(scale) + 1, 2), _MOST_DIGITS)}e}")


def scale_of(errors: Iterable[float], values: Iterable[float] = ()) -> float:
    """Returns the smallest error, or else value, so that numbers that will be compared get the same digits."""
    for choices in (errors, values):
        if usable := [abs(each) for each in choices if math.isfinite(each) and each]:
            return min(usable)
    return 1.0


def interval(lower: float, upper: float, scale: float = 1.0) -> Number:
    if math.isnan(lower) or math.isnan(upper):
        return MISSING
    return Number(f"({measured(lower, scale)}, {measured(upper, scale)})")


def beside(value: Number, aside: Number) -> Number:
    return Number(f"{value} {aside}") if value and aside else value


def with_error(value: float, error: float, decimals: int = _DECIMALS) -> Number:
    return beside(fixed(value, decimals), MISSING if math.isnan(error) else Number(f"({fixed(error, decimals)})"))


def p_value(p: float) -> Number:
    return Number(f"<{_SMALLEST_P}") if p < _SMALLEST_P else fixed(p)


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))
