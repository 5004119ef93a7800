"""Prints tables, or any tidy data frame, in the format that a user chose."""

import math
import re
import sys

import numpy as np
import pandas as pd

from copjm.report.formats.latex import as_latex
from copjm.report.formats.markdown import as_markdown
from copjm.report.formats.text import as_text
from copjm.report.tables import Column, Number, Table, Topic
from copjm.report.tables.numbers import count, measured, short

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_TYPED_DECIMALS = 3  # a column with no more than these holds times or settings, not results
_SMALL, _LARGE, _HUGE = 1e-3, 1e3, 1e9


def printed_frame(frame: pd.DataFrame, style: str) -> str:
    """Returns a data frame in this format. As text it has one line for each row, however wide."""
    return to_csv(frame) if style == "csv" else written([Topic("", "", [_table_of(frame)])], style, math.inf)


def written(topics: list[Topic], style: str, width: float) -> str:
    """Returns the topics as latex, markdown or text. Only text is folded to `width`."""
    if style == "latex":
        return as_latex(topics)
    return as_markdown(topics, _prints_greek()) if style == "markdown" else as_text(topics, width, _prints_greek())


def _prints_greek() -> bool:
    try:
        "βγσ".encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except (UnicodeError, LookupError):
        return False
    return True


def to_csv(frame: pd.DataFrame) -> str:
    """Returns CSV at full precision. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    frame = frame.copy(deep=False)
    for name in frame.columns:
        if not pd.api.types.is_numeric_dtype(frame[name]):
            risky = {
                text: _without_formula(text) for text in frame[name].dropna().unique() if _without_formula(text) != text
            }
            if risky:
                frame[name] = frame[name].astype(object).replace(risky)
    return frame.rename(columns=_without_formula).to_csv(index=False, lineterminator="\n")


def _without_formula(text: object) -> object:
    return f"'{text}" if isinstance(text, str) and _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def _table_of(frame: pd.DataFrame) -> Table:
    columns = [Column(str(name), left=not _is_numeric(values)) for name, values in frame.items()]
    stubs = next((place for place, column in enumerate(columns) if not column.left), 0)
    return Table("", columns, list(zip(*(_cells(values) for _, values in frame.items()), strict=True)), stubs)


def _is_numeric(values: pd.Series) -> bool:
    return values.name != "id" and values.dtype.kind in "iuf"


def _cells(values: pd.Series) -> list[str]:
    if not _is_numeric(values):
        return [
            "" if absent else str(each) for each, absent in zip(values.tolist(), values.isna().tolist(), strict=True)
        ]
    if values.dtype.kind != "f" and not values.hasnans:
        return list(map(count, values.tolist()))
    distinct, places = np.unique(values.to_numpy(dtype=float, na_value=np.nan), return_inverse=True)
    finite = distinct[np.isfinite(distinct)]
    largest = np.abs(finite).max(initial=0)
    if largest < _HUGE and (finite.round(_TYPED_DECIMALS) == finite).all():
        texts = [short(value, 12) for value in distinct.tolist()]
    else:
        form = "z.4f" if largest < _LARGE else "z.3f"
        texts = [
            Number(format(value, form)) if value == 0 or _SMALL <= abs(value) < _HUGE else measured(value, value / 10)
            for value in distinct.tolist()
        ]
    return [texts[place] for place in places.tolist()]
