"""Counts, lists and quotations for messages."""

import json
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

_MOST_LISTED = 8
_LONGEST_QUOTE = 50
_YAML_WORDS = ("y", "n", "yes", "no", "on", "off", "true", "false", "null")


def listed(items: Collection[Any], show: Callable[[Any], str] = str, most: int = _MOST_LISTED) -> str:
    """The first few items, and a count of the others."""
    rest = len(items) - most
    return ", ".join(map(show, islice(items, most))) + (f" and {rest:,} more" if rest > 0 else "")


def either(choices: Sequence[str]) -> str:
    return " or ".join(filter(None, [", ".join(choices[:-1]), choices[-1]]))


def named(noun: str, items: Collection[Any], show: Callable[[Any], str] = str) -> str:
    """Such as `row 3` or `rows 3, 8`."""
    return f"{noun if len(items) == 1 else noun + 's'} {listed(items, show)}"


def counted(count: Any, noun: str) -> str:
    return f"{int(count):,} {noun if count == 1 else noun + 's'}"


def quoted(text: str) -> str:
    """A cell's text, short and with control characters spelt out."""
    return repr(str(text) if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def printable(text: str) -> str:
    return str(text) if text.isprintable() and len(text) <= _LONGEST_QUOTE else quoted(text)


def as_yaml(text: str) -> str:
    """Quoted unless YAML is sure to read it as it stands."""
    plain = re.fullmatch(r"[A-Za-z/][\w./-]*|-?(0|[1-9][0-9]{0,8})(\.[0-9]*[1-9])?", text)
    return text if plain and text.lower() not in _YAML_WORDS else json.dumps(text, ensure_ascii=not text.isprintable())


def nearest(word: str, choices: Iterable[str]) -> str | None:
    from difflib import get_close_matches

    by_folded = {choice.casefold(): choice for choice in choices}
    matches = get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.7)
    return by_folded[matches[0]] if matches else None


def by_candidates(sentences: Mapping[str, Iterable[str]]) -> list[str]:
    """Each sentence once, after the names of the candidates that it is about."""
    names: dict[str, list[str]] = {}
    for name, each in sentences.items():
        for sentence in each:
            names.setdefault(sentence, []).append(name)
    return [f"{', '.join(candidates)}: {sentence}" for sentence, candidates in names.items()]
