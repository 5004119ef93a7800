"""AUC, prediction error and calibration: of a real data set, and on a study's fresh test data sets."""

import itertools
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
import pyarrow as pa

from copjm.analysis.diagnostics import Diagnostics
from copjm.analysis.validation import Validated, scheme_name
from copjm.config.candidates import TRUE_MODEL
from copjm.config.fitting import Prediction
from copjm.model.arrays import Floats
from copjm.prediction.accuracy import GROUPS, Calibration, GroupTotals, bootstrap, group_totals, metrics_of, pooled
from copjm.report.grouping import and_owners, owner_columns
from copjm.report.measures import Columns, stacked
from copjm.report.summary import CELL
from copjm.store.chunks import matrix
from copjm.store.folder import Folder
from copjm.store.rows import stored_fits, stored_metrics
from copjm.study.design.grid import Study
from copjm.study.results import metrics_of_cause
from copjm.study.running.predictions import current_metrics, estimates_of, planned_test_sets, settings_key

_MEASURES = ("auc", "pe")
_BOOTSTRAP_STREAM = 1
_NO_METRICS = "No test set had both an event in the window and a subject who outlived it."


def validation_tables(folder: Folder, candidates: list[str], diagnostics: list[Diagnostics]) -> dict[str, pd.DataFrame]:
    """Returns a real data set's `accuracy`, `differences` and `calibration`, as the latest config asks."""
    if (prediction := folder.config.assessment) is None:
        return {}
    parts: dict[str, list[Columns]] = defaultdict(list)
    first_visit = _first_visits(diagnostics[0]) if diagnostics else None
    for (place, cause), scheme in itertools.product(enumerate(folder.config.event_kinds), prediction.validation):
        loaded = {name: Validated.load(folder, name, prediction, scheme, place) for name in candidates}
        keys = owner_columns(cause) | {"validation": scheme_name(scheme)}
        stored = {name: each for name, each in loaded.items() if each}
        for column in range(len(prediction.landmarks) if stored else 0):
            for table, rows in _at_landmark(stored, prediction, keys, column, first_visit).items():
                parts[table] += rows
    tables = {name: stacked(rows) for name, rows in parts.items()}
    rank = {name: place for place, name in enumerate(candidates)}
    return {
        name: table.sort_values("candidate", key=lambda names: names.map(rank), kind="stable", ignore_index=True)
        for name, table in tables.items()
        if len(table)
    }


def _first_visits(diagnostics: Diagnostics) -> Floats:
    """Returns the time of each subject's first measurement, which is infinite for one who has none."""
    return diagnostics.subjects["id"].map(diagnostics.visits.groupby("id")["time"].min()).fillna(np.inf).to_numpy()


def _at_landmark(
    stored: dict[str, Validated], prediction: Prediction, keys: Columns, column: int, first_visit: Floats | None
) -> dict[str, list[Columns]]:
    landmark, window, weights = prediction.landmarks[column], prediction.window, prediction.weights
    first, names = next(iter(stored.values())), list(stored)
    end, event, competing = first.end, first.event, first.competing
    survivals = np.array([each.survival[:, column] for each in stored.values()])
    # The subjects of a failed refit tend to be the hardest to predict, so the rest cannot stand for all.
    survivals[[bool(each.fault) for each in stored.values()]] = np.nan
    marks = [metrics_of(end, event, survival, landmark, window, weights, competing) for survival in survivals]
    values = np.array([[mark.auc, mark.pe] for mark in marks])
    draws = np.full((2, 1, len(names)), np.nan)
    if prediction.bootstrap and not np.isnan(values).all():
        rng = np.random.default_rng([prediction.seed, _BOOTSTRAP_STREAM])
        draws = np.array(
            bootstrap(end, event, survivals, landmark, window, weights, prediction.bootstrap, rng, competing)
        )

    where = keys | {"landmark": landmark, "window": window}
    tables: dict[str, list[Columns]] = defaultdict(list)
    for k, (name, mark) in enumerate(zip(names, marks, strict=True)):
        reason = f"Not every subject has a prediction from {name}. {fault}" if (fault := stored[name].fault) else ""
        counts: Columns = {"at_risk": mark.at_risk, "events": mark.events, **stored[name].counts}
        unmeasured = np.nan if first_visit is None else np.sum(first_visit[~np.isnan(survivals[k])] > landmark)
        counts |= {"reason": reason or mark.reason, "unmeasured": unmeasured}
        tables["accuracy"].append({"candidate": name} | where | _with_intervals(values[k], draws[:, :, k]) | counts)
        if mark.at_risk:
            groups = group_totals(end, event, survivals[k], landmark, window, competing=competing).calibration()
            tables["calibration"].append({"candidate": name} | where | groups._asdict())
    for base, other in itertools.combinations(range(len(names)), 2):
        gain = _with_intervals(values[other] - values[base], draws[:, :, other] - draws[:, :, base])
        tables["differences"].append({"candidate": names[other], "reference": names[base]} | where | gain)
    return tables


def _with_intervals(values: Floats, draws: Floats) -> Columns:
    """Returns each measure with its percentile interval, over the resamples in which the measure exists."""
    with warnings.catch_warnings(action="ignore"):
        limits = np.where(np.isnan(values), np.nan, np.nanquantile(draws, [0.025, 0.975], axis=1))
    columns = {measure: [value] for measure, value in zip(_MEASURES, values, strict=True)}
    for measure, (lower, upper) in zip(_MEASURES, limits.T, strict=True):
        columns |= {f"{measure}_lower": lower, f"{measure}_upper": upper}
    return columns


def metrics_tables(folder: Folder) -> dict[str, pd.DataFrame]:
    """Returns a study's `grades` of each test set, their means as `accuracy`, and their pooled `calibration`."""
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
                keys = {**cell.key._asdict(), "candidate": name, **owner_columns(cause), "validation": "fresh"}
                for landmark, found in zip(landmarks, _calibrations(rows, len(landmarks)), strict=True):
                    groups_of_risk.append(keys | {"landmark": landmark, "window": prediction.window} | found._asdict())
                parts.append(keys | _grades(rows, prediction))
    grades = stacked(parts)
    if grades.empty:
        return {}
    groups = grades.groupby([*and_owners(grades, *CELL, "candidate"), "validation", "landmark", "window"], sort=False)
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
    """Returns the calibration at each landmark, pooled over the test sets that have one."""
    totals = matrix(rows["calibration"].drop_null()).reshape(-1, landmarks, len(GroupTotals._fields), GROUPS)
    return [pooled(totals[:, k]).calibration() for k in range(landmarks)]
