"""How the hazard depends on a subject's random effects."""

from collections.abc import Callable
from typing import NamedTuple

from copjm.model.matrices import RandomDesign


class Association(NamedTuple):
    name: str  # of its coefficient
    design: Callable[[RandomDesign], RandomDesign]  # the marker's z(t) to z_k(t), whose first column must be constant


RANDOM = Association("gamma", lambda random: random)  # the paper's: the random part of the marker's path
