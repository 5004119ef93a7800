"""Opens the visit table and the subject table, picks their rows, and gives each row its subject."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from copjm.data.cells import MISSING_NUMBERS
from copjm.data.findings import Findings, counted, listed, named, nearest, printable, quoted
from copjm.data.needs import Needs
from copjm.data.readers.source import read_table, source_name
from copjm.data.settings import DataSettings, FileFormat
from copjm.data.table import Request, Table
from copjm.errors import DataError
from copjm.model.sample import Flags, Integers

MAX_SUBJECTS = 2_000_000

Source: TypeAlias = Path | pd.DataFrame


@dataclass(frozen=True)
class Rows:
    table: Table
    subject: Integers  # each row's position in `Sources.ids`


@dataclass(frozen=True)
class Sources:
    ids: NDArray[np.str_]
    visits: Rows
    subjects: Rows | None

    @property
    def both(self) -> tuple[Rows, ...]:
        return (self.visits, self.subjects) if self.subjects else (self.visits,)

    def has(self, name: str) -> bool:
        return any(rows.table.has(name) for rows in self.both)

    def name_ids(self, subjects: Flags | Integers) -> str:
        chosen: Integers = np.flatnonzero(subjects) if subjects.dtype == bool else np.unique(subjects.astype(np.int64))
        return named("id", self.ids[chosen], printable)


def open_sources(
    settings: DataSettings, needs: Needs, visits: Source, subjects: Source | None, findings: Findings, fitting: bool
) -> Sources:
    """`fitting` is false for new subjects, whose files need not be written like those of the fit."""
    follow_up = (settings.end, settings.status, *([settings.origin] if settings.origin else []))
    at_visits = (settings.time, *needs.markers, *(() if subjects is not None else follow_up))
    plans = [(visits, "visit", at_visits, settings.visits_written, "data")]
    if subjects is not None:
        plans.append((subjects, "subject", follow_up, settings.subjects_written, "data.subjects_format"))
    tables = []
    for source, role, wanted, written, block in plans:
        stated, fallback = (written, FileFormat()) if fitting else (FileFormat(), written)
        request = Request(source_name(source, role), findings, (settings.id, *wanted), stated, fallback, block)
        try:
            tables.append(read_table(source, request))
        except DataError as error:
            findings.problem(str(error))
    if len(tables) < len(plans):
        findings.raise_problems()
    _check_columns(tables, settings, needs, findings, fitting)
    used = (settings.time, *follow_up, *needs.markers, *needs.covariates)
    tables = [_identified(table, settings.id, used) for table in tables]
    return _link(_filtered(tables, settings, fitting), settings.id)


def natural_order(texts: pa.Array) -> Integers:
    """2 before 10, and P-2 before P-10. Ties such as 007 and 7 go by their text."""
    padded = pc.replace_substring_regex(texts, "([0-9]+)", "0" * 20 + r"\1")
    keys = pa.table({"key": pc.replace_substring_regex(padded, "0*([0-9]{20,})", r"\1"), "text": texts})
    return pc.sort_indices(keys, [("key", "ascending"), ("text", "ascending")]).to_numpy().astype(np.int64)


def _check_columns(
    tables: Sequence[Table], settings: DataSettings, needs: Needs, findings: Findings, fitting: bool
) -> None:
    anywhere = dict.fromkeys(needs.covariates, "a formula uses")
    if fitting:
        anywhere |= {name: "`data.levels` names" for name in settings.levels if name not in anywhere}
        anywhere |= dict.fromkeys(settings.where, "`data.where` names")
        anywhere |= {settings.end: "`data.end` names", settings.status: "`data.status` names"}
    if settings.origin:
        anywhere[settings.origin] = "`data.origin` names"
    at_visits = {settings.time: "`data.time` names", **dict.fromkeys(needs.markers, "a formula uses")}
    wanted = [([table], settings.id, "`data.id` names") for table in tables]
    wanted += [([tables[0]], *each) for each in at_visits.items()]
    wanted += [(list(tables), *each) for each in anywhere.items()]
    lacking: dict[str, Table] = {}
    for homes, name, reason in wanted:
        if not any(table.has(name) for table in homes):
            match = nearest(name, (written for table in homes for written in table.header))
            files = " and ".join(table.request.name for table in homes)
            hint = f" Did you mean {quoted(match)}?" if match else ""
            findings.problem(f"{files}: there is no column '{name}', which {reason}.{hint}")
            lacking |= {table.request.name: table for table in homes}
    if lacking:  # said once, after the last of these problems
        findings.problems[-1] += "".join(_describe_columns(table) for table in lacking.values())
    if not all(table.has(settings.id) for table in tables):
        findings.raise_problems()


def _describe_columns(table: Table) -> str:
    request = table.request
    text = f" {request.name} has the columns {listed([name for name in table.header if name], printable, most=30)}."
    if table.undecoded and not all(name.isascii() for name in table.header):
        return f"{text} {table.encoding_advice}"
    if not any(map(table.has, request.wanted)):
        return f"{text} If those are not its columns, set {request.key('header')} or {request.key('delimiter')}."
    return text


def _identified(table: Table, id: str, used: Sequence[str]) -> Table:
    """The rows that have an id. Empty rows are left out; any other row without one is a problem."""
    ids = table.column(id)
    anonymous = table.missing(id)[ids.codes]
    if len(ids.texts) - anonymous.any() > MAX_SUBJECTS:
        raise DataError(f"{table.request.name} has {len(ids.texts):,} subjects; the limit is {MAX_SUBJECTS:,}.")
    table.check_decoded(id)
    if anonymous.any():
        empty = anonymous.copy()
        for name in filter(table.has, used):
            cells = table.column(name)
            empty &= cells.missing((*MISSING_NUMBERS, *(table.request.format.na or ())))[cells.codes]
        if empty.any():
            table.request.note(f"left out {counted(empty.sum(), 'empty row')}.")
        if (anonymous & ~empty).any():
            table.request.problem(f"'{id}' is missing in {table.at(anonymous & ~empty)}. Every row needs its id.")
    if anonymous.all():
        table.request.problem("there are no rows of data below the column names.")
        table.request.findings.raise_problems()
    return table.select(np.flatnonzero(~anonymous))


def _filtered(tables: Sequence[Table], settings: DataSettings, fitting: bool) -> list[Table]:
    """Applies `where`. A subject whom it takes out of the subject table loses their visits too."""
    kept = [_where(table, settings, fitting) for table in tables]
    if len(kept[-1].rows) == len(tables[-1].rows):
        return kept
    before, after = tables[-1].column(settings.id).texts, kept[-1].column(settings.id).texts
    gone = before.filter(pc.invert(pc.is_in(before, after)))
    if len(gone):
        kept[-1].request.note(f"`where` left out {counted(len(gone), 'subject')}.")
    if len(tables) > 1:
        ids = kept[0].column(settings.id)
        excluded = pc.is_in(ids.texts, gone).to_numpy(zero_copy_only=False)
        kept[0] = kept[0].select(np.flatnonzero(~excluded[ids.codes]))
    return kept


def _where(table: Table, settings: DataSettings, fitting: bool) -> Table:
    keep, request = np.ones(len(table.rows), dtype=bool), table.request
    names = list(filter(table.has, settings.where))
    for name in names:
        cells, values = table.column(name), settings.where[name]
        table.check_decoded(name)
        positions = cells.positions_in(values)
        absent = [value for position, value in enumerate(values) if position not in positions]
        if absent and (fitting or len(absent) == len(values)):
            request.problem(
                f"`data.where` asks for {listed(absent, quoted)} in '{name}', whose values are "
                f"{listed(sorted(cells.words), quoted, most=20)}."
            )
        keep &= positions[cells.codes] >= 0
    if not keep.any():
        if not request.findings.problems:
            request.problem("no row meets every condition of `data.where`.")
        request.findings.raise_problems()
    if names:
        request.note(f"`where` kept {keep.sum():,} of {counted(len(keep), 'row')}.")
    return table.select(np.flatnonzero(keep))


def _link(tables: Sequence[Table], id: str) -> Sources:
    columns = [table.column(id) for table in tables]
    ids = pa.concat_arrays([cells.texts for cells in columns]).unique()
    ids = ids.take(natural_order(ids))
    rows = [
        Rows(table, pc.index_in(cells.texts, ids).to_numpy().astype(np.int64)[cells.codes])
        for table, cells in zip(tables, columns, strict=True)
    ]
    return Sources(np.array(ids.to_pylist(), dtype=str), rows[0], rows[1] if len(rows) > 1 else None)
