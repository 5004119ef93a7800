"""Shares panels out among figures of a size that prints."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from copjm.report.figures.panel_grid import WIDTH

_MOST_PAGES = 4

Key = tuple[str, ...]


class Page(NamedTuple):
    """The panels of one figure. Each has a key, such as a cell's names."""

    keys: list[Key]
    columns: int
    heading: str  # the parts that all its keys share
    titles: list[str]  # the rest
    note: str  # for the caption, if some panels are on no page
    place: str  # among the pages, if there are several

    @property
    def width(self) -> float | None:
        return WIDTH if self.columns == 1 else None

    def title(self, subject: str) -> str:
        return subject + (f": {self.heading}" if self.heading else "") + self.place


def pages(keys: Sequence[Key], columns: int, lines: int, table: str) -> list[Page]:
    shown, size = list(keys[: _MOST_PAGES * columns * lines]), columns * lines
    note = left_out(len(shown), len(keys), "panels", table)
    parts = [shown[start : start + size] for start in range(0, len(shown), size)]
    return [
        Page(part, columns, *named(part), note, f" ({number} of {len(parts)})" if len(parts) > 1 else "")
        for number, part in enumerate(parts, start=1)
    ]


def cell_pages(keys: Sequence[Key], table: str, most_columns: int = 4) -> list[Page]:
    """Where it can, a line of panels holds the values of the last name that varies, such as the copulas."""
    counts = [count for names in zip(*keys, strict=True) if (count := len(set(names))) > 1]
    columns = counts[-1] if counts and 2 < counts[-1] <= most_columns else 2 if len(keys) == 4 else most_columns
    columns = min(columns, most_columns)
    return pages(keys, columns, 3 if columns == 4 else 4, table)


def named(keys: Sequence[Key]) -> tuple[str, list[str]]:
    """What the keys share, and what tells each from the others."""
    varies = [len(set(names)) > 1 for names in zip(*keys, strict=True)]
    shared = ", ".join(name for name, differs in zip(keys[0], varies, strict=True) if not differs)
    return shared, [", ".join(name for name, differs in zip(key, varies, strict=True) if differs) for key in keys]


def left_out(shown: int, every: int, what: str, table: str) -> str:
    rest = f"; tables/{table} has them all" if table else ""
    return f" Only {shown:,} of the {every:,} {what} are drawn{rest}." if shown < every else ""


def split(frame: pd.DataFrame, by: Sequence[str]) -> dict[Key, pd.DataFrame]:
    """In the order of the rows."""
    return dict(iter(frame.groupby(list(by), sort=False, observed=True)))
