"""Tells which texts spell one value. A config needs this before any table is read."""

import re
import unicodedata
from collections.abc import Iterable

PLAIN_NUMBER = re.compile(r"[+-]?(0|[1-9][0-9]{0,14})([.,][0-9]+)?(e[+-]?[0-9]{1,2})?")


def spelling_key(text: str) -> str:
    """Equal for spellings of one value: `Dead` and `dead.`, or `1` and `1.0`, but not `007` and `7`."""
    folded = " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")
    return repr(float(folded.replace(",", "."))) if PLAIN_NUMBER.fullmatch(folded) else folded


def distinct_spellings(texts: Iterable[str]) -> list[str]:
    """One spelling of each value, which then matches all the others."""
    return list({spelling_key(text): text for text in texts}.values())
