"""A joint model, apart from its parameters' values.

With competing causes it is a model for each, and they share the marker.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np

from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.causes import OneCause, SeveralCauses, qualified
from copjm.model.copulas import Copula
from copjm.model.covariance import Covariance
from copjm.model.hazard import CONSTANT_BASELINE
from copjm.model.hazard.associations import RANDOM, Association
from copjm.model.hazard.baseline import Baseline
from copjm.model.hazard.function import Hazard
from copjm.model.matrices import Matrices, ModelMatrices, RandomDesign
from copjm.model.parameters import Parameter, ParameterBlocks, ParameterDraws, Parameters, Role
from copjm.model.tau import TauBasis

_Names = tuple[str, ...]


class _CauseColumns(Protocol):
    @property
    def x_names(self) -> tuple[str, ...]: ...
    @property
    def w_names(self) -> tuple[str, ...]: ...
    @property
    def random(self) -> RandomDesign: ...
    @property
    def strata(self) -> tuple[str, ...]: ...


class NamedColumns(Protocol):
    """Model matrices, or the formulas that make them."""

    @property
    def causes(self) -> Sequence[_CauseColumns]: ...


@dataclass(frozen=True)
class ModelSpec(OneCause):
    baseline: Baseline = CONSTANT_BASELINE
    copula: Copula = Copula()
    tau: TauBasis = TauBasis()
    associations: tuple[Association, ...] = (RANDOM,)
    diagonal: bool = False  # the random effects are independent
    conditional: bool = False  # N(0, D) describes those who enter, and not all who were there before
    cause: str = ""  # the event's name, where causes are told apart
    at_risk_from: float = 0.0  # under marginal truncation, N(0, D) describes all who were there then

    def hazard(self, matrices: ModelMatrices) -> Hazard:
        return Hazard(self.baseline, self.associations, matrices)

    def origin(self, matrices: Matrices) -> Floats:
        """(n,) from when each subject's survival tells of its random effects."""
        return matrices.entry_times if self.conditional else np.full(matrices.subjects, self.at_risk_from)

    def baseline_events(self, matrices: ModelMatrices, event: Flags) -> Integers:
        """(strata, A) how many of these events inform each parameter of the baseline hazard."""
        return np.array([self.baseline.events(matrices.end, event & them) for them in matrices.in_strata()])

    def draws(self, *values: Parameters) -> ParameterDraws:
        return ParameterDraws.of(values, self.baseline.transform)

    def blocks(self, columns: NamedColumns) -> ParameterBlocks:
        return _blocks_of(self, columns)


@dataclass(frozen=True)
class CompetingSpec(SeveralCauses):
    """Each cause's latent time is joined to the marker by its own copula. Given the marker, they are independent."""

    causes: tuple[ModelSpec, ...]  # two or more, alike in `diagonal` and `conditional`

    @property
    def conditional(self) -> bool:
        return self.causes[0].conditional

    def blocks(self, columns: NamedColumns) -> ParameterBlocks:
        return _blocks_of(self, columns)


Spec = ModelSpec | CompetingSpec


def joined_spec(causes: Sequence[ModelSpec]) -> Spec:
    return causes[0] if len(causes) == 1 else CompetingSpec(tuple(causes))


def with_copula(spec: Spec) -> list[int]:
    """The positions of the causes that have one."""
    return [k for k, cause in enumerate(spec.causes) if not cause.copula.independent]


def draws_of(spec: Spec, columns: NamedColumns, *values: Parameters) -> tuple[ParameterDraws, ...]:
    """For each cause."""
    by_cause = zip(*map(spec.blocks(columns).split, values), strict=True)
    return tuple(cause.draws(*own) for cause, own in zip(spec.causes, by_cause, strict=True))


def _blocks_of(spec: Spec, columns: NamedColumns) -> ParameterBlocks:
    first, hazards = columns.causes[0], tuple((each.w_names, each.strata) for each in columns.causes)
    return _blocks(spec, first.x_names, first.random.size, hazards)


@lru_cache(maxsize=64)
def _blocks(spec: Spec, x_names: _Names, effects: int, hazards: tuple[tuple[_Names, _Names], ...]) -> ParameterBlocks:
    covariance = Covariance(effects, spec.causes[0].diagonal)
    parameters = [
        *(Parameter(f"long.{term}", Role.MARKER, term) for term in x_names),
        *(
            Parameter(f"D{row + 1}{column + 1}", Role.COVARIANCE, positive=bool(row == column))
            for row, column in zip(*covariance.in_values, strict=True)
        ),
        Parameter("sigma", Role.ERROR, positive=True),
    ]
    for cause, columns in zip(spec.causes, hazards, strict=True):
        own = _of_event(cause, *columns)
        parameters += [each._replace(name=qualified(cause.cause, each.name), cause=cause.cause) for each in own]
    return ParameterBlocks(parameters, {each.cause: each.baseline.transform for each in spec.causes}, covariance)


def _of_event(spec: ModelSpec, w_names: _Names, strata: _Names) -> tuple[Parameter, ...]:
    return (
        *(Parameter(f"surv.{term}", Role.COVARIATE, term) for term in w_names),
        *(Parameter(each.name, Role.ASSOCIATION) for each in spec.associations),
        *(
            each._replace(name=each.name + suffix)
            for suffix in [f"[{stratum}]" for stratum in strata] or [""]
            for each in spec.baseline.parameters
        ),
        *(Parameter(f"eta{k + 1}", Role.TAU) for k in range(spec.tau.size)),
    )
