"""A study's boxplots: of log f(T | b, y), and of AUC and prediction error."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from copjm.config.candidates import TRUE_MODEL
from copjm.model.arrays import Floats
from copjm.report.figures.charts import Chart, Key, Page, cell_pages, left_out, split
from copjm.report.figures.marks import Styles, boxes, chosen, legend_of, offsets, spread
from copjm.report.figures.panel_grid import INCHES_A_LETTER, WIDTH, shortened
from copjm.report.grouping import and_owners
from copjm.report.measures.densities import cell_densities
from copjm.report.summary import CELL, GROUP, Summary

_BOXES_ACROSS = 52  # on one line of panels
_ARROWS = " An arrowhead at a panel's edge stands for values beyond it."
_MEASURES = {"auc": ("AUC", "higher"), "pe": ("Prediction error", "lower")}

Samples = dict[str, list[Floats]]  # for each candidate, its values at each place on the x axis


def densities(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    """Yields log f(T | b, y) for each cell in which the truth or a candidate has a copula."""
    fitted = set(table.loc[table["done"] > 0, GROUP].itertuples(index=False, name=None))
    curves = split(summary["tau"], CELL) if "tau" in summary else {}
    others = [name for name, config in summary.folder.candidates.items() if config.events_of(name)]
    cells: dict[Key, Any] = {}
    for cell, in_cell in summary.cells.items():
        joint = {model.name for entry in in_cell for model in entry.cell.models}.difference(others)
        if shown := [entry for entry in in_cell if entry.group in fitted and entry.candidate in joint]:
            truth = shown[0].cell.generator
            if truth.errors.as_modelled and (cell in curves or truth.spec.with_copula):
                cells[tuple(cell)] = shown
    caption = (
        "The log density of each subject's follow-up in the cell's first data set, given the measurements and the true "
        "random effects and sub-models, under each candidate's copula and mean fitted τ(t). "
        f"A box like that of {TRUE_MODEL}, the true model, means that the copula does about as well as the true one."
    )
    caption += " Candidates that pool or censor causes have another response, and are left out." if others else ""
    label = "log f(T | b, y)"
    title = f"{label} under the true and the fitted models"
    for page in cell_pages(cells, "", _columns(1 + max(map(len, cells.values()), default=0))):
        for key, shown in page.contents.items():  # only now, since some cells may be on no page
            found = cell_densities(shown, curves.get(key, pd.DataFrame({"candidate": []})))
            page.contents[key] = {name: [values] for name, values in found.items()}
        yield page.chart("densities", title, caption + _ARROWS, "diagnostics", _draw, styles, [], "Model", label)


def metrics(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    """Yields AUC and prediction error over the test data sets, with a panel for each cell and cause."""
    models, every = table.groupby(CELL)["candidate"].nunique().max(), np.unique(table["landmark"])
    landmarks = every[spread(len(every), max(_BOXES_ACROSS // models, 1))]
    note = _ARROWS + left_out(len(landmarks), len(every), "landmarks", "grades.csv")
    ticks, xlabel = [f"{each:g}" for each in landmarks], f"Landmark (window {table['window'].iloc[0]:g})"
    for measure, (label, better) in _MEASURES.items():
        cells = split(table[table["landmark"].isin(landmarks) & table[measure].notna()], and_owners(table, *CELL))
        title = f"{label} of the dynamic predictions"
        caption = (
            f"Each box is over fresh test data sets, and {better} is better. {TRUE_MODEL} predicts with the true "
            f"model, so it shows what a candidate can hope for.{note}"
        )
        for page in cell_pages(cells, "grades.csv", _columns(models * len(landmarks))):
            page.contents.update({key: _by_landmark(rows, measure, landmarks) for key, rows in page.contents.items()})
            yield page.chart(measure, title, caption, "prediction", _draw, styles, ticks, xlabel, label)


def _by_landmark(frame: pd.DataFrame, measure: str, landmarks: Floats) -> Samples:
    return {
        name: [rows[measure].to_numpy()[rows["landmark"].to_numpy() == landmark] for landmark in landmarks]
        for (name,), rows in split(frame, ["candidate"]).items()
    }


def _columns(boxes_a_panel: int) -> int:
    return min(max(_BOXES_ACROSS // (boxes_a_panel + 4), 1), 4)


def _draw(page: Page, styles: Styles, ticks: list[str], xlabel: str, ylabel: str) -> Figure:
    cells: list[Samples] = list(page.contents.values())
    shown = dict(legend_of(styles, (name for samples in cells for name in samples), dashes=None))
    xlim, width = (-0.5, max(len(ticks), 1) - 0.5), WIDTH if page.columns == 1 else None
    grid = page.grid(xlabel=xlabel, ylabel=ylabel, xlim=xlim, legend=list(shown.items()), width=width)
    alike, room = all(samples.keys() == shown.keys() for samples in cells), 0.84 * grid.inches[0]
    for panel, samples in zip(grid.panels, cells, strict=True):
        names = list(chosen(styles, samples))
        placed = [
            (place + offset, values, styles[name])
            for name, offset in zip(names, offsets(len(names), 0.84), strict=True)
            for place, values in enumerate(samples[name])
        ]
        boxes(panel, placed, 0.62 / len(names))
        if ticks:
            panel.set_xticks(range(len(ticks)), ticks)
        elif alike and INCHES_A_LETTER * max(map(len, labels := shortened(names, 99))) < room / len(names):
            panel.set_xticks(offsets(len(names), 0.84), labels)
        else:
            panel.set_xticks([])  # the legend names the boxes, in their order
    return grid.figure
