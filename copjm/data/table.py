"""A table as read from any source: named columns of cells, and each row's number in the file."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

from copjm.data.cells import MISSING, MISSING_NUMBERS, Cells, name_key
from copjm.data.findings import Findings, counted, listed, named, quoted
from copjm.data.settings import FileFormat
from copjm.model.sample import Flags, Integers


@dataclass(frozen=True)
class Request:
    """What a reader is asked for."""

    name: str  # the source, as messages call it
    findings: Findings
    wanted: tuple[str, ...] = ()  # columns that help to find the header and the sheet
    format: FileFormat = FileFormat()  # noqa: RUF009 (frozen)
    fallback: FileFormat = FileFormat()  # noqa: RUF009 (frozen); settles only what the file leaves ambiguous
    block: str = "data"  # where the config has the format's keys
    any_sheet: bool = False  # of equally good sheets, take the first

    def key(self, name: str) -> str:
        return f"`{self.block}.{name}`"

    def note(self, sentence: str) -> None:
        self.findings.note(f"{self.name}: {sentence}")

    def problem(self, message: str) -> None:
        self.findings.problem(f"{self.name}: {message}")


@dataclass(frozen=True)
class Table:
    request: Request
    header: tuple[str, ...]
    rows: Integers  # as a spreadsheet numbers them
    cells: Callable[[int], Cells]  # by the column's position; only the columns in use are ever converted
    decimal: str | None = None  # the mark that the file's first rows show
    undecoded: bool = False  # the file is not UTF-8, and its encoding is unknown

    def positions(self, name: str) -> list[int]:
        """The columns with this name or, failing that, with this name in another letter case."""
        exact = [position for position, written in enumerate(self.header) if written == name]
        return exact or [k for k, written in enumerate(self.header) if name_key(written) == name_key(name)]

    def has(self, name: str) -> bool:
        return bool(self.positions(name))

    def column(self, name: str) -> Cells:
        first, *others = self.positions(name)
        if others:
            self.request.problem(f"{named('column', [k + 1 for k in (first, *others)])} share the name '{name}'.")
        elif self.header[first] != name:
            self.request.note("column names were matched without regard to letter case and spacing.")
        return self.cells(first)

    def select(self, positions: Integers) -> "Table":
        if len(positions) == len(self.rows):
            return self
        cells = self.cells
        return replace(self, rows=self.rows[positions], cells=cache(lambda column: cells(column).take(positions)))

    def missing(self, name: str, numeric: bool = False) -> Flags:
        """For each distinct text of the column, whether it stands for a missing value."""
        cells, request = self.column(name), self.request
        usual = (*(MISSING_NUMBERS if numeric else MISSING), *(request.fallback.na or ()))
        missing = cells.missing(usual if request.format.na is None else request.format.na)
        spelt = missing & ~cells.missing(["NA"])
        if spelt.any() and request.format.na is None:
            spellings = listed(sorted(cells.texts.filter(spelt).to_pylist()), quoted)
            count = counted(spelt[cells.codes].sum(), "cell")
            request.note(f"in '{name}', {spellings} was read as missing ({count}); {request.key('na')} changes that.")
        return missing

    def check_decoded(self, name: str) -> None:
        """Text in an unknown encoding is harmless until it names a subject or a category."""
        cells = self.column(name)
        if self.undecoded and (garbled := cells.matching(r"(?s).*[^\x00-\x7f].*")[cells.codes]).any():
            self.request.problem(f"'{name}' has text that is not UTF-8 in {self.at(garbled)}. {self.encoding_advice}")

    @property
    def encoding_advice(self) -> str:
        return f"Set {self.request.key('encoding')} to the file's encoding, such as cp1252, cp1251, gbk or shift_jis."

    def at(self, rows: Flags | Integers) -> str:
        return named("row", self.rows[rows])

    def quote(self, name: str, rows: Flags) -> str:
        """Such as `'<0.5' in row 7, 'high' in row 9`."""
        cells = self.column(name)
        return listed(rows.nonzero()[0], lambda row: f"{quoted(cells.text(row))} in row {self.rows[row]}")
