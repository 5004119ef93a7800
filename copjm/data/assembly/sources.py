"""Opens the visit table and the subject table, picks their rows, and gives each row its subject."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from copjm.config.data import DataSettings, FileFormat
from copjm.data.assembly.needs import Needs
from copjm.data.columns.fields import Rows
from copjm.data.columns.filters import CDISC_KINDS, filter_advice, filtered, kind_column
from copjm.data.columns.table import Problems, ReadRequest, SourceTable
from copjm.data.columns.text import MISSING_NUMBERS, matching, name_words
from copjm.data.columns.wide import stacked, wide_advice, wide_columns
from copjm.data.readers import read_table, source_name
from copjm.errors import ConfigError, DataError
from copjm.model.arrays import Flags, Integers
from copjm.wording import counted, listed, nearest, printable, quoted

MAX_SUBJECTS = 2_000_000
MAX_ID_LENGTH = 200  # every id takes the room of the longest

_FORMULA, _STRATA = "formula", "strata"  # in place of the key of `data` that asks for a column
_REASONS = {_FORMULA: "a formula uses", _STRATA: "`model.hazard.strata` names"}

Source: TypeAlias = Path | pd.DataFrame


@dataclass(frozen=True)
class Sources:
    """Holds the visit table and any subject table."""

    visits: Rows
    subjects: Rows | None
    intervals: Rows | None  # whichever of those has a start and a stop on each row

    @property
    def both(self) -> tuple[Rows, ...]:
        return (self.visits, self.subjects) if self.subjects else (self.visits,)

    def home(self, name: str, per_subject: bool, use: str) -> Rows | None:
        """Returns the table to take a column from. Where both have it, `per_subject` picks the subject table."""
        homes = [rows for rows in self.both if rows.table.has(name)]
        if len(homes) > 1:
            homes[per_subject].table.request.note(f"'{name}' is in both tables, and {use} took it from this one.")
            return homes[per_subject]
        return homes[0] if homes else None

    def first_rows(self, subjects: Flags) -> str:
        """Locates these subjects for a note, as in `first in rows 4, 12 of d.csv`. It prefers the subject table."""
        places, left = [], subjects.copy()
        for home in reversed(self.both):
            present, first = np.unique(home.subject, return_index=True)
            if left[present].any():
                places.append(f"{home.table.at(first[left[present]])} of {home.table.request.name}")
            left[present] = False
        return f"first in {'; '.join(places)}"


def open_sources(settings: DataSettings, needs: Needs, visits: Source, subjects: Source | None) -> Sources:
    """Reads and filters the tables. The files of new subjects may be written in another way than the fit's."""
    problems, fitting = Problems(), needs.fitted is None
    follow_up = (settings.end_column, settings.status, *filter(None, (settings.origin, settings.entry, settings.start)))
    at_visits = (
        settings.time,
        *needs.marker_columns,
        *wide_columns(settings),
        *(follow_up if subjects is None else ()),
    )
    if fitting and subjects is None:
        _check_one_table(settings)
    plans = [(visits, "visit", at_visits, settings.visits_written, "data")]
    if subjects is not None:
        plans.append((subjects, "subject", follow_up, settings.subjects_written, "data.subjects_format"))
    tables = []
    for source, role, wanted, written, block in plans:
        stated, fallback = (written, FileFormat()) if fitting else (FileFormat(), written)
        name = source_name(source, role)
        request = ReadRequest(name, problems, (settings.id, *wanted), stated, fallback, block, fitting=fitting)
        try:
            tables.append(read_table(source, request))
        except DataError as error:
            problems.add(str(error))
    if len(tables) < len(plans):
        problems.raise_errors()
    wide = _is_wide(tables[0], settings)
    _check_columns(tables, settings, needs, wide)
    used = (*at_visits, *follow_up, *needs.covariates)
    tables = filtered([_identified(table, settings.id, used) for table in tables], settings)
    if wide:
        tables[0] = stacked(tables[0], settings)
    chosen = any(re.fullmatch(CDISC_KINDS, name_words(name)) for name in (*settings.where, *used))
    if not chosen and (kind := kind_column(tables[0], [CDISC_KINDS])):
        advice = filter_advice(tables[0], kind, "where") if fitting else f"Keep the fit's test alone in '{kind}'."
        tables[0].request.problem(f"several tests would be read as one marker. {advice}")
    homes = linked(tables, settings.id)
    intervals = next((home for home in reversed(homes) if settings.start and home.table.has(settings.start)), None)
    return Sources(homes[0], homes[1] if len(homes) > 1 else None, intervals)


def linked(tables: Sequence[SourceTable], id: str) -> list[Rows]:
    """Gives each row of these tables its subject, by the column `id`. The subjects are in natural order."""
    columns = [table.column(id) for table in tables]
    texts = pa.concat_arrays([cells.texts for cells in columns]).unique()
    texts = texts.take(natural_order(texts))
    ids = np.array(texts.to_pylist(), dtype=str)
    return [
        Rows(table, pc.index_in(cells.texts, texts).to_numpy().astype(np.int64)[cells.codes], ids)
        for table, cells in zip(tables, columns, strict=True)
    ]


def natural_order(texts: pa.Array) -> Integers:
    """Returns the order that puts 2 before 10, and P-2 before P-10. Ties such as 007 and 7 go by their text."""
    if matching(texts, "[0-9]{1,20}").all():  # the same keys, far sooner
        padded = pc.utf8_lpad(texts, 20, "0")
    else:
        padded = pc.replace_substring_regex(texts, "([0-9]+)", "0" * 20 + r"\1")
        padded = pc.replace_substring_regex(padded, "0*([0-9]{20,})", r"\1")
    keys = pa.table({"key": padded, "text": texts})
    return pc.sort_indices(keys, [("key", "ascending"), ("text", "ascending")]).to_numpy().astype(np.int64)


def _check_one_table(settings: DataSettings) -> None:
    if settings.subjects_where:
        raise ConfigError("`data.subjects_where` filters the subject table. Set `data.subjects`, or use `data.where`.")
    if settings.start and settings.wide:
        raise ConfigError("`data.wide` needs a row a subject, so put `data.start` and `data.stop` in `data.subjects`.")
    if settings.time == settings.end and not settings.stop:
        advice = "Give the column that `wide` makes another name, such as `data.time: visit_time`."
        raise ConfigError(
            f"`data.time` and `data.end` both name the column '{settings.time}'. "
            + (advice if settings.wide else "In one table they must differ; or set `data.subjects` to a second.")
        )


def _is_wide(table: SourceTable, settings: DataSettings) -> bool:
    """Tells whether the table is to be stacked. New subjects may come in either layout, and with fewer visits."""
    if not settings.wide or not (table.request.fitting or any(map(table.has, wide_columns(settings)))):
        return False
    for name in (settings.time, *settings.wide):
        if name in table.header:
            key = "`data.time`" if name == settings.time else "`data.wide`"
            raise DataError(
                f"{table.request.name} has a column '{name}' already, so `data.wide` cannot make one. Give the new one "
                f"another name, in {key} and in the formulas."
            )
    return True


def _identified(table: SourceTable, id: str, used: Sequence[str]) -> SourceTable:
    """Returns the rows that have an id. Empty rows are left out, and any other row without one is an error."""
    ids = table.column(id)
    anonymous = table.missing(id)[ids.codes]
    if len(ids.texts) - anonymous.any() > MAX_SUBJECTS:
        raise DataError(f"{table.request.name} has {len(ids.texts):,} subjects; the limit is {MAX_SUBJECTS:,}.")
    if (long := pc.utf8_length(ids.texts).to_numpy()[ids.codes] > MAX_ID_LENGTH).any():
        raise DataError(f"{table.request.name}: an id may have {MAX_ID_LENGTH} characters, unlike {table.at(long)}.")
    table.check_labels(id)
    if (empty := anonymous | ids.missing(MISSING_NUMBERS)[ids.codes]).any():  # such as a row of dashes
        for name in filter(table.has, used):
            empty &= table.may_be_missing(name)[table.column(name).codes]
        anonymous |= empty
        if empty.any():
            table.request.note(f"left out {counted(empty.sum(), 'empty row')}.")
        if (anonymous & ~empty).any():
            table.request.problem(f"'{id}' is missing in {table.at(anonymous & ~empty)}. Every row needs its id.")
    if anonymous.all():
        table.request.stop("there are no rows of data below the column names.")
    return table.select(np.flatnonzero(~anonymous))


def _check_columns(tables: Sequence[SourceTable], settings: DataSettings, needs: Needs, wide: bool) -> None:
    """Reports every column that the config names and the tables lack. `wide` says whether `data.wide` applies."""
    visits, problems, fitting = tables[0], tables[0].request.problems, tables[0].request.fitting
    intervals = [table for table in tables if settings.start and table.has(settings.start)][-1:]
    timed_by_start = (intervals and intervals[0] is visits) or (fitting and settings.start and len(tables) == 1)
    time = [] if timed_by_start else [settings.time]
    # Each entry has the key that names some columns, those columns, and the tables that may have them.
    wanted: list[tuple[str, Iterable[str | None], Sequence[SourceTable]]] = [
        *(("id", [settings.id], [table]) for table in tables),
        ("time", time, [visits]),
        (_FORMULA, needs.marker_columns, [visits]),
        (_STRATA, sorted(needs.only_strata), tables),
        (_FORMULA, needs.covariates, tables),
        ("origin", [settings.origin], tables),
    ]
    if fitting:
        ending = ("start", "stop") if settings.start else ("end",)
        wanted += [
            ("levels", settings.levels, tables),
            ("time_varying", settings.time_varying, tables),
            *((key, [getattr(settings, key)], intervals or tables) for key in ("entry", *ending, "status")),
            ("where", settings.where, tables if settings.subjects_where is None else [visits]),
            ("subjects_where", settings.subjects_where or (), tables[-1:]),
            ("wide", wide_columns(settings), [visits]),
        ]
    made, reported, lacking = (settings.time, *settings.wide) if wide else (), set(), dict[str, SourceTable]()
    for key, names, homes in wanted:
        files, reason = " and ".join(each.request.name for each in homes), _REASONS.get(key, f"`data.{key}` names")
        for name in filter(None, names):
            to_be_made = name in made and key not in ("where", "subjects_where", "wide")
            if not (to_be_made or (files, name) in reported or any(table.has(name) for table in homes)):
                problems.add(f"{files}: there is no column '{name}', which {reason}.{_hint(name, key, homes, tables)}")
                reported.add((files, name))
                lacking |= {table.request.name: table for table in homes}
    if lacking:  # said once, after the last of these problems
        problems.errors[-1] += "".join(map(_describe_columns, lacking.values()))
        a_row_each = not visits.has(settings.id) or len(visits.column(settings.id).texts) > len(visits.rows) / 2
        if a_row_each and not settings.wide and not all(map(visits.has, (*time, *needs.marker_columns))):
            problems.errors[-1] += wide_advice(visits, needs.marker_columns)
    if not all(table.has(settings.id) for table in tables) or (wide and lacking):
        problems.raise_errors()


def _hint(name: str, key: str, homes: Sequence[SourceTable], tables: Sequence[SourceTable]) -> str:
    if re.fullmatch(r"your_\w+_column", name):
        return " Complete the config's lines that are marked FILL IN."
    if key in ("where", "subjects_where") and any(table.has(name) for table in tables):
        return f" Move that condition to `data.{'where' if key == 'subjects_where' else 'subjects_where'}`."
    match = nearest(name, (written for table in homes for written in table.header), 0.7)
    return f" Did you mean {quoted(match)}?" if match else ""


def _describe_columns(table: SourceTable) -> str:
    request = table.request
    text = f" {request.name} has the columns {listed([name for name in table.header if name], printable, most=30)}."
    if table.encoding_is_guessed and not all(name.isascii() for name in table.header):
        return f"{text} {table.encoding_advice}"
    if not any(map(table.has, request.wanted)):
        return f"{text} If those are not its columns, set {request.key('header')} or {request.key('delimiter')}."
    return text
