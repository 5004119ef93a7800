"""Fits the candidates to the replicates that lack them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from copjm.config.models import Fitters, Model
from copjm.errors import DataError
from copjm.estimation.fit import Failure, Fault, Status
from copjm.estimation.warmup import warm_up
from copjm.model.arrays import Integers
from copjm.parallel import Workers
from copjm.store.folder import Folder
from copjm.store.reader import ChunkReader
from copjm.store.record import Record, outcome_of, record_of
from copjm.store.rows import converged, fit_row, fit_writer, store_rows, stored_fits
from copjm.study.datasets import StoredData, cohort_of, stored_data
from copjm.study.grid import Cell, Study
from copjm.study.scope import Scope

FIRST_ATTEMPT, RETRY = 1, 2
_SECONDS_A_TASK = 0.4


@dataclass(frozen=True)
class Batch:
    cell: Cell
    replicates: Integers
    attempts: NDArray[np.int8]  # (replicates, models) the attempt to make, or 0 for none
    stored: dict[int, StoredData]
    threads: int = 1


def fit_missing(study: Study, folder: Folder, scope: Scope, workers: Workers, retry: bool = False) -> int:
    """Returns the number of fits made. A `retry` refits those that failed, as carefully as a single analysis."""
    fits = stored_fits(folder)
    backlog = [_backlog(cell, replicates, fits, folder, retry) for cell, replicates in scope.work(study)]
    del fits  # and the rows that it holds
    total = sum(int(np.count_nonzero(each.attempts)) for each in backlog)
    if total == 0:
        return 0
    warm_up()
    data_sets = sum(len(each.replicates) for each in backlog)
    processes = workers.processes(data_sets, sum(len(each.replicates) * each.cell.seconds for each in backlog))
    batches = (batch for each in backlog for batch in _split(each, workers.jobs // processes))
    store_rows(fit_writer(folder), workers.progress("Fitting", total), fit_batch, batches, processes)
    return total


def fit_batch(batch: Batch) -> list[Record]:
    cell, rows = batch.cell, []
    for replicate, attempts in zip(batch.replicates.tolist(), batch.attempts.tolist(), strict=True):
        cohort = cohort_of(cell, replicate, batch.stored.get(replicate))
        fitters = {
            attempt: Fitters(cohort, replace(cell.options, replicate=attempt == FIRST_ATTEMPT, threads=batch.threads))
            for attempt in set(attempts)
        }
        for model, attempt in zip(cell.models, attempts, strict=True):
            if attempt:
                keys = {**cell.key._asdict(), "candidate": model.name, "replicate": replicate, "attempt": attempt}
                rows.append(keys | _outcome(fitters[attempt], model, cell))
    return rows


def _outcome(fitters: Fitters, model: Model, cell: Cell) -> Record:
    try:
        fitter = fitters.of(model)
    except DataError as error:  # such as a candidate's log(y), where this data set has a negative y
        return outcome_of(Failure(Status.NOT_CONVERGED, Fault.UNUSABLE_DATA, f"The fit stopped: {error}"))
    return fit_row(record_of(fitter.fit(model.request), cell.times))


def _backlog(cell: Cell, replicates: Integers, fits: ChunkReader, folder: Folder, retry: bool) -> Batch:
    attempts = np.zeros((len(replicates), len(cell.models)), dtype=np.int8)
    for column, model in zip(attempts.T, cell.models, strict=True):
        rows = fits.read((*cell.key, model.name), ["status"])
        done = rows["replicate"].to_numpy()
        column[~np.isin(replicates, done)] = FIRST_ATTEMPT
        if retry:
            column[np.isin(replicates, done[~converged(rows) & (rows["attempt"].to_numpy() < RETRY)])] = RETRY
    wanted = attempts.any(axis=1)
    return Batch(cell, replicates[wanted], attempts[wanted], stored_data(folder, cell.key) if wanted.any() else {})


def _split(backlog: Batch, threads: int) -> Iterator[Batch]:
    size = max(round(_SECONDS_A_TASK / backlog.cell.seconds), 1)
    for start in range(0, len(backlog.replicates), size):
        replicates, attempts = backlog.replicates[start : start + size], backlog.attempts[start : start + size]
        stored = {number: backlog.stored[number] for number in replicates.tolist() if number in backlog.stored}
        yield Batch(backlog.cell, replicates, attempts, stored, threads)
