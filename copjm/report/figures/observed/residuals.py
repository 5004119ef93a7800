"""Residuals of the marker and of the event time: a line of four panels for each candidate."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from copjm.model.arrays import Floats
from copjm.report.figures.charts import Chart
from copjm.report.figures.marks import band, limits_of, spread
from copjm.report.figures.pages import pages, split
from copjm.report.figures.panel_grid import PanelGrid
from copjm.report.figures.styles import GUIDE, Style, Styles
from copjm.report.measures.performance import Z95
from copjm.report.summary import Summary

_MOST_POINTS, _EXTREMES, _MOST_STEPS, _MOST_GROUPS = 2000, 20, 300, 12
_FEWEST_AT_RISK = 10
_TREND = Style("#000000", (), "", 1.2)
_AXES = (
    ("Marginal fit", "Marginal residual"),
    ("Subject's fit", "Subject-level residual"),
    ("Cox–Snell residual", "Cumulative hazard"),
    ("First measurement", "Martingale residual"),
)
_CAPTION = (
    "Black lines join local means of the residuals and should show no trend, though dropout that depends on the marker "
    "can bend those of the first two columns. Cox–Snell residuals of a good model are unit exponential, so their "
    f"cumulative hazard (with its 95% band, drawn while {_FEWEST_AT_RISK} subjects remain) follows the diagonal."
)


class Cloud(NamedTuple):
    points: Floats  # (2, some)
    trend: Floats  # (2, groups), from all the points


class _Row(NamedTuple):
    name: str
    marginal: Cloud
    subject_level: Cloud
    cox_snell: pd.DataFrame
    martingale: Cloud


def by_candidate(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    visits, subjects = split(table, ["candidate"]), split(summary["subjects"], ["candidate"])
    for page in pages(list(visits), 1, 4, ""):
        rows = [_row(key[0], visits[key], subjects[key]) for key in page.keys]
        caption = _CAPTION
        if max(len(visits[key]) for key in page.keys) > _MOST_POINTS:
            caption += f" A panel shows about {_MOST_POINTS:,} points, with the most extreme; its line uses them all."
        if lacking := max(subjects[key]["cox_snell"].isna().sum() for key in page.keys):
            caption += f" Residuals that could not be computed, for up to {lacking:,} of the subjects, are left out."
        caption += page.note.replace("panels", "candidates")
        yield Chart(
            "residuals", page.title("Residuals"), caption, "diagnostics", partial(_draw, rows, styles), 4 * len(rows)
        )


def cloud(x: Floats, y: Floats) -> Cloud:
    points = np.array([x, y])[:, np.isfinite(x) & np.isfinite(y)]
    points = points[:, np.argsort(points[0], kind="stable")]
    count = points.shape[1]
    by_height = np.argsort(points[1])
    kept = np.unique([*spread(count, _MOST_POINTS), *by_height[:_EXTREMES], *by_height[-_EXTREMES:]]).astype(int)
    # Equal x share a group, so that the order of the rows cannot make a trend.
    group = np.searchsorted(points[0], points[0]) * min(max(count // 30, 1), _MOST_GROUPS) // max(count, 1)
    return Cloud(points[:, kept], pd.DataFrame(points.T).groupby(group).mean().to_numpy().T)


def nelson_aalen(residual: Floats, event: Floats) -> pd.DataFrame:
    """At the events' residuals, with a pointwise 95% band on the log scale. The last few would be mostly noise."""
    known = np.isfinite(residual)
    at, events = np.unique(residual[known & (event > 0)], return_counts=True)
    at_risk = np.count_nonzero(known) - np.searchsorted(np.sort(residual[known]), at)
    hazard = np.cumsum(events / at_risk)
    factor = np.exp(Z95 * np.sqrt(np.cumsum(events / at_risk**2)) / hazard)
    steps = pd.DataFrame({"residual": at, "hazard": hazard, "lower": hazard / factor, "upper": hazard * factor})
    return steps[at_risk >= _FEWEST_AT_RISK]


def _row(name: str, visits: pd.DataFrame, subjects: pd.DataFrame) -> _Row:
    # The first measurement is known at the start, so a good model leaves no trend in it. It would in follow-up time.
    first = subjects["id"].map(visits.drop_duplicates("id").set_index("id")["observed"])
    steps = nelson_aalen(subjects["cox_snell"].to_numpy(), subjects["event"].to_numpy())
    kept = np.union1d(spread(len(steps), _MOST_STEPS), np.arange(len(steps))[-_MOST_STEPS:])  # the tail is sparse
    return _Row(
        name,
        cloud(visits["marginal_fitted"].to_numpy(), visits["marginal_residual"].to_numpy()),
        cloud(visits["subject_fitted"].to_numpy(), visits["subject_residual"].to_numpy()),
        steps.iloc[kept],
        cloud(first.to_numpy(), subjects["martingale"].to_numpy()),
    )


def _draw(rows: list[_Row], styles: Styles) -> Figure:
    grid = PanelGrid([row.name for row in rows for _ in _AXES], len(_AXES), height=1.25)
    for number, row in enumerate(rows):
        panels, style = grid.panels[len(_AXES) * number :][: len(_AXES)], styles[row.name]
        for panel, labels, content in zip(panels, _AXES, row[1:], strict=True):
            grid.label(panel, *labels)
            if isinstance(content, Cloud):
                _scatter(panel, content, style)
            else:
                end = limits_of(row.cox_snell[["residual", "hazard"]], 0)[1]
                panel.plot([0, end], [0, end], **GUIDE.line)
                band(panel, row.cox_snell, "residual", "hazard", style._replace(dashes=()))
                panel.set(xlim=(0, end), ylim=(0, end))
    return grid.figure


def _scatter(panel: Axes, content: Cloud, style: Style) -> None:
    panel.plot(*content.points, **style._replace(marker="o").points, markersize=1.7, alpha=0.45)
    panel.axhline(0, **GUIDE.line)
    panel.plot(*content.trend, **_TREND.line)
