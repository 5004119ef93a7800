"""The copula families. docs/architecture.md says how to add one."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from copjm.model.copulas.clayton import CLAYTON
from copjm.model.copulas.family import Family
from copjm.model.copulas.frank import FRANK
from copjm.model.copulas.gaussian import GAUSSIAN
from copjm.model.copulas.independence import INDEPENDENCE
from copjm.model.copulas.student import STUDENT
from copjm.model.matrices import Floats
from copjm.model.simd.lanes import lane_zeros
from copjm.model.simd.tables import ROWS, tabulate

FAMILIES = {family.name: family for family in (INDEPENDENCE, GAUSSIAN, STUDENT, CLAYTON, FRANK)}


@dataclass(frozen=True)
class Copula:
    """A family with its degrees of freedom, if it has any."""

    name: str = INDEPENDENCE.name
    df: float | None = None

    @property
    def family(self) -> Family:
        return FAMILIES[self.name]

    @property
    def code(self) -> int:
        """The family's number inside the kernels."""
        return list(FAMILIES).index(self.name)

    @property
    def independent(self) -> bool:
        return self.family is INDEPENDENCE

    @property
    def kernel_df(self) -> float:
        return np.nan if self.df is None else float(self.df)

    @property
    def tables(self) -> Floats:
        """(functions, ROWS, LANES)."""
        return _tables(self)

    def draw(self, rng: np.random.Generator, r: Floats) -> tuple[Floats, Floats]:
        """For each r: the cumulative hazard at which the event happens, and the standardised residual."""
        return self.family.draw(rng, r, self.kernel_df)


@lru_cache(maxsize=32)
def _tables(copula: Copula) -> Floats:
    functions = copula.family.functions(copula.kernel_df)
    tables = lane_zeros(len(functions), ROWS)
    for table, function in zip(tables, functions.values(), strict=True):
        table[:] = tabulate(function)
    return tables
