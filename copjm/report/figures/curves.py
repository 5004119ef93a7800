"""Curves over time, with their bands: tau(t), a marker's mean and the baseline hazard."""

from collections.abc import Iterator
from math import ceil, floor, log10
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from copjm.report.figures.charts import Chart, Key, Page, cell_pages, split
from copjm.report.figures.marks import GUIDE, TRUTH, Limits, Styles, band, legend_of, limits_of
from copjm.report.figures.panel_grid import PanelGrid
from copjm.report.grouping import and_owners, by_key, by_owner, markers_of
from copjm.report.summary import CELL, Summary

_MOST_BANDS = 3  # in one panel
_BASELINE = (
    "The line is the hazard when its covariates and the marker's terms in it are all 0, with factors at their "
    "reference level. The band is its pointwise 95% interval, and the axis is logarithmic. Candidates with different "
    "associations or covariates have different baselines, so compare their shapes and not their levels."
)
_BAND_SHOWN = 30.0  # times the line; a band that few events inform must not flatten the rest
_EXTREME = 1e100
_MOST_TICKS = 7


class _Baseline(NamedTuple):
    curve: pd.DataFrame
    stepwise: bool
    ylim: Limits


def tau(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    """Yields the tau(t) of a real data set, with a panel for each candidate, cause and linked marker."""
    caption = (
        "The line is the fitted τ(t), and the band its pointwise 95% interval. Below 0, a measurement above the "
        "subject's own trajectory goes with an earlier event; above 0, with a later one."
    )
    for page in cell_pages(split(table, and_owners(table, "candidate")), "tau.csv"):
        yield page.chart("tau", "Fitted Kendall's τ(t)", caption, "tau", _draw, styles, "tau", "Kendall's τ(t)", True)


def mean(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    """Yields each marker's mean over time, with a panel for each candidate in which that changes."""
    caption = (
        "The line is the marker's intercept plus its terms in time alone, and the band its pointwise 95% interval. "
        "It is the mean of a subject whose other covariates are 0 or at their reference level."
    )
    title, axis = "Fitted mean of the marker, μ(t)", "Mean marker, μ(t)"
    for marker, own in by_owner(table, "marker"):
        curves = split(own, and_owners(own, "candidate"))
        for page in cell_pages(
            {key: curve for key, curve in curves.items() if curve["mean"].nunique() > 1}, "mean.csv"
        ):
            # Candidates may transform the marker in different ways, and then their scales differ.
            shared = len({markers_of(summary.fits[name].design)[marker].response for name, *_ in page.contents}) == 1
            yield page.chart("mean", title, caption, "estimates", _draw, styles, "mean", axis, shared)


def _draw(page: Page, styles: Styles, column: str, ylabel: str, shared: bool) -> Figure:
    every, zero = pd.concat(page.contents.values()), [0] if column == "tau" else []
    ylim = limits_of(every[[column, "lower", "upper"]], zero) if shared else None
    grid = _over_time(page, every["time"], ylabel=ylabel, ylim=ylim)
    for panel, ((name, *_), curve) in zip(grid.panels, page.contents.items(), strict=True):
        band(panel, curve, "time", column, styles[name])
        if zero:
            panel.axhline(0, **GUIDE.line)
    return grid.figure


def _over_time(page: Page, times: ArrayLike, **options: Any) -> PanelGrid:
    return page.grid(xlabel="Time, t", xlim=limits_of(times, margin=0.01), **options)


def tau_against_truth(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    """Yields a study's mean tau(t), with a panel for each cell and cause, or for each candidate if they are many."""
    truths = split(table, place := and_owners(table, *CELL))
    crowded = max(frame["candidate"].nunique() for frame in truths.values()) > _MOST_BANDS
    curves = split(pd.concat(truths.values()), [*place, "candidate"]) if crowded else truths
    caption = (
        "Each line is the mean fitted τ(t) over the fits that converged, and its band joins the means of their 95% "
        "limits. A candidate that recovers the dependence follows the black line."
    ) + (" Pooled causes have none." if table["true"].isna().any() else "")
    for page in cell_pages(curves, "tau.csv"):
        yield page.chart("tau", "Fitted Kendall's τ(t) against the truth", caption, "tau", _draw_means, styles, crowded)


def _draw_means(page: Page, styles: Styles, by_candidate: bool) -> Figure:
    every = pd.concat(page.contents.values())
    legend = [("Truth", TRUTH), *legend_of(styles, every["candidate"], marker="")]
    ylim = limits_of(every[["lower", "upper", "true"]], 0)
    grid = _over_time(page, every["time"], subtitled=by_candidate, ylabel="Kendall's τ(t)", ylim=ylim, legend=legend)
    for panel, frame in zip(grid.panels, page.contents.values(), strict=True):
        truth = frame.drop_duplicates("time")
        panel.axhline(0, **GUIDE.line)
        panel.plot(truth["time"], truth["true"], **(TRUTH.points | TRUTH.line), markersize=6, markevery=5)
        for (name,), curve in split(frame, ["candidate"]).items():
            band(panel, curve, "time", "tau", styles[name])
    return grid.figure


def baseline_hazard(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    """Yields each cause's baseline hazard, with a panel for each candidate and stratum."""
    for _, own in by_owner(table, "cause"):
        for page in cell_pages(_baselines(own, summary), "baseline.csv"):
            yield page.chart("baseline", "Fitted baseline hazard", _BASELINE, "estimates", _draw_baselines, styles)


def _baselines(table: pd.DataFrame, summary: Summary) -> dict[Key, _Baseline]:
    """Returns the panels of one cause. Candidates whose levels can be compared get the same axis."""
    configs, curves, stratified = summary.folder.candidates, by_key(table), (table["stratum"] != "").any()
    models = {key: configs[key.candidate].model_of(*key) for key in curves}
    meanings = {
        key: ([(each.name, each.association) for each in model.markers], model.survival)
        for key, model in models.items()
    }
    panels: dict[Key, _Baseline] = {}
    for key, own in curves.items():
        ylim = _log_limits(pd.concat(curves[other] for other in curves if meanings[other] == meanings[key]))
        hazard = models[key].hazard
        for (stratum,), curve in split(own, ["stratum"]).items():
            group = f"{hazard.strata} = {stratum}" if hazard.strata else "all subjects"
            names = *filter(None, key), *([group] if stratified else [])
            panels[names] = _Baseline(curve, hazard.form == "piecewise", ylim)
    return panels


def _log_limits(curves: pd.DataFrame) -> Limits:
    line, lower, upper = (curves[name].clip(1 / _EXTREME, _EXTREME) for name in ("hazard", "lower", "upper"))
    ends = max(lower.min(), line.min() / _BAND_SHOWN), min(upper.max(), line.max() * _BAND_SHOWN)
    low, high = limits_of(np.log10(ends))
    return 10**low, 10**high


def _draw_baselines(page: Page, styles: Styles) -> Figure:
    panels = page.contents.values()
    shared, times = {each.ylim for each in panels}, pd.concat(each.curve["time"] for each in panels)
    grid = _over_time(page, times, ylabel="Baseline hazard", ylim=shared.pop() if len(shared) == 1 else None)
    for axes, ((name, *_), (curve, stepwise, ylim)) in zip(grid.panels, page.contents.items(), strict=True):
        _set_log_axis(axes, ylim)
        drawn = curve[["hazard", "lower", "upper"]].clip(ylim[0] / 10, ylim[1] * 10).assign(time=curve["time"])
        band(axes, drawn, "time", "hazard", styles[name], steps=stepwise)
    return grid.figure


def _set_log_axis(axes: Axes, ylim: Limits) -> None:
    """Makes the y axis logarithmic, with plain numbers: Matplotlib's labels need mathematical text, which is off."""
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
