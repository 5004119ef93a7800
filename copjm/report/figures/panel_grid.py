"""A grid of panels and its labels, laid out in inches: Matplotlib's layout engines cost more than the drawing."""

import textwrap
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache
from math import ceil
from os.path import commonprefix
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from copjm.report.figures.marks import Fill, Limits, Style
from copjm.store.layout import digest

WIDTH = 7.4
_LINE, _TICKS, _LABEL, _GAP, _EDGE = 0.145, 0.2, 0.2, 0.12, 0.08
_Y_TICKS = 0.42
_KEY = 0.6  # a legend entry, without its text
_LONGEST_KEY = 44

Legend = Sequence[tuple[str, Style | Fill]]
INCHES_A_LETTER = 0.066  # at 8 points, for a usual mix of letters


class PanelGrid:
    """Holds a panel for each title. Panels that are given limits share them, and only the outer ones get numbers.

    With no `xlabel` or `ylabel`, room is left for each panel's own. `rows` names the positions 0, 1, ... from the top.
    """

    def __init__(
        self,
        titles: Sequence[str],
        columns: int,
        *,
        xlabel: str | None = None,
        ylabel: str | None = None,
        xlim: Limits | None = None,
        ylim: Limits | None = None,
        rows: Sequence[str] = (),
        subtitles: Sequence[str] = (),
        legend: Legend = (),
        heading: str = "",
        height: float | None = None,
        width: float | None = None,
    ) -> None:
        columns = min(columns, len(titles))
        lines, rows = ceil(len(titles) / columns), shortened(rows, 36)
        width = width or (WIDTH if columns > 1 else 0.7 * WIDTH)
        left = _EDGE + _LABEL + (0.9 * INCHES_A_LETTER * max(map(len, rows)) + 0.1 if rows else _Y_TICKS)
        across = 1.5 * _GAP if ylim or rows else _Y_TICKS + (_GAP + _LABEL if ylabel is None else 0.04)
        wide = (width - left - 2 * _EDGE - across * (columns - 1)) / columns
        high = height or min(max(0.72 * wide, 1.15), 2.7)

        titles = _wrapped(titles, wide + across + 0.03)
        for k, subtitle in enumerate(_wrapped(subtitles, wide + across + 0.03, 2)):
            titles[k] = f"{titles[k]}\n{subtitle}".strip()
        title = max(each.count("\n") + 1 for each in titles) * _LINE if any(titles) else 0
        down = _GAP + title + (_TICKS if xlim is None else 0) + (_LABEL if xlabel is None else 0)
        keys = shortened((name for name, _ in legend), _LONGEST_KEY)
        keys_across = max(int((width - 2 * _EDGE) / (_KEY + INCHES_A_LETTER * max(map(len, keys), default=0))), 1)
        (heading,) = _wrapped([heading], width - 2 * _EDGE, 2)
        above = _EDGE + (1.3 * _LINE * (heading.count("\n") + 1) if heading else 0)
        top = above + 1.15 * _LINE * ceil(len(keys) / keys_across) + _GAP + title
        bottom = _EDGE + _LABEL + _TICKS
        tall = top + lines * high + (lines - 1) * down + bottom

        self.figure = Figure((width, tall))
        self.panels: list[Axes] = []
        self.inches = wide, high  # of a panel
        for k, text in enumerate(titles):
            x, y = left + k % columns * (wide + across), tall - top - high - k // columns * (high + down)
            panel = self.figure.add_axes((x / width, y / tall, wide / width, high / tall))
            self._set_axes(panel, xlim, ylim, rows, first=k % columns == 0, last=k + columns >= len(titles))
            if text:
                self._write(x + wide / 2, y + high + 0.04, text, va="bottom", size=7.5)
            self.panels.append(panel)
        if xlabel:
            self._write((left + width - 2 * _EDGE) / 2, _EDGE, xlabel, va="bottom", size=9)
        if ylabel:
            self._write(_EDGE + _LABEL / 2, (bottom + tall - top) / 2, ylabel, va="center", rotation=90, size=9)
        if heading:
            self._write(width / 2, tall - _EDGE, heading, va="top")
        if legend:
            self._add_legend(keys, [style for _, style in legend], keys_across, 1 - above / tall)

    def label(self, panel: Axes, xlabel: str, ylabel: str) -> None:
        """Gives one panel axis labels of its own."""
        wide, high = self.inches
        panel.set_xlabel(shortened([xlabel], int(wide / INCHES_A_LETTER) + 6)[0])
        panel.set_ylabel(shortened([ylabel], int(high / INCHES_A_LETTER) + 6)[0])
        panel.xaxis.set_label_coords(0.5, -_TICKS / high)
        panel.yaxis.set_label_coords(-0.9 * _Y_TICKS / wide, 0.5)

    def _set_axes(
        self, panel: Axes, xlim: Limits | None, ylim: Limits | None, rows: list[str], *, first: bool, last: bool
    ) -> None:
        for axis, inches, per_inch in zip((panel.xaxis, panel.yaxis), self.inches, (1.8, 2.7), strict=True):
            axis.set_major_locator(MaxNLocator(min(int(per_inch * inches) + 2, 7), steps=[1, 2, 5, 10]))
            axis.set_label_coords(0, 0)  # or each draw would measure the ticks to place an empty label
        panel.set_title("", y=1)  # likewise
        if xlim:
            panel.set_xlim(xlim)
            panel.xaxis.set_visible(last)
        if ylim or rows:
            panel.set_ylim(ylim or (len(rows) - 0.5, -0.5))
            panel.yaxis.set_visible(first)
        if rows and first:
            panel.set_yticks(range(len(rows)), rows)

    def _write(self, x: float, y: float, text: str, **options: Any) -> None:
        self.figure.text(x, y, text, ha="center", transform=self.figure.dpi_scale_trans, **options)

    def _add_legend(self, keys: list[str], styles: list[Style | Fill], columns: int, top: float) -> None:
        handles = [
            Patch(**each.area)
            if isinstance(each, Fill)
            else Line2D([], [], **(each.points | each.line), markersize=5.5)
            for each in styles
        ]
        legend = self.figure.legend(
            handles,
            ["-"] * len(keys),  # Matplotlib would drop a name that starts with an underscore
            loc="upper center",
            bbox_to_anchor=(0.5, top),
            ncols=columns,
            frameon=False,
            borderpad=0,
            borderaxespad=0,
            handlelength=2.8,
            columnspacing=1.4,
            labelspacing=0.35,
        )
        for text, key in zip(legend.get_texts(), keys, strict=True):
            text.set_text(key)


def _drawable(text: str) -> str:
    """Spells each character that the font lacks by its code, since empty boxes would all look alike."""
    return "".join(each if each.isprintable() and ord(each) in _glyphs() else ascii(each)[1:-1] for each in text)


def shortened(names: Iterable[str], letters: int) -> list[str]:
    """Cuts users' names to so many letters. A long one loses its middle, unless that is where it differs."""
    names = [_drawable(name) for name in names]
    short = {name: _without_middle(name, letters) for name in names}
    for alike in _clashes(short):
        start, head = max(len(commonprefix(alike)) - letters // 4, 0), letters // 3  # noqa: RUF071
        short |= {name: f"{name[:head]}…{name[start:][: letters - head - 2]}…" for name in alike}
    for alike in _clashes(short):
        short |= {name: f"{_without_middle(name, letters - 6)} #{digest(name, 4)}" for name in alike}
    return [short[name] for name in names]


def _wrapped(names: Iterable[str], inches: float, lines: int = 3) -> list[str]:
    letters = max(int(inches / INCHES_A_LETTER), 8)
    return [_filled(name, letters) for name in shortened(names, letters * lines - 3)]


def _clashes(labels: dict[str, str]) -> list[list[str]]:
    names = defaultdict(list)
    for name, label in labels.items():
        names[label].append(name)
    return [alike for alike in names.values() if len(alike) > 1]


def _filled(name: str, letters: int) -> str:
    """Breaks a name into lines, which are of equal length if it is a single long word."""
    even = ceil(len(name) / ceil(len(name) / letters)) if name and " " not in name else letters
    return textwrap.fill(name, even, break_on_hyphens=False)


def _without_middle(name: str, letters: int) -> str:
    half = max((letters - 1) // 2, 1)
    return name if len(name) <= letters else f"{name[:half]}…{name[-half:]}"


@cache
def _glyphs() -> frozenset[int]:
    return frozenset(FT2Font(str(Path(mpl.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"))).get_charmap())
