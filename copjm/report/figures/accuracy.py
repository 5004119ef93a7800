"""The figures of calibration, and of a real data set's AUC and prediction error."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from copjm.model.arrays import Floats
from copjm.report.figures.charts import Chart, Key, Page, cell_pages, left_out, split
from copjm.report.figures.marks import GUIDE, Styles, chosen, intervals, legend_of, limits_of, offsets, spread
from copjm.report.figures.panel_grid import PanelGrid
from copjm.report.grouping import and_owners, titled
from copjm.report.summary import CELL, Summary

_OPTIMISM = " These subjects were also used in the fit, which flatters the models."
_MOST_LANDMARKS = 12
_RISK_TICKS = np.array([0, 1, 5, 20, 50, 100])


def over_landmarks(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    """Yields AUC and prediction error over the landmarks, for each scheme of validation and cause."""
    for (scheme, *cause), frame in split(table, and_owners(table, "validation")).items():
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


def _calibration_caption(table: pd.DataFrame) -> str:
    risk, estimator = (
        ("incidence of the cause", "Aalen–Johansen") if "cause" in table else ("risk of an event", "Kaplan–Meier")
    )
    return (
        f"Subjects are grouped by their predicted {risk} in the window, and each group's mean is set against its "
        f"{estimator} estimate and 95% interval, on square-root scales. Good predictions lie near the diagonal."
    )


def calibration_by_scheme(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    """Yields a real data set's calibration for each scheme of validation and cause, with a panel for each landmark."""
    for key, frame in split(table[table["observed"].notna()], and_owners(table, "validation")).items():
        scheme, every = titled(*key), np.unique(frame["landmark"])
        landmarks = every[spread(len(every), _MOST_LANDMARKS)]
        caption = _calibration_caption(table) + left_out(len(landmarks), len(every), "landmarks", "calibration.csv")
        panels: dict[Key, pd.DataFrame] = {
            (scheme, f"landmark {t:g}"): frame[frame["landmark"] == t] for t in landmarks
        }
        page = Page(panels, {4: 2, 5: 3, 6: 3, 9: 3}.get(len(panels), 4))
        yield page.chart("calibration", "Calibration", caption, "prediction", _draw_calibration, styles)


def calibration_by_cell(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    """Yields a study's calibration, with a panel for each cell, cause and landmark."""
    table = table.assign(start=table["landmark"].map("landmark {:g}".format))
    caption = f"{_calibration_caption(table)} The test data sets are pooled."
    for page in cell_pages(split(table, [*and_owners(table, *CELL), "start"]), "calibration.csv"):
        yield page.chart("calibration", "Calibration", caption, "prediction", _draw_calibration, styles)


def _draw_calibration(page: Page, styles: Styles) -> Figure:
    every = pd.concat(frames := page.contents.values())
    risk = "incidence" if "cause" in every else "risk"
    limits = limits_of(_root_risks(every), 0)
    ticks = _RISK_TICKS[limits[1] ** 2 >= _RISK_TICKS]
    grid = page.grid(
        xlabel=f"Predicted {risk} (%) within {every['window'].iloc[0]:g} of the landmark",
        ylabel=f"Observed {risk} (%)",
        xlim=limits,
        ylim=limits,
        legend=legend_of(styles, every["candidate"], dashes=None),
        height=1.55 if len(frames) > 2 and len(frames) != 4 else None,
    )
    for panel, frame in zip(grid.panels, frames, strict=True):
        panel.plot(limits, limits, **GUIDE.line)
        for (name,), rows in split(frame, ["candidate"]).items():
            predicted, observed, lower, upper = _root_risks(rows)
            intervals(panel, predicted, observed, lower, upper, styles[name])
        for axis in (panel.xaxis, panel.yaxis):
            if axis.get_visible():
                axis.set_ticks(np.sqrt(ticks), ticks.astype(str))
    return grid.figure


def _root_risks(groups: pd.DataFrame) -> Floats:
    """Returns the square roots of the risks and their limits, in percent, since small risks would crowd one corner."""
    return np.sqrt(100 * (1 - groups[["predicted", "observed", "upper", "lower"]].to_numpy().T.clip(0, 1)))
