"""Measures the AUC, prediction error and calibration of each candidate, and of the true model, on fresh data sets."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from copjm.config.candidates import TRUE_MODEL
from copjm.config.fitting import Prediction
from copjm.config.root import Config
from copjm.data.cohort import ROUNDING, Cohort
from copjm.data.formulas.design import Design
from copjm.errors import CopjmError
from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.parameters import Parameters
from copjm.model.spec import ModelSpec
from copjm.parallel import Workers
from copjm.prediction.accuracy import group_totals, metrics_of
from copjm.prediction.forecast import survival_at_landmarks
from copjm.prediction.next_visit import next_visit_of
from copjm.store.chunks import ChunkReader, matrix
from copjm.store.folder import Folder
from copjm.store.layout import digest
from copjm.store.record import KNOTS, Record
from copjm.store.rows import converged, metrics_writer, store_rows, stored_fits, stored_metrics
from copjm.study.design.grid import TEST, Cell, Scope, Study
from copjm.study.running.fits import in_rounds

_DATA_SETS_A_TASK = {"first-order": 5, "exact": 1}
_SECONDS_AN_EXACT_PREDICTION = 1e-3
_COLUMNS = ("estimate", *KNOTS)


class Estimates(NamedTuple):
    """Holds the test replicates that a candidate can predict now, and the parameters for each.

    `attempt` tells which fits those are, so that a stored result goes out of date when they change: it is the fit's own
    attempt, or the number of fits in the mean.
    """

    replicate: Integers
    attempt: Integers
    estimate: Floats
    baseline_knots: Floats
    tau_knots: Floats

    def only(self, kept: Flags | slice) -> "Estimates":
        return Estimates._make(column[kept] if len(column) else column for column in self)


def settings_key(prediction: Prediction, cell: Cell) -> str:
    """Returns what a cell's results are stored under: all that they depend on, beside the fit."""
    keys = "landmarks", "window", "method", "weights", "parameters"
    settings = {key: getattr(prediction, key) for key in keys} | prediction.stored_under()
    end = cell.generator.trial.end
    if any(math.isclose(landmark + prediction.window, end, rel_tol=ROUNDING) for landmark in prediction.landmarks):
        settings["censored_at_horizon"] = "survived"
    return digest(settings)


def planned_test_sets(config: Config) -> int:
    """Returns the number of test sets. If each replicate's own fit predicts one, they cannot outnumber the fits."""
    assert config.assessment is not None and config.simulation is not None  # noqa: PT018
    if config.assessment.parameters == "own":
        return min(config.assessment.replicates, config.simulation.replicates)
    return config.assessment.replicates


def estimates_of(fits: ChunkReader, cell: Cell, candidate: str, config: Config) -> Estimates:
    """Returns the parameters with which a candidate, or the true model, predicts each test set."""
    assert config.assessment is not None and config.simulation is not None  # noqa: PT018
    numbers, nothing = np.arange(1, planned_test_sets(config) + 1), np.zeros((0, 0))
    if candidate == TRUE_MODEL:
        return Estimates(numbers, np.zeros_like(numbers), nothing, nothing, nothing)
    rows = fits.read((*cell.key, candidate), ["status", *_COLUMNS])
    complete = np.count_nonzero(rows["replicate"].to_numpy() <= config.simulation.replicates)
    rows = rows.filter(converged(rows))
    if config.assessment.parameters == "own":
        rows = rows.filter(rows["replicate"].to_numpy() <= len(numbers))
        values = (matrix(rows[name]) for name in _COLUMNS)
        return Estimates(rows["replicate"].to_numpy(), rows["attempt"].to_numpy(), *values)
    if complete < config.simulation.replicates or len(rows) == 0:
        return Estimates(numbers[:0], numbers[:0], nothing, nothing, nothing)
    means = (np.tile(_mean(matrix(rows[name])), (len(numbers), 1)) for name in _COLUMNS)
    return Estimates(numbers, np.full_like(numbers, len(rows)), *means)


def current_metrics(stored: ChunkReader, key: tuple[str, ...], wanted: Estimates, *columns: str) -> pa.Table:
    """Returns the rows of the test replicates whose result is up to date."""
    rows = stored.read(key, columns)
    attempts = dict(zip(wanted.replicate.tolist(), wanted.attempt.tolist(), strict=True))
    pairs = zip(rows["replicate"].to_pylist(), rows["attempt"].to_pylist(), strict=True)
    return rows.filter(np.array([attempts.get(replicate) == attempt for replicate, attempt in pairs], dtype=bool))


def measure_missing(study: Study, folder: Folder, scope: Scope, workers: Workers) -> int:
    """Makes the measures that are missing, but for those that wait for fits. Returns the number made."""
    prediction = study.config.assessment
    if prediction is None:
        return 0
    fits, stored = stored_fits(folder), stored_metrics(folder)
    backlog = [(cell, unmeasured_sets(study, cell, mine, fits, stored)) for cell, mine in scope.work(study)]
    del fits, stored  # and the rows that they hold
    total = sum(len(each.replicate) for _, due in backlog for each in due.values())
    if total == 0:
        return 0
    test_sets = [(cell, len(replicates_in(due))) for cell, due in backlog]
    size = _DATA_SETS_A_TASK[prediction.method]
    tasks = [math.ceil(count / size) for _, count in test_sets]
    processes = workers.processes(sum(tasks), sum(_seconds(prediction, cell) * count for cell, count in test_sets))
    batches = in_rounds([(n, _split(*each, size)) for n, each in zip(tasks, backlog, strict=True)])
    progress = workers.progress("Predicting", total)
    store_rows(metrics_writer(folder), progress, partial(_measure, prediction), batches, processes)
    return total


def unmeasured_sets(
    study: Study, cell: Cell, mine: Integers, fits: ChunkReader, stored: ChunkReader
) -> dict[str, Estimates]:
    """Returns each candidate's test sets that can be measured now and go with the replicates `mine`."""
    assert study.config.assessment is not None
    settings, due = settings_key(study.config.assessment, cell), {}
    for name in (TRUE_MODEL, *(model.name for model in cell.models)):
        ready = estimates_of(fits, cell, name, study.config)
        done = current_metrics(stored, (settings, *cell.key, name), ready)["replicate"].to_numpy()
        owned = np.isin((ready.replicate - 1) % study.simulation.replicates + 1, mine)  # test sets may outnumber them
        due[name] = ready.only(owned & ~np.isin(ready.replicate, done))
    return due


def replicates_in(due: dict[str, Estimates]) -> Integers:
    return np.unique(np.concatenate([each.replicate for each in due.values()]))


def _seconds(prediction: Prediction, cell: Cell) -> float:
    """Returns a guess at the cost of one test set."""
    predictions = cell.generator.trial.subjects * len(prediction.landmarks) * (1 + len(cell.models))
    return cell.seconds + (prediction.method == "exact") * predictions * _SECONDS_AN_EXACT_PREDICTION


def _split(cell: Cell, due: dict[str, Estimates], size: int) -> Iterator[tuple[Cell, dict[str, Estimates]]]:
    numbers = replicates_in(due)
    for chosen in (numbers[k : k + size] for k in range(0, len(numbers), size)):
        ends = chosen[0], chosen[-1] + 1
        yield cell, {name: each.only(slice(*np.searchsorted(each.replicate, ends))) for name, each in due.items()}


def _measure(prediction: Prediction, batch: tuple[Cell, dict[str, Estimates]]) -> list[Record]:
    (cell, due), rows = batch, []
    settings = settings_key(prediction, cell)
    cohorts = {replicate: cell.draw(replicate, TEST)[0] for replicate in replicates_in(due).tolist()}
    for name, ready in due.items():
        for k, replicate in enumerate(ready.replicate.tolist()):
            design, spec, parameters = cell.generator.design, cell.generator.spec, cell.generator.parameters
            if name != TRUE_MODEL:
                model = cell.model(name)
                design, spec = model.design, model.request.spec(ready.baseline_knots[k], ready.tau_knots[k])
                parameters = spec.blocks(design).from_values(ready.estimate[k])
            spared = _spared(prediction, cell, cohorts[replicate], design, spec, parameters)
            keys = {"settings": settings, **cell.key._asdict(), "candidate": name}
            keys |= {"replicate": replicate, "attempt": int(ready.attempt[k])}
            rows.append(keys | _scores(prediction, cohorts[replicate], spared))
    return rows


def _spared(
    prediction: Prediction, cell: Cell, cohort: Cohort, design: Design, spec: ModelSpec, parameters: Parameters
) -> Floats:
    """Returns 1 - the predicted incidence by subject, cause and landmark, with NaN for a cause that is not modelled.

    A candidate that censors the other causes gives its 1 - survival as the incidence, as its user would. One that pools
    causes predicts none of them.
    """
    causes, own = ([each.name for each in model.causes] for model in (cell.generator.spec, spec))
    landmarks, next_visit = np.array(prediction.landmarks), next_visit_of(prediction.next_visit, cell.schedule)
    spared = np.full((len(cohort.end), len(causes), len(landmarks)), np.nan)
    if set(own) <= set(causes):
        with suppress(CopjmError):  # no AUC or PE, which the summary counts
            matrices, asked = design.matrices(cohort), (prediction.window, prediction.method, next_visit)
            found = survival_at_landmarks(matrices, spec, parameters, landmarks, *asked)
            spared[:, list(map(causes.index, own))] = found.reshape(len(spared), len(own), len(landmarks))
    return spared


def _scores(prediction: Prediction, cohort: Cohort, spared: Floats) -> Record:
    """Returns the AUC, prediction error and calibration totals, each for every cause's landmarks in turn."""
    found, totals = [], []
    for k, event in enumerate([cohort.counting(name).event for name in cohort.causes] or [cohort.event]):
        competing = cohort.event & ~event
        for survival, landmark in zip(spared[:, k].T, prediction.landmarks, strict=True):
            case = cohort.end, event, survival, landmark, prediction.window
            found.append(metrics_of(*case, prediction.weights, competing))
            totals.append(group_totals(*case, competing=competing))
    return {"auc": [each.auc for each in found], "pe": [each.pe for each in found], "calibration": np.ravel(totals)}


def _mean(rows: Floats) -> Floats:
    """Returns each column's mean, which is exactly its value if the column never changes."""
    return rows[0] + (rows - rows[0]).mean(axis=0)
