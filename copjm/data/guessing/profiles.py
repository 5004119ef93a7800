"""Describes a table's columns: what kind of value each holds, and how it behaves within a subject."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from copjm.config.data import DAYS_IN, SECONDS_IN_DAY
from copjm.data.columns.dates import holds_dates, packed_format, read_dates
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

    def called(self, pattern: str) -> bool:
        """Tells whether the pattern matches the words of the column's name."""
        return bool(re.fullmatch(pattern, name_words(self.name)))

    def by_subject(self, subject: Integers, size: int) -> Floats:
        """Returns one of each subject's times, or NaN."""
        known, one = ~np.isnan(self.values), np.full(size, np.nan)
        one[subject[known]] = self.times[known]
        return one

    def constant_in(self, subject: Integers) -> bool:
        known = ~np.isnan(self.values)
        return bool((self.by_subject(subject, subject.max() + 1)[subject] == self.times)[known].all())

    def counts_visits(self, subject: Integers) -> bool:
        """Tells whether the column goes up by 1 from row to row of a subject, as the number of a visit does."""
        order = np.lexsort((self.values, subject))
        steps = np.diff(self.values[order])[np.diff(subject[order]) == 0]
        return bool(len(steps) and np.mean(steps == 1) > 0.8)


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
    profiles = (_dates(table, name, together) if name in dated else _profile(table, name) for name in usable)
    return [profile for profile in profiles if profile.distinct]


def _profile(table: SourceTable, name: str) -> Profile:
    cells, missing = table.column(name), table.missing(name, numeric=True)
    words = tuple(sorted(cells.words[k] for k in np.flatnonzero(~missing))) if len(missing) <= _MOST_WORDS else ()
    numbers, codes = parse_numbers(table, name), np.where(missing, np.nan, np.arange(len(missing)))[cells.codes]
    if written := packed_format(table, name):
        return Profile(name, "date", codes, words, ordered=False, packed=written)
    if 2 * np.isnan(numbers[~missing]).sum() < (~missing).sum() and cells.order is None:
        return Profile(name, "number", numbers[cells.codes], words, cells.unit)
    return Profile(name, "text", codes, words)


def _dates(table: SourceTable, name: str, together: dict[str, tuple[Floats, np.ndarray]]) -> Profile:
    seconds, unreadable = together[name]
    if unreadable.any():
        seconds, unreadable = read_dates(table, [name])[name]
    if unreadable.all():
        return Profile(name, "date", _profile(table, name).values, (), ordered=False)
    return Profile(name, "date", seconds / SECONDS_IN_DAY, ())
