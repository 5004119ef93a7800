"""Predicted against observed risk: by landmark for a data set, and by cell and landmark for a study."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from copjm.model.arrays import Floats
from copjm.report.causes import and_cause, titled
from copjm.report.figures.charts import Chart
from copjm.report.figures.marks import intervals, limits_of, spread
from copjm.report.figures.pages import cell_pages, left_out, split
from copjm.report.figures.panel_grid import PanelGrid
from copjm.report.figures.simulated.omissions import omitting_few_fits
from copjm.report.figures.styles import GUIDE, Styles, chosen
from copjm.report.summary import CELL, Summary

_MOST_LANDMARKS = 12
_RISK_TICKS = np.array([0, 1, 5, 20, 50, 100])


def _caption(table: pd.DataFrame) -> str:
    risk, estimator = (
        ("incidence of the cause", "Aalen–Johansen") if "cause" in table else ("risk of an event", "Kaplan–Meier")
    )
    return (
        f"Subjects are grouped by their predicted {risk} in the window, and each group's mean is set against its "
        f"{estimator} estimate and 95% interval, on square-root scales. Good predictions lie near the diagonal."
    )


def by_scheme(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    for key, frame in split(table[table["observed"].notna()], and_cause(table, "validation")).items():
        scheme, every = titled(*key), np.unique(frame["landmark"])
        landmarks = every[spread(len(every), _MOST_LANDMARKS)]
        caption = _caption(table) + left_out(len(landmarks), len(every), "landmarks", "calibration.csv")
        frames = [frame[frame["landmark"] == landmark] for landmark in landmarks]
        titles, columns = [f"Landmark {t:g}" for t in landmarks], {4: 2, 5: 3, 6: 3, 9: 3}.get(len(frames), 4)
        draw = partial(_draw, frames, titles, columns, f"Validation: {scheme}", styles)
        yield Chart("calibration", f"Calibration: {scheme}", caption, "prediction", draw, len(frames))


@omitting_few_fits
def by_cell(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    frames = split(
        table.assign(start=table["landmark"].map("landmark {:g}".format)), [*and_cause(table, *CELL), "start"]
    )
    for page in cell_pages(list(frames), "calibration.csv"):
        draw = partial(_draw, [frames[key] for key in page.keys], page.titles, page.columns, page.heading, styles)
        caption = f"{_caption(table)} The test data sets are pooled.{page.note}"
        yield Chart("calibration", page.title("Calibration"), caption, "prediction", draw, len(page.keys))


def _draw(frames: list[pd.DataFrame], titles: list[str], columns: int, heading: str, styles: Styles) -> Figure:
    every = pd.concat(frames)
    risk = "incidence" if "cause" in every else "risk"
    limits = limits_of(_root_risks(every), 0)
    ticks = _RISK_TICKS[limits[1] ** 2 >= _RISK_TICKS]
    grid = PanelGrid(
        titles,
        columns,
        xlabel=f"Predicted {risk} (%) within {every['window'].iloc[0]:g} of the landmark",
        ylabel=f"Observed {risk} (%)",
        xlim=limits,
        ylim=limits,
        legend=[(name, style.as_points) for name, style in chosen(styles, every["candidate"]).items()],
        heading=heading,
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
    """Most groups have small risks, which would crowd into one corner."""
    return np.sqrt(100 * (1 - groups[["predicted", "observed", "upper", "lower"]].to_numpy().T.clip(0, 1)))
