"""Phrases that error messages share."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches

_LONGEST_QUOTE = 60
_LONGEST_LIST = 15


def nearest(word: object, valid: Iterable[str]) -> str | None:
    """The valid word that `word` is most likely a slip for."""
    by_folded = {choice.casefold(): choice for choice in valid}
    matches = get_close_matches(str(word)[:_LONGEST_QUOTE].casefold(), by_folded, n=1)
    return by_folded[matches[0]] if matches else None


def suggest(word: object, valid: Iterable[str]) -> str:
    """A sentence that offers the nearest valid word, or else all of them."""
    choices = list(valid)
    if match := nearest(word, choices):
        return f"Did you mean '{match}'?"
    more = ", ..." if len(choices) > _LONGEST_LIST else "."
    return f"Choose from: {', '.join(choices[:_LONGEST_LIST])}{more}"


def show(value: object) -> str:
    """A user's value, short enough for a message."""
    if isinstance(value, Mapping):
        return "a block of keys"
    if isinstance(value, list | tuple):
        return "a list"
    if value is None:
        return "an empty value"
    text = repr(value)
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."
