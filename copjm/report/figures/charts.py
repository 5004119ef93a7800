"""A figure before and after it is drawn, and its two files."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

import matplotlib as mpl
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from copjm.study.store.files import replacing

Section = Literal["estimates", "tau", "prediction", "diagnostics"]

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
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "pdf.fonttype": 3,  # embedding TrueType would more than double the time of a small figure
}


class Chart(NamedTuple):
    name: str
    title: str
    caption: str
    section: Section
    draw: Callable[[], Figure]  # holds its own data, so that a worker can run it
    panels: int


class Drawn(NamedTuple):
    name: str
    title: str
    caption: str
    section: str
    png: Path
    pdf: Path


def write_figure(draw: Callable[[], Figure], folder: Path, name: str) -> tuple[Path, Path]:
    """The PNG and the PDF. The same figure gives the same bytes."""
    png, pdf = folder / f"{name}.png", folder / f"{name}.pdf"
    with _own_settings():
        figure = draw()
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        pixels = Image.frombytes("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba())).convert("RGB")
        with replacing(png) as file:  # a palette makes it a third of the size, for the page that embeds it
            pixels.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(file, "png")
        with replacing(pdf) as file:
            figure.savefig(file, format="pdf", metadata={"CreationDate": None})
    return png, pdf


@contextmanager
def _own_settings() -> Iterator[None]:
    """A user's matplotlibrc neither changes the figures nor is changed by them."""
    with mpl.rc_context():
        mpl.rcdefaults()
        mpl.rcParams.update(_SETTINGS)
        yield
