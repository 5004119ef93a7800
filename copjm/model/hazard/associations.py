"""How the hazard depends on a marker's path, m(t) = x(t)'beta1 + z(t)'b."""

from collections.abc import Callable
from typing import NamedTuple

from copjm.model.paths import Path, area_under, slope_of


class Association(NamedTuple):
    name: str  # of its coefficient
    meaning: str  # what that is the log hazard ratio for a unit of
    of: Callable[[Path], Path]  # x(t) to x_k(t), and z(t) to z_k(t)
    with_mean: bool = True  # otherwise x_k is 0
    marker: int = 0  # the position of the marker that it is of


def _itself(path: Path) -> Path:
    return path


RANDOM = Association("gamma", "the marker's random part", _itself, with_mean=False)  # the paper's
ASSOCIATIONS = {
    "random": RANDOM,
    "value": Association("gamma.value", "the marker's current value", _itself),
    "slope": Association("gamma.slope", "the marker's current slope", slope_of),
    "area": Association("gamma.area", "the area under the marker's path", area_under),
}
