"""Tabulates and stores a fit's random-effect estimates and residuals."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from copjm.analysis.fitted import FittedModel
from copjm.data.cohort import Cohort
from copjm.model.parameters import qualified
from copjm.prediction.residuals import residuals
from copjm.store.analysis_files import read_frame, write_frame
from copjm.store.folder import Folder
from copjm.store.layout import slug


class Diagnostics(NamedTuple):
    subjects: pd.DataFrame  # id, end, event, entry if any is late, b1, b1_sd, ..., cox_snell, martingale, and by cause
    visits: pd.DataFrame  # id, marker if there are several, time, observed, and the fitted values and residuals

    @classmethod
    def of(cls, fitted: FittedModel, cohort: Cohort) -> "Diagnostics":
        matrices = fitted.design.matrices(cohort)
        found = residuals(matrices, fitted.fit.spec, fitted.fit.parameters)
        subjects = {"id": cohort.ids, "end": matrices.end, "event": matrices.event.astype(int)}
        if matrices.entry is not None:
            subjects["entry"] = matrices.entry
        for k in range(matrices.effects):
            subjects |= {f"b{k + 1}": found.effects[:, k], f"b{k + 1}_sd": found.effects_sd[:, k]}
        subjects |= {"cox_snell": found.cox_snell, "martingale": found.martingale}
        if any(names := [each.name for each in fitted.fit.spec.causes]):
            subjects["cause"] = np.select([each.event for each in matrices.causes], names, "").astype(object)
            for name, own, hazard in zip(names, matrices.causes, found.by_cause, strict=True):
                subjects |= {qualified(name, "cox_snell"): hazard, qualified(name, "martingale"): own.event - hazard}
        visits = [
            {
                "id": cohort.ids[own.subject],
                **({"marker": marker.name} if marker.name else {}),
                "time": own.time,
                "observed": own.y,
                "marginal_fitted": own.y - found.marginal[k],
                "subject_fitted": own.y - found.subject_level[k],
                "marginal_residual": found.marginal[k],
                "subject_residual": found.subject_level[k],
            }
            for k, (marker, own) in enumerate(zip(fitted.fit.spec.markers, matrices.markers, strict=True))
        ]
        return cls(pd.DataFrame(subjects), pd.concat(map(pd.DataFrame, visits), ignore_index=True))

    def save(self, folder: Folder, name: str) -> None:
        for kind, frame in zip(self._fields, self, strict=True):
            write_frame(_path(folder, name, kind), frame, folder)

    @classmethod
    def are_stored(cls, folder: Folder, name: str) -> bool:
        return all(_path(folder, name, kind).exists() for kind in cls._fields)

    @classmethod
    def load(cls, folder: Folder, name: str) -> "Diagnostics | None":
        subjects, visits = (read_frame(_path(folder, name, kind)) for kind in cls._fields)
        return None if subjects is None or visits is None else cls(subjects, visits)


def _path(folder: Folder, name: str, kind: str) -> Path:
    return folder.path / "diagnostics" / f"{slug(name)}.{kind}.parquet"
