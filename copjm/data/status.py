"""Reads how follow-up ended."""

import re

import numpy as np

from copjm.data.fields import Field
from copjm.data.sources import Rows
from copjm.data.table import SourceTable
from copjm.data.text_column import name_words, spelling_key
from copjm.model.arrays import Flags
from copjm.wording import as_yaml, listed, nearest, quoted

_EVENT, _CENSORED = ("1", "true", "t"), ("0", "false", "f")
# Patterns over `name_words`. CDISC fixes the meaning of CNSR, but cens = 1 is the event in some data and not in others.
CDISC_CENSORING = re.compile(r"cnsr")
CENSORING_FLAG = re.compile(r"(?<!un)(?<!li)(?<!not )(?<!non )[cz]ens(?!us)")
SURVIVAL_FLAG = re.compile(r"(?<!not )alive|living|surviv(ed|or|ing)|\b(event|disease)?free\b|\bno event|\blost\b")


def read_status(name: str, home: Rows, events: tuple[str, ...] | None, fitting: bool) -> tuple[Field, Flags]:
    """The status as a factor, and which of its levels are the event."""
    table, cells = home.table, home.table.column(name)
    table.check_labels(name)
    is_event = cells.positions_in(events or _EVENT) >= 0
    present = is_event | ~table.missing(name, numeric=cells.matching("[0-9.]+").any().item())
    keys = [spelling_key(word) for word in cells.words]
    spelt = {keys[k]: k for k in sorted(np.flatnonzero(present), key=lambda k: cells.words[k])}
    position = {key: k for k, key in enumerate(spelt)}
    levels = tuple(cells.words[k] for k in spelt.values())
    values = listed(levels, quoted, most=20)
    if events is None and (present & (cells.positions_in(_EVENT + _CENSORED) < 0)).any():
        table.request.problem(
            f"'{name}' has the values {values}. List those that count as the event in `data.events`; the others "
            "are censoring."
        )
        return Field.absent(name, home), np.zeros(0, dtype=bool)
    if fitting and events is None and not _one_can_be_the_event(table, name):
        return Field.absent(name, home), np.zeros(0, dtype=bool)
    if fitting and events is not None:
        found = set(cells.positions_in(events).tolist())
        censoring = [cells.words[k] for k in spelt.values() if not is_event[k]]
        for value in (value for k, value in enumerate(events) if k not in found):
            # A misspelt event would be censored without a word, so it must be plain that none is.
            if not is_event.any() or len(censoring) > 1 or nearest(value, censoring, 0.7):
                table.request.problem(f"`data.events` lists {quoted(value)}, but '{name}' has the values {values}.")
            else:
                table.request.note(f"no subject has the status {quoted(value)}, which `events` lists.")
    codes = np.array([position[key] if there else np.nan for key, there in zip(keys, present, strict=True)])
    field = Field(name, home, codes[cells.codes], np.zeros(len(cells.codes), dtype=bool), levels)
    return field, is_event[list(spelt.values())]


def _one_can_be_the_event(table: SourceTable, name: str) -> bool:
    """For a 0/1 or true/false status with no `events`. Reports what speaks against it."""
    cells, words = table.column(name), name_words(name)
    ones, zeros = (cells.texts.filter(cells.positions_in(side) >= 0).to_pylist() for side in (_EVENT, _CENSORED))
    one, zero = as_yaml((ones or ["1"])[0]), as_yaml((zeros or ["0"])[0])
    label = name_words(next(filter(None, map(cells.label, ones)), ""))
    advice = f"Set `data.events: [{zero}]` if {one} means censored, or `data.events: [{one}]` if it means the event."
    if CENSORING_FLAG.search(label) or SURVIVAL_FLAG.search(label):
        table.request.problem(f"in '{name}', {one} has the label {quoted(cells.label(ones[0]) or '')}. {advice}")
    elif CDISC_CENSORING.search(words):
        table.request.problem(f"'{name}' is CDISC's name for a flag in which 1 is censored and 0 the event. {advice}")
    else:
        if not label and (CENSORING_FLAG.search(words) or SURVIVAL_FLAG.search(words)):
            table.request.warn(f"{one} in '{name}' was counted as the event, but the name suggests otherwise. {advice}")
        return True
    return False
