"""Reads the tables for `copjm init`, picks one kind of row, and finds the subjects."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from copjm.config.data import DataSettings
from copjm.data.columns.filters import derived_rows, kind_column, kinds_in
from copjm.data.columns.table import Problems, ReadRequest, SourceTable
from copjm.data.columns.wide import numbered_series, stacked
from copjm.data.guessing.profiles import Profile, profile_columns
from copjm.data.guessing.roles import Guess, Roles, guess_id, guess_roles, is_surely_id
from copjm.data.readers import read_table
from copjm.errors import DataError
from copjm.model.arrays import Flags, Floats, Integers

_MOST_ROWS = 200_000
_FEWEST_WIDE = 3  # columns; x1 and x2 are more likely covariates


@dataclass(frozen=True)
class SurveyedTable:
    """Holds one table, with the rows that the config will keep."""

    table: SourceTable
    names: tuple[str, ...]  # of the file's columns that have values
    columns: list[Profile]
    where: dict[str, str]
    kinds: list[str]  # the tests or endpoints that the file stacks, the chosen one first

    @classmethod
    def read(cls, path: Path) -> "SurveyedTable":
        table = read_table(path, ReadRequest(path.name, Problems(), ("id", "time", "status"), any_sheet=True))
        if not len(table.rows):
            raise DataError(f"{path.name}: there are no rows of data below the column names.")
        kind = next((name for name in table.header if name.upper() == "PARAMCD"), None) or _stacking_column(table)
        kinds = kinds_in(table, kind) if kind else []
        where = {kind: kinds[0]} if kind and kinds else {}
        for name, value in where.items():
            table = table.select(np.flatnonzero(table.column(name).rows_with([value])))
        if not (derived := derived_rows(table)).all():
            table = table.select(np.flatnonzero(~derived))
        columns = profile_columns(table := table.select(np.arange(min(len(table.rows), _MOST_ROWS))))
        return cls(table, tuple(column.name for column in columns), columns, where, kinds)

    def called(self, pattern: str) -> Profile | None:
        return next((column for column in self.columns if column.called(pattern)), None)


@dataclass(frozen=True)
class Survey:
    """Holds all that was found out about the tables, from which the config is written."""

    visits: SurveyedTable
    subjects: SurveyedTable | None
    follow_up: SurveyedTable  # whichever of those has it
    id: Guess
    wide: tuple[str, str, dict[str, str]] | None  # the new marker and time columns, and each old column's time
    subject: Integers  # of each row of the visit table
    owner: Integers  # the same for the table that has the follow-up
    roles: Roles

    @classmethod
    def of(cls, path: Path, subjects_path: Path | None) -> "Survey":
        visits, subjects = SurveyedTable.read(path), SurveyedTable.read(subjects_path) if subjects_path else None
        if len(visits.columns) < 3:
            raise DataError(
                f"{path.name} has {len(visits.columns)} columns with values. A table needs a row for each visit, with "
                "columns for the subject, the time and the marker."
            )
        shared = [column for column in visits.columns if subjects is None or subjects.table.has(column.name)]
        id, wide = guess_id(shared, repeats=True), None
        series = numbered_series(column.name for column in visits.columns if column.kind != "text")
        once = guess_id(shared, repeats=False)
        if once.column and not is_surely_id(id.column) and (id.column is None or is_surely_id(once.column)):
            id = once
            if series and len(series[0]) >= _FEWEST_WIDE:
                wide = _unused("y", visits.table), _unused("time", visits.table), series[0]
                visits = _stacked(visits, *wide)
        # With no id, the likeliest one still shows which columns are a subject's own.
        name = next((each.name for each in (id.column, *id.likely) if each), visits.names[0])
        follow_up = subjects if subjects and subjects.table.has(name) else visits
        subject, owner = _link(visits.table, follow_up.table, name)
        at_visits, per_subject = ([c for c in each.columns if c.name != name] for each in (visits, follow_up))
        roles = guess_roles(at_visits, subject, per_subject, owner, _is_adam(subjects))
        return cls(visits, subjects, follow_up, id, wide, subject, owner, roles)

    def rows_with(self, status: Profile, values: Iterable[str]) -> Flags:
        """Flags the rows of the follow-up's table in which the status has one of these values."""
        return self.follow_up.table.column(status.name).rows_with(values)

    def subjects_with(self, status: Profile, values: Iterable[str]) -> set[int]:
        return set(self.owner[self.rows_with(status, values)].tolist())

    def at_visits(self, column: Profile) -> Floats:
        """Returns, for each visit, its subject's time in this column of the follow-up's table."""
        return column.by_subject(self.owner, self.size)[self.subject]

    @property
    def size(self) -> int:
        return int(max(self.subject.max(), self.owner.max())) + 1

    @property
    def is_adam(self) -> bool:
        return _is_adam(self.subjects)


def _is_adam(subjects: SurveyedTable | None) -> bool:
    """Tells whether this is a time-to-event table of CDISC's ADaM, whose columns have fixed meanings."""
    return subjects is not None and all(map(subjects.table.has, ("USUBJID", "CNSR", "AVAL")))


def _stacking_column(table: SourceTable) -> str | None:
    """Returns a column such as `test` or `endpoint` if most subjects have rows of several kinds in it."""
    if (kind := kind_column(table)) is None:
        return None
    id = guess_id(profile_columns(table.select(np.arange(min(len(table.rows), _MOST_ROWS)))), repeats=True).column
    ids = table.column(id.name) if id else None
    several = ids and len({*zip(ids.codes, table.column(kind).codes, strict=True)}) > 1.5 * len(ids.texts)
    return kind if several else None


def _stacked(sheet: SurveyedTable, marker: str, time: str, times: dict[str, str]) -> SurveyedTable:
    table = stacked(sheet.table, DataSettings(time=time, wide={marker: times}))
    table = table.select(np.flatnonzero(~table.missing(marker, numeric=True)[table.column(marker).codes]))
    columns = [column for column in profile_columns(table) if column.name not in (*times, *times.values())]
    return replace(sheet, table=table, columns=columns)


def _unused(name: str, table: SourceTable) -> str:
    return _unused(f"visit_{name}", table) if table.has(name) else name


def _link(visits: SourceTable, subjects: SourceTable, id: str) -> tuple[Integers, Integers]:
    first, second = visits.column(id), subjects.column(id)
    _, positions = np.unique([*first.texts.to_pylist(), *second.texts.to_pylist()], return_inverse=True)
    return positions[first.codes], positions[len(first.texts) + second.codes]
