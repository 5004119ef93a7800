"""Collects a data set's problems, to report them at once, its warnings, and the notes on what was done with it."""

from dataclasses import dataclass, field

from copjm.errors import DataError
from copjm.wording import all_of, counted

_MOST_PROBLEMS = 40


@dataclass
class Problems:
    errors: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what happened, and nothing that was only asked for
    warnings: list[str] = field(default_factory=list)  # doubts that only the user can settle
    exclusions: list[str] = field(default_factory=list)  # the notes on subjects and visits that were left out

    def add(self, message: str) -> None:
        if message not in self.errors:
            self.errors.append(message)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def exclude(self, count: int, noun: str, reason: str) -> None:
        self.exclusions.append(sentence := f"Left out {counted(count, noun)} {reason}.")
        self.note(sentence)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def raise_errors(self) -> None:
        if self.errors:
            raise DataError(all_of("data", self.errors, _MOST_PROBLEMS))
