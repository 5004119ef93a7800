"""A joint model, apart from its parameters' values."""

from dataclasses import dataclass

from copjm.model.copulas import Copula
from copjm.model.matrices import ModelMatrices
from copjm.model.parameters import ParameterIndex
from copjm.model.tau import TauBasis


@dataclass(frozen=True)
class ModelSpec:
    cuts: tuple[float, ...] = ()  # where the baseline hazard changes; a piece includes its right end
    copula: Copula = Copula()  # noqa: RUF009
    tau: TauBasis = TauBasis()  # noqa: RUF009

    def index(self, matrices: ModelMatrices) -> ParameterIndex:
        return ParameterIndex.of(
            matrices.x.shape[1], matrices.w.shape[1], matrices.random.size, len(self.cuts) + 1, self.tau.size
        )
