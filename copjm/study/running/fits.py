"""Fits the candidates to the replicates that lack them."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from copjm.data.cohort import Cohort
from copjm.errors import DataError
from copjm.estimation.candidates import Fitters, Model
from copjm.estimation.fit import Failure, Fault, Status
from copjm.methods.calling import Method, require_portable
from copjm.model.arrays import Integers
from copjm.model.likelihood.marginal import SUBJECTS_A_THREAD
from copjm.parallel import Task, Workers
from copjm.store.chunks import ChunkReader
from copjm.store.folder import Folder
from copjm.store.record import Record, outcome_of, record_of
from copjm.store.rows import FitWriter, converged, fit_row, method_row, store_rows, stored_fits
from copjm.study.design.grid import Cell
from copjm.study.running.datasets import cohorts_of, stored_data

FIRST_ATTEMPT, RETRY = 1, 2
_SECONDS_A_TASK = 0.4
_ROUNDS = 10  # more would only scatter each cell's rows over the files
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread any run of neighbours evenly over (0, 1)

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Batch:
    """Holds some replicates of one cell, which a worker fits as one task."""

    cell: Cell
    replicates: Integers
    attempts: NDArray[np.int8]  # (replicates, candidates to fit) the attempt to make, or 0 for none
    stored: dict[int, Cohort] = field(default_factory=dict)  # read by the caller: a worker may not see the disk
    threads: int = 1
    methods: Mapping[str, Method] = field(default_factory=dict)  # the users', by candidate


class _WriterThatWarns(FitWriter):
    """Writes fits, and warns once of what a user's method returns and copjm does not store."""

    _said: frozenset[str] = frozenset()

    def add(self, rows: Sequence[Record]) -> None:
        super().add(rows)
        for text in {f"{row['candidate']}: {each}" for row in rows for each in row.get("cautions", ())} - self._said:
            _log.warning("%s", text)
            self._said |= {text}


def fit_missing(
    work: Iterable[tuple[Cell, Integers]],
    folder: Folder,
    workers: Workers,
    methods: Mapping[str, Method],
    retry: bool = False,
    description: str = "Fitting",
) -> int:
    """Makes the fits that these cells' replicates lack, and returns their number.

    A `retry` also refits those that failed, as carefully as a single analysis.
    """
    fits = stored_fits(folder)
    backlog = [_backlog(cell, replicates, fits, retry) for cell, replicates in work]
    del fits  # and the rows that it holds
    backlog = [replace(each, methods=methods) for each in backlog if len(each.replicates)]
    if not backlog:
        return 0
    total = sum(int(np.count_nonzero(each.attempts)) for each in backlog)
    data_sets = sum(len(each.replicates) for each in backlog)
    processes = workers.processes(data_sets, sum(len(each.replicates) * each.cell.seconds for each in backlog))
    if processes > 1:
        require_portable(methods, "Use jobs=1")
    batches = in_rounds([_split(each, folder, workers, processes) for each in backlog])
    writer = _WriterThatWarns(folder, {name: method.code for name, method in methods.items()})
    store_rows(writer, workers.progress(description, total), fit_batch, batches, processes)
    return total


def fit_batch(batch: Batch) -> list[Record]:
    """Makes a batch's fits, and returns a row to store for each."""
    cell, rows = batch.cell, []
    for replicate, attempts in zip(batch.replicates.tolist(), batch.attempts.tolist(), strict=True):
        cohort = batch.stored.get(replicate) or cell.draw(replicate)[0]
        fitters = {
            attempt: Fitters(cohort, replace(cell.options, replicate=attempt == FIRST_ATTEMPT, threads=batch.threads))
            for attempt in set(attempts)
        }
        for model, attempt in zip(cell.to_fit, attempts, strict=True):
            if attempt:
                keys = {**cell.key._asdict(), "candidate": model.name, "replicate": replicate, "attempt": attempt}
                if method := batch.methods.get(model.name):
                    result = method.apply(cohort.frame(), cell.seed_of_methods(replicate))
                    rows.append(keys | method_row(result) | {"cautions": result.cautions})
                else:
                    rows.append(keys | _outcome(fitters[attempt], model, cell))
    return rows


def _outcome(fitters: Fitters, model: Model, cell: Cell) -> Record:
    try:
        if model.method:
            return method_row(fitters.compare(model))
        fitter = fitters.of(model)
    except DataError as error:  # such as a candidate's log(y), where this data set has a negative y
        return outcome_of(Failure(Status.NOT_CONVERGED, Fault.UNUSABLE_DATA, f"The fit stopped: {error}"))
    return fit_row(record_of(fitter.fit(model.request), cell.times))


def _backlog(cell: Cell, replicates: Integers, fits: ChunkReader, retry: bool) -> Batch:
    attempts = np.full((len(replicates), len(cell.to_fit)), FIRST_ATTEMPT, dtype=np.int8)
    for column, model in zip(attempts.T, cell.to_fit, strict=True):
        if (group := (*cell.key, model.name)) not in fits:
            continue
        rows = fits.read(group, ["status"])
        done = rows["replicate"].to_numpy()
        column[np.isin(replicates, done)] = 0
        if retry:
            column[np.isin(replicates, done[~converged(rows) & (rows["attempt"].to_numpy() < RETRY)])] = RETRY
    wanted = attempts.any(axis=1)
    return Batch(cell, replicates[wanted], attempts[wanted])


def _split(backlog: Batch, folder: Folder, workers: Workers, processes: int) -> tuple[int, Iterator[Batch]]:
    """Returns the number of a cell's batches, and the batches, which read their stored data sets only when due."""
    threads = workers.jobs // processes if backlog.cell.generator.trial.subjects > SUBJECTS_A_THREAD else 1
    size = max(round(_SECONDS_A_TASK / backlog.cell.seconds), 1)
    places = stored_data(folder, backlog.cell.key)

    def batch(start: int) -> Batch:
        replicates, attempts = backlog.replicates[start : start + size], backlog.attempts[start : start + size]
        stored = cohorts_of(backlog.cell, {k: places[k] for k in replicates.tolist() if k in places})
        return replace(backlog, replicates=replicates, attempts=attempts, stored=stored, threads=threads)

    return len(starts := range(0, len(backlog.replicates), size)), map(batch, starts)


def in_rounds(cells: Sequence[tuple[int, Iterator[Task]]]) -> Iterator[Task]:
    """Yields the cells' tasks, given with their number, in rounds that each take a like share of every cell.

    Cells differ in cost, so only then does the pace so far tell the time left.
    """
    mixed = sorted((k * _GOLDEN % 1, count, tasks) for k, (count, tasks) in enumerate(cells))
    for number in range(_ROUNDS):
        for phase, count, tasks in mixed:
            taken, due = (int(phase + count * each / _ROUNDS) for each in (number, number + 1))
            yield from islice(tasks, due - taken)
