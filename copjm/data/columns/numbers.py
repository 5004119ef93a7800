"""Reads a column as numbers: either decimal mark, detection limits, stray text, and codes that are not numbers."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from copjm.data.columns.table import SourceTable
from copjm.data.columns.text import NEVER_CALCULATED, TextColumn, matching, name_key
from copjm.model.arrays import Flags, Floats
from copjm.wording import as_yaml, counted, listed, quoted

_OTHER = {".": ",", ",": "."}
_EITHER = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"  # 1,234 is a thousand or little more than one
LOOKS_NUMERIC = r"[<>≤≥~=]* ?[+\-−]?[.,]?[0-9][0-9.,' ]*([eE][+-]?[0-9]+)? ?%?"

_BEYOND_LIMIT = r"(?:[<>]=?|[≤≥]) ?([.,]?[0-9][0-9.,]*(?:[eE][+-]?[0-9]+)?)"
_BELOW_UNSTATED_LIMIT = r"(?i)(<|below |b)? ?(l?lo[dq]|[dq]l|l[dq])|below .*limit.*|(un|non-?|not )detect\w*"
_MEANS_MISSING = re.compile(
    r"miss|unknown|refus|declin|n'?t know|invalid|skip|\bn/?[ad]\b|\bdk\b"
    r"|\bno (answer|data|response|sample|result)|\bnot (done|a[pvsn]|known|measured|recorded|collected|stated|tested)",
    re.IGNORECASE,
)


def plain_number(mark: str) -> str:
    """Returns the pattern of a number with this decimal mark and no separators between thousands."""
    return rf"[+-]?([0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)([eE][+-]?[0-9]+)?"


def _grouped(mark: str) -> str:
    return rf"[+-]?[1-9][0-9]{{0,2}}([{_OTHER[mark]} '][0-9]{{3}})+([{mark}][0-9]+)?"


def decimal_mark(texts: pa.Array | Iterable[str]) -> str | None:
    """Returns the decimal mark that most texts can only be read with, or None if they show none."""
    texts = texts if isinstance(texts, pa.Array) else pa.array([text.strip() for text in texts], pa.string())
    telling = texts.filter(matching(texts, r".*[.,].*") & ~matching(texts, _EITHER))
    points, commas = (int(matching(telling, f"{plain_number(mark)}|{_grouped(mark)}").sum()) for mark in ".,")
    return "," if commas > points else "." if points else None


def parse_numbers(table: SourceTable, name: str) -> Floats:
    """Returns the value of each distinct text of a column, or NaN. True and false are 1 and 0."""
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
    """Returns the texts with full-width digits, typeset minus signs and thin spaces in their plain forms."""
    if pc.all(pc.string_is_ascii(cells.texts)).as_py() is not False:
        return cells.texts

    def plain(text: str) -> str:
        raised = any(unicodedata.category(character) == "No" for character in text)  # 10² is not 102
        return text if raised else unicodedata.normalize("NFKC", text).replace("−", "-").replace("’", "'")

    return pa.array(map(plain, cells.texts.to_pylist()), pa.string())


def read_numbers(
    table: SourceTable, name: str, advice: str = "", detection_limit: str | None = None
) -> tuple[Floats, Flags]:
    """Returns each row's number or NaN, and the rows that were reported as unreadable.

    `detection_limit` is that key's value, for a column of measurements. `advice` ends the message about other text.
    """
    cells, request = table.column(name), table.request
    values, missing = parse_numbers(table, name), table.missing(name, numeric=True)
    values[missing] = np.nan
    _question_meaning(table, name, values)
    reported = np.zeros(len(values), dtype=bool)
    if detection_limit and not np.isnan(values).all():  # with no plain number, <65 and >=65 are categories
        values, reported = _apply_limits(table, name, values, missing, detection_limit, advice)
    unreadable = np.isnan(values) & ~missing
    if (rows := (unreadable & ~reported)[cells.codes]).any():
        if re.fullmatch(r"[+-]?[0-9]+([.,][0-9]+)+", cells.text(int(rows.argmax()))):
            advice = f"Write them all with one decimal mark, and name it in {request.key('decimal')} ('.' or ',')."
        elif cells.text(int(rows.argmax())) == NEVER_CALCULATED:
            advice = "Those formulas were never worked out. Open the workbook in a spreadsheet program, and save it."
        elif np.isnan(values).all():
            advice = advice or "None of its values is a number, so check that this is the column meant."
        else:
            advice = f"Correct them, or list those that mean missing in {request.key('na')}. {advice}".strip()
        request.problem(f"'{name}' must hold numbers, but has {table.quote(name, rows)}. {advice}")
    return values[cells.codes], unreadable[cells.codes]


def _apply_limits(
    table: SourceTable, name: str, values: Floats, missing: Flags, rule: str, advice: str
) -> tuple[Floats, Flags]:
    """Returns the values with those such as <0.6 put in, and the texts that were reported instead."""
    cells, request = table.column(name), table.request
    stated, unstated = cells.matching(_BEYOND_LIMIT), cells.matching(_BELOW_UNSTATED_LIMIT)
    bias = "They are the most extreme values, so leaving them out biases the fit."
    if count := ((stated | unstated) & missing)[cells.codes].sum():
        request.note(f"in '{name}', `na` made {counted(count, 'value')} beyond a detection limit missing. {bias}")
    stated, unstated = stated & ~missing, unstated & ~missing
    if unstated.any():
        request.problem(
            f"'{name}' has values below a detection limit: {table.quote(name, unstated[cells.codes])}. {bias} Write "
            f"each with its limit, such as <0.5, and set `data.detection_limit: half`. {advice}".strip()
        )
    if stated.any() and rule == "error":
        request.problem(
            f"'{name}' has values beyond a detection limit: {table.quote(name, stated[cells.codes])}. {bias} Set "
            "`data.detection_limit: half` to use half of a lower limit, or `data.detection_limit: limit` to use the "
            f"limit itself, and compare the two fits. {advice}".strip()
        )
        return values, stated | unstated
    if stated.any():
        bare = replace(cells, texts=pc.replace_substring_regex(cells.texts, f"^{_BEYOND_LIMIT}$", r"\1"))
        limits = parse_numbers(table.with_column(name, bare), name)
        values = np.where(stated, np.where(cells.matching("[<≤].*") & (rule == "half"), limits / 2, limits), values)
        changes = listed(np.flatnonzero(stated), lambda k: f"{cells.texts[k]} as {values[k]:g}")
        request.note(
            f"in '{name}', {counted(stated[cells.codes].sum(), 'cell')} had a detection limit, read {changes}."
        )
    return values, unstated


def _question_meaning(table: SourceTable, name: str, values: Floats) -> None:
    """Reports numbers that the file marks as something else, by an unknown class or a label such as `not done`."""
    cells, request, known = table.column(name), table.request, ~np.isnan(values)
    stated = request.format.as_numbers or request.fallback.as_numbers or ()
    if name_key(name) in map(name_key, stated):
        return
    as_they_are = request.key("as_numbers", f"[{', '.join(map(as_yaml, (*stated, name)))}]")
    if cells.unknown and known.sum() > 2 and request.fitting:  # two values give one model, however they are coded
        request.problem(
            f"'{name}' has {cells.unknown}, which copjm does not know. If its values are codes, list them in "
            f"`data.levels`. If they can be read as plain numbers, set {as_they_are}."
        )
    elif cells.unknown:
        request.note(f"'{name}' has {cells.unknown}, which copjm does not know, and was read as plain numbers.")
    if not (cells.labels or cells.annotations):
        return
    texts = cells.texts.to_pylist()
    labelled = np.array([cells.label(text) is not None for text in texts]) & known
    others = values[known & ~labelled]
    # Far from every unlabelled value, a label in any language marks a code.
    far = np.abs(values - np.median(others)) > 3 * np.ptp(others) if len(others) > 10 else np.zeros_like(known)
    if codes := [
        texts[k] for k in np.flatnonzero(labelled) if far[k] or _MEANS_MISSING.search(cells.label(texts[k]) or "")
    ]:
        described = listed(codes, lambda text: f"{text} ({quoted(cells.label(text) or '')})")
        proposal = ", ".join(map(as_yaml, (*(request.format.na or ["NA"]), *codes)))
        advice = f"If it means missing, set {request.key('na', f'[{proposal}]')}. If it is one, set {as_they_are}."
        request.problem(
            f"in '{name}', {described} would be read as a number, despite its label. "
            + (advice if request.fitting else "Make it blank, or remove the label.")
        )
