"""Predicts each subject's survival at the landmarks, from the full fit or from refits that leave the subject out."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from copjm.analysis.fitted import stored_models
from copjm.config.fitting import Folds, Prediction
from copjm.config.root import Config
from copjm.data.cohort import Cohort
from copjm.errors import FitError
from copjm.estimation.candidates import Model, options_of
from copjm.estimation.fit import Fit
from copjm.estimation.fitter import Fitter, Options
from copjm.estimation.request import ModelRequest
from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.matrices import ModelMatrices
from copjm.model.parameters import qualified
from copjm.parallel import Workers, results_of
from copjm.prediction.forecast import effort, survival_at_landmarks
from copjm.prediction.next_visit import VisitGaps, next_visit_of
from copjm.prediction.validation import HeldOut, folds_of, held_out
from copjm.store.analysis_files import read_frame, write_frame
from copjm.store.folder import Folder
from copjm.store.layout import digest, slug

APPARENT = "apparent"
COUNTS = ("refits", "failed", "emptied")  # the stored names of the refits, and of the two counts in `HeldOut`
_SECONDS_A_VISIT = 1e-5  # in one refit
_SECONDS_A_PREDICTION = 3e-5  # a first-order one
_SECONDS_A_TASK = 1.0
_FOLD_STREAM = 0


@dataclass(frozen=True)
class Validated:
    """Holds the stored predictions of one cause, beside what happened to the subjects."""

    end: Floats
    event: Flags
    survival: Floats  # (subjects, landmarks) 1 - its incidence; NaN where not at risk, or where the refit failed
    counts: dict[str, int]
    competing: Flags  # follow-up ended in another cause
    fault: str  # why some who are at risk have no prediction, or ""

    @classmethod
    def load(
        cls, folder: Folder, candidate: str, prediction: Prediction, scheme: str | Folds, cause: int = 0
    ) -> "Validated | None":
        """Reads the predictions of the cause at this position, or returns None if none are stored."""
        frame = read_frame(_path(folder, candidate, prediction, scheme))
        if frame is None:
            return None
        counts, struck = {key: frame.attrs[key] for key in COUNTS}, frame["event"].to_numpy()
        survival = frame.iloc[:, 3 + cause * len(prediction.landmarks) :].to_numpy()[:, : len(prediction.landmarks)]
        fault = frame.attrs.get("reason", "")
        if counts["failed"]:
            fault = f"{counts['failed']:,} of {counts['refits']:,} refits failed. {fault}".strip()
        competing = ~np.isin(struck, (0, cause + 1))
        return cls(frame["end"].to_numpy(), struck == cause + 1, survival, counts, competing, fault)


def scheme_name(scheme: str | Folds) -> str:
    return scheme if isinstance(scheme, str) else f"{scheme.folds}-fold"


@contextmanager
def validating(
    config: Config, cohort: Cohort, models: Sequence[Model], folder: Folder, workers: Workers
) -> Iterator[None]:
    """Lets the block make the fits, while any workers start. Then stores the predictions that the folder lacks."""
    if (prediction := config.assessment) is None:
        yield
        return
    pairs = product(models, prediction.validation)
    due = [(model, scheme) for model, scheme in pairs if not _path(folder, model.name, prediction, scheme).exists()]
    refits = sum(len(_folds(scheme, len(cohort.ids), prediction.seed, 0)) for _, scheme in due if scheme != APPARENT)
    with workers.starting(__name__, refits * len(cohort.time) * _SECONDS_A_VISIT):
        yield
    _validate_missing(config, prediction, cohort, models, folder, workers)


def _validate_missing(
    config: Config, prediction: Prediction, cohort: Cohort, models: Sequence[Model], folder: Folder, workers: Workers
) -> None:
    """Predicts with each model that has a converged fit, under each scheme."""
    stored, options = stored_models(folder), options_of(config)
    due = [
        (model, scheme, path)
        for model, scheme in product(models, prediction.validation)
        if stored[model.name].fit.converged and not (path := _path(folder, model.name, prediction, scheme)).exists()
    ]
    subjects = len(cohort.ids)
    causes = config.event_kinds
    names = [qualified(cause, f"survival_from_{t!r}") for cause in causes for t in prediction.landmarks]
    struck = cohort.event.astype(int) if cohort.cause is None else cohort.cause
    with workers.progress("Validating", len(due) * subjects) as advance:
        for model, scheme, path in due:
            matrices, refit, fit = model.matrices(cohort), scheme != APPARENT, stored[model.name].fit
            work = partial(_predict, matrices, model.request, options, fit, prediction, refit)
            seconds = subjects * len(prediction.landmarks) * effort(matrices, prediction.method) * _SECONDS_A_PREDICTION
            folds = _folds(scheme, subjects, prediction.seed, seconds)
            seconds += refit * len(folds) * len(cohort.time) * _SECONDS_A_VISIT
            size = max(min(round(_SECONDS_A_TASK * len(folds) / seconds), len(folds) // workers.jobs), 1)
            tasks = [folds[start : start + size] for start in range(0, len(folds), size)]
            survival, counts = np.full((subjects, len(names)), np.nan), np.array([refit * len(folds), 0, 0])
            reasons = set()
            with results_of(work, tasks, workers.processes(len(tasks), len(due) * seconds)) as results:
                for part in results:
                    survival[part.subjects] = part.survival
                    counts[1:] += part.failed, part.without_events
                    reasons.add(part.reason)
                    advance(len(part.subjects))
            columns = dict(zip(names, survival.T, strict=True))
            frame = pd.DataFrame({"id": cohort.ids, "end": cohort.end, "event": struck, **columns})
            frame.attrs = dict(zip(COUNTS, counts.tolist(), strict=True)) | {"reason": max(reasons)}
            write_frame(path, frame, folder)


def _folds(scheme: str | Folds, subjects: int, seed: int, seconds: float) -> list[Integers]:
    """Returns the groups that are predicted together. Those of `apparent` only divide these seconds of work."""
    if scheme == APPARENT:
        return np.array_split(np.arange(subjects), min(math.ceil(seconds / _SECONDS_A_TASK), subjects))
    count = scheme.folds if isinstance(scheme, Folds) else subjects
    return folds_of(subjects, count, np.random.default_rng([seed, _FOLD_STREAM]))


def _predict(
    matrices: ModelMatrices,
    request: ModelRequest,
    options: Options,
    fit: Fit,
    asked: Prediction,
    refit: bool,
    folds: list[Integers],
) -> HeldOut:
    (marker,) = matrices.markers  # the config refuses to predict from several
    next_visit = next_visit_of(asked.next_visit, partial(VisitGaps.of, marker.subject, marker.time, matrices.end))
    settings = np.array(asked.landmarks), asked.window, asked.method, next_visit
    if refit:
        return held_out(Fitter(matrices, request, options), fit, request, folds, *settings)
    subjects = np.concatenate(folds)
    try:
        return HeldOut(subjects, survival_at_landmarks(matrices, fit.spec, fit.parameters, *settings, subjects), 0, 0)
    except FitError as error:
        return HeldOut(subjects, np.full((len(subjects), 1), np.nan), 0, 0, str(error))


def _path(folder: Folder, candidate: str, prediction: Prediction, scheme: str | Folds) -> Path:
    seed = prediction.seed if isinstance(scheme, Folds) else None
    settings = digest(
        [prediction.landmarks, prediction.window, prediction.method, seed, *prediction.stored_under().values()], 8
    )
    return folder.path / "predictions" / f"{slug(candidate)}.{scheme_name(scheme)}.{settings}.parquet"
