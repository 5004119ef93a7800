"""Holds one column's cells as text. Every format passes through this form, so every format obeys the same rules."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from copjm.config.data import spelling_key
from copjm.model.arrays import Flags, Integers

PADDING = " \t\r\n\x00\x1a\u00a0\u2007\u202f\u3000\u200b\u200e\u200f\ufeff"
MISSING = ("na", "n/a", "n.a.", "nan", "nat", "null", "<na>", "#n/a", "#na", "#null!", ".")
# Among categories these may be meant: a therapy of "none", a receptor that is "-".
MISSING_NUMBERS = (*MISSING, "none", "missing", "-", "--", "–", "—", "?")
NEVER_CALCULATED = "#UNCALCULATED!"  # stands for a workbook's formula that has no stored result
_DECIMAL = re.compile(r"([+-]?[0-9]+)(?:\.([0-9]*?)0*)?")


@dataclass(frozen=True)
class TextColumn:
    """Holds a column in which row r has `texts[codes[r]]`, so that work is done once for each text. A blank is ''."""

    codes: Integers
    texts: pa.StringArray
    typed: bool = False  # the source stored numbers, so the decimal mark is a point
    verbatim: bool = False  # the source has a mark of its own for a missing value, so a category may be called NA
    order: tuple[str, ...] | None = None  # the source stored a factor with these levels
    labels: Mapping[str, str] = field(default_factory=dict)  # value labels, by the text of the code
    annotations: Mapping[str, str] = field(default_factory=dict)  # the same, where only some values have one
    unit: str | None = None  # the source stored lengths of time, in this unit
    counts: "TextColumn | None" = None  # the source stored these dates as counts of days, weeks, months or longer
    unknown: str | None = None  # a class or format whose meaning copjm does not know, such as "the R class 'bit'"
    remark: str | None = None  # what the reader did with the column, for a note if it is used
    fault: str | None = None  # why the column cannot be used, and the way out

    @classmethod
    def of(cls, column: pa.Array | pa.ChunkedArray) -> "TextColumn":
        """Builds the column from values of any type, with their padding trimmed and their accents composed."""
        column, rows = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column, slice(None)
        if column.type in (pa.float64(), pa.int64()):  # each distinct number is written out once
            distinct = column.dictionary_encode(null_encoding="encode")
            column, rows = distinct.dictionary, distinct.indices.to_numpy()
        encoded = pc.utf8_trim(column.cast(pa.string()).fill_null(""), PADDING).dictionary_encode()
        codes, texts = encoded.indices.to_numpy().astype(np.int64)[rows], encoded.dictionary
        if pc.all(pc.string_is_ascii(texts)).as_py() is False:
            composed = pa.array([unicodedata.normalize("NFC", text) for text in texts.to_pylist()]).dictionary_encode()
            codes, texts = composed.indices.to_numpy().astype(np.int64)[codes], composed.dictionary
        return cls(codes, texts)

    @classmethod
    def unusable(cls, rows: int, fault: str) -> "TextColumn":
        """Returns a blank column that reports `fault` if the model uses it."""
        return cls(np.zeros(rows, dtype=np.int64), pa.array([""]), fault=fault)

    def take(self, rows: Integers) -> "TextColumn":
        codes = self.codes[rows]
        present = np.bincount(codes, minlength=len(self.texts)) > 0
        texts, counts = self.texts.filter(pa.array(present)), self.counts and self.counts.take(rows)
        return replace(self, codes=(np.cumsum(present) - 1)[codes], texts=texts, counts=counts)

    @property
    def first_rows(self) -> Integers:
        """Returns, for each distinct text, the first row that has it."""
        return np.unique(self.codes, return_index=True)[1]

    def once(self, chosen: Flags) -> Flags:
        """Flags the first row of each chosen text."""
        rows = np.zeros(len(self.codes), dtype=bool)
        rows[self.first_rows[chosen]] = True
        return rows

    def label(self, text: str) -> str | None:
        return self.labels.get(text) or self.annotations.get(text)

    @cached_property
    def words(self) -> list[str]:
        """Returns the distinct texts, with value labels in place of their codes."""
        return [self.labels.get(text, text) for text in self.texts.to_pylist()]

    def rows_with(self, values: Iterable[str]) -> Flags:
        """Flags the rows that have one of these values, as a user would type them."""
        return self.positions_in(values)[self.codes] >= 0

    def words_in(self, rows: Flags) -> list[str]:
        """Returns the distinct words of these rows, sorted."""
        return sorted({self.words[code] for code in np.unique(self.codes[rows])})

    def text(self, row: int) -> str:
        return self.texts[int(self.codes[row])].as_py()

    def matching(self, pattern: str) -> Flags:
        """Flags each distinct text that the pattern matches from end to end."""
        return matching(self.texts, pattern)

    def missing(self, spellings: Iterable[str]) -> Flags:
        """Flags each distinct text that is blank or one of these spellings."""
        folded = ["", *(spelling.strip().lower() for spelling in spellings)]
        found = _flags(pc.is_in(pc.utf8_lower(self.texts), pa.array(folded)))
        for number in filter(None, map(_DECIMAL.fullmatch, folded)):  # -99, -99.0 and -99,00 are one code
            fraction = f"[.,]{number[2]}0*" if number[2] else "([.,]0+)?"
            found |= self.matching(re.escape(number[1]) + fraction)
        return found

    def positions_in(self, values: Iterable[str]) -> Integers:
        """Returns the position of each distinct text among values that a user typed, or -1. An exact match wins."""
        exact = {unicodedata.normalize("NFC", value): position for position, value in enumerate(values)}
        keys = [spelling_key(value) for value in exact]
        loose = {key: position for key, position in zip(keys, exact.values(), strict=True) if keys.count(key) == 1}

        def position(word: str, text: str) -> int:
            found = (exact.get(word), exact.get(text), loose.get(spelling_key(word)), loose.get(spelling_key(text)))
            return next((each for each in found if each is not None), -1)

        return np.array(list(map(position, self.words, self.texts.to_pylist())), dtype=np.int64)


def matching(texts: pa.Array, pattern: str) -> Flags:
    """Flags each text that the pattern matches from end to end."""
    return _flags(pc.match_substring_regex(texts, f"^(?:{pattern})$"))


def name_key(name: str) -> str:
    """Returns a key that is equal for column names that differ only in letter case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name.strip(PADDING)).casefold().split())


def name_words(name: str) -> str:
    """Splits a column's name into words, to tell its meaning by: `isAlive` and `IS_ALIVE` give `is alive`."""
    return " ".join(re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def _flags(array: pa.Array) -> Flags:
    return np.array(array.to_numpy(zero_copy_only=False), dtype=bool)
