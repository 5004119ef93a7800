"""Adds a table of estimates that were made elsewhere to a study's folder. A file goes in whole, or not at all."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from copjm.config import limits
from copjm.config.candidates import IMPORTED, TRUE_MODEL
from copjm.config.study.vary import level_text, read_level
from copjm.data.columns.numbers import parse_numbers
from copjm.data.columns.table import Problems, ReadRequest, SourceTable
from copjm.data.columns.text import MISSING_NUMBERS
from copjm.data.readers import read_table, source_name
from copjm.errors import ConfigError
from copjm.estimation.fit import Failure, Fault, Status
from copjm.methods.tables import NUMBERS, impossible, is_a_name, lacking, result_of, unused_note
from copjm.model.arrays import Flags, Floats
from copjm.store.chunks import by_group
from copjm.store.folder import Folder, Run
from copjm.store.record import Record, outcome_of
from copjm.store.rows import FIT_GROUP, FIT_SCHEMA, files_with, method_row, replace_fits, stored_fits
from copjm.study.design.grid import CellKey, cell_keys
from copjm.study.running.fits import FIRST_ATTEMPT
from copjm.study.running.progress import entries
from copjm.wording import listed, quoted, suggest

_FIT = [*FIT_GROUP, "replicate"]
_NO_ESTIMATE = Failure(Status.NOT_CONVERGED, Fault.BAD_TABLE, "The file has no estimate.")
_NEEDED = ("replicate", "candidate", "parameter", "estimate")


class Imported(NamedTuple):
    """Tells what an import stored."""

    fits: int
    failed: int
    candidates: list[str]
    notes: list[str]


def import_estimates(folder: Folder, source: Path | pd.DataFrame, replace: bool = False) -> Imported:
    """Stores a table's estimates. With `replace`, its candidates lose those that were imported for them before."""
    if not folder.is_study:
        raise ConfigError(f"{folder.path} holds the analysis of a data set. Only a study takes imported estimates.")
    problems = Problems()
    table = _read(source, problems)
    runs = {key: run for run in reversed(folder.runs) for key in cell_keys(run.config)}  # the latest that has each
    rows = pd.DataFrame(_cells(table, runs) | _fits(table, folder) | _estimates(table))
    problems.raise_errors()
    _note_unused(table, runs)
    _check_rows(table, rows, folder, replace)
    problems.raise_errors()

    records, candidates = list(_records(rows)), rows["candidate"].unique().tolist()
    _declare(folder, rows, runs)
    _store(folder, records, candidates if replace else [])
    failed = sum(record["status"] != Status.CONVERGED.value for record in records)
    return Imported(len(records), failed, candidates, [*problems.notes, *problems.warnings])


def _check_rows(table: SourceTable, rows: pd.DataFrame, folder: Folder, replace: bool) -> None:
    if (repeated := rows.duplicated([*_FIT, "parameter"], keep=False).to_numpy()).any():
        fault = "have the same cell, replicate, candidate and parameter as another"
        table.request.problem(f"{table.at(repeated)} {fault}. Keep one of each, or tell them apart by the candidate.")
    planned: dict[CellKey, int] = {}
    for run in folder.runs:
        assert run.config.simulation is not None
        planned |= {key: max(planned.get(key, 0), run.config.simulation.replicates) for key in cell_keys(run.config)}
    beyond, known, barred = np.zeros((3, len(rows)), dtype=bool)
    fits, replicates, configs = stored_fits(folder), rows["replicate"].to_numpy(), folder.candidates
    for (*key, name), places in rows.groupby(list(FIT_GROUP), sort=False).indices.items():
        beyond[places] = replicates[places] > planned[CellKey(*key)]
        known[places] = np.isin(replicates[places], fits.read((*key, name), [])["replicate"].to_numpy()) & (not replace)
        barred[places] = name in configs and not configs[name].candidates[name].applies_to(key[1])
    if beyond.any():
        table.request.problem(
            f"the study does not have the replicate {table.quote('replicate', beyond)}. "
            f"To add it, first run `copjm fit` with --replicates {replicates[beyond].max()}."
        )
    if known.any():
        table.request.problem(
            f"the fits in {table.at(known)} are in {folder.path} already. Leave them out, or use --replace to put "
            "this file in the place of all that was imported for its candidates."
        )
    if barred.any():
        table.request.problem(f"the candidate's `cases` do not have the case of {table.at(barred)}. Add it there.")
    if (named := rows["candidate"].nunique()) > limits.CANDIDATES:
        table.request.problem(
            f"the column `candidate` has {named:,} names; the limit is {limits.CANDIDATES:,}. "
            "Give all fits of one method the same name."
        )
    for name, count in rows.groupby("candidate")["parameter"].nunique().items():
        if count > limits.PARAMETERS:
            table.request.problem(f"{name} has {count:,} parameters; the limit is {limits.PARAMETERS:,}.")


def _records(rows: pd.DataFrame) -> Iterator[Record]:
    """Yields a row to store for each fit. A failed fit keeps the numbers that it has, for estimates.parquet."""
    names, numbers = rows["parameter"].to_numpy(), {name: rows[name].to_numpy() for name in NUMBERS if name in rows}
    for (*group, replicate), places in rows.groupby(_FIT, sort=False).indices.items():
        keys = dict(zip(FIT_GROUP, group, strict=True)) | {"replicate": int(replicate), "attempt": FIRST_ATTEMPT}
        named = places[names[places] != ""]
        result = result_of(names[named].tolist(), {name: values[named] for name, values in numbers.items()})
        record = keys | method_row(result)
        yield record | (outcome_of(_NO_ESTIMATE) if len(named) < len(places) else {})


def _declare(folder: Folder, rows: pd.DataFrame, runs: dict[CellKey, Run]) -> None:
    """Records the candidates before their fits are stored, so that no result is without its design."""
    known = {entry.group for in_cell in entries(folder).values() for entry in in_cell}
    undeclared: dict[datetime, tuple[Run, dict[str, None]]] = {}
    for *key, name in rows[list(FIT_GROUP)].drop_duplicates().itertuples(index=False):
        if (*key, name) not in known:
            run = runs[CellKey(*key)]
            undeclared.setdefault(run.started, (run, {}))[1][name] = None
    for run, names in undeclared.values():
        folder.declare_imported(run, list(names))


def _store(folder: Folder, records: list[Record], replaced: list[str]) -> None:
    """Writes the rows to one new file. Other candidates that share a file with the replaced ones move to it."""
    stored = stored_fits(folder)
    old = list(dict.fromkeys(path for name in replaced for path in files_with(stored, name)))
    shared = stored_fits(folder, old)
    kept = {group: shared.read(group).select(FIT_SCHEMA.names) for group in shared.groups if group[-1] not in replaced}
    replace_fits(folder, old, kept | by_group(records, FIT_SCHEMA, FIT_GROUP))


def _read(source: Path | pd.DataFrame, problems: Problems) -> SourceTable:
    """Returns the table without its empty rows, once it has the columns that are needed."""
    table = read_table(source, ReadRequest(source_name(source, "imported"), problems, _NEEDED))
    if missing := [name for name in _NEEDED if not table.has(name)]:
        table.request.problem(f"has no column {listed(missing)}. It needs the cell, and {listed(_NEEDED)}.")
    elif fault := lacking([name for name in NUMBERS if table.has(name)]):
        table.request.problem(f"{fault}.")
    problems.raise_errors()
    filled = [~cells.missing(())[cells.codes] for cells in map(table.column, _NEEDED)]
    if len((table := table.select(np.flatnonzero(np.any(filled, axis=0)))).rows) == 0:
        table.request.problem("has no rows.")
    problems.raise_errors()
    return table


def _texts(table: SourceTable, name: str) -> np.ndarray:
    table.check_labels(name)
    cells = table.column(name)
    return np.array(cells.words, dtype=object)[cells.codes]


def _names(table: SourceTable, name: str, known: list[str]) -> np.ndarray:
    """Returns a column of names as the study spells them, though a spreadsheet made 1 of 01, or our CSV '-a of -a."""
    table.check_labels(name)
    cells = table.column(name)
    places, escaped = cells.positions_in(known), cells.positions_in(f"'{each}" for each in known)
    positions = np.where(places < 0, escaped, places)
    places = positions[cells.codes]
    if (unknown := places < 0).any():
        hint = suggest(cells.text(int(unknown.argmax())), known)
        table.request.problem(f"the study has no {name} {table.quote(name, cells.once(positions < 0))}. {hint}")
    return np.array(known, dtype=object)[places]


def _cells(table: SourceTable, runs: dict[CellKey, Run]) -> dict[str, np.ndarray]:
    """Returns each row's scenario, case and copula. A column may be left out if all cells have one value in it."""
    grid = {
        key.scenario: run.config.simulation.grid[key.scenario] for key, run in runs.items() if run.config.simulation
    }
    known = {kind: list(dict.fromkeys(key[k] for key in runs)) for k, kind in enumerate(CellKey._fields)}
    known["scenario"] = list(dict.fromkeys(each.written for each in grid.values()))
    factors = list(dict.fromkeys(factor for each in grid.values() for factor in each.levels))
    parts = {
        name: (each.written, *(level_text(each.levels.get(factor, "")) for factor in factors))
        for name, each in grid.items()
    }
    known |= {factor: list(dict.fromkeys(each[k] for each in parts.values())) for k, factor in enumerate(factors, 1)}
    columns = {}
    for name, values in known.items():
        if table.has(name):
            columns[name] = _levels(table, name, values) if name in factors else _names(table, name, values)
        elif len(values) == 1:
            columns[name] = np.full(len(table.rows), values[0], dtype=object)
        else:
            table.request.problem(f"has no column {name}, which tells the study's cells apart: {listed(values)}.")
    table.request.problems.raise_errors()
    names = {each: name for name, each in parts.items()}
    written = zip(columns["scenario"], *(columns[factor] for factor in factors), strict=True)
    scenario = np.array([names.get(each) for each in written], dtype=object)
    cells = {"scenario": scenario, "case": columns["case"], "copula": columns["copula"]}
    if (unknown := np.array([key not in runs for key in zip(*cells.values(), strict=True)])).any():
        first = ", ".join(f"{name} {each[unknown.argmax()]}" for name, each in columns.items())
        table.request.problem(f"the study has no cell with {first}, as in {table.at(unknown)}. Check those columns.")
    return cells


def _levels(table: SourceTable, factor: str, known: list[str]) -> np.ndarray:
    cells, numbers = table.column(factor), parse_numbers(table, factor).tolist()
    given = [text if np.isnan(number) else repr(number) for text, number in zip(cells.words, numbers, strict=True)]
    blank = cells.missing(["NA"])
    texts = np.array(["" if gone else read_level(each) for each, gone in zip(given, blank, strict=True)], dtype=object)
    if (unknown := ~np.isin(texts, known)).any():
        wrong = table.quote(factor, cells.once(unknown))
        table.request.problem(f"the study has no {factor} of {wrong}. Choose from: {listed(known)}.")
    return texts[cells.codes]


def _fits(table: SourceTable, folder: Folder) -> dict[str, np.ndarray]:
    replicate = parse_numbers(table, "replicate")[table.column("replicate").codes]
    if (wrong := ~((replicate >= 1) & (replicate <= limits.REPLICATES) & (replicate % 1 == 0))).any():
        table.request.problem(f"a replicate is a whole number from 1, unlike {table.quote('replicate', wrong)}.")
    candidate = _texts(table, "candidate")
    taken = {name for name, config in folder.candidates.items() if config.candidates[name].method != IMPORTED}
    for name in dict.fromkeys(candidate):
        if not is_a_name(name):
            fault = f"a candidate's name has 1 to {limits.NAME_LENGTH} printable characters, unlike {quoted(name)}"
            table.request.problem(f"{fault} in {table.at(candidate == name)}.")
        elif name in (*taken, TRUE_MODEL):
            fault = f"the study has a candidate {quoted(name)} of its own, as in {table.at(candidate == name)}"
            table.request.problem(f"{fault}. Give the imported one another name.")
    return {"candidate": candidate, "replicate": np.where(wrong, 0, replicate).astype(np.int64)}


def _estimates(table: SourceTable) -> dict[str, np.ndarray]:
    """Returns each row's parameter and numbers. A row with neither stands for a fit that failed."""
    numbers = {name: _numbers(table, name) for name in NUMBERS if table.has(name)}
    parameter, cells = _texts(table, "parameter"), table.column("parameter")
    absent = cells.missing(["NA"])[cells.codes] & np.isnan(list(numbers.values())).all(axis=0)
    if (wrong := ~np.array(list(map(is_a_name, cells.words)))[cells.codes] & ~absent).any():
        fault = f"a parameter's name has 1 to {limits.NAME_LENGTH} printable characters"
        table.request.problem(f"{fault}, unlike {table.quote('parameter', wrong)}.")
    for name, fault, wrong in impossible(numbers):
        table.request.problem(f"'{name}' cannot be {fault}: {table.quote(name, wrong)}.")
    return {"parameter": np.where(absent, "", parameter), **numbers}


def _numbers(table: SourceTable, name: str) -> Floats:
    cells, values = table.column(name), parse_numbers(table, name)
    values[cells.matching("(?i)true|false")] = np.nan
    infinite: Flags = cells.matching(r"(?i)[+-]?inf(inity)?")
    if (wrong := (np.isnan(values) & ~infinite & ~cells.missing(MISSING_NUMBERS))[cells.codes]).any():
        found = table.quote(name, wrong)
        table.request.problem(f"'{name}' must hold numbers, or NA for a failed fit, but has {found}.")
    return np.where(infinite, np.where(cells.matching("-.*"), -np.inf, np.inf), values)[cells.codes]


def _note_unused(table: SourceTable, runs: dict[CellKey, Run]) -> None:
    factors = {factor for run in runs.values() if run.config.simulation for factor in run.config.simulation.vary}
    used = {place for name in (*CellKey._fields, *_NEEDED, *NUMBERS, *factors) for place in table.positions(name)}
    if others := [name for place, name in enumerate(table.header) if name and place not in used]:
        table.request.note(unused_note(others))
