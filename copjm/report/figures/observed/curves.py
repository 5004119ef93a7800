"""The fitted tau(t) and mu(t), with their bands."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from copjm.report.causes import and_cause
from copjm.report.figures.charts import Chart
from copjm.report.figures.marks import band, limits_of
from copjm.report.figures.pages import Page, cell_pages, split
from copjm.report.figures.panel_grid import PanelGrid
from copjm.report.figures.styles import GUIDE, Styles
from copjm.report.summary import Summary


def tau(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    caption = (
        "The line is the fitted τ(t), and the band its pointwise 95% interval. Below 0, a measurement above the "
        "subject's own trajectory goes with an earlier event; above 0, with a later one."
    )
    curves = split(table, and_cause(table, "candidate"))
    for page in cell_pages(list(curves), "tau.csv"):
        draw = partial(_draw, page, [curves[key] for key in page.keys], styles, "tau", "Kendall's τ(t)", True)
        yield Chart("tau", page.title("Fitted Kendall's τ(t)"), caption + page.note, "tau", draw, len(page.keys))


def mean(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    caption = (
        "The line is the marker's intercept plus its terms in time alone, and the band its pointwise 95% interval. "
        "It is the mean of a subject whose other covariates are 0 or at their reference level."
    )
    config = summary._folder.config
    curves = {key: curve for key, curve in split(table, ["candidate"]).items() if curve["mean"].nunique() > 1}
    for page in cell_pages(list(curves), "mean.csv"):
        # Candidates may transform the marker in different ways, and then their scales differ.
        formulas = {
            config.formulas_of(name).longitudinal if name in config.candidates else name for (name,) in page.keys
        }
        shared = len({formula.partition("~")[0].strip() for formula in formulas}) == 1
        draw = partial(_draw, page, [curves[key] for key in page.keys], styles, "mean", "Mean marker, μ(t)", shared)
        title = page.title("Fitted mean of the marker, μ(t)")
        yield Chart("mean", title, caption + page.note, "estimates", draw, len(page.keys))


def _draw(page: Page, curves: list[pd.DataFrame], styles: Styles, column: str, ylabel: str, shared: bool) -> Figure:
    every, zero = pd.concat(curves), [0] if column == "tau" else []
    grid = PanelGrid(
        page.titles,
        page.columns,
        xlabel="Time, t",
        ylabel=ylabel,
        xlim=limits_of(every["time"], margin=0.01),
        ylim=limits_of(every[[column, "lower", "upper"]], zero) if shared else None,
        heading=page.heading,
    )
    for panel, (name, *_), curve in zip(grid.panels, page.keys, curves, strict=True):
        band(panel, curve, "time", column, styles[name])
        if zero:
            panel.axhline(0, **GUIDE.line)
    return grid.figure
