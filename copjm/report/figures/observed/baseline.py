"""The fitted baseline hazard with its band, on a log axis."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from math import ceil, floor, log10
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from copjm.report.causes import by_cause, by_key
from copjm.report.figures.charts import Chart
from copjm.report.figures.marks import band, limits_of
from copjm.report.figures.pages import Key, Page, cell_pages, split
from copjm.report.figures.panel_grid import Limits, PanelGrid
from copjm.report.figures.styles import Style, Styles
from copjm.report.summary import Summary

_CAPTION = (
    "The line is the hazard when its covariates and the marker's terms in it are all 0, with factors at their "
    "reference level. The band is its pointwise 95% interval, and the axis is logarithmic. Candidates with different "
    "associations or covariates have different baselines, so compare their shapes and not their levels."
)
_BAND_SHOWN = 30.0  # times the line; a band that few events inform must not flatten the rest
_EXTREME = 1e100
_MOST_TICKS = 7


class _Panel(NamedTuple):
    curve: pd.DataFrame
    style: Style
    stepwise: bool
    ylim: Limits


def hazard(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    for _, own in by_cause(table):
        yield from _charts(own, summary, styles)


def _charts(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    """Of one cause, with a panel for each candidate and stratum. Those whose levels compare have the same axis."""
    configs, curves = summary._folder.candidates, by_key(table)
    models = {key: configs[key.candidate].model_of(*key) for key in curves}
    meanings = {key: (model.association, model.survival) for key, model in models.items()}
    alike = defaultdict(list)
    for key, own in curves.items():
        alike[meanings[key]].append(own)
    limits = {meaning: _log_limits(pd.concat(own)) for meaning, own in alike.items()}

    panels: dict[Key, _Panel] = {}
    stratified = (table["stratum"] != "").any()
    for key, own in curves.items():
        settings, style = models[key].hazard, styles[key.candidate]
        stepwise = settings.request().with_knots().stepwise
        for (stratum,), curve in split(own, ["stratum"]).items():
            group = f"{settings.strata} = {stratum}" if settings.strata else "all subjects"
            names = *filter(None, key), *([group] if stratified else [])
            panels[names] = _Panel(curve, style, stepwise, limits[meanings[key]])
    for page in cell_pages(list(panels), "baseline.csv"):
        draw = partial(_draw, page, [panels[key] for key in page.keys])
        title = page.title("Fitted baseline hazard")
        yield Chart("baseline", title, _CAPTION + page.note, "estimates", draw, len(page.keys))


def _log_limits(curves: pd.DataFrame) -> Limits:
    line, lower, upper = (curves[name].clip(1 / _EXTREME, _EXTREME) for name in ("hazard", "lower", "upper"))
    ends = max(lower.min(), line.min() / _BAND_SHOWN), min(upper.max(), line.max() * _BAND_SHOWN)
    low, high = limits_of(np.log10(ends))
    return 10**low, 10**high


def _draw(page: Page, panels: list[_Panel]) -> Figure:
    shared = {each.ylim for each in panels}
    grid = PanelGrid(
        page.titles,
        page.columns,
        xlabel="Time, t",
        ylabel="Baseline hazard",
        xlim=limits_of(*(each.curve["time"] for each in panels), margin=0.01),
        ylim=shared.pop() if len(shared) == 1 else None,
        heading=page.heading,
    )
    for axes, (curve, style, stepwise, ylim) in zip(grid.panels, panels, strict=True):
        _set_log_axis(axes, ylim)
        drawn = curve[["hazard", "lower", "upper"]].clip(ylim[0] / 10, ylim[1] * 10).assign(time=curve["time"])
        band(axes, drawn, "time", "hazard", style, steps=stepwise)
    return grid.figure


def _set_log_axis(axes: Axes, ylim: Limits) -> None:
    """With plain numbers, since Matplotlib's own labels need the mathematical text that is switched off."""
    axes.set_ylim(ylim)
    axes.set_yscale("log")
    axes.minorticks_off()
    decades = range(floor(log10(ylim[0])), ceil(log10(ylim[1])) + 1)
    for multiples in ((1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9), (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        ticks = [tick for k in decades for each in multiples if ylim[0] <= (tick := each * 10.0**k) <= ylim[1]]
        if len(ticks) <= _MOST_TICKS:
            break
    ticks = ticks[:: ceil(len(ticks) / _MOST_TICKS)] if len(ticks) > 1 else np.geomspace(*ylim, 5)[1::2].tolist()
    axes.set_yticks(ticks, [f"{tick:.3g}" for tick in ticks])
