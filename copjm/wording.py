"""Counts, lists and quotations for messages."""

import json
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from difflib import get_close_matches
from itertools import islice
from typing import Any

_MOST_LISTED, _MOST_CHOICES = 8, 15
_LONGEST_QUOTE, _LONGEST_VALUE = 50, 60
_YAML_WORDS = ("y", "n", "yes", "no", "on", "off", "true", "false", "null")


def listed(items: Collection[Any], show: Callable[[Any], str] = str, most: int = _MOST_LISTED) -> str:
    """Lists the first few items, and counts the others."""
    rest = len(items) - most
    return ", ".join(map(show, islice(items, most))) + (f" and {rest:,} more" if rest > 0 else "")


def either(choices: Sequence[str]) -> str:
    """Joins the choices as in `a, b or c`."""
    return " or ".join(filter(None, [", ".join(choices[:-1]), choices[-1]]))


def named(noun: str, items: Collection[Any], show: Callable[[Any], str] = str) -> str:
    """Returns a noun with its items, such as `row 3` or `rows 3, 8`."""
    return f"{noun if len(items) == 1 else noun + 's'} {listed(items, show)}"


def counted(count: Any, noun: str) -> str:
    return f"{int(count):,} {noun if count == 1 else noun + 's'}"


def quoted(text: str) -> str:
    """Quotes a cell's text, shortened and with its control characters spelt out."""
    return repr(str(text) if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def printable(text: str) -> str:
    """Returns the text as it is, or quoted if it is long or holds control characters."""
    return str(text) if text.isprintable() and len(text) <= _LONGEST_QUOTE else quoted(text)


def as_yaml(text: str) -> str:
    """Quotes the text, unless YAML is sure to read it as it stands."""
    plain = re.fullmatch(r"[A-Za-z/][\w./-]*|-?(0|[1-9][0-9]{0,8})(\.[0-9]*[1-9])?", text)
    return text if plain and text.lower() not in _YAML_WORDS else json.dumps(text, ensure_ascii=not text.isprintable())


def nearest(word: object, valid: Iterable[str], cutoff: float = 0.6) -> str | None:
    """Returns the valid word that `word` is most likely a slip for, if there is one."""
    by_folded = {choice.casefold(): choice for choice in valid}
    matches = get_close_matches(str(word)[:_LONGEST_VALUE].casefold(), by_folded, n=1, cutoff=cutoff)
    return by_folded[matches[0]] if matches else None


def suggest(word: object, valid: Iterable[str]) -> str:
    """Returns a sentence that offers the nearest valid word, or else all of them."""
    choices = list(valid)
    if match := nearest(word, choices):
        return f"Did you mean '{match}'?"
    more = ", ..." if len(choices) > _MOST_CHOICES else "."
    return f"Choose from: {', '.join(choices[:_MOST_CHOICES])}{more}"


def show(value: object) -> str:
    """Returns a user's value, short enough for a message."""
    if isinstance(value, Mapping):
        return "a block of keys"
    if isinstance(value, list | tuple):
        return "a list"
    if value is None:
        return "an empty value"
    text = repr(value)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."


def all_of(whose: str, problems: Sequence[str], most: int) -> str:
    """Returns one message for one problem or for several."""
    rest = [f"... and {len(problems) - most} more."] if len(problems) > most else []
    lines = [f"The {whose} has {len(problems)} problems:", *problems[:most], *rest]
    return problems[0] if len(problems) == 1 else "\n  ".join(lines)


def by_candidates(sentences: Mapping[str, Iterable[str]]) -> list[str]:
    """Returns each sentence once, after the names of the candidates that it is about."""
    names: dict[str, list[str]] = {}
    for name, each in sentences.items():
        for sentence in each:
            names.setdefault(sentence, []).append(name)
    return [f"{', '.join(candidates)}: {sentence}" for sentence, candidates in names.items()]
