"""Holds a table as it was read from any source, and collects the problems, warnings and notes about it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from copjm.data.columns.text import MISSING, MISSING_NUMBERS, TextColumn, name_key
from copjm.data.settings import FileFormat
from copjm.errors import DataError
from copjm.model.arrays import Flags, Integers
from copjm.wording import all_of, counted, listed, named, quoted

_MOST_PROBLEMS = 40

_SPREADSHEET_ERROR = r"#\S+[!?]|Err:[0-9]{3}"


@dataclass
class Problems:
    errors: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what happened, and nothing that was only asked for
    warnings: list[str] = field(default_factory=list)  # doubts that only the user can settle
    exclusions: list[str] = field(default_factory=list)  # the notes on subjects and visits that were left out

    def add(self, message: str) -> None:
        if message not in self.errors:
            self.errors.append(message)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def exclude(self, count: int, noun: str, reason: str) -> None:
        self.exclusions.append(sentence := f"Left out {counted(count, noun)} {reason}.")
        self.note(sentence)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def raise_errors(self) -> None:
        if self.errors:
            raise DataError(all_of("data", self.errors, _MOST_PROBLEMS))


@dataclass(frozen=True)
class ReadRequest:
    """What a reader is asked for."""

    name: str  # the source, as messages call it
    problems: Problems
    wanted: tuple[str, ...] = ()  # columns that help to find the header and the sheet
    format: FileFormat = FileFormat()
    fallback: FileFormat = FileFormat()  # settles only what the file leaves ambiguous
    block: str = "data"  # where the config has the format's keys
    any_sheet: bool = False  # of equally good sheets, take the first
    fitting: bool = True  # false for new subjects, whose config is that of a stored fit and takes no new key

    def key(self, name: str, value: str = "") -> str:
        return f"`{self.block}.{name}: {value}`" if value else f"`{self.block}.{name}`"

    @property
    def stated_na(self) -> tuple[str, ...]:
        """The spellings of a missing value that the config lists, for this file or for that of the fit."""
        return self.format.na or self.fallback.na or ()

    def note(self, sentence: str) -> None:
        self.problems.note(f"{self.name}: {sentence}")

    def warn(self, message: str) -> None:
        self.problems.warn(f"{self.name}: {message}")

    def problem(self, message: str) -> None:
        self.problems.add(f"{self.name}: {message}")


@dataclass(frozen=True)
class SourceTable:
    request: ReadRequest
    header: tuple[str, ...]
    rows: Integers  # as a spreadsheet numbers them
    cells: Callable[[int], TextColumn]  # by the column's position; only the columns in use are ever converted
    decimal: str | None = None  # the mark that the file's first rows show
    undecoded: bool = False  # the file is not UTF-8, and its encoding is unknown
    stacked: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # the file's columns behind a wide one

    def positions(self, name: str) -> list[int]:
        """The columns with this name or, failing that, with this name in another letter case."""
        exact = [position for position, written in enumerate(self.header) if written == name]
        return exact or [k for k, written in enumerate(self.header) if name_key(written) == name_key(name)]

    def has(self, name: str) -> bool:
        return bool(self.positions(name))

    def column(self, name: str) -> TextColumn:
        first, *others = self.positions(name)
        if others:
            self.request.problem(f"{named('column', [k + 1 for k in (first, *others)])} share the name '{name}'.")
        elif self.header[first] != name:
            self.request.note("column names were matched without regard to letter case and spacing.")
        cells = self.cells(first)
        if cells.fault:
            self.request.problem(f"'{name}' {cells.fault}")
            self.request.problems.raise_errors()
        if cells.remark:
            self.request.note(f"in '{name}', {cells.remark}")
        return cells

    def with_column(self, name: str, cells: TextColumn) -> "SourceTable":
        place, others = self.positions(name)[0], self.cells
        return replace(self, cells=lambda position: cells if position == place else others(position))

    def select(self, positions: Integers) -> "SourceTable":
        if len(positions) == len(self.rows):
            return self
        cells = self.cells
        return replace(self, rows=self.rows[positions], cells=cache(lambda column: cells(column).take(positions)))

    def missing(self, name: str, numeric: bool = False) -> Flags:
        """For each distinct text of the column, whether it stands for a missing value."""
        cells, request = self.column(name), self.request
        usual = (*(MISSING_NUMBERS if numeric else MISSING), *(request.fallback.na or ()))
        missing = cells.missing(usual if request.format.na is None else request.format.na)
        spelt = missing & ~cells.missing(["NA"]) if missing.any() else missing
        if spelt.any() and request.format.na is None:
            spellings = listed(sorted(cells.texts.filter(spelt).to_pylist()), quoted)
            count = counted(spelt[cells.codes].sum(), "cell")
            request.note(f"in '{name}', {spellings} was read as missing ({count}); {request.key('na')} changes that.")
        return missing

    def may_be_missing(self, name: str) -> Flags:
        """The same by any spelling, usual or stated, and with no note. For telling what kind of column it is."""
        return self.column(name).missing((*MISSING_NUMBERS, *(self.request.format.na or ())))

    def check_labels(self, name: str) -> None:
        """For a column that names subjects or categories. Elsewhere such text is refused as not being a number."""
        cells = self.column(name)
        if self.undecoded and (garbled := cells.matching(r"(?s).*[^\x00-\x7f].*")[cells.codes]).any():
            self.request.problem(f"'{name}' has text that is not UTF-8 in {self.at(garbled)}. {self.encoding_advice}")
        errors = cells.matching(_SPREADSHEET_ERROR)
        if errors.any() and (errors := (errors & ~self.missing(name))[cells.codes]).any():
            self.request.problem(
                f"'{name}' has a spreadsheet's errors: {self.quote(name, errors)}. Correct them, or list those that "
                f"mean missing in {self.request.key('na')}."
            )
        if cells.unknown:
            self.request.note(
                f"'{name}' has {cells.unknown}, which copjm does not know. Its values were read as stored."
            )

    @property
    def encoding_advice(self) -> str:
        return f"Set {self.request.key('encoding')} to the file's encoding, such as cp1252, cp1251, gbk or shift_jis."

    def at(self, rows: Flags | Integers) -> str:
        return named("row", np.unique(self.rows[rows]))

    def quote(self, name: str, rows: Flags) -> str:
        """Such as `'<0.5' in row 7, 'high' in row 9`."""
        cells, behind = self.column(name), self.stacked.get(name)

        def describe(row: int) -> str:
            column = f" of {behind[row % len(behind)]}" if behind else ""
            return f"{quoted(cells.text(row))} in row {self.rows[row]}{column}"

        return listed(rows.nonzero()[0], describe)
