"""Bias and coverage, with their Monte Carlo intervals."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import pandas as pd
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy.special import stdtrit

from copjm.model.parameters import Role
from copjm.report.figures.charts import Chart
from copjm.report.figures.marks import intervals, limits_of
from copjm.report.figures.pages import left_out, named, split
from copjm.report.figures.panel_grid import PanelGrid
from copjm.report.figures.simulated.omissions import omitting_few_fits
from copjm.report.figures.styles import GUIDE, Styles, chosen
from copjm.report.measures.performance import wilson_interval
from copjm.report.summary import CELL, Summary

_MOST_CELLS, _MOST_PARAMETERS, _MOST_MARKS_DOWN, _MOST_COLUMNS = 48, 30, 192, 6
_FEW_CELLS = 3  # up to here a cell is a panel and a parameter a row; beyond, the other way round
_PARTS = ("survival sub-model", "marker's fixed effects", "variances")
_PART_OF = {Role.ASSOCIATION: 0, Role.COVARIATE: 0, Role.BASELINE: 0, Role.MARKER: 1, Role.COVARIANCE: 2, Role.ERROR: 2}


class _Measure(NamedTuple):
    name: str
    title: str
    axis: str
    target: float
    caption: str


_BIAS = _Measure(
    "bias",
    "Bias",
    "Bias: mean estimate − truth",
    0,
    "Each point is a candidate's bias over the fits that converged, with its 95% Monte Carlo interval. "
    "An interval that misses 0 shows a bias that chance does not readily explain.",
)
_COVERAGE = _Measure(
    "coverage",
    "Coverage",
    "Coverage of the 95% confidence intervals (%)",
    95,
    "Each point is the share of the converged fits whose 95% interval holds the truth, with its 95% Monte Carlo "
    "(Wilson) interval. It should be near the line at 95%.",
)


@omitting_few_fits
def bias(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    value, reach = table["bias"], stdtrit(table["used"] - 1, 0.975) * table["bias_mcse"]
    yield from _charts(table.assign(value=value, lower=value - reach, upper=value + reach), _BIAS, summary, styles)


@omitting_few_fits
def coverage(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    share, (lower, upper) = table["cp"], (100 * each for each in wilson_interval(table["cp"], table["used"]))
    yield from _charts(table.assign(value=100 * share, lower=lower, upper=upper), _COVERAGE, summary, styles)


def _charts(table: pd.DataFrame, measure: _Measure, summary: Summary, styles: Styles) -> Iterator[Chart]:
    # An eta means something else in each basis. The figure of tau(t) shows how well they do together.
    roles = {name: each.role for name, each in summary._parameters.items() if each.role is not Role.TAU}
    table = table[table["value"].notna() & table["parameter"].isin(roles)]
    if table.empty:
        return
    table = table.assign(cell=table.groupby(CELL, sort=False).ngroup())
    cells = list(table[CELL].drop_duplicates().itertuples(index=False, name=None))
    parameters = sorted(
        table["parameter"].unique(), key=lambda name: (_PART_OF[roles[name]], roles[name] is not Role.ASSOCIATION)
    )
    most_rows = max(_MOST_MARKS_DOWN // table.groupby("cell")["candidate"].nunique().max(), _FEW_CELLS)
    by_cell = len(cells) <= _FEW_CELLS
    some_cells = cells[: min(_MOST_CELLS, most_rows)]
    some = parameters[: min(_MOST_PARAMETERS, most_rows) if by_cell else _MOST_PARAMETERS]
    caption = measure.caption + left_out(len(some_cells), len(cells), "cells", "performance.csv")
    caption += left_out(len(some), len(parameters), "parameters", "performance.csv")
    table = table[(table["cell"] < len(some_cells)) & table["parameter"].isin(some)]
    heading, labels = named(some_cells)

    def chart(title: str, frame: pd.DataFrame, titles: list[str], rows: list[str]) -> Chart:
        draw = partial(_draw, frame, titles, rows, heading, measure, styles, by_cell)
        return Chart(measure.name, title, caption, "estimates", draw, len(titles))

    if by_cell:
        frame = table.assign(panel=table["cell"], row=table["parameter"].map(some.index))
        yield chart(f"{measure.title} of each parameter", frame, labels, some)
        return
    for number, part in enumerate(_PARTS):
        in_part = [name for name in some if _PART_OF[roles[name]] == number]
        for start in range(0, len(in_part), _MOST_COLUMNS):
            names = in_part[start : start + _MOST_COLUMNS]
            frame = table[table["parameter"].isin(names)]
            frame = frame.assign(panel=frame["parameter"].map(names.index), row=frame["cell"])
            title = f"{measure.title} across cells: {part}{', continued' if start else ''}"
            yield chart(title, frame, names, labels)


def _draw(
    frame: pd.DataFrame,
    titles: list[str],
    rows: list[str],
    heading: str,
    measure: _Measure,
    styles: Styles,
    by_cell: bool,
) -> Figure:
    shown = chosen(styles, frame["candidate"])
    order = frame["candidate"].map(list(shown).index).groupby(frame["cell"])
    count = order.transform("nunique")
    frame = frame.assign(at=frame["row"] + 0.8 * (order.rank(method="dense") - (count + 1) / 2) / count)
    shared = by_cell or measure == _COVERAGE
    grid = PanelGrid(
        titles,
        len(titles),
        xlabel=measure.axis,
        ylabel="Parameter" if by_cell else "Cell",
        xlim=limits_of(frame[["value", "lower", "upper"]], measure.target) if shared else None,
        rows=rows,
        legend=[(name, style.as_points) for name, style in shown.items()],
        heading=heading,
        height=max(len(rows) * max(0.2, 0.06 * count.max()), 1.2),
    )
    stripes = [[(0, k - 0.5), (1, k - 0.5), (1, k + 0.5), (0, k + 0.5)] for k in range(0, len(rows), 2)]
    for number, panel in enumerate(grid.panels):
        backdrop = PolyCollection(stripes, facecolors="#F1F1F1", transform=panel.get_yaxis_transform(), zorder=0)
        panel.add_collection(backdrop, autolim=False)
        panel.axvline(measure.target, **GUIDE.line)
        for (name,), each in split(frame[frame["panel"] == number], ["candidate"]).items():
            at, value, lower, upper = each[["at", "value", "lower", "upper"]].to_numpy().T
            intervals(panel, at, value, lower, upper, styles[name], across=True)
    return grid.figure
