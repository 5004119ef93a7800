"""A joint model, apart from its parameters' values."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

from copjm.model.arrays import Floats
from copjm.model.copulas import Copula
from copjm.model.covariance import Covariance
from copjm.model.hazard import CONSTANT_BASELINE
from copjm.model.hazard.associations import RANDOM, Association
from copjm.model.hazard.baseline import Baseline
from copjm.model.hazard.function import Hazard
from copjm.model.matrices import RandomDesign
from copjm.model.parameters import Parameter, ParameterBlocks, ParameterDraws, Parameters, Role
from copjm.model.tau import TauBasis


class NamedColumns(Protocol):
    """Model matrices, or the formulas that make them."""

    @property
    def x_names(self) -> tuple[str, ...]: ...
    @property
    def w_names(self) -> tuple[str, ...]: ...
    @property
    def random(self) -> RandomDesign: ...


@dataclass(frozen=True)
class ModelSpec:
    baseline: Baseline = CONSTANT_BASELINE
    copula: Copula = Copula()
    tau: TauBasis = TauBasis()
    associations: tuple[Association, ...] = (RANDOM,)
    diagonal: bool = False  # the random effects are independent

    def hazard(self, random: RandomDesign, w: Floats) -> Hazard:
        return Hazard(self.baseline, [each.design(random) for each in self.associations], w)

    def draws(self, *values: Parameters) -> ParameterDraws:
        return ParameterDraws.of(values, self.baseline.transform)

    def blocks(self, columns: NamedColumns) -> ParameterBlocks:
        return _blocks(self, columns.x_names, columns.w_names, columns.random.size)


@lru_cache(maxsize=64)
def _blocks(spec: ModelSpec, x_names: tuple[str, ...], w_names: tuple[str, ...], effects: int) -> ParameterBlocks:
    covariance = Covariance(effects, spec.diagonal)
    parameters = (
        *(Parameter(f"long.{term}", Role.MARKER, term) for term in x_names),
        *(Parameter(f"surv.{term}", Role.COVARIATE, term) for term in w_names),
        *(
            Parameter(f"D{row + 1}{column + 1}", Role.COVARIANCE, positive=bool(row == column))
            for row, column in zip(*covariance.in_values, strict=True)
        ),
        Parameter("sigma", Role.ERROR, positive=True),
        *(Parameter(each.name, Role.ASSOCIATION) for each in spec.associations),
        *spec.baseline.parameters,
        *(Parameter(f"eta{k + 1}", Role.TAU) for k in range(spec.tau.size)),
    )
    return ParameterBlocks(parameters, spec.baseline.transform, covariance)
