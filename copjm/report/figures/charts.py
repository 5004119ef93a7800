"""A figure before and after it is drawn, and its two files."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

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
