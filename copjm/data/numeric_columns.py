"""Reads a column that must hold numbers: stray text, detection limits, and numbers that may mean something else."""

import re
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from copjm.data.numbers import parse_numbers
from copjm.data.table import SourceTable
from copjm.data.text_column import NEVER_CALCULATED, name_key
from copjm.model.arrays import Flags, Floats
from copjm.wording import as_yaml, counted, listed, quoted

_BEYOND_LIMIT = r"(?:[<>]=?|[≤≥]) ?([.,]?[0-9][0-9.,]*(?:[eE][+-]?[0-9]+)?)"
_BELOW_UNSTATED_LIMIT = r"(?i)(<|below |b)? ?(l?lo[dq]|[dq]l|l[dq])|below .*limit.*|(un|non-?|not )detect\w*"
_MEANS_MISSING = re.compile(
    r"miss|unknown|refus|declin|n'?t know|invalid|skip|\bn/?[ad]\b|\bdk\b"
    r"|\bno (answer|data|response|sample|result)|\bnot (done|a[pvsn]|known|measured|recorded|collected|stated|tested)",
    re.IGNORECASE,
)


def read_numbers(
    table: SourceTable, name: str, advice: str = "", detection_limit: str | None = None
) -> tuple[Floats, Flags]:
    """Each row's number or NaN, and the rows that were reported as unreadable.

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
    """The values with those such as <0.6 put in, and the texts that were reported instead."""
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
    """A number that the file marks as something else is never taken in silence."""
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
