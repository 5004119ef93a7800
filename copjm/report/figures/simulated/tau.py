"""The fitted tau(t) against the truth."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from copjm.report.causes import and_cause
from copjm.report.figures.charts import Chart
from copjm.report.figures.marks import band, limits_of
from copjm.report.figures.pages import Page, cell_pages, named, split
from copjm.report.figures.panel_grid import PanelGrid
from copjm.report.figures.simulated.omissions import omitting_few_fits
from copjm.report.figures.styles import GUIDE, TRUTH, Styles, chosen
from copjm.report.summary import CELL, Summary

_MOST_BANDS = 3  # in one panel
_CAPTION = (
    "Each line is the mean fitted τ(t) over the fits that converged, and its band joins the means of their 95% limits. "
    "A candidate that recovers the dependence follows the black line."
)


@omitting_few_fits
def against_truth(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    truths = split(table, place := and_cause(table, *CELL))
    crowded = max(frame["candidate"].nunique() for frame in truths.values()) > _MOST_BANDS
    curves = split(pd.concat(truths.values()), [*place, "candidate"]) if crowded else truths
    caption = _CAPTION + (" Pooled causes have none." if table["true"].isna().any() else "")
    for page in cell_pages(list(curves), "tau.csv"):
        draw = partial(_draw, page, [curves[key] for key in page.keys], styles, len(place))
        title = page.title("Fitted Kendall's τ(t) against the truth")
        yield Chart("tau", title, caption + page.note, "tau", draw, len(page.keys))


def _draw(page: Page, frames: list[pd.DataFrame], styles: Styles, names: int) -> Figure:
    """The first `names` parts of a key say whose truth it is, and any other is a candidate."""
    every = pd.concat(frames)
    legend = [(name, style.as_line) for name, style in chosen(styles, every["candidate"]).items()]
    heading, titles = named([key[:names] for key in page.keys])
    grid = PanelGrid(
        titles,
        page.columns,
        subtitles=[name for key in page.keys for name in key[names:]],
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
