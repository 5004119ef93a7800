"""Reads the tables for `copjm init`, picks one kind of row, and finds the subjects."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from copjm.config.data import DataSettings
from copjm.data.assembly.sources import linked
from copjm.data.columns.filters import derived_rows, kind_column, kinds_in
from copjm.data.columns.table import Problems, ReadRequest, SourceTable
from copjm.data.columns.wide import numbered_series, stacked
from copjm.data.guessing.profiles import Guess, Profile, by_name, profile_columns
from copjm.data.readers import read_table
from copjm.errors import DataError
from copjm.model.arrays import Flags, Floats

_MOST_ROWS = 200_000
_FEWEST_WIDE = 3  # columns; x1 and x2 are more likely covariates
_FEWEST_SUBJECTS = 20  # for a name such as STUDYID, which may be that of the trial

# Patterns over a name's words, the surest first.
_NUMBERED = r" ?(id|no|nr|num|number|code|key)"
ID = (
    r"usubjid",
    rf"(u?subj(ect)?|sub|pat(ient)?|participant|person|pt|record|case|animal|mouse|rand)({_NUMBERED})?|[eprs]?id|seqn",
    rf"(study|trial|p){_NUMBERED}|{_NUMBERED}|.* id",
)
_SURELY_ID = ID[:2]  # and not a name such as STUDYID or site_id


class SurveyedTable:
    """Holds one file's table, with the rows that the config will keep."""

    def __init__(self, path: Path) -> None:
        table = read_table(path, ReadRequest(path.name, Problems(), ("id", "time", "status"), any_sheet=True))
        if not len(table.rows):
            raise DataError(f"{path.name}: there are no rows of data below the column names.")
        kind = next((name for name in table.header if name.upper() == "PARAMCD"), None) or _stacking_column(table)
        self.kinds = kinds_in(table, kind) if kind else []  # the tests or endpoints that the file stacks
        self.where = {kind: self.kinds[0]} if kind and self.kinds else {}
        for name, value in self.where.items():
            table = table.select(np.flatnonzero(table.column(name).rows_with([value])))
        if not (derived := derived_rows(table)).all():
            table = table.select(np.flatnonzero(~derived))
        self.table = _first_rows(table)
        self.columns = profile_columns(self.table)
        self.names = [column.name for column in self.columns]  # as in the file, even after `stack`

    def stack(self, times: dict[str, str]) -> tuple[str, dict[str, str]]:
        """Makes a row of each of these columns, which are given with their times. Returns the entry for `wide`."""
        marker, time = _unused("y", self.table), _unused("time", self.table)
        table = stacked(self.table, DataSettings(time=time, wide={marker: times}))
        self.table = table.select(np.flatnonzero(~table.missing(marker, numeric=True)[table.column(marker).codes]))
        self.columns = [each for each in profile_columns(self.table) if each.name not in (*times, *times.values())]
        return marker, times

    def called(self, pattern: str) -> Profile | None:
        return next(iter(by_name(self.columns, pattern)), None)


class Survey:
    """Holds the visit table and any subject table, with the subject of each of their rows."""

    def __init__(self, path: Path, subjects_path: Path | None) -> None:
        self.visits = visits = SurveyedTable(path)
        self.subjects = subjects = SurveyedTable(subjects_path) if subjects_path else None
        if len(visits.columns) < 3:
            raise DataError(
                f"{path.name} has {len(visits.columns)} columns with values. A table needs a row for each visit, with "
                "columns for the subject, the time and the marker."
            )
        # CDISC's ADaM fixes what the columns of its time-to-event table mean.
        self.is_adam = subjects is not None and all(map(subjects.table.has, ("USUBJID", "CNSR", "AVAL")))
        shared = [column for column in visits.columns if subjects is None or subjects.table.has(column.name)]
        self.id, once = _guess_id(shared, repeats=True), _guess_id(shared, repeats=False)
        self.wide = None
        repeating = self.id.column
        if once.column and (not repeating or (once.column.called(*_SURELY_ID) and not repeating.called(*_SURELY_ID))):
            self.id, series = once, numbered_series(each.name for each in visits.columns if each.kind != "text")
            if series and len(series[0]) >= _FEWEST_WIDE:
                self.wide = visits.stack(series[0])
        # With no id, the likeliest one still shows which columns are a subject's own.
        self.id_name = next((each.name for each in (self.id.column, *self.id.likely) if each), visits.names[0])
        self.follow_up = subjects if subjects and subjects.table.has(self.id_name) else visits
        self.visit_rows, self.follow_up_rows = linked([visits.table, self.follow_up.table], self.id_name)

    def rows_with(self, status: Profile, values: Iterable[str]) -> Flags:
        """Flags the rows of the follow-up's table in which the status has one of these values."""
        return self.follow_up.table.column(status.name).rows_with(values)

    def subjects_with(self, status: Profile, values: Iterable[str]) -> set[int]:
        return set(self.follow_up_rows.subject[self.rows_with(status, values)].tolist())

    def at_visits(self, column: Profile) -> Floats:
        """Returns, for each visit, its subject's time in this column of the follow-up's table."""
        return column.at(self.visit_rows, self.follow_up_rows)


def _guess_id(columns: Sequence[Profile], repeats: bool) -> Guess:
    """Guesses the column that identifies the subject. `repeats` is false for a table with a row for each subject."""
    suited = [
        column
        for column in columns
        if column.whole and column.distinct > 1
        if (column.distinct < len(column.known) if repeats else column.distinct > len(column.values) / 2)
    ]
    suited.sort(key=lambda column: -column.distinct)
    named = [each for each in by_name(suited, *ID) if each.distinct >= _FEWEST_SUBJECTS or each.called(*_SURELY_ID)]
    return Guess.first(named, named or suited)


def _stacking_column(table: SourceTable) -> str | None:
    """Returns a column such as `test` or `endpoint` if most subjects have rows of several kinds in it."""
    if not ((kind := kind_column(table)) and (id := _guess_id(profile_columns(_first_rows(table)), True).column)):
        return None
    ids = table.column(id.name)
    return kind if len({*zip(ids.codes, table.column(kind).codes, strict=True)}) > 1.5 * len(ids.texts) else None


def _first_rows(table: SourceTable) -> SourceTable:
    return table.select(np.arange(min(len(table.rows), _MOST_ROWS)))


def _unused(name: str, table: SourceTable) -> str:
    return _unused(f"visit_{name}", table) if table.has(name) else name
