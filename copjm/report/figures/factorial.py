"""Figures across the cells of a factorial design: nested loops (Rücker and Schwarzer 2014), and power curves."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from copjm.config.study.vary import read_level
from copjm.report.figures.charts import Chart, Page, cell_pages, left_out, split
from copjm.report.figures.marks import GUIDE, Styles, chosen, intervals, legend_of, limits_of
from copjm.report.figures.panel_grid import WIDTH, PanelGrid, shortened
from copjm.report.grouping import owned
from copjm.report.measures.performance import few_fits, wilson_interval
from copjm.report.summary import CELL, GROUP, Summary, main_parameters
from copjm.report.tables.notes import TESTS
from copjm.study.design.tables import factor_table
from copjm.study.results import LEVEL

_MOST_CELLS, _MOST_MARKED = 400, 24
_LONGEST_LOOP = 120  # letters
_MEASURES = {"bias": ("Bias", 0.0), "sd": ("SD of the estimates", None), "cp": ("Coverage", 0.95)}
_LOOPS = (
    "The cells run from left to right, with the factors nested as the grey steps show: each step up is that factor's "
    "next value. A pattern that repeats with a factor's steps is its effect."
)
_CURVES = (
    "Each point is the share of the converged fits that reject at the 5% level, with its 95% Monte Carlo (Wilson) "
    "interval. Where the hypothesis is true it should be near the line at 0.05."
)


def nested_loops(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    """Yields the bias, SD and coverage of each main parameter over all cells."""
    design = _design(table, summary)
    if len(design.columns) < (1 if any(each.vary for each in summary.simulations) else 2):
        return
    loops = {name: pd.Categorical(levels, _in_order(levels)) for name, levels in design.items()}
    order = np.lexsort([each.codes for each in reversed(loops.values())])[:_MOST_CELLS]
    loops = {name: each[order].remove_unused_categories() for name, each in loops.items()}
    steps = {f"{name}: {', '.join(map(_text, each.categories))}": each.codes for name, each in loops.items()}
    places = pd.Series(range(len(order)), index=design.index[order], name="place")
    caption = _LOOPS + left_out(len(order), len(design), "cells", "performance.csv")
    for name in main_parameters(summary):
        own = table[table["parameter"] == name].join(places, on=CELL, how="inner")
        if measures := [each for each in _MEASURES if own[each].notna().any()]:
            draw = partial(_draw_loops, own[["candidate", "place", *measures]], steps, name, styles)
            yield Chart("loops", f"Nested-loop plot for {name}", caption, "design", draw, len(measures) + 1)


def power_curves(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    """Yields rejection rates against the number of subjects, or else a number of the truth, or else any number."""
    design = _design(table, summary)
    numeric = [name for name in design if pd.api.types.is_numeric_dtype(design[name])]
    if not numeric:
        return
    axis = min(numeric, key=lambda name: (name != "subjects", not name.startswith("truth.")))
    hypotheses = {f"{name} = 0": table[table["parameter"] == name] for name in main_parameters(summary)}
    if (tests := summary.tables.get("independence")) is not None:
        tests = tests[few_fits(tests, summary["status"]) == ""]
        tests = tests.assign(cause=tests.get("cause", "")).drop_duplicates([*GROUP, "cause"])
        for (cause, test), own in split(tests, ["cause", "test"]).items():
            hypotheses[f"{owned('tau(t)', cause)} = 0 ({TESTS[test].lower()} test)"] = own
    others = [name for name in design if name != axis]
    labels = [
        tuple(_text(each) if name in CELL else f"{name} {_text(each)}" for name, each in zip(others, row, strict=True))
        or ("",)
        for row in design[others].to_numpy(dtype=object)
    ]
    places = pd.DataFrame({"x": design[axis], "panel": labels}, index=design.index).dropna()
    for hypothesis, own in hypotheses.items():
        own = own.loc[own["rejection"].notna(), [*GROUP, "rejection", "used"]].join(places, on=CELL, how="inner")
        title = f"Rejection of {hypothesis}"
        for page in cell_pages(dict(iter(own.groupby("panel", sort=False))), ""):
            yield page.chart("power", title, _CURVES, "design", _draw_curves, axis, title, styles)


def _design(table: pd.DataFrame, summary: Summary) -> pd.DataFrame:
    """Returns each cell's levels of the factors that have several."""
    cells = table[CELL].drop_duplicates()
    design = factor_table(run.config for run in summary.folder.runs).loc[cells["scenario"]]
    design = design.set_axis(pd.MultiIndex.from_frame(cells))
    design.insert(1, "case", cells["case"].to_numpy())
    design.insert(2, "copula", cells["copula"].to_numpy())
    return design.loc[:, design.nunique(dropna=False) > 1]


def _in_order(levels: pd.Series) -> pd.Index:
    distinct = pd.Index(levels.dropna().unique())
    return distinct.sort_values() if pd.api.types.is_numeric_dtype(levels) else distinct


def _text(level: object) -> str:
    return level if isinstance(level, str) else "as written" if pd.isna(level) else read_level(str(level))


def _draw_loops(frame: pd.DataFrame, steps: dict[str, np.ndarray], parameter: str, styles: Styles) -> Figure:
    shown, measures, cells = chosen(styles, frame["candidate"]), frame.columns[2:], len(next(iter(steps.values())))
    grid = PanelGrid(
        [""] * (len(measures) + 1),
        1,
        xlabel="Cells",
        xlim=(0, cells),
        legend=list(shown.items()),
        heading=parameter,
        height=max(1.3, 0.3 * len(steps)),
        width=WIDTH,
    )
    *panels, key = grid.panels
    edges, outermost = np.arange(cells + 1), np.flatnonzero(np.diff(next(iter(steps.values())))) + 1
    for panel, measure in zip(panels, measures, strict=True):
        label, target = _MEASURES[measure]
        grid.label(panel, "", label)
        if target is not None:
            panel.axhline(target, **GUIDE.line)
        for (name,), own in split(frame, ["candidate"]).items():
            values = own.set_index("place")[measure].reindex(range(cells)).to_numpy()
            panel.plot(np.repeat(edges, 2)[1:-1], np.repeat(values, 2), **shown[name].line)
            if cells <= _MOST_MARKED:
                panel.plot(edges[:-1] + 0.5, values, **shown[name].points)
    for panel in grid.panels:
        panel.vlines(outermost, 0, 1, colors="#DDDDDD", linewidth=0.6, transform=panel.get_xaxis_transform(), zorder=0)
    for row, (label, codes) in enumerate(zip(shortened(steps, _LONGEST_LOOP), steps.values(), strict=True)):
        heights = -row - 0.92 + 0.42 * (codes - codes.min()) / max(np.ptp(codes), 1)
        key.plot(np.repeat(edges, 2)[1:-1], np.repeat(heights, 2), **GUIDE.line)
        key.text(0.004 * cells, -row - 0.44, label, va="bottom", size=7)
    key.set(ylim=(-len(steps), 0), xticks=[], yticks=[])
    key.spines["left"].set_visible(False)
    return grid.figure


def _draw_curves(page: Page, axis: str, heading: str, styles: Styles) -> Figure:
    every = pd.concat(page.contents.values())
    label, xlim, legend = shortened([axis], 60)[0], limits_of(every["x"]), legend_of(styles, every["candidate"])
    grid = page.grid(
        xlabel=label, ylabel="Rejection rate", xlim=xlim, ylim=(-0.02, 1.02), legend=legend, heading=heading
    )
    for panel, frame in zip(grid.panels, page.contents.values(), strict=True):
        panel.axhline(LEVEL, **GUIDE.line)
        for (name,), own in split(frame.sort_values("x", kind="stable"), ["candidate"]).items():
            panel.plot(own["x"], own["rejection"], **styles[name].line)
            intervals(panel, own["x"], own["rejection"], *wilson_interval(own["rejection"], own["used"]), styles[name])
    return grid.figure
