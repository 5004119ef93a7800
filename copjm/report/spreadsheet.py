"""CSV at full precision, in which no name can run as a spreadsheet formula."""

import re

import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def to_csv(frame: pd.DataFrame) -> str:
    """Text that starts like a formula gets a leading apostrophe."""
    frame = frame.copy(deep=False)
    for name in frame.columns:
        if not pd.api.types.is_numeric_dtype(frame[name]):
            risky = {text: _as_text(text) for text in frame[name].dropna().unique() if _as_text(text) != text}
            if risky:
                frame[name] = frame[name].astype(object).replace(risky)
    return frame.rename(columns=_as_text).to_csv(index=False, lineterminator="\n")


def _as_text(text: object) -> object:
    return f"'{text}" if isinstance(text, str) and _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text
