"""The copula families. docs/architecture.md says how to add one."""

from dataclasses import dataclass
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
_module = cache(import_module)


@dataclass(frozen=True)
class Copula:
    """A family with its degrees of freedom, if it has any."""

    name: str = "independence"
    df: float | None = None

    @property
    def family(self) -> "Family":
        return _module(f"{__name__}.{FAMILIES[self.name]}").FAMILY

    @property
    def code(self) -> int:
        """The family's number inside the kernels."""
        return list(FAMILIES).index(self.name)

    @property
    def independent(self) -> bool:
        return self.name == "independence"

    @property
    def df_or_nan(self) -> float:
        return nan if self.df is None else float(self.df)
