"""A study's AUC, prediction error and calibration, on its fresh test data sets."""

import numpy as np
import pandas as pd
import pyarrow as pa

from copjm.config import TRUE_MODEL, Prediction
from copjm.prediction.calibration import GROUPS, Calibration, GroupTotals, pooled
from copjm.report.causes import and_cause, cause_column
from copjm.report.measures.columns import Columns, stacked
from copjm.report.summary import CELL
from copjm.store.folder import Folder
from copjm.store.reader import matrix
from copjm.store.rows import stored_fits, stored_metrics
from copjm.study.by_cause import metrics_of_cause
from copjm.study.grid import Study
from copjm.study.prediction_metrics import current_metrics, estimates_of, planned_test_sets, settings_key

_NO_METRICS = "No test set had both an event in the window and a subject who outlived it."


def metrics_tables(folder: Folder) -> dict[str, pd.DataFrame]:
    """`grades` has a row for each test set, `accuracy` their means, and `calibration` pools them, as last asked."""
    config, prediction = folder.config, folder.config.assessment
    if prediction is None:
        return {}
    fits, stored, landmarks, parts = stored_fits(folder), stored_metrics(folder), prediction.landmarks, []
    groups_of_risk: list[Columns] = []
    causes = config.event_kinds
    for cell in Study(config).cells():
        for name in (TRUE_MODEL, *(model.name for model in cell.models)):
            group = (settings_key(prediction, cell), *cell.key, name)
            every = current_metrics(stored, group, estimates_of(fits, cell, name, config), "auc", "pe", "calibration")
            # A candidate predicts only the causes that it tells apart, so one that pools them predicts none.
            for cause in (each for each in causes if name == TRUE_MODEL or each in config.causes_of(name)):
                rows = metrics_of_cause(every, causes.index(cause), len(causes))
                keys = {**cell.key._asdict(), "candidate": name, **cause_column(cause), "validation": "fresh"}
                for landmark, found in zip(landmarks, _calibrations(rows, len(landmarks)), strict=True):
                    groups_of_risk.append(keys | {"landmark": landmark, "window": prediction.window} | found._asdict())
                parts.append(keys | _grades(rows, prediction))
    grades = stacked(parts)
    if grades.empty:
        return {}
    groups = grades.groupby([*and_cause(grades, *CELL, "candidate"), "validation", "landmark", "window"], sort=False)
    accuracy = groups[["auc", "pe"]].mean().join(groups[["auc", "pe"]].std().add_suffix("_sd"))
    for measure in ("auc", "pe"):
        accuracy[f"{measure}_mcse"] = accuracy[f"{measure}_sd"] / np.sqrt(groups[measure].count())
    accuracy["used"], accuracy["planned"] = groups["auc"].count(), planned_test_sets(config)
    accuracy["reason"] = np.where(accuracy["used"] == 0, _NO_METRICS, "")
    tables = {"accuracy": accuracy.reset_index(), "grades": grades, "calibration": stacked(groups_of_risk)}
    return {name: table for name, table in tables.items() if len(table)}


def _grades(rows: pa.Table, prediction: Prediction) -> Columns:
    landmarks, replicates = prediction.landmarks, rows["replicate"].to_numpy()
    columns: Columns = {"landmark": np.tile(landmarks, len(replicates)), "window": prediction.window}
    columns["replicate"] = replicates.repeat(len(landmarks))
    return columns | {measure: matrix(rows[measure]).ravel() for measure in ("auc", "pe")}


def _calibrations(rows: pa.Table, landmarks: int) -> list[Calibration]:
    """The first release stored none."""
    totals = matrix(rows["calibration"].drop_null()).reshape(-1, landmarks, len(GroupTotals._fields), GROUPS)
    return [pooled(totals[:, k]).calibration() for k in range(landmarks)]
