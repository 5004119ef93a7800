"""Describes a table's columns, and guesses the part that each plays."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from copjm.data.dates import holds_dates, read_dates
from copjm.data.numbers import parse_numbers
from copjm.data.table import Table
from copjm.model.sample import Floats, Integers

_ID = r"(u?subj(ect)?|pat(ient)?|participant|person|pt|record|study|p)? ?(id|no|nr|num|number)?"
_TIME = r"(obs|visit|meas\w*|lab|sample)? ?(time|day|week|month|year|date)s?|t|ady|adt|.*visit.*"
_END = r".*(\bfu|follow|surv|\bend|stop|exit|last|death|event|cens|\bos\b|tte).*|(time|year|month|day)s?"
_STATUS = r".*(status|event|death|dead|died|cens|cnsr|outcome|delta|fail).*"
_ORIGIN = r".*(origin|start|entry|enrol|random|base|index|inclu|diagnos).*"
_MARKER = r"y|value|marker|aval|result|score"
_KIND = r"test|param(cd|eter)?|analyte|variable|measure"
_USUAL_COVARIATE = r".*(drug|tre?a?t|arm|group|sex|gender|male|\bage).*"
_MOST_COVARIATES = 3
_MOST_LEVELS = 6


@dataclass(frozen=True)
class Profile:
    name: str
    kind: str  # number, date or text
    values: Floats  # NaN where missing; for text, a code
    words: tuple[str, ...]  # the distinct texts, if they are few

    @property
    def distinct(self) -> int:
        return len(np.unique(self.values[~np.isnan(self.values)]))

    @property
    def complete(self) -> bool:
        return not np.isnan(self.values).any()

    def called(self, pattern: str) -> bool:
        return bool(re.fullmatch(pattern, re.sub(r"[\W_]+", " ", self.name.casefold()).strip()))

    def constant_in(self, subject: Integers) -> bool:
        known = ~np.isnan(self.values)
        one_value = np.zeros(subject.max() + 1)
        one_value[subject[known]] = self.values[known]
        return bool((one_value[subject[known]] == self.values[known]).all())


@dataclass(frozen=True)
class Roles:
    id: Profile | None
    time: Profile | None
    end: Profile | None
    status: Profile | None
    origin: Profile | None
    marker: Profile | None
    kind: Profile | None  # tells several markers in one column apart
    covariates: tuple[Profile, ...]


def profile_columns(table: Table) -> list[Profile]:
    """The columns that have values, and a name that a formula can use."""
    names = [name for name in table.header if name and "`" not in name and name.isprintable()]
    profiles = (_profile(table, name) for name in names if names.count(name) == 1)
    return [profile for profile in profiles if profile.distinct]


def guess_roles(columns: list[Profile]) -> Roles:
    """By the shape of the values first, and by name among the columns of the right shape."""
    free = {column.name: column for column in columns}

    def pick(candidates: Iterable[Profile], pattern: str, by_name_only: bool = False) -> Profile | None:
        available = [column for column in candidates if column.name in free]
        chosen = [column for column in available if column.called(pattern)] or ([] if by_name_only else available)
        return free.pop(chosen[0].name) if chosen else None

    repeating = [column for column in columns if column.distinct < len(column.values)]
    id = pick(repeating, _ID, by_name_only=True) or pick(columns, _ID, by_name_only=True)
    id = id or pick(repeating or columns, r".*id")
    subject = np.unique(id.values, return_inverse=True)[1] if id else np.zeros(0, dtype=np.int64)
    constant = [column for column in free.values() if column.constant_in(subject)]
    varying = [column for column in free.values() if not column.constant_in(subject)]
    time = pick((column for column in varying if column.kind != "text"), _TIME)
    few_valued = (column for column in constant if column.distinct <= _MOST_LEVELS and column.kind != "date")
    status = pick(few_valued, _STATUS, by_name_only=True)
    spans = [column for column in constant if time and column.kind == time.kind and column.distinct > 2]
    # The end of follow-up comes after nearly every visit, and closer to the last than an age or a weight does.
    after = sorted((each for each in spans if time and _after(each, time)), key=lambda each: np.nanmean(each.values))
    end = pick(after, _END, by_name_only=True) or pick(spans, _END, by_name_only=True) or pick(after, _END)
    origin = pick((each for each in constant if each.kind == "date"), _ORIGIN) if time and time.kind == "date" else None
    status = status or pick((column for column in constant if column.distinct == 2 and end), r"d|e")
    kind = pick((column for column in varying if column.kind == "text" and column.words), _KIND, by_name_only=True)
    measured = [column for column in varying if column.kind == "number" and not _counts_rows(column)]
    marker = pick([column for column in measured if column.distinct > 10] or measured, _MARKER)
    usable = [column for column in constant if column.name in free and _suits_formula(column)]
    usual = [column for column in usable if column.called(_USUAL_COVARIATE)]
    return Roles(id, time, end, status, origin, marker, kind, tuple((usual or usable)[:_MOST_COVARIATES]))


def _profile(table: Table, name: str) -> Profile:
    cells, missing = table.column(name), table.missing(name, numeric=True)
    words = tuple(sorted(cells.words[k] for k in np.flatnonzero(~missing))) if len(missing) <= 30 else ()
    numbers = parse_numbers(table, name)
    if 2 * np.isnan(numbers[~missing]).sum() < (~missing).sum() and cells.order is None:
        return Profile(name, "number", numbers[cells.codes], words)
    codes = np.where(missing, np.nan, np.arange(len(missing)))[cells.codes]
    if holds_dates(table, name):
        seconds, unreadable = read_dates(table, [name])[name]
        return Profile(name, "date", codes if unreadable.all() else seconds, words)
    return Profile(name, "text", codes, words)


def _after(column: Profile, time: Profile) -> bool:
    return bool(np.mean(column.values < time.values) < 0.02)


def _counts_rows(column: Profile) -> bool:
    return column.called(r".*(visit|row|index|unnamed|seq).*|x") or bool((np.diff(column.values) == 1).all())


def _suits_formula(column: Profile) -> bool:
    few_levels = column.kind == "text" and column.distinct <= _MOST_LEVELS
    return column.distinct > 1 and column.complete and (column.kind == "number" or few_levels)
