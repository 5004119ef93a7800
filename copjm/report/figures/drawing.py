"""Draws the figures that apply to a summary, and removes those that no longer do."""

import textwrap
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import pandas as pd
from joblib import parallel_config
from matplotlib.figure import Figure

from copjm.parallel import Workers, results_of, usable_cpus
from copjm.report.figures import accuracy, boxplots, curves, factorial, performance, residuals
from copjm.report.figures.charts import Chart, write_figure
from copjm.report.figures.marks import Styles, styles_of
from copjm.report.figures.panel_grid import INCHES_A_LETTER
from copjm.report.measures.performance import few_fits
from copjm.report.summary import GROUP, Summary
from copjm.store.layout import ABOUT_SUBJECTS, FIGURES, figure_files
from copjm.store.permissions import ANYONE, Readers
from copjm.wording import listed

# Each kind of figure, and the table that it draws.
_OF_STUDY = {
    performance.bias: "performance",
    performance.coverage: "performance",
    performance.zip_plots: "performance",
    factorial.nested_loops: "performance",
    factorial.power_curves: "performance",
    curves.tau_against_truth: "tau",
    boxplots.densities: "status",
    boxplots.metrics: "grades",
    accuracy.calibration_by_cell: "calibration",
}
_OF_DATA = {
    curves.mean: "mean",
    curves.baseline_hazard: "baseline",
    curves.tau: "tau",
    accuracy.over_landmarks: "accuracy",
    accuracy.calibration_by_scheme: "calibration",
    residuals.by_candidate: "residuals",
}
_SECONDS_A_PANEL = 0.04
_SECONDS_TO_IMPORT = 2.0  # what a worker spends on Matplotlib, beyond its usual start
_MOST_NAMED = 6
_INCHES_A_LINE = 0.15

Charts = Callable[[pd.DataFrame, Summary, Styles], Iterator[Chart]]


def draw_figures(summary: Summary, workers: Workers) -> list[Chart]:
    """Draws the figures into OUT/figures/, and returns them in the order in which the page shows them."""
    folder, charts = summary.path / "figures", charts_of(summary)
    readers = ANYONE if summary.is_study else summary.folder.readers
    largest_first = sorted(charts, key=lambda chart: -chart.panels)
    seconds = _SECONDS_A_PANEL * sum(chart.panels for chart in charts) - _SECONDS_TO_IMPORT
    with parallel_config("loky"):  # whatever the user chose: the files belong here, and Matplotlib is not thread-safe
        processes = min(workers.processes(len(charts), seconds), usable_cpus())
        with results_of(partial(_draw, folder, readers), largest_first, processes) as results:
            drawn = {png.stem for png, _ in results}
    summary.folder.files.delete(*(path for path in figure_files(summary.path, *FIGURES) if path.stem not in drawn))
    return charts


def charts_of(summary: Summary) -> list[Chart]:
    """Returns every chart that applies to the summary. Those that share a name are numbered."""
    summary, styles = summary.by_cell, styles_of(summary.folder)
    by_name: dict[str, list[Chart]] = {}
    for kind, table in (_OF_STUDY if summary.is_study else _OF_DATA).items():
        charts = partial(_without_few_fits, kind) if summary.is_study else kind
        for chart in charts(summary[table], summary, styles) if table in summary else ():
            by_name.setdefault(chart.name, []).append(chart)
    return [
        chart._replace(name=f"{name}-{number}") if len(charts) > 1 else chart
        for name, charts in by_name.items()
        for number, chart in enumerate(charts, start=1)
    ]


def _draw(folder: Path, readers: Readers, chart: Chart) -> tuple[Path, Path]:
    return write_figure(chart.draw, folder, chart.name, readers if chart.kind in ABOUT_SUBJECTS else ANYONE)


def _without_few_fits(kind: Charts, table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
    """Leaves a candidate out of the cells where too few of its fits converged, and says so on each figure."""
    marks = few_fits(table, summary["status"])
    omitted = table[GROUP].assign(mark=marks)[marks != ""].drop_duplicates(GROUP)
    places = [f"{name} in {'/'.join(cell)} ({mark})" for *cell, name, mark in omitted.to_numpy()]
    note = f"Not drawn, for want of converged fits: {listed(places, most=_MOST_NAMED)}."
    for chart in kind(kept, summary, styles) if len(kept := table[marks == ""]) else ():
        if places:
            chart = chart._replace(caption=f"{chart.caption} {note}", draw=partial(_with_note, chart.draw, note))
        yield chart


def _with_note(draw: Callable[[], Figure], note: str) -> Figure:
    """Draws the figure, and makes it taller to hold a note at the top."""
    figure = draw()
    width, height = figure.get_size_inches()
    lines = textwrap.wrap(note, int(0.95 * width / INCHES_A_LETTER))
    share = height / (height + _INCHES_A_LINE * (len(lines) + 0.5))
    for legend in figure.legends:
        anchor = legend.get_bbox_to_anchor().transformed(figure.transFigure.inverted())
        legend.set_bbox_to_anchor((anchor.x0, anchor.y0 * share))
    for panel in figure.axes:
        left, bottom, wide, high = panel.get_position().bounds
        panel.set_position((left, bottom * share, wide, high * share))
    figure.set_size_inches(width, height / share)
    figure.text(0.5, share, "\n".join(lines), ha="center", va="bottom", style="italic")
    return figure
