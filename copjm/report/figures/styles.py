"""Each candidate's colour, dashes and marker, and each cause's fill."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from copjm.config import TRUE_MODEL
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


class Style(NamedTuple):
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

    @property
    def as_line(self) -> "Style":
        return self._replace(marker="")

    @property
    def as_points(self) -> "Style":
        return self._replace(dashes=None)


class Fill(NamedTuple):
    colour: str
    hatch: str = ""

    @property
    def area(self) -> dict[str, Any]:
        return {"facecolor": self.colour, "hatch": self.hatch, "edgecolor": "#333333", "linewidth": 0.4}


Styles = dict[str, Style]

TRUTH = Style("#000000", (), "*", 0.8)
GUIDE = Style("#555555", (), "", 0.6)


def styles_of(folder: Folder, others: Iterable[str] = ()) -> Styles:
    """By a candidate's place in the folder's configs, so that it keeps its style whichever others are drawn."""
    names = dict.fromkeys([*folder.candidates, *others])
    return {TRUE_MODEL: TRUTH} | {
        name: Style(_COLOURS[k % len(_COLOURS)], _DASHES[k % len(_DASHES)], _MARKERS[k % len(_MARKERS)])
        for k, name in enumerate(names)
    }


def fills_of(causes: Iterable[str]) -> dict[str, Fill]:
    return {cause: Fill(_FILLS[k % len(_FILLS)], _HATCHES[k % len(_HATCHES)]) for k, cause in enumerate(causes)}


def chosen(styles: Styles, names: Iterable[str]) -> Styles:
    wanted = set(names)
    return {name: style for name, style in styles.items() if name in wanted}
