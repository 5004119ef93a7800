"""Picks a table's rows by `where` and `subjects_where`, and finds a column that stacks tests, such as PARAMCD."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow.compute as pc

from copjm.config.data import DataSettings
from copjm.data.columns.numbers import LOOKS_NUMERIC
from copjm.data.columns.table import SourceTable
from copjm.data.columns.text import MISSING, name_words
from copjm.model.arrays import Flags
from copjm.wording import as_yaml, counted, listed, quoted

Conditions = Mapping[str, tuple[str, ...]]

CDISC_KINDS = r"paramcd|param|\w\wtestcd"
DERIVATION = "DTYPE"
_KINDS = (r"paramcd", r"\w\wtestcd", r"(lab |lb|vs)?test( name| code)?|param(eter)?|analyte|variable|measure|endpoint")


def filtered(tables: Sequence[SourceTable], settings: DataSettings) -> list[SourceTable]:
    """Returns the rows that stay in each table. A subject who leaves the subject table loses their visits too."""
    key, kept = "where", [_matching_rows(tables[0], "where", settings.where)]
    if DERIVATION not in map(str.upper, settings.where):
        kept[0] = _observed_rows(kept[0])
    if len(tables) > 1 and settings.subjects_where is not None:
        key = "subjects_where"
        kept.append(_matching_rows(tables[1], key, settings.subjects_where))
    elif len(tables) > 1:
        kept.append(_matching_rows(tables[1], key, _shared_conditions(tables[0], tables[1], settings.where)))
    if len(kept[-1].rows) == len(tables[-1].rows):
        return kept
    before, after = tables[-1].column(settings.id).texts, kept[-1].column(settings.id).texts
    gone = before.filter(pc.invert(pc.is_in(before, after)))
    if len(gone):
        kept[-1].request.note(f"`{key}` left out {counted(len(gone), 'subject')}.")
    if len(tables) > 1:
        ids = kept[0].column(settings.id)
        excluded = pc.is_in(ids.texts, gone).to_numpy(zero_copy_only=False)
        kept[0] = kept[0].select(np.flatnonzero(~excluded[ids.codes]))
    return kept


def _observed_rows(table: SourceTable) -> SourceTable:
    """Leaves out the rows that ADaM marks as derived."""
    if not (derived := derived_rows(table)).any():
        return table
    kinds = table.column(DERIVATION).words_in(derived)
    if derived.all():
        table.request.stop(
            f"'{DERIVATION}' marks every row as derived, and none as measured. To take them as measurements, add "
            f"{DERIVATION}: [{', '.join(map(as_yaml, kinds))}] to `data.where`."
        )
    table.request.note(
        f"left out {counted(derived.sum(), 'row')} that '{DERIVATION}' marks as derived ({listed(kinds, quoted)}); a "
        "condition on it in `where` changes that."
    )
    return table.select(np.flatnonzero(~derived))


def _shared_conditions(visits: SourceTable, subjects: SourceTable, where: Conditions) -> Conditions:
    """Returns `where` for the subject table, less a column that names tests in one table and endpoints in the other."""
    conditions = dict(where)
    for name in filter(subjects.has, filter(visits.has, where)):
        kinds = kinds_in(subjects, name)
        if not kinds or (visits.column(name).positions_in(kinds) >= 0).any():
            continue
        if (subjects.column(name).positions_in(where[name]) >= 0).any():
            continue
        del conditions[name]
        if len(kinds) == 1:
            subjects.request.note(f"'{name}' is {quoted(kinds[0])} throughout, so `where` took only the visits by it.")
        else:
            advice = filter_advice(subjects, name, "subjects_where")
            subjects.request.stop(f"`data.where` filters both tables, but this one needs its own filter. {advice}")
    return conditions


def _matching_rows(table: SourceTable, key: str, conditions: Conditions) -> SourceTable:
    keep, request = np.ones(len(table.rows), dtype=bool), table.request
    names = list(filter(table.has, conditions))
    for name in names:
        cells, values = table.column(name), conditions[name]
        table.check_labels(name)
        positions = cells.positions_in(values)
        absent = [value for position, value in enumerate(values) if position not in positions]
        if absent and (request.fitting or len(absent) == len(values)):
            request.problem(
                f"`data.{key}` asks for {listed(absent, quoted)} in '{name}', whose values are "
                f"{listed(sorted(cells.words), quoted, most=20)}."
            )
        keep &= positions[cells.codes] >= 0
    if not keep.any():
        if not request.problems.errors:
            request.problem(f"no row meets every condition of `data.{key}`.")
        request.problems.raise_errors()
    if names:
        request.note(f"`{key}` kept {keep.sum():,} of {counted(len(keep), 'row')}.")
    return table.select(np.flatnonzero(keep))


def kind_column(table: SourceTable, patterns: Sequence[str] = _KINDS) -> str | None:
    """Returns the column that tells kinds of row apart, judging by its name and its several values, or None."""
    for name in (name for pattern in patterns for name in table.header if re.fullmatch(pattern, name_words(name))):
        kinds = kinds_in(table, name) if table.header.count(name) == 1 else []
        if len(kinds) > 1 and not all(re.fullmatch(LOOKS_NUMERIC, kind) for kind in kinds):
            return name
    return None


def derived_rows(table: SourceTable) -> Flags:
    """Flags the rows with a DTYPE, which in ADaM were not measured but computed from others, as by LOCF."""
    if not (table.has(DERIVATION) and any(map(table.has, ("USUBJID", "PARAMCD", "AVAL")))):
        return np.zeros(len(table.rows), dtype=bool)
    cells = table.column(DERIVATION)
    return ~cells.missing(MISSING)[cells.codes]


def kinds_in(table: SourceTable, name: str) -> list[str]:
    """Returns the column's values in the file's order, but with overall survival first."""
    cells = table.cells(table.positions(name)[0])
    present = ~cells.missing(MISSING)
    return sorted((cells.words[k] for k in np.argsort(cells.first_rows) if present[k]), key=lambda word: word != "OS")


def filter_advice(table: SourceTable, name: str, key: str) -> str:
    """Returns the advice to keep one kind of row, by a condition on this column under `key`."""
    kinds = kinds_in(table, name)
    proposal = f"`data.{key}: {{{as_yaml(name)}: {as_yaml(kinds[0])}}}`"
    return f"The table has rows for {listed(kinds, quoted)} in '{name}'. Keep one kind, as with {proposal}."
