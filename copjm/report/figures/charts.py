"""A figure before it is drawn: its share of the panels, its caption, and the files that it becomes."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any, Literal, NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from copjm.report.figures.panel_grid import PanelGrid
from copjm.store.files import WrittenFiles
from copjm.store.permissions import ANYONE, Readers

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
    """Describes a figure that is not yet drawn."""

    name: str
    title: str
    caption: str
    section: Section
    draw: Callable[[], Figure]  # holds its own data, so that a worker can run it
    panels: int

    @property
    def kind(self) -> str:
        """Returns the chart's name without the number that tells several of one kind apart."""
        return self.name.partition("-")[0]


def write_figure(draw: Callable[[], Figure], folder: Path, name: str, readers: Readers = ANYONE) -> tuple[Path, Path]:
    """Writes the PNG and the PDF into a results folder's `figures/`. The same figure gives the same bytes."""
    png, pdf = folder / f"{name}.png", folder / f"{name}.pdf"
    files = WrittenFiles(folder.parent)
    files.refuse_clashes([png, pdf], "")
    with mpl.rc_context():  # a user's matplotlibrc neither changes the figures nor is changed by them
        mpl.rcdefaults()
        mpl.rcParams.update(_SETTINGS)
        figure = draw()
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        with files.replacing(png, readers) as file:
            _with_palette(np.asarray(canvas.buffer_rgba())[..., :3]).save(file, "png")
        with files.replacing(pdf, readers) as file:
            figure.savefig(file, format="pdf", metadata={"CreationDate": None})
    return png, pdf


def _with_palette(pixels: np.ndarray) -> Image.Image:
    """Returns the image in 256 colours, which makes the file and the page that embeds it much smaller."""
    image = Image.fromarray(pixels).quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    # Each entry becomes the mean of its pixels, or a large grey area could take the tint of a rare neighbour.
    entries = np.asarray(image).ravel().astype(np.intp)
    sums = np.array([np.bincount(entries, pixels[..., channel].ravel()) for channel in range(3)])
    image.putpalette((sums / np.maximum(np.bincount(entries), 1)).T.round().astype(np.uint8).tobytes())
    return image


class Page(NamedTuple):
    """Holds the panels that share one figure."""

    contents: dict[Key, Any]  # what each panel shows, by its names, such as those of a cell
    columns: int
    note: str = ""  # for the caption, if some panels are on no page
    place: str = ""  # among the pages, if there are several

    def chart(
        self, name: str, subject: str, caption: str, section: Section, draw: Callable[..., Figure], *more: Any
    ) -> Chart:
        """Returns the chart that `draw(page, *more)` will draw."""
        drawing = partial(draw, self, *more)
        return Chart(name, self.title(subject), caption + self.note, section, drawing, len(self.contents))

    def title(self, subject: str) -> str:
        heading = common_and_own(self.contents)[0]
        return subject + (f": {heading}" if heading else "") + self.place

    def grid(self, subtitled: bool = False, **options: Any) -> PanelGrid:
        """Returns a panel for each key. The names that all share head the figure, and the rest title the panels.

        If `subtitled`, a key's last name, which is a candidate's, always has a line of its own.
        """
        heading, titles = common_and_own([key[:-1] if subtitled else key for key in self.contents])
        subtitles = [key[-1] for key in self.contents] if subtitled else []
        heading = ", ".join(filter(None, [options.pop("heading", ""), heading]))
        return PanelGrid(titles, self.columns, subtitles=subtitles, heading=heading, **options)


def pages(contents: Mapping[Key, Any], columns: int, lines: int, table: str) -> list[Page]:
    """Shares the panels out among a few pages. A note points to `table` for any that are left over."""
    shown, size = list(contents.items())[: _MOST_PAGES * columns * lines], columns * lines
    note = left_out(len(shown), len(contents), "panels", table)
    parts = [dict(shown[start : start + size]) for start in range(0, len(shown), size)]
    return [
        Page(part, columns, note, f" ({number} of {len(parts)})" if len(parts) > 1 else "")
        for number, part in enumerate(parts, start=1)
    ]


def cell_pages(contents: Mapping[Key, Any], table: str, most_columns: int = 4) -> list[Page]:
    """Returns pages on which a line holds the values of the last name that varies, such as the copulas, if they fit."""
    counts = [count for names in zip(*contents, strict=True) if (count := len(set(names))) > 1]
    columns = counts[-1] if counts and 2 < counts[-1] <= most_columns else 2 if len(contents) == 4 else most_columns
    columns = min(columns, most_columns)
    return pages(contents, columns, 3 if columns == 4 else 4, table)


def common_and_own(keys: Collection[Key]) -> tuple[str, list[str]]:
    """Returns the names that all keys share, and for each key the names that tell it from the others."""
    varies = [len(set(names)) > 1 for names in zip(*keys, strict=True)]
    shared = (name for name, differs in zip(next(iter(keys)), varies, strict=True) if not differs)
    return ", ".join(filter(None, shared)), [", ".join(filter(None, compress(key, varies))) for key in keys]


def left_out(shown: int, every: int, what: str, table: str) -> str:
    """Returns a sentence for the caption if not everything is drawn."""
    rest = f"; tables/{table} has them all" if table else ""
    return f" Only {shown:,} of the {every:,} {what} are drawn{rest}." if shown < every else ""


def split(frame: pd.DataFrame, by: Sequence[str]) -> dict[Key, pd.DataFrame]:
    """Returns the rows of each combination of these columns' values, in the order in which they appear."""
    return dict(iter(frame.groupby(list(by), sort=False, observed=True)))
