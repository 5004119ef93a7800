"""Reads a marker's or a covariate's column into a `Field`, as numbers or as categories."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from copjm.config.data import spelling_key
from copjm.data.columns.dates import holds_dates
from copjm.data.columns.numbers import LOOKS_NUMERIC, parse_numbers, read_numbers
from copjm.data.columns.table import ReadRequest, SourceTable
from copjm.data.columns.text import MISSING, TextColumn
from copjm.data.formulas.transforms import MAX_LEVELS
from copjm.model.arrays import Flags, Floats, Integers
from copjm.wording import listed, named, printable, quoted


@dataclass(frozen=True)
class Rows:
    """Pairs a table with the subject of each of its rows."""

    table: SourceTable
    subject: Integers  # each row's position in `ids`
    ids: NDArray[np.str_]  # of the subjects of every table

    def subjects_in(self, rows: Flags | slice = slice(None)) -> Flags:
        """Flags the subjects who have any of these rows."""
        return np.bincount(self.subject[rows], minlength=len(self.ids)) > 0

    def id_at(self, row: int) -> str:
        return f"id {printable(self.ids[self.subject[row]])}"

    def locate(self, rows: Flags, subjects: Flags | None = None) -> str:
        """Locates rows for an error, as in `ids 4, 9 (rows 12, 31)`. Notes and warnings are stored, and name no id."""
        ids = named("id", self.ids[self.subjects_in(rows) if subjects is None else subjects], printable)
        return f"{ids} ({self.table.at(rows)})" if rows.any() else ids


@dataclass(frozen=True)
class Field:
    """Holds a column's values once they are read, in one form for numbers, times and categories."""

    name: str
    home: Rows
    values: Floats  # a row each: a number, or a position in `levels`; NaN where there is none
    unreadable: Flags  # already reported, so not to be reported again as missing
    levels: tuple[str, ...] | None = None

    @classmethod
    def absent(cls, name: str, home: Rows) -> Self:
        """Returns a field with no values, for a column that is lacking or was refused."""
        return cls(name, home, np.full(len(home.subject), np.nan), np.full(len(home.subject), True))

    @property
    def request(self) -> ReadRequest:
        return self.home.table.request

    @cached_property
    def missing(self) -> Flags:
        return np.isnan(self.values) & ~self.unreadable

    @property
    def known(self) -> Floats:
        return self.values[~np.isnan(self.values)]

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """Returns each subject's lowest and highest value, or NaN."""
        low, high = np.full((2, len(self.home.ids)), np.nan)
        np.fmin.at(low, self.home.subject, self.values)
        np.fmax.at(high, self.home.subject, self.values)
        return low, high

    @property
    def changes(self) -> bool:
        """Tells whether any subject has two different values."""
        return bool(np.less(*self.bounds).any())

    @property
    def lacking(self) -> Flags:
        """Flags the subjects whose every cell is missing."""
        return ~self.home.subjects_in(~self.missing)

    def in_rows(self, rows: Flags) -> "Field":
        home = Rows(self.home.table.select(np.flatnonzero(rows)), self.home.subject[rows], self.home.ids)
        return Field(self.name, home, self.values[rows], self.unreadable[rows], self.levels)

    @property
    def category_advice(self) -> str:
        """Returns the advice for a factor's missing value that may be a category, as NA may be North America."""
        if not (self.levels and self.request.fitting and self.request.format.na is None):
            return ""
        if not (spellings := [word for word in self.home.table.column(self.name).words_in(self.missing) if word]):
            return ""
        return f" If {listed(spellings, quoted)} is a category, set {self.request.key('na', '[]')} to keep it."


def number_field(name: str, home: Rows, advice: str = "", detection_limit: str | None = None) -> Field:
    """Reads a column that must hold numbers. `advice` ends the message about any other text."""
    table, cells = home.table, home.table.column(name)
    if cells.counts and _counts_periods(cells):
        table.request.note(f"'{name}' holds dates, and was read as the file's count of {cells.counts.unit}.")
        table = table.with_column(name, cells.counts)
    elif cells.unit:
        table.request.note(f"'{name}' holds lengths of time, which were read in {cells.unit}.")
    return Field(name, home, *read_numbers(table, name, advice, detection_limit))


def infer_covariate(name: str, home: Rows, categorical: bool, detection_limit: str) -> Field:
    """Reads a covariate as numbers if any cell is one, so that a stray `<0.5` is reported and makes no factor."""
    table, cells = home.table, home.table.column(name)
    if cells.order is None:
        present = ~table.may_be_missing(name)
        numbers = ~np.isnan(parse_numbers(table, name))[present]
        if categorical and present.any() and numbers.all():  # factor() says that the numbers are codes
            table.check_labels(name)
            as_codes = table.with_column(name, replace(cells, unknown=None, annotations={}))
            return Field(name, home, *read_numbers(as_codes, name))
        if _counts_periods(cells) or (numbers.all() and (present.any() or cells.missing(["NA"]).all())):
            return number_field(name, home, "", detection_limit)
        if not categorical and holds_dates(table, name):
            table.request.problem(f"'{name}' holds dates, which cannot be a covariate. Give it as a number.")
            return Field.absent(name, home)
        if not categorical and (numbers | cells.matching(LOOKS_NUMERIC)[present]).any():
            return number_field(name, home, "If it is a factor, list its values in `data.levels`.", detection_limit)
    missing = _missing_categories(name, home)
    words = {word for word, absent in zip(cells.words, missing, strict=True) if not absent}
    if len(words) > MAX_LEVELS:
        table.request.problem(
            f"'{name}' has {len(words):,} different texts, such as {listed(sorted(words)[:3], quoted)}; a factor may "
            f"have {MAX_LEVELS} levels."
        )
        return Field.absent(name, home)
    levels = tuple(word for word in cells.order or sorted(words) if word in words)
    if cells.order is None and _report_respellings(name, home, levels):
        return Field.absent(name, home)
    return factor_field(name, home, levels, "")


def factor_field(name: str, home: Rows, levels: tuple[str, ...], authority: str) -> Field:
    """Reads a factor with these levels. `authority` says where they come from, for the message about others."""
    table, cells = home.table, home.table.column(name)
    table.check_labels(name)
    positions = cells.positions_in(levels)
    missing = _missing_categories(name, home) & (positions < 0) if (positions < 0).any() else positions < 0
    unknown = (positions < 0) & ~missing
    if unknown.any():
        values = table.quote(name, cells.once(unknown))
        table.request.problem(f"'{name}' has {values}, but {authority} only {listed(levels, quoted, most=20)}.")
    return Field(name, home, np.where(positions < 0, np.nan, positions)[cells.codes], unknown[cells.codes], levels)


def _missing_categories(name: str, home: Rows) -> Flags:
    """Flags each distinct text that is missing. In a source with its own mark for that, NA may be North America."""
    table, cells = home.table, home.table.column(name)
    if not cells.verbatim:
        return table.missing(name)
    missing = cells.missing(table.request.stated_na)
    if spelt := sorted(cells.texts.filter(cells.missing(MISSING) & ~missing).to_pylist()):
        key = table.request.key("na")
        table.request.note(f"in '{name}', the text {listed(spelt, quoted)} is a category; {key} makes it missing.")
    return missing


def _counts_periods(cells: TextColumn) -> bool:
    """Tells whether dates are stored as counts of years, months or the like, which can serve as a covariate."""
    return cells.counts is not None and cells.counts.unit != "days"


def _report_respellings(name: str, home: Rows, levels: tuple[str, ...]) -> bool:
    """Reports levels that are spelt almost alike. `Male` beside `male` is a slip, but `Aa` beside `AA` is not."""
    by_key = defaultdict(list)
    for level in levels:
        by_key[spelling_key(level)].append(level)
    alike = {level for group in by_key.values() if len(group) > 1 for level in group}
    if alike:
        cells = home.table.column(name)
        rows = cells.once(np.array([word in alike for word in cells.words]))
        home.table.request.problem(
            f"'{name}' has values that are spelt almost alike: {home.table.quote(name, rows)}. In `data.levels`, "
            "list one spelling to merge them, or each to keep them apart."
        )
    return bool(alike)
