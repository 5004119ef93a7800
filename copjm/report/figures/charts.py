"""A figure before it is drawn: its share of the panels, its caption, and the files that it becomes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from copjm.report.figures.panel_grid import WIDTH
from copjm.store.permissions import ANYONE, Readers
from copjm.store.written import WrittenFiles

Section = Literal["design", "estimates", "tau", "prediction", "diagnostics"]

_SETTINGS: Any = {
    "text.parse_math": False,  # users' names stay text
    "font.size": 8,
    "figure.dpi": 130,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 5),
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "xtick.major.pad": 2,
    "ytick.major.pad": 2,
    "hatch.linewidth": 0.4,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "pdf.fonttype": 42,  # TrueType: many journals refuse the default, Type 3
}
_MOST_PAGES = 4

Key = tuple[str, ...]


class Chart(NamedTuple):
    name: str
    title: str
    caption: str
    section: Section
    draw: Callable[[], Figure]  # holds its own data, so that a worker can run it
    panels: int

    @property
    def kind(self) -> str:
        """Its name without the number that it gets where several share one."""
        return self.name.partition("-")[0]


def write_figure(draw: Callable[[], Figure], folder: Path, name: str, readers: Readers = ANYONE) -> tuple[Path, Path]:
    """Writes the PNG and the PDF into a results folder's `figures/`. The same figure gives the same bytes."""
    png, pdf = folder / f"{name}.png", folder / f"{name}.pdf"
    files = WrittenFiles(folder.parent)
    files.refuse_clashes([png, pdf], "")
    with _own_settings():
        figure = draw()
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        with files.replacing(png, readers) as file:
            _with_palette(np.asarray(canvas.buffer_rgba())[..., :3]).save(file, "png")
        with files.replacing(pdf, readers) as file:
            figure.savefig(file, format="pdf", metadata={"CreationDate": None})
    return png, pdf


def _with_palette(pixels: np.ndarray) -> Image.Image:
    """It makes a much smaller file, for the page that embeds it."""
    image = Image.fromarray(pixels).quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    # Each entry becomes the mean of its pixels, or a large grey area could take the tint of a rare neighbour.
    entries = np.asarray(image).ravel().astype(np.intp)
    sums = np.array([np.bincount(entries, pixels[..., channel].ravel()) for channel in range(3)])
    image.putpalette((sums / np.maximum(np.bincount(entries), 1)).T.round().astype(np.uint8).tobytes())
    return image


@contextmanager
def _own_settings() -> Iterator[None]:
    """A user's matplotlibrc neither changes the figures nor is changed by them."""
    with mpl.rc_context():
        mpl.rcdefaults()
        mpl.rcParams.update(_SETTINGS)
        yield


class Page(NamedTuple):
    """The panels of one figure. Each has a key, such as a cell's names."""

    keys: list[Key]
    columns: int
    heading: str  # the parts that all its keys share
    titles: list[str]  # the rest
    note: str  # for the caption, if some panels are on no page
    place: str  # among the pages, if there are several

    @property
    def width(self) -> float | None:
        return WIDTH if self.columns == 1 else None

    def title(self, subject: str) -> str:
        return subject + (f": {self.heading}" if self.heading else "") + self.place


def pages(keys: Sequence[Key], columns: int, lines: int, table: str) -> list[Page]:
    shown, size = list(keys[: _MOST_PAGES * columns * lines]), columns * lines
    note = left_out(len(shown), len(keys), "panels", table)
    parts = [shown[start : start + size] for start in range(0, len(shown), size)]
    return [
        Page(part, columns, *named(part), note, f" ({number} of {len(parts)})" if len(parts) > 1 else "")
        for number, part in enumerate(parts, start=1)
    ]


def cell_pages(keys: Sequence[Key], table: str, most_columns: int = 4) -> list[Page]:
    """Where it can, a line of panels holds the values of the last name that varies, such as the copulas."""
    counts = [count for names in zip(*keys, strict=True) if (count := len(set(names))) > 1]
    columns = counts[-1] if counts and 2 < counts[-1] <= most_columns else 2 if len(keys) == 4 else most_columns
    columns = min(columns, most_columns)
    return pages(keys, columns, 3 if columns == 4 else 4, table)


def named(keys: Sequence[Key]) -> tuple[str, list[str]]:
    """What the keys share, and what tells each from the others."""
    varies = [len(set(names)) > 1 for names in zip(*keys, strict=True)]
    shared = ", ".join(name for name, differs in zip(keys[0], varies, strict=True) if not differs)
    return shared, [", ".join(name for name, differs in zip(key, varies, strict=True) if differs) for key in keys]


def left_out(shown: int, every: int, what: str, table: str) -> str:
    rest = f"; tables/{table} has them all" if table else ""
    return f" Only {shown:,} of the {every:,} {what} are drawn{rest}." if shown < every else ""


def split(frame: pd.DataFrame, by: Sequence[str]) -> dict[Key, pd.DataFrame]:
    """In the order of the rows."""
    return dict(iter(frame.groupby(list(by), sort=False, observed=True)))
