"""Holds a table as it was read from any source, and collects the problems, warnings and notes about it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from copjm.config.data import FileFormat
from copjm.data.columns.text import MISSING, MISSING_NUMBERS, TextColumn, name_key
from copjm.errors import DataError
from copjm.model.arrays import Flags, Integers
from copjm.wording import all_of, counted, listed, named, quoted

_MOST_PROBLEMS = 40

# Western accents come one or two at a time, in words. Other text that is read as cp1252 gives runs or stray signs.
_GARBLED = (
    r"(?s).*([^\x00-\xff]|[\x80-\xff]{3}|[ÂÃ][\xa0-\xbf]"
    r"|(^|[^A-Za-z\x80-\xff])[\x80-\xff]+($|[^A-Za-z\x80-\xff])).*"
)
_SPREADSHEET_ERROR = r"#\S+[!?]|Err:[0-9]{3}"


@dataclass
class Problems:
    """Collects a data set's errors, to report them all at once, with its warnings and the notes on what was done."""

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
        """Notes that so many subjects or visits were left out."""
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
    """Tells a reader what is wanted from one source, and takes its messages about that source."""

    name: str  # the source, as messages call it
    problems: Problems
    wanted: tuple[str, ...] = ()  # columns that help to find the header and the sheet
    format: FileFormat = FileFormat()
    fallback: FileFormat = FileFormat()  # settles only what the file leaves ambiguous
    block: str = "data"  # where the config has the format's keys
    any_sheet: bool = False  # of equally good sheets, take the first
    fitting: bool = True  # false for new subjects, whose config is that of a stored fit and takes no new key

    def key(self, name: str, value: str = "") -> str:
        """Returns a key of the format as a message writes it, such as `data.na: []`."""
        return f"`{self.block}.{name}: {value}`" if value else f"`{self.block}.{name}`"

    @property
    def stated_na(self) -> tuple[str, ...]:
        """Returns the spellings of a missing value that the config lists, for this file or for that of the fit."""
        return self.format.na or self.fallback.na or ()

    def note(self, sentence: str) -> None:
        self.problems.note(f"{self.name}: {sentence}")

    def warn(self, message: str) -> None:
        self.problems.warn(f"{self.name}: {message}")

    def problem(self, message: str) -> None:
        self.problems.add(f"{self.name}: {message}")

    def stop(self, message: str) -> None:
        """Raises DataError with the problems so far and this one, after which nothing more can be checked."""
        self.problem(message)
        self.problems.raise_errors()


@dataclass(frozen=True)
class SourceTable:
    """Holds a table's named columns of cells, and each row's number in the file."""

    request: ReadRequest
    header: tuple[str, ...]
    rows: Integers  # as a spreadsheet numbers them
    cells: Callable[[int], TextColumn]  # by the column's position; only the columns in use are ever converted
    decimal: str | None = None  # the mark that the file's first rows show
    encoding_is_guessed: bool = False  # the file is not Unicode, and was taken to be cp1252
    stacked: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # the file's columns behind a wide one

    def positions(self, name: str) -> list[int]:
        """Returns the positions of the columns with this name or, failing that, with it in another letter case."""
        exact = [position for position, written in enumerate(self.header) if written == name]
        return exact or [k for k, written in enumerate(self.header) if name_key(written) == name_key(name)]

    def has(self, name: str) -> bool:
        return bool(self.positions(name))

    def column(self, name: str) -> TextColumn:
        """Returns a column's cells, and reports whatever the reader had to say about them."""
        first, *others = self.positions(name)
        if others:
            self.request.problem(f"{named('column', [k + 1 for k in (first, *others)])} share the name '{name}'.")
        elif self.header[first] != name:
            self.request.note("column names were matched without regard to letter case and spacing.")
        cells = self.cells(first)
        if cells.fault:
            self.request.stop(f"'{name}' {cells.fault}")
        if cells.remark:
            self.request.note(f"in '{name}', {cells.remark}")
        return cells

    def quietly(self) -> "SourceTable":
        """Returns the table with its messages discarded, for a look at columns that the model does not use."""
        return replace(self, request=replace(self.request, problems=Problems()))

    def with_column(self, name: str, cells: TextColumn) -> "SourceTable":
        place, others = self.positions(name)[0], self.cells
        return replace(self, cells=lambda position: cells if position == place else others(position))

    def select(self, positions: Integers) -> "SourceTable":
        """Returns the table of the rows at these increasing positions."""
        if len(positions) == len(self.rows):
            return self
        cells = self.cells
        return replace(self, rows=self.rows[positions], cells=cache(lambda column: cells(column).take(positions)))

    def missing(self, name: str, numeric: bool = False) -> Flags:
        """Flags each distinct text of the column that stands for a missing value, and notes unusual spellings."""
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
        """Flags each distinct text that is any spelling of a missing value, usual or stated. It notes nothing."""
        return self.column(name).missing((*MISSING_NUMBERS, *(self.request.format.na or ())))

    def check_labels(self, name: str) -> None:
        """Reports garbled text and spreadsheets' errors in a column that names subjects or categories."""
        cells = self.column(name)
        if self.encoding_is_guessed and (garbled := cells.matching(_GARBLED)[cells.codes]).any():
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
        """Names these rows for a message, as in `rows 3, 8`."""
        return named("row", np.unique(self.rows[rows]))

    def quote(self, name: str, rows: Flags) -> str:
        """Quotes these rows' cells for a message, as in `'<0.5' in row 7, 'high' in row 9`."""
        cells, behind = self.column(name), self.stacked.get(name)

        def describe(row: int) -> str:
            column = f" of {behind[row % len(behind)]}" if behind else ""
            return f"{quoted(cells.text(row))} in row {self.rows[row]}{column}"

        return listed(rows.nonzero()[0], describe)
