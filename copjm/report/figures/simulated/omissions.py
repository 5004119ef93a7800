"""Keeps a candidate out of a figure in the cells where too few of its fits converged, and says so on the figure."""

import textwrap
from collections.abc import Callable, Iterator
from functools import partial, wraps

import pandas as pd
from matplotlib.figure import Figure

from copjm.report.few_fits import GROUP, few_fits
from copjm.report.figures.charts import Chart
from copjm.report.figures.labels import INCHES_A_LETTER
from copjm.report.figures.styles import Styles
from copjm.report.summary import Summary
from copjm.wording import listed

Charts = Callable[[pd.DataFrame, Summary, Styles], Iterator[Chart]]

_MOST_NAMED = 6
_INCHES_A_LINE = 0.15


def omitting_few_fits(charts: Charts) -> Charts:
    @wraps(charts)
    def marked(table: pd.DataFrame, summary: Summary, styles: Styles) -> Iterator[Chart]:
        marks = few_fits(table, summary["status"])
        omitted = table[GROUP].assign(mark=marks)[marks != ""].drop_duplicates(GROUP)
        places = [f"{name} in {'/'.join(cell)} ({mark})" for *cell, name, mark in omitted.to_numpy()]
        note = f"Not drawn, for want of converged fits: {listed(places, most=_MOST_NAMED)}."
        for chart in charts(kept, summary, styles) if len(kept := table[marks == ""]) else ():
            if places:
                chart = chart._replace(caption=f"{chart.caption} {note}", draw=partial(_with_note, chart.draw, note))
            yield chart

    return marked


def _with_note(draw: Callable[[], Figure], note: str) -> Figure:
    """The figure grows at the top to hold the note, and everything in it stays where it was."""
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
