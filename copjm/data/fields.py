"""A column's values once they are read, in one form for numbers, times and categories."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from copjm.data.formulas.matrix import level_name
from copjm.data.sources import Rows
from copjm.model.arrays import Flags, Floats


@dataclass(frozen=True)
class Field:
    name: str
    home: Rows
    values: Floats  # a row each: a number, or a position in `levels`; NaN where there is none
    unreadable: Flags  # already reported, so not to be reported again as missing
    levels: tuple[str, ...] | None = None

    @classmethod
    def absent(cls, name: str, home: Rows, reported: bool = True) -> "Field":
        return cls(name, home, np.full(len(home.subject), np.nan), np.full(len(home.subject), reported))

    @cached_property
    def missing(self) -> Flags:
        return np.isnan(self.values) & ~self.unreadable

    def in_rows(self, rows: Flags) -> "Field":
        home = Rows(self.home.table.select(np.flatnonzero(rows)), self.home.subject[rows])
        return Field(self.name, home, self.values[rows], self.unreadable[rows], self.levels)

    def changes(self, subjects: int) -> Flags:
        """The subjects who have two different values."""
        low, high = self.bounds(subjects)
        return low < high

    def bounds(self, subjects: int) -> tuple[Floats, Floats]:
        """Each subject's lowest and highest value, or NaN."""
        low, high = np.full(subjects, np.nan), np.full(subjects, np.nan)
        np.fmin.at(low, self.home.subject, self.values)
        np.fmax.at(high, self.home.subject, self.values)
        return low, high

    def lacking(self, subjects: int) -> Flags:
        """The subjects whose every cell is missing."""
        return np.bincount(self.home.subject[~self.missing], minlength=subjects) == 0

    def show(self, value: float) -> str:
        return self.levels[int(value)] if self.levels else level_name(value)
