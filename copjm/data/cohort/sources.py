"""Opens the visit table and the subject table, picks their rows, and gives each row its subject."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from copjm.config.data import DataSettings, FileFormat
from copjm.data.cohort.needs import Needs, check_columns, interval_table
from copjm.data.columns.fields import Rows
from copjm.data.columns.filters import CDISC_KINDS, filter_advice, filtered, kind_column
from copjm.data.columns.table import Problems, ReadRequest, SourceTable
from copjm.data.columns.text import MISSING_NUMBERS, matching, name_words
from copjm.data.columns.wide import stacked, wide_columns
from copjm.data.readers import read_table, source_name
from copjm.errors import ConfigError, DataError
from copjm.model.arrays import Flags, Integers
from copjm.wording import counted, named, printable

MAX_SUBJECTS = 2_000_000
MAX_ID_LENGTH = 200  # every id takes the room of the longest

Source: TypeAlias = Path | pd.DataFrame


@dataclass(frozen=True)
class Sources:
    """Holds the visit table and any subject table, with the ids of all their subjects."""

    ids: NDArray[np.str_]
    visits: Rows
    subjects: Rows | None
    intervals: Rows | None  # whichever of those has a start and a stop on each row

    @property
    def both(self) -> tuple[Rows, ...]:
        return (self.visits, self.subjects) if self.subjects else (self.visits,)

    def has(self, name: str) -> bool:
        return any(rows.table.has(name) for rows in self.both)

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

    def name_ids(self, subjects: Flags | Integers) -> str:
        chosen: Integers = np.flatnonzero(subjects) if subjects.dtype == bool else np.unique(subjects.astype(np.int64))
        return named("id", self.ids[chosen], printable)


def open_sources(
    settings: DataSettings, needs: Needs, visits: Source, subjects: Source | None, problems: Problems, fitting: bool
) -> Sources:
    """Reads and filters the tables. `fitting` is false for new subjects, whose files may be written another way."""
    follow_up = (settings.end_column, settings.status, *filter(None, (settings.origin, settings.entry, settings.start)))
    at_visits = (
        settings.time,
        *needs.marker_columns,
        *wide_columns(settings),
        *(() if subjects is not None else follow_up),
    )
    if fitting and subjects is None:
        _check_one_table(settings)
    plans = [(visits, "visit", at_visits, settings.visits_written, "data")]
    if subjects is not None:
        plans.append((subjects, "subject", follow_up, settings.subjects_written, "data.subjects_format"))
    tables = []
    for source, role, wanted, written, block in plans:
        stated, fallback = (written, FileFormat()) if fitting else (FileFormat(), written)
        request = ReadRequest(
            source_name(source, role), problems, (settings.id, *wanted), stated, fallback, block, fitting=fitting
        )
        try:
            tables.append(read_table(source, request))
        except DataError as error:
            problems.add(str(error))
    if len(tables) < len(plans):
        problems.raise_errors()
    wide = _is_wide(tables[0], settings)
    check_columns(tables, settings, needs, wide)
    used = (*at_visits, *follow_up, *needs.covariates)
    tables = filtered([_identified(table, settings.id, used) for table in tables], settings)
    if wide:
        tables[0] = stacked(tables[0], settings)
    chosen = any(re.fullmatch(CDISC_KINDS, name_words(name)) for name in (*settings.where, *used))
    if not chosen and (kind := kind_column(tables[0], CDISC_KINDS)):
        advice = filter_advice(tables[0], kind, "where") if fitting else f"Keep the fit's test alone in '{kind}'."
        tables[0].request.problem(f"several tests would be read as one marker. {advice}")
    return _link(tables, settings)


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
        table.request.problem("there are no rows of data below the column names.")
        table.request.problems.raise_errors()
    return table.select(np.flatnonzero(~anonymous))


def _link(tables: Sequence[SourceTable], settings: DataSettings) -> Sources:
    columns = [table.column(settings.id) for table in tables]
    ids = pa.concat_arrays([cells.texts for cells in columns]).unique()
    ids = ids.take(natural_order(ids))
    rows = [
        Rows(table, pc.index_in(cells.texts, ids).to_numpy().astype(np.int64)[cells.codes])
        for table, cells in zip(tables, columns, strict=True)
    ]
    with_starts = interval_table(tables, settings)
    intervals = next((each for each in rows if each.table is with_starts), None)
    return Sources(np.array(ids.to_pylist(), dtype=str), rows[0], rows[1] if len(rows) > 1 else None, intervals)
