"""Curves over time, with their bands: tau(t), a marker's mean and the baseline hazard."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from math import ceil, floor, log10
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from copjm.report.figures.charts import Chart, Key, Page, cell_pages, named, split
from copjm.report.figures.marks import GUIDE, TRUTH, Limits, Style, Styles, band, chosen, limits_of
from copjm.report.figures.panel_grid import PanelGrid
from copjm.report.grouping import and_cause, by_cause, by_key
from copjm.report.summary import CELL, Summary

_MOST_BANDS = 3  # in one panel
_AGAINST_TRUTH = (
    "Each line is the mean fitted τ(t) over the fits that converged, and its band joins the means of their 95% limits. "
    "A candidate that recovers the dependence follows the black line."
)
_BASELINE = (
    "The line is the hazard when its covariates and the marker's terms in it are all 0, with factors at their "
    "reference level. The band is its pointwise 95% interval, and the axis is logarithmic. Candidates with different "
    "associations or covariates have different baselines, so compare their shapes and not their levels."
)
_BAND_SHOWN = 30.0  # times the line; a band that few events inform must not flatten the rest
_EXTREME = 1e100
_MOST_TICKS = 7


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
    config = summary.config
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


def tau_against_truth(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    truths = split(table, place := and_cause(table, *CELL))
    crowded = max(frame["candidate"].nunique() for frame in truths.values()) > _MOST_BANDS
    curves = split(pd.concat(truths.values()), [*place, "candidate"]) if crowded else truths
    caption = _AGAINST_TRUTH + (" Pooled causes have none." if table["true"].isna().any() else "")
    for page in cell_pages(list(curves), "tau.csv"):
        draw = partial(_draw_against_truth, page, [curves[key] for key in page.keys], styles, len(place))
        title = page.title("Fitted Kendall's τ(t) against the truth")
        yield Chart("tau", title, caption + page.note, "tau", draw, len(page.keys))


def _draw_against_truth(page: Page, frames: list[pd.DataFrame], styles: Styles, names: int) -> Figure:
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


class _Panel(NamedTuple):
    curve: pd.DataFrame
    style: Style
    stepwise: bool
    ylim: Limits


def baseline_hazard(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    for _, own in by_cause(table):
        yield from _baseline_charts(own, summary, styles)


def _baseline_charts(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    """Of one cause, with a panel for each candidate and stratum. Those whose levels compare have the same axis."""
    configs, curves = summary.folder.candidates, by_key(table)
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
        draw = partial(_draw_baselines, page, [panels[key] for key in page.keys])
        title = page.title("Fitted baseline hazard")
        yield Chart("baseline", title, _BASELINE + page.note, "estimates", draw, len(page.keys))


def _log_limits(curves: pd.DataFrame) -> Limits:
    line, lower, upper = (curves[name].clip(1 / _EXTREME, _EXTREME) for name in ("hazard", "lower", "upper"))
    ends = max(lower.min(), line.min() / _BAND_SHOWN), min(upper.max(), line.max() * _BAND_SHOWN)
    low, high = limits_of(np.log10(ends))
    return 10**low, 10**high


def _draw_baselines(page: Page, panels: list[_Panel]) -> Figure:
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
