"""Reads how follow-up ended."""

import numpy as np

from copjm.data.cells import spelling_key
from copjm.data.fields import Field
from copjm.data.findings import listed, nearest, quoted
from copjm.data.sources import Rows
from copjm.model.sample import Flags

_EVENT, _CENSORED = ("1", "true", "t"), ("0", "false", "f")


def read_status(name: str, home: Rows, events: tuple[str, ...] | None, fitting: bool) -> tuple[Field, Flags]:
    """The status as a factor, and which of its levels are the event."""
    table, cells = home.table, home.table.column(name)
    table.check_decoded(name)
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
    if fitting and events is not None:
        found = set(cells.positions_in(events).tolist())
        censoring = [cells.words[k] for k in spelt.values() if not is_event[k]]
        for value in (value for k, value in enumerate(events) if k not in found):
            # A misspelt event would be censored without a word, so it must be plain that none is.
            if not is_event.any() or len(censoring) > 1 or nearest(value, censoring):
                table.request.problem(f"`data.events` lists {quoted(value)}, but '{name}' has the values {values}.")
            else:
                table.request.note(f"no subject has the status {quoted(value)}, which `events` lists.")
    codes = np.array([position[key] if there else np.nan for key, there in zip(keys, present, strict=True)])
    field = Field(name, home, codes[cells.codes], np.zeros(len(cells.codes), dtype=bool), levels)
    return field, is_event[list(spelt.values())]
