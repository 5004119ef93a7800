"""Stacks a table with a column for each visit into one with a row for each visit."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pyarrow as pa

from copjm.config.data import DataSettings, spelling_key
from copjm.data.columns.numbers import plain_number
from copjm.data.columns.table import SourceTable
from copjm.data.columns.text import TextColumn, name_words
from copjm.wording import as_yaml, counted

_NUMBER = re.compile(plain_number("."))
_NUMBERED = re.compile(r"(.*?)([0-9]+(?:\.[0-9]+)?)(\D*)")
_TIME_STEM = r"((visit|obs) ?)?(t|time|day|week|month|year|date)s?"


def wide_columns(settings: DataSettings) -> list[str]:
    """Returns the file's columns that `wide` names, for values or for times."""
    pairs = [pair for times in settings.wide.values() for pair in times.items()]
    return list(dict.fromkeys([*(name for name, _ in pairs), *(t for _, t in pairs if not _NUMBER.fullmatch(t))]))


def stacked(table: SourceTable, settings: DataSettings) -> SourceTable:
    """Returns the table with K rows for each row of the file, one for each of the K times. Absent columns are blank."""
    rows = len(table.rows)
    times = {spelling_key(time): time for each in settings.wide.values() for time in each.values()}

    def cells_of(name: str | None) -> TextColumn:
        return table.column(name) if name and table.has(name) else _constant("", rows)

    behind = {
        variable: [{spelling_key(time): name for name, time in each.items()}.get(key) for key in times]
        for variable, each in settings.wide.items()
    }
    parts = {variable: list(map(cells_of, names)) for variable, names in behind.items()}
    parts[settings.time] = [_constant(t, rows) if _NUMBER.fullmatch(t) else cells_of(t) for t in times.values()]
    made, repeated = [_interleaved(each) for each in parts.values()], np.repeat(np.arange(rows), len(times))
    table.request.note(f"`wide` made {counted(len(times), 'visit')} of each row.")
    return replace(
        table,
        header=(*parts, *table.header),
        rows=table.rows[repeated],
        cells=cache(lambda k: made[k] if k < len(made) else table.cells(k - len(made)).take(repeated)),
        stacked={variable: tuple(map(str, names)) for variable, names in behind.items()},
    )


def numbered_series(names: Iterable[str]) -> list[dict[str, str]]:
    """Finds the sets of columns that differ only in a number, such as Y.t0 and Y.t1, the largest set first.

    Each column comes with its time: that number, or the column of a matching set such as day0 and day1.
    """
    series: dict[str, dict[str, str]] = defaultdict(dict)
    for found in filter(None, map(_NUMBERED.fullmatch, names)):
        series[f"{found[1]} {found[3]}"][found[0]] = f"{float(found[2]):.10g}"
    series = {stem: each for stem, each in series.items() if len(set(each.values())) == len(each) > 1}
    clocks = [each for stem, each in series.items() if re.fullmatch(_TIME_STEM, name_words(stem))]
    others = [each for each in series.values() if each not in clocks]

    def timed(columns: dict[str, str]) -> dict[str, str]:
        matching = (each for each in clocks if set(each.values()) == set(columns.values()))
        by_number = {number: name for name, number in next(matching, {}).items()}
        return {name: by_number.get(number, number) for name, number in columns.items()}

    return sorted([*map(timed, others), *clocks], key=len, reverse=True)  # week0 and week4 may be the marker itself


def wide_as_yaml(variable: str, times: Mapping[str, str]) -> str:
    return (
        f"{{{as_yaml(variable)}: {{{', '.join(f'{as_yaml(name)}: {as_yaml(time)}' for name, time in times.items())}}}}}"
    )


def wide_advice(table: SourceTable, markers: Sequence[str]) -> str:
    """Returns the advice for a table that has a row for each subject, and lacks the time or the marker."""
    series = numbered_series(table.header)
    if not series:
        return ""
    marker = markers[0]
    named = (each for each in series if marker in each or next(iter(each)).casefold().startswith(marker.casefold()))
    times, variable = next(named, series[0]), "y" if table.has(marker) else marker
    formula = "" if variable == marker else " Then write the marker as y in the formula."
    return (
        f" If it has a column for each visit, give their times: `data.wide: {wide_as_yaml(variable, times)}`.{formula}"
    )


def _constant(text: str, rows: int) -> TextColumn:
    return TextColumn(np.zeros(rows, dtype=np.int64), pa.array([text]), typed="." in text)


def _interleaved(parts: Sequence[TextColumn]) -> TextColumn:
    """Returns one column that takes a row from each part in turn."""
    texts = TextColumn.of(pa.concat_arrays([part.texts for part in parts]))
    starts = np.cumsum([0, *(len(part.texts) for part in parts[:-1])])
    cells = texts.take((np.column_stack([part.codes for part in parts]) + starts).ravel())
    filled = [part for part in parts if any(part.words)]
    if len(units := {part.unit for part in filled} - {None}) > 1:
        return TextColumn.unusable(
            len(cells.codes), "is made of columns in different units of time. Give them one unit."
        )
    labels = {code: label for part in filled for code, label in (*part.labels.items(), *part.annotations.items())}
    factor = bool(filled) and all(part.order for part in filled)
    return replace(
        cells,
        typed=any(part.typed for part in parts),
        verbatim=any(part.verbatim for part in parts),
        order=tuple(dict.fromkeys(level for part in filled for level in part.order or ())) if factor else None,
        labels=labels if factor else {},
        annotations={} if factor else labels,
        unit=units.pop() if units else None,
        unknown=next((part.unknown for part in parts if part.unknown), None),
    )
