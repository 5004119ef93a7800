"""Grades each candidate's predictions, and the true model's, on fresh data sets."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from copjm.config import TRUE_MODEL, Config, Prediction
from copjm.data.design import Design
from copjm.errors import CopjmError
from copjm.estimation.warmup import warm_up
from copjm.model.parameters import Parameters
from copjm.model.sample import Floats, Integers
from copjm.model.structure import Structure
from copjm.prediction.accuracy import grade
from copjm.prediction.forecast import survival_at_landmarks
from copjm.study.parallel import Workers
from copjm.study.simulated.grid import TEST, Cell, Study
from copjm.study.simulated.rows import converged, fitted_model, grade_writer, store_rows, stored_fits, stored_grades
from copjm.study.simulated.scope import Scope
from copjm.study.store.chunks import ChunkReader, Row, matrix
from copjm.study.store.files import digest
from copjm.study.store.folder import Folder

_DATA_SETS_A_TASK = 5


class Sources(NamedTuple):
    """The test replicates that a candidate can predict now, and the parameters for each.

    `attempt` tells which fits those are, so that a grade goes out of date when they change: it is the fit's own
    attempt, or the number of fits in the mean.
    """

    replicate: Integers
    attempt: Integers
    estimate: Floats
    cuts: Floats
    knots: Floats


class _Predictor(NamedTuple):
    name: str
    attempt: int
    design: Design
    structure: Structure
    parameters: Parameters


@dataclass(frozen=True)
class _Batch:
    cell: Cell
    prediction: Prediction
    predictors: dict[int, list[_Predictor]]  # by test replicate


def settings_key(prediction: Prediction) -> str:
    return digest(
        prediction.model_dump(mode="json", include={"landmarks", "window", "method", "weights", "parameters"})
    )


def planned_test_sets(config: Config) -> int:
    """Each replicate's own fit predicts one test set, so those cannot outnumber the replicates."""
    assert config.prediction is not None and config.simulation is not None  # noqa: PT018
    if config.prediction.parameters == "own":
        return min(config.prediction.replicates, config.simulation.replicates)
    return config.prediction.replicates


def sources(fits: ChunkReader, cell: Cell, candidate: str, config: Config) -> Sources:
    assert config.prediction is not None and config.simulation is not None  # noqa: PT018
    numbers, nothing = np.arange(1, planned_test_sets(config) + 1), np.zeros((0, 0))
    if candidate == TRUE_MODEL:
        return Sources(numbers, np.zeros_like(numbers), nothing, nothing, nothing)
    rows = fits.read((*cell.key, candidate), ["status", "estimate", "cuts", "knots"])
    complete = np.count_nonzero(rows["replicate"].to_numpy() <= config.simulation.replicates)
    rows = rows.filter(converged(rows))
    if config.prediction.parameters == "own":
        rows = rows.filter(rows["replicate"].to_numpy() <= len(numbers))
        values = (matrix(rows[name]) for name in ("estimate", "cuts", "knots"))
        return Sources(rows["replicate"].to_numpy(), rows["attempt"].to_numpy(), *values)
    if complete < config.simulation.replicates or len(rows) == 0:
        return Sources(numbers[:0], numbers[:0], nothing, nothing, nothing)
    means = (np.tile(_mean(matrix(rows[name])), (len(numbers), 1)) for name in ("estimate", "cuts", "knots"))
    return Sources(numbers, np.full_like(numbers, len(rows)), *means)


def current_grades(grades: ChunkReader, key: tuple[str, ...], wanted: Sources) -> tuple[Integers, Floats, Floats]:
    """The test replicates with a grade that is up to date, and their AUC and PE at each landmark."""
    rows = grades.read(key, ["auc", "pe"])
    attempts = dict(zip(wanted.replicate.tolist(), wanted.attempt.tolist(), strict=True))
    pairs = zip(rows["replicate"].to_pylist(), rows["attempt"].to_pylist(), strict=True)
    rows = rows.filter(np.array([attempts.get(replicate) == attempt for replicate, attempt in pairs], dtype=bool))
    return rows["replicate"].to_numpy(), matrix(rows["auc"]), matrix(rows["pe"])


def grade_missing(study: Study, folder: Folder, scope: Scope, workers: Workers) -> int:
    """Returns the number of grades made. Those that need fits which are not there yet are left."""
    prediction = study.config.prediction
    if prediction is None:
        return 0
    fits, grades = stored_fits(folder), stored_grades(folder)
    backlog = [(cell, ungraded(study, cell, mine, fits, grades)) for cell, mine in scope.work(study)]
    del fits, grades  # and the rows that they hold
    total = sum(len(each.replicate) for _, due in backlog for each in due.values())
    if total == 0:
        return 0
    warm_up()
    test_sets = [(cell, len(replicates_in(due))) for cell, due in backlog]
    tasks = sum(math.ceil(count / _DATA_SETS_A_TASK) for _, count in test_sets)
    processes = workers.processes(tasks, sum(cell.seconds * count for cell, count in test_sets))
    batches = (batch for cell, due in backlog for batch in _batches(cell, prediction, due))
    store_rows(grade_writer(folder), workers.progress("Predicting", total), _grade_batch, batches, processes)
    return total


def ungraded(study: Study, cell: Cell, mine: Integers, fits: ChunkReader, grades: ChunkReader) -> dict[str, Sources]:
    """By candidate, what can be graded now and goes with the replicates `mine`."""
    assert study.config.prediction is not None
    settings, due = settings_key(study.config.prediction), {}
    for name in (TRUE_MODEL, *(model.name for model in cell.models)):
        ready = sources(fits, cell, name, study.config)
        done, _, _ = current_grades(grades, (settings, *cell.key, name), ready)
        owned = np.isin((ready.replicate - 1) % study.simulation.replicates + 1, mine)  # test sets may outnumber them
        wanted = owned & ~np.isin(ready.replicate, done)
        due[name] = Sources._make(column[wanted] if len(column) else column for column in ready)
    return due


def replicates_in(due: dict[str, Sources]) -> Integers:
    return np.unique(np.concatenate([each.replicate for each in due.values()]))


def _batches(cell: Cell, prediction: Prediction, due: dict[str, Sources]) -> Iterator[_Batch]:
    numbers = replicates_in(due)
    for start in range(0, len(numbers), _DATA_SETS_A_TASK):
        chosen = numbers[start : start + _DATA_SETS_A_TASK].tolist()
        predictors: dict[int, list[_Predictor]] = {number: [] for number in chosen}
        for name, ready in due.items():
            for k in range(*np.searchsorted(ready.replicate, [chosen[0], chosen[-1] + 1])):
                predictors[int(ready.replicate[k])].append(_predictor(cell, name, ready, k))
        yield _Batch(cell, prediction, predictors)


def _predictor(cell: Cell, name: str, ready: Sources, k: int) -> _Predictor:
    attempt, truth = int(ready.attempt[k]), cell.population
    if name == TRUE_MODEL:
        return _Predictor(name, attempt, truth.design, truth.structure, truth.parameters)
    model = cell.model(name)
    return _Predictor(
        name, attempt, model.design, *fitted_model(model, ready.estimate[k], ready.cuts[k], ready.knots[k])
    )


def _grade_batch(batch: _Batch) -> list[Row]:
    prediction, rows = batch.prediction, []
    landmarks, window = np.array(prediction.landmarks), prediction.window
    for replicate, predictors in batch.predictors.items():
        cohort, _ = batch.cell.draw(replicate, TEST)
        for name, attempt, design, structure, parameters in predictors:
            try:
                sample = design.sample(cohort)
                survival = survival_at_landmarks(sample, structure, parameters, landmarks, window, prediction.method)
            except CopjmError:  # no grade, which the summary counts
                survival = np.full((len(cohort.end), len(landmarks)), np.nan)
            marks = [
                grade(cohort.end, cohort.event, column, landmark, window, prediction.weights)
                for landmark, column in zip(landmarks, survival.T, strict=True)
            ]
            keys = {"settings": settings_key(prediction), **batch.cell.key._asdict(), "candidate": name}
            keys |= {"replicate": replicate, "attempt": attempt}
            rows.append(keys | {"auc": [mark.auc for mark in marks], "pe": [mark.pe for mark in marks]})
    return rows


def _mean(rows: Floats) -> Floats:
    """Exactly the value, in a column that never changes."""
    return rows[0] + (rows - rows[0]).mean(axis=0)
