"""Each subject's predicted survival at the landmarks, from the full fit or from refits that leave the subject out."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from copjm.analysis.fitted import stored_models
from copjm.analysis.fitting import Analysis
from copjm.config import Folds, Prediction
from copjm.config.models import Model, options_of
from copjm.errors import ConfigError
from copjm.estimation.fit import Fit
from copjm.estimation.fitter import Fitter, Options
from copjm.estimation.warmup import warm_up
from copjm.model.matrices import Floats, Integers, ModelMatrices
from copjm.parallel import Workers, results_of
from copjm.prediction.forecast import survival_at_landmarks
from copjm.prediction.validation import HeldOut, folds_of, held_out
from copjm.store.files import digest, slug
from copjm.store.folder import Folder
from copjm.store.frames import read_frame, write_frame

APPARENT = "apparent"
_SECONDS_A_VISIT = 1e-5  # in one refit
_SECONDS_A_TASK = 1.0
_FOLD_STREAM = 0


@dataclass(frozen=True)
class Validated:
    end: Floats
    event: np.ndarray
    survival: Floats  # (subjects, landmarks) NaN where the subject is not at risk, or the refit failed
    refits: int
    failed: int
    emptied: int  # refits in which a baseline parameter had no events; stored under this name

    @classmethod
    def load(cls, folder: Folder, candidate: str, prediction: Prediction, scheme: str | Folds) -> "Validated | None":
        frame = read_frame(_path(folder, candidate, prediction, scheme))
        if frame is None:
            return None
        counts = (frame.attrs[key] for key in ("refits", "failed", "emptied"))
        return cls(frame["end"].to_numpy(), frame["event"].to_numpy() == 1, frame.iloc[:, 3:].to_numpy(), *counts)


def scheme_name(scheme: str | Folds) -> str:
    return scheme if isinstance(scheme, str) else f"{scheme.folds}-fold"


def check_folds(analysis: Analysis) -> None:
    prediction, subjects = analysis.config.prediction, len(analysis.cohort.ids)
    for scheme in prediction.validation if prediction else ():
        if isinstance(scheme, Folds) and scheme.folds > subjects:
            where = analysis.config.locate("prediction", "validation")
            raise ConfigError(
                f"{where}: {scheme.folds} folds are more than the {subjects} subjects. Use leave-one-out."
            )


@dataclass(frozen=True)
class _Refits:
    scheme: str | Folds
    model: Model
    matrices: ModelMatrices
    options: Options
    fit: Fit
    prediction: Prediction
    folds: list[Integers]


def validate_missing(analysis: Analysis, folder: Folder, workers: Workers) -> None:
    if (prediction := analysis.config.prediction) is None:
        return
    stored = stored_models(folder)
    tasks: list[_Refits] = []
    each = len(analysis.cohort.time) * _SECONDS_A_VISIT
    for model in analysis.models:
        fit, matrices = stored[model.name].fit, analysis.fitters.of(model).matrices
        for scheme in prediction.validation:
            if not fit.converged or _path(folder, model.name, prediction, scheme).exists():
                continue
            warm_up()
            task = _Refits(scheme, model, matrices, options_of(analysis.config), fit, prediction, [])
            if scheme == APPARENT:
                _save(folder, analysis, task, [_apparent(task)], refits=0)
                continue
            folds, size = _folds(scheme, matrices.subjects, prediction.seed), max(round(_SECONDS_A_TASK / each), 1)
            tasks += [replace(task, folds=folds[start : start + size]) for start in range(0, len(folds), size)]

    waiting = Counter((task.model.name, task.scheme) for task in tasks)
    parts: dict[tuple[str, str | Folds], list[tuple[int, HeldOut]]] = {key: [] for key in waiting}
    total = sum(len(task.folds) for task in tasks)
    processes = workers.processes(len(tasks), total * each)
    with workers.progress("Refitting", total) as advance, results_of(_refit, enumerate(tasks), processes) as results:
        for number, part in results:
            task = tasks[number]
            done = parts[task.model.name, task.scheme]
            done.append((len(task.folds), part))
            advance(len(task.folds))
            if len(done) == waiting[task.model.name, task.scheme]:
                _save(folder, analysis, task, [part for _, part in done], sum(count for count, _ in done))


def _folds(scheme: str | Folds, subjects: int, seed: int) -> list[Integers]:
    count = scheme.folds if isinstance(scheme, Folds) else subjects
    return folds_of(subjects, count, np.random.default_rng([seed, _FOLD_STREAM]))


def _apparent(task: _Refits) -> HeldOut:
    fit, prediction = task.fit, task.prediction
    survival = survival_at_landmarks(
        task.matrices, fit.spec, fit.parameters, np.array(prediction.landmarks), prediction.window, prediction.method
    )
    return HeldOut(np.arange(task.matrices.subjects), survival, 0, 0)


def _refit(numbered: tuple[int, _Refits]) -> tuple[int, HeldOut]:
    number, task = numbered
    request, prediction = task.model.request, task.prediction
    fitter = Fitter(task.matrices, request, task.options)
    settings = np.array(prediction.landmarks), prediction.window, prediction.method
    return number, held_out(fitter, task.fit, request, task.folds, *settings)


def _save(folder: Folder, analysis: Analysis, task: _Refits, parts: list[HeldOut], refits: int) -> None:
    cohort, landmarks = analysis.cohort, task.prediction.landmarks
    survival = np.full((len(cohort.ids), len(landmarks)), np.nan)
    for part in parts:
        survival[part.subjects] = part.survival
    columns = {f"survival_from_{landmark!r}": column for landmark, column in zip(landmarks, survival.T, strict=True)}
    frame = pd.DataFrame({"id": cohort.ids, "end": cohort.end, "event": cohort.event.astype(int), **columns})
    frame.attrs = {
        "refits": refits,
        "failed": sum(int(part.failed) for part in parts),
        "emptied": sum(int(part.without_events) for part in parts),
    }
    write_frame(_path(folder, task.model.name, task.prediction, task.scheme), frame)


def _path(folder: Folder, candidate: str, prediction: Prediction, scheme: str | Folds) -> Path:
    seed = prediction.seed if isinstance(scheme, Folds) else None
    settings = digest([prediction.landmarks, prediction.window, prediction.method, seed], 8)
    return folder.path / "predictions" / f"{slug(candidate)}.{scheme_name(scheme)}.{settings}.parquet"
