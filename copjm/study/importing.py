"""Adds estimates that were made elsewhere to a study's folder. A file goes in whole, or not at all."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from copjm.config import limits
from copjm.data.problems import Problems
from copjm.data.table import SourceTable
from copjm.errors import ConfigError
from copjm.estimation.fit import Failure, Fault, Status
from copjm.methods.tables import NUMBERS, result_of
from copjm.store.chunks import by_group
from copjm.store.folder import Folder, Run
from copjm.store.record import Record, outcome_of
from copjm.store.rows import FIT_GROUP, FIT_SCHEMA, files_with, method_row, replace_fits, stored_fits
from copjm.study.fitting import FIRST_ATTEMPT
from copjm.study.grid import CellKey, candidates_in, cell_keys
from copjm.study.imported_table import read_estimates, rows_of

_FIT = [*FIT_GROUP, "replicate"]
_NO_ESTIMATE = Failure(Status.NOT_CONVERGED, Fault.BAD_TABLE, "The file has no estimate.")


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
    """A failed fit keeps the numbers that it has, for estimates.parquet."""
    names, numbers = rows["parameter"].to_numpy(), {name: rows[name].to_numpy() for name in NUMBERS if name in rows}
    for (*group, replicate), places in rows.groupby(_FIT, sort=False).indices.items():
        keys = dict(zip(FIT_GROUP, group, strict=True)) | {"replicate": int(replicate), "attempt": FIRST_ATTEMPT}
        named = places[names[places] != ""]
        result = result_of(names[named].tolist(), {name: values[named] for name, values in numbers.items()})
        record = keys | method_row(result)
        yield record | (outcome_of(_NO_ESTIMATE) if len(named) < len(places) else {})


def _declare(folder: Folder, rows: pd.DataFrame, runs: dict[CellKey, Run]) -> None:
    """The candidates are declared before their fits are stored, so that no result is without its design."""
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


def _store(folder: Folder, records: list[Record], replaced: list[str]) -> None:
    """Other candidates that share a file with the replaced ones move to the new file."""
    stored = stored_fits(folder)
    old = list(dict.fromkeys(path for name in replaced for path in files_with(stored, name)))
    shared = stored_fits(folder, old)
    kept = {group: shared.read(group).select(FIT_SCHEMA.names) for group in shared.groups if group[-1] not in replaced}
    replace_fits(folder, old, kept | by_group(records, FIT_SCHEMA, FIT_GROUP))
