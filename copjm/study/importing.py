"""Adds estimates that were made elsewhere to a study's folder. A file goes in whole, or not at all."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from copjm.config import IMPORTED, TRUE_MODEL, limits
from copjm.config.vary import level_text, read_level
from copjm.data.numbers import parse_numbers
from copjm.data.problems import Problems
from copjm.data.readers.source import read_table, source_name
from copjm.data.table import ReadRequest, SourceTable
from copjm.data.text_column import MISSING_NUMBERS
from copjm.errors import ConfigError
from copjm.estimation.fit import Failure, Fault, MethodResult, Status
from copjm.filesystem import delete_file
from copjm.methods.calling import COLUMNS, is_a_name, result_of
from copjm.model.arrays import Flags, Floats
from copjm.store.folder import Folder, Run
from copjm.store.record import Record
from copjm.store.rows import FIT_GROUP, method_row, own_files, stored_fits, write_fits
from copjm.study.fitting import FIRST_ATTEMPT
from copjm.study.grid import CellKey, candidates_in, cell_keys
from copjm.wording import counted, listed, quoted, suggest

_NEEDED = ("replicate", "candidate", *COLUMNS)
_FIT = [*FIT_GROUP, "replicate"]


class Imported(NamedTuple):
    fits: int
    failed: int
    candidates: list[str]
    notes: list[str]


def import_estimates(folder: Folder, source: Path | pd.DataFrame, replace: bool = False) -> Imported:
    """With `replace`, the file's candidates lose the estimates that were imported for them before."""
    if not folder.is_study:
        raise ConfigError(f"{folder.path} holds the analysis of a data set. Only a study takes imported estimates.")
    problems = Problems()
    table = read_table(source, ReadRequest(source_name(source, "imported"), problems, _NEEDED))
    if missing := [name for name in _NEEDED if not table.has(name)]:
        table.request.problem(f"has no column {listed(missing)}. It needs the cell, and {listed(_NEEDED)}.")
    elif len(table.rows) == 0:
        table.request.problem("has no rows.")
    problems.raise_errors()
    runs = {key: run for run in reversed(folder.runs) for key in cell_keys(run.config)}  # the latest that has each
    rows = pd.DataFrame(_cells(table, runs) | _fits(table, folder) | _estimates(table))
    problems.raise_errors()
    _check_rows(table, rows, folder, runs, replace)
    problems.raise_errors()

    by_candidate = {name: list(_records(own)) for name, own in rows.groupby("candidate", sort=False)}
    _store(folder, by_candidate, rows, runs, replace)
    records = [record for each in by_candidate.values() for record in each]
    failed = sum(record["status"] != Status.CONVERGED.value for record in records)
    return Imported(
        len(records), failed, list(by_candidate), [*problems.notes, *problems.warnings, *_unused(table, runs)]
    )


def _texts(table: SourceTable, name: str) -> np.ndarray:
    table.check_labels(name)
    cells = table.column(name)
    return np.array(cells.words, dtype=object)[cells.codes]


def _names(table: SourceTable, name: str, known: list[str]) -> np.ndarray:
    """As the study spells them, since a spreadsheet may have made 1 of 01, or copjm's CSV '-a of -a."""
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
    """A column may be left out where all cells have the same value in it."""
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
    """A row with no parameter and no numbers stands for a fit that failed."""
    estimate, se, parameter = _numbers(table, "estimate"), _numbers(table, "se"), _texts(table, "parameter")
    cells = table.column("parameter")
    absent = cells.missing(["NA"])[cells.codes] & np.isnan(estimate) & np.isnan(se)
    if (wrong := ~np.array(list(map(is_a_name, cells.words)))[cells.codes] & ~absent).any():
        fault = f"a parameter's name has 1 to {limits.NAME_LENGTH} printable characters"
        table.request.problem(f"{fault}, unlike {table.quote('parameter', wrong)}.")
    if (negative := se < 0).any():
        table.request.problem(f"a standard error cannot be negative: {table.quote('se', negative)}.")
    return {"parameter": np.where(absent, "", parameter), "estimate": estimate, "se": se}


def _numbers(table: SourceTable, name: str) -> Floats:
    cells, values = table.column(name), parse_numbers(table, name)
    values[cells.matching("(?i)true|false")] = np.nan
    infinite: Flags = cells.matching(r"(?i)[+-]?inf(inity)?")
    if (wrong := (np.isnan(values) & ~infinite & ~cells.missing(MISSING_NUMBERS))[cells.codes]).any():
        table.request.problem(
            f"'{name}' must hold numbers, or NA for a failed fit, but has {table.quote(name, wrong)}."
        )
    return np.where(infinite, np.inf, values)[cells.codes]


def _check_rows(
    table: SourceTable, rows: pd.DataFrame, folder: Folder, runs: dict[CellKey, Run], replace: bool
) -> None:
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
    for name, count in rows.groupby("candidate")["parameter"].nunique().items():
        if count > limits.PARAMETERS:
            table.request.problem(f"{name} has {count:,} parameters; the limit is {limits.PARAMETERS:,}.")


def _records(rows: pd.DataFrame) -> Iterator[Record]:
    """A failed fit keeps the numbers that it has, for estimates.parquet."""
    names, estimates, errors = (rows[column].to_numpy() for column in COLUMNS)
    for (*group, replicate), places in rows.groupby(_FIT, sort=False).indices.items():
        keys = dict(zip(FIT_GROUP, group, strict=True)) | {"replicate": int(replicate), "attempt": FIRST_ATTEMPT}
        named = places[names[places] != ""]
        own = names[named].tolist(), estimates[named], errors[named]
        result = result_of(*own)
        if len(named) < len(places):
            result = MethodResult(
                tuple(own[0]), *own[1:], Failure(Status.NOT_CONVERGED, Fault.BAD_TABLE, "The file has no estimate.")
            )
        yield keys | method_row(result)


def _store(
    folder: Folder, fits: dict[str, list[Record]], rows: pd.DataFrame, runs: dict[CellKey, Run], replace: bool
) -> None:
    """The candidates are declared first, so that no result is without its design."""
    listed_in = {key: set[str]() for key in runs}
    for run in folder.runs:
        for key in cell_keys(run.config):
            listed_in[key].update(candidates_in(run.config, key))
    undeclared: dict[str, tuple[Run, dict[str, None]]] = {}
    for *key, name in rows[list(FIT_GROUP)].drop_duplicates().itertuples(index=False):
        if name not in listed_in[cell := CellKey(*key)]:
            undeclared.setdefault(runs[cell].started, (runs[cell], {}))[1][name] = None
    for run, names in undeclared.values():
        folder.declare_imported(run, list(names))
    earlier, written = [path for name in fits for path in own_files(folder, name)], []
    try:
        for name, records in fits.items():
            written.append(write_fits(folder, name, IMPORTED, records))
    except BaseException:
        for path in written:
            delete_file(path)
        raise
    for path in earlier if replace else ():
        delete_file(path)


def _unused(table: SourceTable, runs: dict[CellKey, Run]) -> Iterator[str]:
    factors = {factor for run in runs.values() if run.config.simulation for factor in run.config.simulation.vary}
    used = {place for name in (*CellKey._fields, *_NEEDED, *factors) for place in table.positions(name)}
    if others := [name for place, name in enumerate(table.header) if name and place not in used]:
        yield f"{table.request.name}: {counted(len(others), 'other column')} not stored: {listed(others, quoted)}."
