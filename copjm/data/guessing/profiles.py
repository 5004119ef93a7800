"""Describes a table's columns: what kind of value each holds, and how it behaves within a subject."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from copjm.config.data import DAYS_IN, SECONDS_IN_DAY
from copjm.data.columns.dates import holds_dates, packed_format, read_dates
from copjm.data.columns.fields import Rows
from copjm.data.columns.numbers import parse_numbers
from copjm.data.columns.table import SourceTable
from copjm.data.columns.text import name_words
from copjm.model.arrays import Floats, Integers

_MOST_COLUMNS = 500
_MOST_WORDS = 30


@dataclass(frozen=True, eq=False)
class Profile:
    """Describes one column by its kind and its values."""

    name: str
    kind: str  # number, date or text
    values: Floats  # NaN where missing; for dates, days since 1970; for text, a code
    words: tuple[str, ...]  # the distinct texts, if they are few
    unit: str | None = None  # of stored lengths of time
    ordered: bool = True  # false for dates whose order of day and month is open, and whose values are codes
    packed: str | None = None  # the format of dates that are written as numbers

    @property
    def known(self) -> Floats:
        return self.values[~np.isnan(self.values)]

    @cached_property
    def distinct(self) -> int:
        return len(np.unique(self.known))

    @property
    def complete(self) -> bool:
        return not np.isnan(self.values).any()

    @property
    def times(self) -> Floats:
        """Returns the values on a scale that columns share, as far as the file gives their units."""
        return self.values * DAYS_IN[self.unit or "days"]

    @property
    def whole(self) -> bool:
        """Tells whether the values could be codes: texts, or whole numbers."""
        return self.kind != "date" and bool((self.known % 1 == 0).all())

    def called(self, *patterns: str) -> bool:
        """Tells whether one of the patterns matches the words of the column's name."""
        return bool(re.fullmatch("|".join(patterns), name_words(self.name)))

    def at(self, rows: Rows, own: Rows) -> Floats:
        """Returns, for each of these rows, one of its subject's times or NaN. The column is in the table `own`."""
        known, one = ~np.isnan(self.values), np.full(len(own.ids), np.nan)
        one[own.subject[known]] = self.times[known]
        return one[rows.subject]

    def constant_in(self, own: Rows) -> bool:
        return bool((self.at(own, own) == self.times)[~np.isnan(self.values)].all())

    def counts_visits(self, subject: Integers) -> bool:
        """Tells whether the column goes up by 1 from row to row of a subject, as the number of a visit does."""
        order = np.lexsort((self.values, subject))
        steps = np.diff(self.values[order])[np.diff(subject[order]) == 0]
        return bool(len(steps) and np.mean(steps == 1) > 0.8)


@dataclass(frozen=True)
class Guess:
    """Holds the column that most likely plays a part, or None if no column surely does."""

    column: Profile | None
    likely: tuple[Profile, ...] = ()  # others that may play the part

    @classmethod
    def first(cls, sure: Sequence[Profile | None], suited: Iterable[Profile]) -> "Guess":
        """Takes the first of the `sure` columns, and keeps the other `suited` ones as likely."""
        column = next(iter(sure), None)
        return cls(column, tuple(each for each in suited if each is not column))


def by_name(columns: Sequence[Profile], *patterns: str) -> list[Profile]:
    """Returns the columns whose names match a pattern, in the patterns' order."""
    return list(dict.fromkeys(column for pattern in patterns for column in columns if column.called(pattern)))


def profile_columns(table: SourceTable) -> list[Profile]:
    """Describes the columns that have values, and a name that a formula can use."""
    names = [name for name in table.header if name and "`" not in name and name.isprintable()]
    if len(names) > _MOST_COLUMNS:  # such as a panel of genes; the ids, times and outcomes stand before it or after
        names = names[: _MOST_COLUMNS // 2] + names[-_MOST_COLUMNS // 2 :]
    usable = [
        name for name in names if table.header.count(name) == 1 and not table.cells(table.header.index(name)).fault
    ]
    dated = [name for name in usable if holds_dates(table, name)]
    together = read_dates(table, dated)  # one column may settle the order of day and month for the others

    def profile(name: str) -> Profile:
        if name not in dated:
            return _profile(table, name)
        seconds, unreadable = read_dates(table, [name])[name] if together[name][1].any() else together[name]
        if unreadable.all():
            return Profile(name, "date", _profile(table, name).values, (), ordered=False)
        return Profile(name, "date", seconds / SECONDS_IN_DAY, ())

    return [each for each in map(profile, usable) if each.distinct]


def _profile(table: SourceTable, name: str) -> Profile:
    cells, missing = table.column(name), table.missing(name, numeric=True)
    words = tuple(sorted(cells.words[k] for k in np.flatnonzero(~missing))) if len(missing) <= _MOST_WORDS else ()
    numbers, codes = parse_numbers(table, name), np.where(missing, np.nan, np.arange(len(missing)))[cells.codes]
    if written := packed_format(table, name):
        return Profile(name, "date", codes, words, ordered=False, packed=written)
    if 2 * np.isnan(numbers[~missing]).sum() < (~missing).sum() and cells.order is None:
        return Profile(name, "number", numbers[cells.codes], words, cells.unit)
    return Profile(name, "text", codes, words)
