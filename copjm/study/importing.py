"""Adds estimates that were made elsewhere to a study's folder. A file goes in whole, or not at all."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from copjm.config import IMPORTED, limits
from copjm.data.problems import Problems
from copjm.data.table import SourceTable
from copjm.errors import ConfigError
from copjm.estimation.fit import Failure, Fault, MethodResult, Status
from copjm.filesystem import delete_file
from copjm.methods.calling import COLUMNS, result_of
from copjm.store.folder import Folder, Run
from copjm.store.record import Record
from copjm.store.rows import FIT_GROUP, method_row, own_files, stored_fits, write_fits
from copjm.study.fitting import FIRST_ATTEMPT
from copjm.study.grid import CellKey, candidates_in, cell_keys
from copjm.study.imported_table import read_estimates, rows_of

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
    table = read_estimates(source, problems)
    runs = {key: run for run in reversed(folder.runs) for key in cell_keys(run.config)}  # the latest that has each
    rows = rows_of(table, folder, runs)
    _check_rows(table, rows, folder, replace)
    problems.raise_errors()

    by_candidate = {name: list(_records(own)) for name, own in rows.groupby("candidate", sort=False)}
    _store(folder, by_candidate, rows, runs, replace)
    records = [record for each in by_candidate.values() for record in each]
    failed = sum(record["status"] != Status.CONVERGED.value for record in records)
    return Imported(len(records), failed, list(by_candidate), [*problems.notes, *problems.warnings])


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
