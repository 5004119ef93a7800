"""AUC and prediction error over the landmarks. Each scheme of validation, and each cause, has its own figure."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from copjm.report.causes import and_cause, titled
from copjm.report.figures.charts import Chart
from copjm.report.figures.marks import intervals, offsets
from copjm.report.figures.pages import split
from copjm.report.figures.panel_grid import PanelGrid
from copjm.report.figures.styles import Styles, chosen
from copjm.report.summary import Summary

_OPTIMISM = " These subjects were also used in the fit, which flatters the models."


def over_landmarks(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    for (scheme, *cause), frame in split(table, and_cause(table, "validation")).items():
        if frame[["auc", "pe"]].notna().any(axis=None):
            caption = "A higher AUC and a lower prediction error are better"
            caption += "; the bars are 95% bootstrap intervals." if frame["pe_lower"].notna().any() else "."
            caption += _OPTIMISM if scheme == "apparent" else ""
            which = titled(scheme, *cause)
            draw = partial(_draw_accuracy, frame, chosen(styles, frame["candidate"]), which)
            yield Chart("accuracy", f"AUC and prediction error: {which}", caption, "prediction", draw, 2)


def _draw_accuracy(frame: pd.DataFrame, styles: Styles, scheme: str) -> Figure:
    grid = PanelGrid(["", ""], 2, legend=list(styles.items()), heading=f"Validation: {scheme}")
    landmarks = np.unique(frame["landmark"])
    shifts = offsets(len(styles), 0.55 * np.diff(landmarks).min() if len(landmarks) > 1 else 1)
    for panel, measure, label in zip(grid.panels, ("auc", "pe"), ("AUC", "Prediction error"), strict=True):
        for (name, style), shift in zip(styles.items(), shifts, strict=True):
            rows = frame[frame["candidate"] == name].sort_values("landmark")
            at, value, lower, upper = rows[["landmark", measure, f"{measure}_lower", f"{measure}_upper"]].to_numpy().T
            panel.plot(at + shift, value, **style._replace(width=0.9).line)
            intervals(panel, at + shift, value, lower, upper, style)
        if len(measured := np.unique(frame.loc[frame[measure].notna(), "landmark"])) <= 5:
            panel.set_xticks(measured)
        grid.label(panel, f"Landmark (window {frame['window'].iloc[0]:g})", label)
    return grid.figure
