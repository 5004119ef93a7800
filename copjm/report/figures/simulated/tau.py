"""The fitted tau(t) against the truth."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from copjm.report.figures.charts import Chart
from copjm.report.figures.marks import band, limits_of
from copjm.report.figures.pages import Page, cell_pages, named, split
from copjm.report.figures.panel_grid import PanelGrid
from copjm.report.figures.styles import GUIDE, TRUTH, Styles, chosen
from copjm.report.summary import CELL, Summary

_MOST_BANDS = 3  # in one panel
_CAPTION = (
    "Each line is the mean fitted τ(t) over the fits that converged, and its band joins the means of their 95% limits. "
    "A candidate that recovers the dependence follows the black line."
)


def against_truth(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    crowded = table.groupby(CELL)["candidate"].nunique().max() > _MOST_BANDS
    curves = split(table, [*CELL, "candidate"] if crowded else CELL)
    for page in cell_pages(list(curves), "tau.csv"):
        draw = partial(_draw, page, [curves[key] for key in page.keys], styles)
        title = page.title("Fitted Kendall's τ(t) against the truth")
        yield Chart("tau", title, _CAPTION + page.note, "tau", draw, len(page.keys))


def _draw(page: Page, frames: list[pd.DataFrame], styles: Styles) -> Figure:
    every = pd.concat(frames)
    legend = [(name, style.as_line) for name, style in chosen(styles, every["candidate"]).items()]
    heading, titles = named([key[: len(CELL)] for key in page.keys])
    grid = PanelGrid(
        titles,
        page.columns,
        subtitles=[name for key in page.keys for name in key[len(CELL) :]],
        xlabel="Time, t",
        ylabel="Kendall's τ(t)",
        xlim=limits_of(every["time"], margin=0.01),
        ylim=limits_of(every[["lower", "upper", "true"]], 0),
        legend=[("Truth", TRUTH), *legend],
        heading=heading,
    )
    for panel, frame in zip(grid.panels, frames, strict=True):
        truth = frame.drop_duplicates("time")
        panel.axhline(0, **GUIDE.line)
        panel.plot(truth["time"], truth["true"], **(TRUTH.points | TRUTH.line), markersize=6, markevery=5)
        for (name,), curve in split(frame, ["candidate"]).items():
            band(panel, curve, "time", "tau", styles[name])
    return grid.figure
