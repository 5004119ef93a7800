"""Each subject's predicted survival at the landmarks, from the full fit or from refits that leave the subject out."""

from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from copjm.analysis.fitted import stored_models
from copjm.analysis.fitting import Analysis
from copjm.config import Folds, Prediction
from copjm.config.models import next_visit_of, options_of
from copjm.estimation.fit import Fit
from copjm.estimation.fitter import Fitter, Options
from copjm.estimation.request import Request
from copjm.estimation.warmup import warm_up
from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.causes import qualified
from copjm.model.matrices import Matrices
from copjm.parallel import Workers, results_of
from copjm.prediction.forecast import survival_at_landmarks
from copjm.prediction.next_visit import VisitGaps
from copjm.prediction.validation import HeldOut, folds_of, held_out
from copjm.store.files import digest, slug
from copjm.store.folder import Folder
from copjm.store.frames import read_frame, write_frame

APPARENT = "apparent"
COUNTS = ("refits", "failed", "emptied")  # the stored names of the refits, and of the two counts in `HeldOut`
_SECONDS_A_VISIT = 1e-5  # in one refit
_SECONDS_A_TASK = 1.0
_FOLD_STREAM = 0


@dataclass(frozen=True)
class Validated:
    """For one cause."""

    end: Floats
    event: Flags
    survival: Floats  # (subjects, landmarks) 1 - its incidence; NaN where not at risk, or where the refit failed
    counts: dict[str, int]
    competing: Flags  # follow-up ended in another cause

    @classmethod
    def load(
        cls, folder: Folder, candidate: str, prediction: Prediction, scheme: str | Folds, cause: int = 0
    ) -> "Validated | None":
        """Of the cause at this position."""
        frame = read_frame(_path(folder, candidate, prediction, scheme))
        if frame is None:
            return None
        counts, struck = {key: frame.attrs[key] for key in COUNTS}, frame["event"].to_numpy()
        survival = frame.iloc[:, 3 + cause * len(prediction.landmarks) :].to_numpy()[:, : len(prediction.landmarks)]
        return cls(frame["end"].to_numpy(), struck == cause + 1, survival, counts, ~np.isin(struck, (0, cause + 1)))


def scheme_name(scheme: str | Folds) -> str:
    return scheme if isinstance(scheme, str) else f"{scheme.folds}-fold"


def validate_missing(analysis: Analysis, folder: Folder, workers: Workers) -> None:
    if (prediction := analysis.config.assessment) is None:
        return
    cohort, stored = analysis.cohort, stored_models(folder)
    due = [
        (model, path, _folds(scheme, len(cohort.ids), prediction.seed))
        for model, scheme in product(analysis.models, prediction.validation)
        if stored[model.name].fit.converged and not (path := _path(folder, model.name, prediction, scheme)).exists()
    ]
    total, each = sum(len(folds) for *_, folds in due), len(cohort.time) * _SECONDS_A_VISIT
    causes = analysis.config.event_kinds
    names = [qualified(cause, f"survival_from_{t!r}") for cause in causes for t in prediction.landmarks]
    struck = cohort.event.astype(int) if cohort.cause is None else cohort.cause
    with workers.progress("Refitting", total) as advance:
        for model, path, folds in due:
            warm_up()
            matrices, options = analysis.fitters.of(model).matrices, options_of(analysis.config)
            work = partial(_predict, matrices, model.request, options, stored[model.name].fit, prediction)
            size = max(min(round(_SECONDS_A_TASK / each), len(folds) // workers.jobs), 1)
            tasks = [folds[start : start + size] for start in range(0, len(folds), size)] or [[]]
            survival, counts = np.full((len(cohort.ids), len(names)), np.nan), np.zeros(3, dtype=int)
            with results_of(work, tasks, workers.processes(len(tasks), total * each)) as results:
                for refits, part in results:
                    survival[part.subjects] = part.survival
                    counts += refits, part.failed, part.without_events
                    advance(refits)
            columns = dict(zip(names, survival.T, strict=True))
            frame = pd.DataFrame({"id": cohort.ids, "end": cohort.end, "event": struck, **columns})
            frame.attrs = dict(zip(COUNTS, counts.tolist(), strict=True))
            write_frame(path, frame)


def _folds(scheme: str | Folds, subjects: int, seed: int) -> list[Integers]:
    count = scheme.folds if isinstance(scheme, Folds) else subjects
    return [] if scheme == APPARENT else folds_of(subjects, count, np.random.default_rng([seed, _FOLD_STREAM]))


def _predict(
    matrices: Matrices, request: Request, options: Options, fit: Fit, asked: Prediction, folds: list[Integers]
) -> tuple[int, HeldOut]:
    """With the number of refits. With no folds, the fit itself predicts for everyone."""
    next_visit = next_visit_of(asked.next_visit, partial(VisitGaps.of, matrices.subject, matrices.time, matrices.end))
    settings = np.array(asked.landmarks), asked.window, asked.method, next_visit
    if folds:
        return len(folds), held_out(Fitter(matrices, request, options), fit, request, folds, *settings)
    survival = survival_at_landmarks(matrices, fit.spec, fit.parameters, *settings)
    return 0, HeldOut(np.arange(matrices.subjects), survival, 0, 0)


def _path(folder: Folder, candidate: str, prediction: Prediction, scheme: str | Folds) -> Path:
    seed = prediction.seed if isinstance(scheme, Folds) else None
    settings = digest(
        [prediction.landmarks, prediction.window, prediction.method, seed, *prediction.stored_under().values()], 8
    )
    return folder.path / "predictions" / f"{slug(candidate)}.{scheme_name(scheme)}.{settings}.parquet"
