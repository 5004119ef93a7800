"""Stores drawn data sets: a folder for each cell, and in each Parquet file a row group for each replicate."""

import json
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from copjm.config.data import CENSORED
from copjm.data.cohort import Cohort, Column, CovariateHistory, Factor
from copjm.model.arrays import Integers
from copjm.parallel import Workers, results_of
from copjm.simulation.generator import DataGenerator
from copjm.simulation.trial import ENTRY, RESPONSE, TIME, Categorical
from copjm.store.chunks import open_parquet
from copjm.store.files import reading
from copjm.store.folder import Folder
from copjm.store.layout import DATA_SETS, digest, matching, slug
from copjm.study.design.grid import Cell, CellKey, Scope, Study

_VISITS_A_FILE = 500_000
_SECONDS_A_VISIT = 1e-6
_DAMAGED = "Delete the file: its data sets are then drawn again from the seed."


class StoredData(NamedTuple):
    path: Path
    row_group: int


def stored_data(folder: Folder, key: CellKey) -> dict[int, StoredData]:
    """Returns where each of the cell's stored data sets is, by replicate."""
    found: dict[int, StoredData] = {}
    for path in matching(_cell_folder(folder, key), DATA_SETS):
        with reading(path, _DAMAGED), open_parquet(path) as file:
            replicates = json.loads(file.metadata.metadata[b"replicates"])
        found |= {replicate: StoredData(path, place) for place, replicate in enumerate(replicates)}
    return found


def cohorts_of(cell: Cell, stored: dict[int, StoredData]) -> dict[int, Cohort]:
    """Reads these replicates, opening each file once."""
    cohorts = {}
    for path in {each.path for each in stored.values()}:
        with reading(path, _DAMAGED), open_parquet(path) as file:
            for replicate in (replicate for replicate, each in stored.items() if each.path == path):
                table = file.read_row_group(stored[replicate].row_group, use_threads=False)
                columns = {name: table[name].to_numpy() for name in table.column_names}
                cohorts[replicate] = _cohort(columns, cell.generator)
    return cohorts


def _cohort(columns: dict[str, np.ndarray], generator: DataGenerator) -> Cohort:
    trial, causes = generator.trial, generator.cause_names
    ids, first, subject = np.unique(columns["id"], return_index=True, return_inverse=True)

    def covariate(name: str, rows: Integers | slice) -> Column:
        values, distribution = columns[name][rows], trial.covariates[name]
        if isinstance(distribution, Categorical):
            return Factor(np.array([distribution.levels.index(value) for value in values]), distribution.levels)
        return values

    seen, entry = ~np.isnan(columns[TIME]), columns[ENTRY] if trial.entry else None
    changing = {name: covariate(name, slice(None)) for name in sorted(trial.changes)}
    recorded = np.where(seen, columns[TIME], 0.0 if entry is None else entry)
    status = columns["status"][first]
    struck = np.array(list(map((CENSORED, *causes).index, status))) if causes else status
    return Cohort(
        ids=ids.astype(str),
        subject=subject[seen],
        time=columns[TIME][seen],
        end=columns["end"][first],
        event=struck > 0,
        visits={name: columns[name][seen] for name in (TIME, RESPONSE)} | {k: v[seen] for k, v in changing.items()},
        baseline={name: covariate(name, first) for name in sorted(trial.covariates) if name not in changing},
        entry=None if entry is None else entry[first],
        history=CovariateHistory(subject, recorded, changing) if changing else None,
        causes=causes,
        cause=struck if causes else None,
    )


def store_data(study: Study, folder: Folder, scope: Scope, workers: Workers) -> int:
    """Draws the data sets that are not stored yet, and returns their number."""
    batches, visits = [], 0
    for cell, replicates in scope.work(study):
        missing: Integers = np.setdiff1d(replicates, list(stored_data(folder, cell.key)))
        each = cell.generator.trial.subjects * len(cell.generator.trial.schedule)
        size, visits = max(_VISITS_A_FILE // each, 1), visits + each * len(missing)
        for start in range(0, len(missing), size):
            batches.append((cell, missing[start : start + size].tolist()))
    total = sum(len(replicates) for _, replicates in batches)
    work, processes = partial(_write, folder), workers.processes(len(batches), visits * _SECONDS_A_VISIT)
    with workers.progress("Drawing", total) as advance, results_of(work, batches, processes) as counts:
        for count in counts:
            advance(count)
    return total


def _write(folder: Folder, batch: tuple[Cell, list[int]]) -> int:
    (cell, replicates), label = batch, "replicate"
    while label in cell.generator.trial.covariates:
        label += "_"
    tables = [_table(cell.draw(replicate)[0], label, replicate) for replicate in replicates]
    notes = {"replicates": json.dumps(replicates), "cell": json.dumps(cell.key._asdict())}
    name = f"replicates-{replicates[0]}-{replicates[-1]}-{digest(replicates, 6)}.parquet"
    path, schema = _cell_folder(folder, cell.key) / name, tables[0].schema.with_metadata(notes)
    with folder.files.replacing(path) as file, pq.ParquetWriter(file, schema, write_page_checksum=True) as writer:
        for table in tables:
            writer.write_table(table, row_group_size=len(table))
    return len(replicates)


def _table(cohort: Cohort, label: str, replicate: int) -> pa.Table:
    """Returns a data set as a long table. A subject with no visit has one row, with no time and no measurement."""
    subject, visit = cohort.table_rows()
    columns: dict[str, object] = {label: np.full(len(visit), replicate, np.int32), "id": (subject + 1).astype(np.int32)}
    for name in (TIME, RESPONSE):
        columns[name] = pa.array(np.append(np.asarray(cohort.visits[name]), np.nan)[visit], from_pandas=True)
    for name, column in cohort.covariates_on(subject, visit).items():
        columns[name] = pa.array(column.levels).take(column.codes) if isinstance(column, Factor) else column
    if cohort.entry is not None:
        columns[ENTRY] = cohort.entry[subject]
    status = cohort.event.astype(np.int8) if cohort.cause is None else np.take((CENSORED, *cohort.causes), cohort.cause)
    return pa.table(columns | {"end": cohort.end[subject], "status": status[subject]})


def _cell_folder(folder: Folder, key: CellKey) -> Path:
    return folder.path / "data" / slug(*key)
