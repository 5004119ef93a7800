"""A joint model, apart from its parameters' values."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np

from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.copulas import Copula
from copjm.model.covariance import Covariance
from copjm.model.hazard import CONSTANT_BASELINE
from copjm.model.hazard.associations import RANDOM, Association
from copjm.model.hazard.baseline import Baseline
from copjm.model.hazard.function import Hazard
from copjm.model.matrices import ModelMatrices, RandomDesign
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
    @property
    def strata(self) -> tuple[str, ...]: ...


@dataclass(frozen=True)
class ModelSpec:
    baseline: Baseline = CONSTANT_BASELINE
    copula: Copula = Copula()
    tau: TauBasis = TauBasis()
    associations: tuple[Association, ...] = (RANDOM,)
    diagonal: bool = False  # the random effects are independent
    conditional: bool = False  # N(0, D) describes those who enter, and not all who were there at time 0

    def hazard(self, matrices: ModelMatrices) -> Hazard:
        return Hazard(self.baseline, self.associations, matrices)

    def origin(self, matrices: ModelMatrices) -> Floats:
        """(n,) from when each subject's survival tells of its random effects."""
        return matrices.entry_times if self.conditional else np.zeros(matrices.subjects)

    def baseline_events(self, matrices: ModelMatrices, event: Flags) -> Integers:
        """(strata, A) how many of these events inform each parameter of the baseline hazard."""
        return np.array([self.baseline.events(matrices.end, event & them) for them in matrices.in_strata()])

    def draws(self, *values: Parameters) -> ParameterDraws:
        return ParameterDraws.of(values, self.baseline.transform)

    def blocks(self, columns: NamedColumns) -> ParameterBlocks:
        return _blocks(self, columns.x_names, columns.w_names, columns.random.size, columns.strata)


@lru_cache(maxsize=64)
def _blocks(
    spec: ModelSpec, x_names: tuple[str, ...], w_names: tuple[str, ...], effects: int, strata: tuple[str, ...]
) -> ParameterBlocks:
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
        *(
            each._replace(name=each.name + suffix)
            for suffix in [f"[{stratum}]" for stratum in strata] or [""]
            for each in spec.baseline.parameters
        ),
        *(Parameter(f"eta{k + 1}", Role.TAU) for k in range(spec.tau.size)),
    )
    return ParameterBlocks(parameters, spec.baseline.transform, covariance)
