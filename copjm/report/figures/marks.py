"""The styles of candidates and causes, and the marks inside a panel. They use few artists, since each one costs."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba
from numpy.typing import ArrayLike

from copjm.config.candidates import TRUE_MODEL
from copjm.model.arrays import Floats, Integers
from copjm.store.folder import Folder

# Okabe and Ito's colours, and then some of Paul Tol's: both sets are made for colour-blind readers.
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"),
    *("#332288", "#882255", "#999933", "#44AA99", "#AA4499", "#777777"),
)
_DASHES = ((), (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2), (8, 2), (2, 2), (4, 1, 1, 1, 1, 1))
_MARKERS = "osD^vPX<>ph*d"
# Paul Tol's light colours, which are made for areas. The hatching tells them apart in grey too.
_FILLS = ("#77AADD", "#EE8866", "#EEDD88", "#44BB99", "#FFAABB", "#99DDFF", "#AAAA00")
_HATCHES = ("", "/////", ".....", "\\" * 5, "|||||", "xxxx")
_MOST_OUTLIERS = 60


class Style(NamedTuple):
    """Says how one candidate's lines and points look."""

    colour: str
    dashes: tuple[float, ...] | None  # None for no line
    marker: str
    width: float = 1.3

    @property
    def line(self) -> dict[str, Any]:
        dashes = "none" if self.dashes is None else (0, self.dashes) if self.dashes else "solid"
        return {"color": self.colour, "linestyle": dashes, "linewidth": self.width}

    @property
    def points(self) -> dict[str, Any]:
        return {"color": self.colour, "linestyle": "none", "marker": self.marker, "markeredgewidth": 0}


class Fill(NamedTuple):
    """Says how one cause's area looks."""

    colour: str
    hatch: str = ""

    @property
    def area(self) -> dict[str, Any]:
        return {"facecolor": self.colour, "hatch": self.hatch, "edgecolor": "#333333", "linewidth": 0.4}


Styles = dict[str, Style]
Limits = tuple[float, float]

TRUTH = Style("#000000", (), "*", 0.8)
GUIDE = Style("#555555", (), "", 0.6)


def styles_of(folder: Folder, others: Iterable[str] = ()) -> Styles:
    """Returns each candidate's style, which follows its place in the configs, whichever others are drawn."""
    names = dict.fromkeys([*folder.candidates, *others])
    return {TRUE_MODEL: TRUTH} | {
        name: Style(_COLOURS[k % len(_COLOURS)], _DASHES[k % len(_DASHES)], _MARKERS[k % len(_MARKERS)])
        for k, name in enumerate(names)
    }


def fills_of(causes: Iterable[str]) -> dict[str, Fill]:
    return {cause: Fill(_FILLS[k % len(_FILLS)], _HATCHES[k % len(_HATCHES)]) for k, cause in enumerate(causes)}


def chosen(styles: Styles, names: Iterable[str]) -> Styles:
    """Returns the styles of these candidates, in the order of the configs."""
    wanted = set(names)
    return {name: style for name, style in styles.items() if name in wanted}


def legend_of(styles: Styles, names: Iterable[str], **changes: Any) -> list[tuple[str, Style]]:
    """Returns a legend of these candidates. With `dashes=None` they are points, and with `marker=""` lines."""
    return [(name, style._replace(**changes)) for name, style in chosen(styles, names).items()]


def limits_of(*values: ArrayLike, margin: float = 0.04) -> Limits:
    """Returns the limits of an axis that shows all of the finite values."""
    every = np.concatenate([np.ravel(np.asarray(each, dtype=float)) for each in values])
    every = every[np.isfinite(every)]
    low, high = (float(every.min()), float(every.max())) if len(every) else (0.0, 1.0)
    room = margin * (high - low) or 0.05 * abs(low) or 0.5
    return low - room, high + room


def spread(count: int, most: int) -> Integers:
    """Returns at most `most` evenly spaced positions below `count`, with the first and the last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def offsets(count: int, room: float) -> Floats:
    """Returns the centres of `count` marks that stand side by side in `room`, about 0."""
    return (np.arange(count) - (count - 1) / 2) * room / count


def band(panel: Axes, frame: pd.DataFrame, x: str, y: str, style: Style, steps: bool = False) -> None:
    """Draws a curve, shaded from `lower` to `upper`. With `steps`, a value holds since the x before it."""
    xs, ys, lower, upper = (frame[name].to_numpy() for name in (x, y, "lower", "upper"))
    if len(xs) == 1:
        intervals(panel, xs, ys, lower, upper, style)
        return
    panel.fill_between(xs, lower, upper, color=style.colour, alpha=0.16, linewidth=0, step="pre" if steps else None)
    panel.plot(xs, ys, **style.line, zorder=3, drawstyle="steps-pre" if steps else "default")


def segments(panel: Axes, at: ArrayLike, lower: ArrayLike, upper: ArrayLike, style: Style, *, across: bool) -> None:
    """Draws a segment from `lower` to `upper` at each position, all as one line with gaps."""
    along = np.column_stack([lower, upper, np.full(np.size(at), np.nan)]).ravel()
    points = (along, np.repeat(at, 3)) if across else (np.repeat(at, 3), along)
    panel.plot(*points, color=style.colour, linewidth=style.width, solid_capstyle="butt", snap=False)


def intervals(
    panel: Axes, at: ArrayLike, value: ArrayLike, lower: ArrayLike, upper: ArrayLike, style: Style, across: bool = False
) -> None:
    """Draws a point with its interval at each position."""
    segments(panel, at, lower, upper, style._replace(width=0.7), across=across)
    panel.plot(*((value, at) if across else (at, value)), **style.points, zorder=3)


def boxes(panel: Axes, samples: Sequence[tuple[float, Floats, Style]], width: float) -> None:
    """Draws Tukey's boxplots, each at its position, with the style's marker on the median.

    Values so far out that they would flatten the boxes, infinite ones too, become arrowheads at the panel's edge.
    """
    samples = [(at, kept, style) for at, values, style in samples if len(kept := np.sort(values[~np.isnan(values)]))]
    if not samples:
        return
    fives = np.array([five_numbers(values) for _, values, _ in samples])
    reach, whole = limits_of(fives, margin=0.6), limits_of(*(values for _, values, _ in samples))
    low, high = max(reach[0], whole[0]), min(reach[1], whole[1])
    lines, outlines, colours = [], [], [style.colour for _, _, style in samples]
    points: dict[tuple[str, str, float], list[tuple[float, float]]] = {}
    for (at, values, style), five in zip(samples, fives, strict=True):
        least, lower, median, upper, most = five.clip(low, high)
        left, right = at - width / 2, at + width / 2
        outlines.append([(left, lower), (right, lower), (right, upper), (left, upper)])
        lines += [[(at, least), (at, lower)], [(at, upper), (at, most)], [(left, median), (right, median)]]
        outliers = values[((values < least) | (values > most)) & (values >= low) & (values <= high)]
        for marker, size, heights in (
            (style.marker, 5, [median]),
            (".", 3.5, outliers[spread(len(outliers), _MOST_OUTLIERS)]),
            ("v", 4, [low] if values[0] < low else []),
            ("^", 4, [high] if values[-1] > high else []),
        ):
            for height in heights:
                points.setdefault((style.colour, marker, size), []).append((at, height))
    fills = [to_rgba(colour, 0.2) for colour in colours]
    panel.add_collection(PolyCollection(outlines, facecolors=fills, edgecolors=colours, linewidths=0.7), autolim=False)
    panel.add_collection(LineCollection(lines, colors=np.repeat(colours, 3), linewidths=0.8), autolim=False)
    for (colour, marker, area), places in points.items():
        panel.plot(*np.transpose(places), **Style(colour, None, marker).points, markersize=area)
    panel.set_ylim(limits_of([low, high], margin=0.03))


def five_numbers(values: Floats) -> Floats:
    """Returns the ends of a boxplot's whiskers, and the quartiles between them."""
    with np.errstate(invalid="ignore"):  # a quartile beside -inf is -inf
        lower, median, upper = np.nan_to_num(np.percentile(values, [25, 50, 75]), nan=-np.inf, neginf=-np.inf)
        fence = 1.5 * (upper - (lower if lower > -np.inf else values[np.isfinite(values)].min(initial=upper)))
        inside = values[(values >= lower - fence) & (values <= upper + fence)]
    return np.array([inside.min(initial=lower), lower, median, upper, inside.max(initial=upper)])
