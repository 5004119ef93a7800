"""A study's bias and coverage: forest plots, and the zip plots of Morris, White and Crowther (2019)."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy.special import stdtrit

from copjm.model.arrays import Flags, Floats
from copjm.model.parameters import Role
from copjm.report.figures.charts import Chart, Page, common_and_own, left_out, pages, split
from copjm.report.figures.marks import GUIDE, Style, Styles, chosen, intervals, legend_of, limits_of, segments, spread
from copjm.report.figures.panel_grid import PanelGrid, shortened
from copjm.report.formats.layout import plain
from copjm.report.grouping import owned
from copjm.report.measures.estimates import read_estimates
from copjm.report.measures.performance import Z95, wilson_interval
from copjm.report.summary import CELL, GROUP, Summary
from copjm.report.tables.symbols import symbols_of
from copjm.study.results import Reported

_MOST_CELLS, _MOST_PARAMETERS, _MOST_MARKS_DOWN, _MOST_COLUMNS = 48, 30, 192, 6
_FEW_CELLS = 3  # up to here a cell is a panel and a parameter a row; beyond, the other way round
_PARTS = ("survival sub-model", "marker's fixed effects", "variances")
_PART_OF = {Role.ASSOCIATION: 0, Role.COVARIATE: 0, Role.BASELINE: 0, Role.MARKER: 1, Role.COVARIANCE: 2, Role.ERROR: 2}
_MOST_INTERVALS = 200  # more than a panel has lines of pixels for
_LONGEST_SYMBOL = 40  # with its cause's name
_MISS = Style("#000000", (), "", 2)
_CENTILE = GUIDE._replace(dashes=(5, 3))
_ZIP_CAPTION = (
    "Each line is one replicate's 95% interval for {}, in the candidate's colour if it holds the truth and in black "
    "if not, with the worst at the top. Black should start at the dashed line; black on one side alone shows bias."
)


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


def bias(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    """Yields each parameter's bias, with its Monte Carlo interval."""
    value, reach = table["bias"], stdtrit(table["used"] - 1, 0.975) * table["bias_mcse"]
    return _forests(table.assign(value=value, lower=value - reach, upper=value + reach), _BIAS, summary, styles)


def coverage(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    """Yields each parameter's coverage, with its Monte Carlo interval."""
    share, (lower, upper) = table["cp"], (100 * each for each in wilson_interval(table["cp"], table["used"]))
    return _forests(table.assign(value=100 * share, lower=lower, upper=upper), _COVERAGE, summary, styles)


def _forests(table: pd.DataFrame, measure: _Measure, summary: Summary, styles: Styles) -> Iterator[Chart]:
    # An eta means something else in each basis. The figure of tau(t) shows how well they do together.
    """Yields a forest plot with a panel for each of a few cells, or else plots with a panel for each parameter."""
    roles = {name: each.role for name, each in summary.parameters.items() if each.role is not Role.TAU}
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
    heading, labels = common_and_own(some_cells)

    def chart(title: str, frame: pd.DataFrame, titles: list[str], rows: list[str]) -> Chart:
        draw = partial(_draw_forest, frame, titles, rows, heading, measure, styles, by_cell)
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


def _draw_forest(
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
        legend=legend_of(styles, shown, dashes=None),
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


class Zip(NamedTuple):
    """Holds the intervals that one zip plot draws."""

    centile: Floats  # of the distance from the interval's middle to the truth, in its widths
    lower: Floats  # less the truth
    upper: Floats
    covers: Flags


def zip_plots(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    """Yields the replicates' intervals, ranked by how far they miss, for each association that has a true value."""
    table = table[table["cp"].notna() & (table["used"] > 1)]
    for parameter, symbol in symbols_of(summary.parameters.values()).items():
        if parameter.role is Role.ASSOCIATION and len(own := table[table["parameter"] == parameter.name]):
            yield from _zip_charts(own, parameter.name, owned(plain(symbol), parameter.cause), summary, styles)


def _zip_charts(table: pd.DataFrame, parameter: str, symbol: str, summary: Summary, styles: Styles) -> Iterator[Chart]:
    truths = dict(zip(table[GROUP].itertuples(index=False, name=None), table["true"], strict=True))
    candidates = table.groupby(CELL).size().max()
    columns = min(len(table), {4: 4, 5: 5}.get(candidates, 6))
    sheets = pages(truths, columns, 6, "estimates.parquet")
    drawn = {key: true for page in sheets for key, true in page.contents.items()}
    zips = {key: zip_of(fits, drawn[key]) for key, fits in read_estimates(summary.path, parameter, drawn)}
    caption = _ZIP_CAPTION.format(symbol)
    if table["used"].max() > _MOST_INTERVALS:
        caption += f" A panel draws at most {_MOST_INTERVALS} intervals, evenly spaced in rank."
    for page in sheets:
        page.contents.update({key: zips[key] for key in page.contents})
        yield page.chart("zip", f"Zip plots for {symbol}", caption, "estimates", _draw_zips, symbol, styles)


def zip_of(fits: Reported, true: float) -> Zip:
    """Ranks one parameter's intervals by their distance from the truth, and keeps as many as can be seen."""
    fits = fits.at(~np.isnan(fits.estimate))
    lower, upper = np.array(fits.limits(Z95)) - true
    covers = (lower <= 0) & (upper >= 0)
    with np.errstate(all="ignore"):
        order = np.lexsort((np.abs(lower + upper) / (upper - lower), ~covers))
    drawn = order[ranks := spread(len(order), _MOST_INTERVALS)]
    return Zip(100 * (ranks + 0.5) / len(order), lower[drawn], upper[drawn], covers[drawn])


def _draw_zips(page: Page, symbol: str, styles: Styles) -> Figure:
    zips: list[Zip] = list(page.contents.values())
    ends = np.concatenate([np.abs([each.lower, each.upper]).ravel() for each in zips])
    ends = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.ones(1)
    reach = min(ends.max(), 2 * np.quantile(ends, 0.95))  # one wild interval must not shrink the others
    height = 2.4 if len(zips) <= 3 else 1.5 if len(zips) <= 12 else 1.0
    grid = page.grid(
        subtitled=True,
        xlabel=f"95% confidence interval for {shortened([symbol], _LONGEST_SYMBOL)[0]}, less the truth",
        ylabel="Centile of |error| / interval's width",
        xlim=limits_of([-reach, reach]),
        ylim=(0, 100.5),
        legend=[("Misses the truth", _MISS), ("95th centile", _CENTILE)],
        height=height,
    )
    for panel, (key, each) in zip(grid.panels, page.contents.items(), strict=True):
        width = min(1.05 * 72 * height / len(each.centile), 2)
        for rows, style in ((each.covers, styles[key[-1]]), (~each.covers, _MISS)):
            lower, upper = np.clip([each.lower[rows], each.upper[rows]], -2 * reach, 2 * reach)  # may be infinite
            segments(panel, each.centile[rows], lower, upper, style._replace(width=width), across=True)
        panel.plot([0, 0], [0, 100], **GUIDE.line)
        panel.plot(panel.get_xlim(), [95, 95], **_CENTILE.line)
    return grid.figure
