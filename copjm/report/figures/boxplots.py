"""Boxplots of log f(T | b, y), and of AUC and PE."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from copjm.config import TRUE_MODEL
from copjm.model.arrays import Floats
from copjm.report.figures.charts import Chart, Page, cell_pages, left_out, split
from copjm.report.figures.marks import Styles, boxes, chosen, offsets, spread
from copjm.report.figures.panel_grid import INCHES_A_LETTER, PanelGrid, shortened
from copjm.report.grouping import and_cause
from copjm.report.summary import CELL, Summary

_BOXES_ACROSS = 52  # on one line of panels
_ARROWS = " An arrowhead at a panel's edge stands for values beyond it."
_MEASURES = {"auc": ("AUC", "higher"), "pe": ("Prediction error", "lower")}

Samples = dict[str, list[Floats]]  # for each candidate, its values at each place on the x axis


def densities(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    # Workers import this module to draw, and have no use for the compiled kernels.
    from copjm.model.spec import with_copula
    from copjm.report.measures.densities import cell_densities
    from copjm.study.progress import entries

    fitted = set(table.loc[table["done"] > 0, [*CELL, "candidate"]].itertuples(index=False, name=None))
    curves = split(summary["tau"], CELL) if "tau" in summary else {}
    configs, cells = summary.folder.candidates, {}
    others = [name for name, config in configs.items() if config.events_of(name)]
    for cell, in_cell in entries(summary.folder).items():
        joint = {model.name for entry in in_cell for model in entry.cell.models}
        shown = [entry for entry in in_cell if entry.group in fitted and entry.candidate in joint.difference(others)]
        if (
            shown
            and shown[0].cell.generator.errors.as_modelled
            and (cell in curves or with_copula(shown[0].cell.generator.spec))
        ):
            cells[tuple(cell)] = shown
    caption = (
        "The log density of each subject's follow-up in the cell's first data set, given the measurements and the true "
        "random effects and sub-models, under each candidate's copula and mean fitted τ(t). "
        f"A box like that of {TRUE_MODEL}, the true model, means that the copula does about as well as the true one."
    )
    caption += " Candidates that pool or censor causes have another response, and are left out." if others else ""
    for page in cell_pages(list(cells), "", _columns(1 + max(map(len, cells.values()), default=0))):
        found = [cell_densities(cells[key], curves.get(key, pd.DataFrame({"candidate": []}))) for key in page.keys]
        samples = [{name: [values] for name, values in each.items()} for each in found]
        draw = partial(_draw, page, samples, styles, [], "Model", "log f(T | b, y)")
        title = page.title("log f(T | b, y) under the true and the fitted models")
        yield Chart("densities", title, caption + _ARROWS + page.note, "diagnostics", draw, len(page.keys))


def metrics(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    models, every = table.groupby(CELL)["candidate"].nunique().max(), np.unique(table["landmark"])
    landmarks = every[spread(len(every), max(_BOXES_ACROSS // models, 1))]
    note = left_out(len(landmarks), len(every), "landmarks", "grades.csv")
    ticks, xlabel = [f"{each:g}" for each in landmarks], f"Landmark (window {table['window'].iloc[0]:g})"
    for measure, (label, better) in _MEASURES.items():
        cells = split(table[table["landmark"].isin(landmarks) & table[measure].notna()], and_cause(table, *CELL))
        caption = (
            f"Each box is over fresh test data sets, and {better} is better. {TRUE_MODEL} predicts with the true "
            "model, so it shows what a candidate can hope for."
        )
        for page in cell_pages(list(cells), "grades.csv", _columns(models * len(landmarks))):
            samples = [_by_landmark(cells[key], measure, landmarks) for key in page.keys]
            draw = partial(_draw, page, samples, styles, ticks, xlabel, label)
            title = page.title(f"{label} of the dynamic predictions")
            yield Chart(measure, title, caption + _ARROWS + note + page.note, "prediction", draw, len(page.keys))


def _by_landmark(frame: pd.DataFrame, measure: str, landmarks: Floats) -> Samples:
    return {
        name: [rows[measure].to_numpy()[rows["landmark"].to_numpy() == landmark] for landmark in landmarks]
        for (name,), rows in split(frame, ["candidate"]).items()
    }


def _columns(boxes_a_panel: int) -> int:
    return min(max(_BOXES_ACROSS // (boxes_a_panel + 4), 1), 4)


def _draw(page: Page, cells: list[Samples], styles: Styles, ticks: list[str], xlabel: str, ylabel: str) -> Figure:
    shown = chosen(styles, (name for samples in cells for name in samples))
    grid = PanelGrid(
        page.titles,
        page.columns,
        xlabel=xlabel,
        ylabel=ylabel,
        xlim=(-0.5, max(len(ticks), 1) - 0.5),
        legend=[(name, style.as_points) for name, style in shown.items()],
        heading=page.heading,
        width=page.width,
    )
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
