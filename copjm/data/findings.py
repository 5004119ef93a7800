"""Collects a data set's problems, to report them at once, and the notes on what was inferred or left out."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from copjm.errors import DataError

_MOST_LISTED = 8
_MOST_PROBLEMS = 40
_LONGEST_QUOTE = 50


@dataclass
class Findings:
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def problem(self, message: str) -> None:
        if message not in self.problems:
            self.problems.append(message)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def raise_problems(self) -> None:
        if len(self.problems) == 1:
            raise DataError(self.problems[0])
        if self.problems:
            lines = [f"The data has {len(self.problems)} problems:", *self.problems[:_MOST_PROBLEMS]]
            if len(self.problems) > _MOST_PROBLEMS:
                lines.append(f"... and {len(self.problems) - _MOST_PROBLEMS} more.")
            raise DataError("\n  ".join(lines))


def listed(items: Collection[Any], show: Callable[[Any], str] = str, most: int = _MOST_LISTED) -> str:
    """The first few items, and a count of the others."""
    rest = len(items) - most
    return ", ".join(map(show, islice(items, most))) + (f" and {rest:,} more" if rest > 0 else "")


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


def nearest(word: str, choices: Iterable[str]) -> str | None:
    from difflib import get_close_matches

    by_folded = {choice.casefold(): choice for choice in choices}
    matches = get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.7)
    return by_folded[matches[0]] if matches else None
