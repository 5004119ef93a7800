"""A study's AUC and prediction error."""

import numpy as np
import pandas as pd

from copjm.config import TRUE_MODEL
from copjm.report.measures.study import stacked
from copjm.report.summary import CELL
from copjm.store.folder import Folder
from copjm.store.rows import stored_fits, stored_metrics
from copjm.study.grid import Study
from copjm.study.prediction_metrics import current_metrics, estimates_of, planned_test_sets, settings_key

_NO_METRICS = "No test set had both an event in the window and a subject who outlived it."


def metrics_tables(folder: Folder) -> dict[str, pd.DataFrame]:
    """`grades` has a row for each test set, and `accuracy` their means. Both follow the latest config."""
    config, prediction = folder.config, folder.config.prediction
    if prediction is None:
        return {}
    fits, stored, landmarks, parts = stored_fits(folder), stored_metrics(folder), prediction.landmarks, []
    for cell in Study(config).cells():
        for name in (TRUE_MODEL, *(model.name for model in cell.models)):
            group = (settings_key(prediction), *cell.key, name)
            replicates, auc, pe = current_metrics(stored, group, estimates_of(fits, cell, name, config))
            keys = {**cell.key._asdict(), "candidate": name, "validation": "fresh"}
            keys |= {"landmark": np.tile(landmarks, len(replicates)), "window": prediction.window}
            parts.append(keys | {"replicate": replicates.repeat(len(landmarks)), "auc": auc.ravel(), "pe": pe.ravel()})
    grades = stacked(parts)
    if grades.empty:
        return {}
    groups = grades.groupby([*CELL, "candidate", "validation", "landmark", "window"], sort=False)
    accuracy = groups[["auc", "pe"]].mean().join(groups[["auc", "pe"]].std().add_suffix("_sd"))
    for measure in ("auc", "pe"):
        accuracy[f"{measure}_mcse"] = accuracy[f"{measure}_sd"] / np.sqrt(groups[measure].count())
    accuracy["used"], accuracy["planned"] = groups["auc"].count(), planned_test_sets(config)
    accuracy["reason"] = np.where(accuracy["used"] == 0, _NO_METRICS, "")
    return {"accuracy": accuracy.reset_index(), "grades": grades}
