"""The residuals: a line of four panels for each candidate and marker, and two panels for each cause."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from copjm.model.arrays import Floats
from copjm.model.parameters import qualified
from copjm.report.figures.charts import Chart, Key, pages, split
from copjm.report.figures.marks import GUIDE, Style, Styles, band, limits_of, spread
from copjm.report.figures.panel_grid import PanelGrid
from copjm.report.grouping import and_owners
from copjm.report.measures.performance import Z95
from copjm.report.summary import Summary

_MOST_POINTS, _EXTREMES, _MOST_STEPS, _MOST_GROUPS = 2000, 20, 300, 12
_FEWEST_AT_RISK = 10
_ROUNDING = 1e-12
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
_OF_ALL_CAUSES = " The event here is the first of any cause."
_OF_EACH_CAUSE = (
    "Each cause's own residuals, with the other causes as censoring. Under a good model the cumulative hazard of the "
    f"Cox–Snell residuals (with its 95% band, drawn while {_FEWEST_AT_RISK} subjects remain) follows the diagonal, and "
    "the local means of the martingale residuals, in black, show no trend."
)


class Cloud(NamedTuple):
    """Holds the points of a scatter plot, thinned to what can be seen, and their trend."""

    points: Floats  # (2, some)
    trend: Floats  # (2, groups), from all the points


class _Panel(NamedTuple):
    title: str
    labels: tuple[str, str]
    content: Cloud | pd.DataFrame  # the steps of a cumulative hazard
    style: Style


def by_candidate(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    """Yields the residuals of each candidate and marker, and then those of each competing cause."""
    visits, subjects = split(table, and_owners(table, "candidate")), split(summary["subjects"], ["candidate"])
    competing = causes if len(causes := summary.config.causes) > 1 else ()
    for page in pages(visits, 1, 4, ""):
        panels = []
        for key in page.contents:
            contents = *_of_marker(visits[key]), *_of_event(visits[key], subjects[key[:1]])
            panels += [_Panel(_title(key), *each, styles[key[0]]) for each in zip(_AXES, contents, strict=True)]
        caption = _CAPTION + (_OF_ALL_CAUSES if competing else "")
        if max(len(visits[key]) for key in page.contents) > _MOST_POINTS:
            caption += f" A panel shows about {_MOST_POINTS:,} points, with the most extreme; its line uses them all."
        if lacking := max(subjects[key[:1]]["cox_snell"].isna().sum() for key in page.contents):
            caption += f" Residuals that could not be computed, for up to {lacking:,} of the subjects, are left out."
        caption += page.note.replace("panels", "lines of panels" if "marker" in table else "candidates")
        yield Chart("residuals", page.title("Residuals"), caption, "diagnostics", partial(_draw, panels), len(panels))
    for page in pages({(*key, cause): None for key in visits for cause in competing}, 2, 6, "subjects.csv"):
        panels = [
            _Panel(_title(key), *each, styles[key[0]])
            for key in page.contents
            for each in zip(_AXES[2:], _of_event(visits[key[:-1]], subjects[key[:1]], key[-1]), strict=True)
        ]
        title, caption = page.title("Residuals of each cause"), page.note.replace("panels", "pairs of panels")
        yield Chart("residuals", title, _OF_EACH_CAUSE + caption, "diagnostics", partial(_draw, panels), len(panels))


def _title(key: Key) -> str:
    """Names a candidate, and then any marker and cause in parentheses."""
    return f"{key[0]} ({', '.join(filter(None, key[1:]))})" if any(key[1:]) else key[0]


def cloud(x: Floats, y: Floats) -> Cloud:
    """Returns some of the points, always with the most extreme, and the local means of them all."""
    points = np.array([x, y])[:, np.isfinite(x) & np.isfinite(y)]
    points = points[:, np.argsort(points[0], kind="stable")]
    count = points.shape[1]
    by_height = np.argsort(points[1])
    kept = np.unique([*spread(count, _MOST_POINTS), *by_height[:_EXTREMES], *by_height[-_EXTREMES:]]).astype(int)
    # Equal x share a group, so that the order of the rows cannot make a trend. So do x that differ only by rounding:
    # a fitted value is the observed one less its residual, so its last digits go with the residual.
    rank = np.searchsorted(points[0], points[0] - _ROUNDING * np.abs(points[0]).max(initial=0.0))
    group = rank * min(max(count // 30, 1), _MOST_GROUPS) // max(count, 1)
    return Cloud(points[:, kept], pd.DataFrame(points.T).groupby(group).mean().to_numpy().T)


def nelson_aalen(residual: Floats, event: Floats) -> pd.DataFrame:
    """Returns the residuals' cumulative hazard, with a 95% band made on the log scale, while enough remain at risk."""
    known = np.isfinite(residual)
    at, events = np.unique(residual[known & (event > 0)], return_counts=True)
    at_risk = np.count_nonzero(known) - np.searchsorted(np.sort(residual[known]), at)
    hazard = np.cumsum(events / at_risk)
    factor = np.exp(Z95 * np.sqrt(np.cumsum(events / at_risk**2)) / hazard)
    steps = pd.DataFrame({"residual": at, "hazard": hazard, "lower": hazard / factor, "upper": hazard * factor})
    return steps[at_risk >= _FEWEST_AT_RISK]


def _of_marker(visits: pd.DataFrame) -> list[Cloud]:
    levels = ("marginal", "subject")
    return [cloud(visits[f"{each}_fitted"].to_numpy(), visits[f"{each}_residual"].to_numpy()) for each in levels]


def _of_event(visits: pd.DataFrame, subjects: pd.DataFrame, cause: str = "") -> tuple[pd.DataFrame, Cloud]:
    event = subjects["cause"] == cause if cause else subjects["event"]
    # The first measurement is known at the start, so a good model leaves no trend in it. It would in follow-up time.
    first = subjects["id"].map(visits.drop_duplicates("id").set_index("id")["observed"])
    steps = nelson_aalen(subjects[qualified(cause, "cox_snell")].to_numpy(), event.to_numpy())
    kept = np.union1d(spread(len(steps), _MOST_STEPS), np.arange(len(steps))[-_MOST_STEPS:])  # the tail is sparse
    return steps.iloc[kept], cloud(first.to_numpy(), subjects[qualified(cause, "martingale")].to_numpy())


def _draw(panels: list[_Panel]) -> Figure:
    grid = PanelGrid([each.title for each in panels], len(_AXES), height=1.25)
    for panel, (_, labels, content, style) in zip(grid.panels, panels, strict=True):
        grid.label(panel, *labels)
        if isinstance(content, Cloud):
            _scatter(panel, content, style)
        else:
            end = limits_of(content[["residual", "hazard"]], 0)[1]
            panel.plot([0, end], [0, end], **GUIDE.line)
            band(panel, content, "residual", "hazard", style._replace(dashes=()))
            panel.set(xlim=(0, end), ylim=(0, end))
    return grid.figure


def _scatter(panel: Axes, content: Cloud, style: Style) -> None:
    panel.plot(*content.points, **style._replace(marker="o").points, markersize=1.7, alpha=0.45)
    panel.axhline(0, **GUIDE.line)
    panel.plot(*content.trend, **_TREND.line)
