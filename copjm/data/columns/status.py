"""Reads the column that says how follow-up ended."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from copjm.config.data import DataSettings, distinct_spellings, in_two_causes, spelling_key
from copjm.data.columns.fields import Field, Rows
from copjm.data.columns.table import SourceTable
from copjm.data.columns.text import name_words
from copjm.model.arrays import Integers
from copjm.wording import as_yaml, listed, nearest, quoted

_EVENT, _CENSORED = ("1", "true", "t"), ("0", "false", "f")
# Patterns over `name_words`. CDISC fixes the meaning of CNSR, but cens = 1 is the event in some data and not in others.
CDISC_CENSORING = re.compile(r"cnsr")
CENSORING_FLAG = re.compile(r"(?<!un)(?<!li)(?<!not )(?<!non )[cz]ens(?!us)")
SURVIVAL_FLAG = re.compile(r"(?<!not )alive|living|surviv(ed|or|ing)|\b(event|disease)?free\b|\bno event|\blost\b")
_CAUSES_ADVICE = "For competing risks, list each cause's values in `data.causes` instead."
_CDISC_ADVICE = "In CDISC, every positive value is censoring: `data.events: [0]`."


def read_status(home: Rows, settings: DataSettings) -> tuple[Field, Integers]:
    """Returns the status as a factor, and each level's cause: 0 for censoring, and otherwise counted from 1."""
    name, events, causes = settings.status, settings.events, settings.causes
    table, cells, fitting = home.table, home.table.column(name), home.table.request.fitting
    table.check_labels(name)
    cause = _causes_of(table, name, causes) if causes else (cells.positions_in(events or _EVENT) >= 0).astype(np.int64)
    present = (cause > 0) | ~table.missing(name, numeric=cells.matching("[0-9.]+").any().item())
    # The codes of two causes may share a label.
    keys = [(spelling_key(word), each if causes else 0) for word, each in zip(cells.words, cause, strict=True)]
    spelt = {keys[k]: k for k in sorted(np.flatnonzero(present), key=lambda k: cells.words[k])}
    position = {key: k for k, key in enumerate(spelt)}
    levels = tuple(cells.words[k] for k in spelt.values())
    has_values = f"'{name}' has the values {listed(levels, quoted, most=20)}"
    unread = Field.absent(name, home), np.zeros(0, dtype=np.int64)
    if not (events or causes):
        if (present & (cells.positions_in(_EVENT + _CENSORED) < 0)).any():
            advice = _CDISC_ADVICE if CDISC_CENSORING.search(name_words(name)) else _CAUSES_ADVICE
            table.request.problem(
                f"{has_values}. List those that count as the event in `data.events`; the others are censoring. {advice}"
            )
            return unread
        if fitting and not _one_can_be_the_event(table, name):
            return unread
    elif fitting:
        censoring = [cells.words[k] for k in spelt.values() if not cause[k]]
        if events:
            _check_spelling(table, name, "events", events, censoring, has_values)
        for number, (each, values) in enumerate((causes or {}).items(), 1):
            if (cause == number).any():
                _check_spelling(table, name, f"causes.{each}", distinct_spellings(values), censoring, has_values)
            else:
                among = " in the rows that the filters keep" if settings.where or settings.subjects_where else ""
                table.request.problem(
                    f"the cause {quoted(each)} never occurs: `data.causes` lists {listed(values, quoted)} for it, but "
                    f"{has_values}{among}. Correct that, or remove the cause."
                )
    codes = np.array([position[key] if there else np.nan for key, there in zip(keys, present, strict=True)])
    field = Field(name, home, codes[cells.codes], np.zeros(len(cells.codes), dtype=bool), levels)
    return field, cause[list(spelt.values())]


def _causes_of(table: SourceTable, name: str, causes: Mapping[str, Sequence[str]]) -> Integers:
    """Returns the cause of each distinct text of the column, counted from 1, or 0 for none."""
    cells = table.column(name)
    cause, claimed = np.zeros(len(cells.words), dtype=np.int64), dict[int, tuple[str, str]]()
    for number, (each, values) in enumerate(causes.items(), 1):
        positions = cells.positions_in(values := distinct_spellings(values))
        for text in np.flatnonzero(positions >= 0).tolist():
            first, spelt = claimed.setdefault(text, (each, values[positions[text]]))
            if first != each:  # one lists the label, and the other its code
                table.request.stop(f"in `data.causes`, {in_two_causes(first, spelt, each, values[positions[text]])}.")
            cause[text] = number
    return cause


def _check_spelling(
    table: SourceTable, name: str, key: str, values: Sequence[str], censoring: Sequence[str], has_values: str
) -> None:
    """Reports a listed status that no subject has. If it were misspelt, its subjects would be censored silently."""
    found = set(table.column(name).positions_in(values).tolist()) - {-1}
    for value in (value for k, value in enumerate(values) if k not in found):
        if not found or len(censoring) > 1 or nearest(value, censoring, 0.7):
            table.request.problem(f"`data.{key}` lists {quoted(value)}, but {has_values}.")
        else:
            table.request.note(f"no subject has the status {quoted(value)}, which `{key}` lists.")


def _one_can_be_the_event(table: SourceTable, name: str) -> bool:
    """Tells whether 1 is the event in a 0/1 status, and reports a name or a label that speaks against that."""
    cells, words = table.column(name), name_words(name)
    ones, zeros = (cells.texts.filter(cells.positions_in(side) >= 0).to_pylist() for side in (_EVENT, _CENSORED))
    one, zero = as_yaml((ones or ["1"])[0]), as_yaml((zeros or ["0"])[0])
    label = name_words(next(filter(None, map(cells.label, ones)), ""))
    advice = f"Set `data.events: [{zero}]` if {one} means censored, or `data.events: [{one}]` if it means the event."
    if CENSORING_FLAG.search(label) or SURVIVAL_FLAG.search(label):
        table.request.problem(f"in '{name}', {one} has the label {quoted(cells.label(ones[0]) or '')}. {advice}")
    elif CDISC_CENSORING.search(words):
        table.request.problem(f"'{name}' is CDISC's name for a flag in which 1 is censored and 0 the event. {advice}")
    elif not label and (CENSORING_FLAG.search(words) or SURVIVAL_FLAG.search(words)):
        table.request.problem(f"{one} in '{name}' would count as the event, but the name suggests otherwise. {advice}")
    else:
        return True
    return False
