"""Numbers from text, with either decimal mark."""

import unicodedata
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from copjm.data.table import SourceTable
from copjm.data.text_column import TextColumn, matching
from copjm.model.arrays import Floats

_OTHER = {".": ",", ",": "."}
_EITHER = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"  # 1,234 is a thousand or little more than one
LOOKS_NUMERIC = r"[<>≤≥~=]* ?[+\-−]?[.,]?[0-9][0-9.,' ]*([eE][+-]?[0-9]+)? ?%?"


def plain_number(mark: str) -> str:
    return rf"[+-]?([0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)([eE][+-]?[0-9]+)?"


def _grouped(mark: str) -> str:
    return rf"[+-]?[1-9][0-9]{{0,2}}([{_OTHER[mark]} '][0-9]{{3}})+([{mark}][0-9]+)?"


def decimal_mark(texts: pa.Array | Iterable[str]) -> str | None:
    """The mark that most texts can only be read with, if any."""
    texts = texts if isinstance(texts, pa.Array) else pa.array([text.strip() for text in texts], pa.string())
    telling = texts.filter(matching(texts, r".*[.,].*") & ~matching(texts, _EITHER))
    points, commas = (int(matching(telling, f"{plain_number(mark)}|{_grouped(mark)}").sum()) for mark in ".,")
    return "," if commas > points else "." if points else None


def parse_numbers(table: SourceTable, name: str) -> Floats:
    """The value of each distinct text of a column, or NaN. True and false are 1 and 0."""
    cells, request = table.column(name), table.request
    if cells.typed:
        with suppress(pa.ArrowInvalid):  # some cell is not a number after all
            return _finite(pc.if_else(pc.equal(cells.texts, ""), "nan", cells.texts).cast(pa.float64()).to_numpy())
    texts = _in_ascii(cells)
    stated = "." if cells.typed else request.format.decimal
    mark = stated or decimal_mark(texts) or table.decimal or request.fallback.decimal or "."
    readable = matching(texts, plain_number(mark))
    if mark == "," and not stated and (readable & matching(texts, ".*,.*")).any():
        request.note("the decimal mark is a comma.")
    grouped = ~readable & matching(texts, _grouped(mark))
    if grouped.any() and (stated or (grouped & ~matching(texts, _EITHER)).any()):
        request.note(f"'{name}' has separators between thousands.")
        texts = pc.replace_substring_regex(texts, f"[{_OTHER[mark]} ']", "")
        readable |= grouped
    values = np.full(len(texts), np.nan)
    plain = pc.utf8_ltrim(pc.replace_substring(texts.filter(readable), ",", "."), "+")
    values[readable] = plain.cast(pa.float64()).to_numpy()
    values[cells.matching("(?i)true")], values[cells.matching("(?i)false")] = 1.0, 0.0
    return _finite(values)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values + 0.0, np.nan)


def _in_ascii(cells: TextColumn) -> pa.Array:
    """Full-width digits, typeset minus signs and thin spaces become their plain forms."""
    if pc.all(pc.string_is_ascii(cells.texts)).as_py() is not False:
        return cells.texts

    def plain(text: str) -> str:
        raised = any(unicodedata.category(character) == "No" for character in text)  # 10² is not 102
        return text if raised else unicodedata.normalize("NFKC", text).replace("−", "-").replace("’", "'")

    return pa.array(map(plain, cells.texts.to_pylist()), pa.string())
