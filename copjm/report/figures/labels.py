"""Users' names as labels that can be drawn, and that fit."""

import textwrap
from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from math import ceil
from os.path import commonprefix
from pathlib import Path

import matplotlib as mpl
from matplotlib.ft2font import FT2Font

from copjm.store.files import digest

INCHES_A_LETTER = 0.066  # at 8 points, for a usual mix of letters


def drawable(text: str) -> str:
    """A character that the font lacks is spelt by its code, since empty boxes would all look alike."""
    return "".join(each if each.isprintable() and ord(each) in _glyphs() else ascii(each)[1:-1] for each in text)


def shortened(names: Iterable[str], letters: int) -> list[str]:
    """Long names lose their middle, unless that is where they differ."""
    names = [drawable(name) for name in names]
    short = {name: _without_middle(name, letters) for name in names}
    for alike in _clashes(short):
        start, head = max(len(commonprefix(alike)) - letters // 4, 0), letters // 3  # noqa: RUF071
        short |= {name: f"{name[:head]}…{name[start:][: letters - head - 2]}…" for name in alike}
    for alike in _clashes(short):
        short |= {name: f"{_without_middle(name, letters - 6)} #{digest(name, 4)}" for name in alike}
    return [short[name] for name in names]


def wrapped(names: Iterable[str], inches: float, lines: int = 3) -> list[str]:
    letters = max(int(inches / INCHES_A_LETTER), 8)
    return [_filled(name, letters) for name in shortened(names, letters * lines - 3)]


def _clashes(labels: dict[str, str]) -> list[list[str]]:
    names = defaultdict(list)
    for name, label in labels.items():
        names[label].append(name)
    return [alike for alike in names.values() if len(alike) > 1]


def _filled(name: str, letters: int) -> str:
    """A single long word breaks into lines of equal length."""
    even = ceil(len(name) / ceil(len(name) / letters)) if name and " " not in name else letters
    return textwrap.fill(name, even, break_on_hyphens=False)


def _without_middle(name: str, letters: int) -> str:
    half = max((letters - 1) // 2, 1)
    return name if len(name) <= letters else f"{name[:half]}…{name[-half:]}"


@cache
def _glyphs() -> frozenset[int]:
    return frozenset(FT2Font(str(Path(mpl.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"))).get_charmap())
