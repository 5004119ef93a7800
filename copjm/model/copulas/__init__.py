"""The copula families. docs/architecture.md says how to add one."""

from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from math import nan
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from copjm.model.copulas.family import Family

# Each family's name in a config, and its module. That is imported on first use, so a config loads without SciPy.
FAMILIES = {
    "independence": "independence",
    "gaussian": "gaussian",
    "t": "student",
    "clayton": "clayton",
    "frank": "frank",
}
ROTATIONS = (0, 90, 180, 270)


@dataclass(frozen=True)
class Copula:
    """A copula is a family with its degrees of freedom, if it has any, and the degrees by which it is turned."""

    name: str = "independence"
    df: float | None = None
    rotation: int = 0

    @property
    def family(self) -> "Family":
        return _family(self.name, self.rotation)

    @property
    def symmetric(self) -> bool:
        """A copula is symmetric if every rotation leaves it as it is."""
        return self.family.log_cdf is None

    @property
    def without_df(self) -> "Copula":
        """A kernel takes the degrees of freedom when it is called, so one serves them all."""
        return replace(self, df=None)

    @property
    def independent(self) -> bool:
        return self.name == "independence"

    @property
    def df_or_nan(self) -> float:
        return nan if self.df is None else float(self.df)


@cache
def _family(name: str, rotation: int) -> "Family":
    from copjm.model.copulas.rotation import rotated

    return rotated(import_module(f"{__name__}.{FAMILIES[name]}").FAMILY, rotation)


def distinct_copulas() -> list[Copula]:
    """Lists every family, with each rotation that changes it."""
    return [
        Copula(name, None, turn) for name in FAMILIES for turn in ROTATIONS if not (turn and Copula(name).symmetric)
    ]
