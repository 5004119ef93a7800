"""A joint model, apart from its parameters' values: a list of markers and a list of causes.

Given the random effects b ~ N(0, D), which are those of all markers in turn:

    marker k    y_k(t) has its family's distribution about m_k(t) = x_k(t)'beta1_k + z_k(t)'b_k
    a cause     log h(t) = a(t)'alpha + w(t)'beta2 + the sum of gamma x each association's function of its marker
    its copula  joins the errors of the linked markers at a visit to the time from there to the event

The markers are independent given b, and so are the causes' latent times given b and the markers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from copjm.errors import ConfigError, FitError
from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.copulas import Copula
from copjm.model.covariance import Covariance, CovarianceForm
from copjm.model.hazard import CONSTANT_BASELINE
from copjm.model.hazard.associations import RANDOM, Association
from copjm.model.hazard.baseline import Baseline
from copjm.model.hazard.function import Hazard
from copjm.model.markers import MARKER_FAMILIES
from copjm.model.markers.family import MarkerFamily
from copjm.model.matrices import ModelMatrices
from copjm.model.parameters import (
    IDENTITY,
    LOG_NO_HAZARD,
    Parameter,
    ParameterBlocks,
    Parameters,
    Role,
    Transform,
)
from copjm.model.tau import TauBasis

_Names = tuple[str, ...]


class NamedColumns(Protocol):
    """Model matrices and the formulas that make them both name their columns.

    Each marker has `x_names` and `random`, and each cause has `w_names` and `strata`.
    """

    @property
    def markers(self) -> Sequence[Any]: ...
    @property
    def causes(self) -> Sequence[Any]: ...


@dataclass(frozen=True)
class MarkerSpec:
    name: str = ""  # the prefix of its parameters; a lone marker has none
    family_name: str = "gaussian"

    @property
    def family(self) -> MarkerFamily:
        return MARKER_FAMILIES[self.family_name]


@dataclass(frozen=True)
class CauseSpec:
    baseline: Baseline = CONSTANT_BASELINE
    copula: Copula = Copula()
    tau: TauBasis = TauBasis()  # each linked marker has an r(t) of its own in this basis
    associations: tuple[Association, ...] = (RANDOM,)  # of all markers
    markers: tuple[int, ...] = (0,)  # the positions of those that a copula would link
    name: str = ""  # the prefix of its parameters; a lone event has none

    @property
    def linked(self) -> tuple[int, ...]:
        """The linked markers are those that have the copula, if there is one."""
        return () if self.copula.independent else self.markers


@dataclass(frozen=True)
class ModelSpec:
    markers: tuple[MarkerSpec, ...] = (MarkerSpec(),)
    causes: tuple[CauseSpec, ...] = (CauseSpec(),)
    covariance: CovarianceForm = "full"
    conditional: bool = False  # N(0, D) describes those who enter, and not all who were there before
    at_risk_from: float = 0.0  # under marginal truncation, N(0, D) describes all who were there then

    @property
    def with_copula(self) -> list[int]:
        """These are the positions of the causes that have a copula."""
        return [k for k, cause in enumerate(self.causes) if cause.linked]

    def require_one_marker(self) -> None:
        """Refuses a model of several markers, for the tasks that cannot take one."""
        if len(self.markers) > 1:
            raise ConfigError(
                f"This model has {len(self.markers)} markers. copjm fits such a model, but cannot yet predict or draw "
                "data from it. For those, fit a model with one marker."
            )

    def hazard(self, matrices: ModelMatrices, cause: int) -> Hazard:
        return Hazard(self.causes[cause].baseline, self.causes[cause].associations, matrices, cause)

    def origin(self, matrices: ModelMatrices) -> Floats:
        """Returns the time from which each subject's survival tells of its random effects."""
        return matrices.entry_times if self.conditional else np.full(matrices.subjects, self.at_risk_from)

    def baseline_events(self, matrices: ModelMatrices, cause: int, event: Flags) -> Integers:
        """Counts, for each stratum, how many of these events inform each parameter of a cause's baseline hazard."""
        strata = matrices.causes[cause].in_strata()
        return np.array([self.causes[cause].baseline.events(matrices.end, event & them) for them in strata])

    def blocks(self, columns: NamedColumns) -> ParameterBlocks:
        markers = tuple((each.x_names, each.random.size) for each in columns.markers)
        return _blocks(self, markers, tuple((each.w_names, each.strata) for each in columns.causes))

    def draws(self, *values: Parameters) -> Parameters:
        """Stacks one or several values of the parameters along a last axis, and gives every cause its `alpha`."""
        causes = []
        for k, cause in enumerate(self.causes):
            own, unconstrained = [each.causes[k] for each in values], cause.baseline.transform.unconstrained
            with np.errstate(divide="ignore"):
                alphas = [unconstrained(each.baseline) if each.alpha is None else each.alpha for each in own]
            alphas = list(np.where(np.isneginf(alphas), LOG_NO_HAZARD, alphas))
            causes.append(_stacked([each._replace(alpha=alpha) for each, alpha in zip(own, alphas, strict=True)]))
        markers = tuple(map(_stacked, zip(*(each.markers for each in values), strict=True)))
        D = np.stack([each.D for each in values], axis=-1, dtype=float)
        used = [
            D,
            *(field for each in (*markers, *(cause._replace(baseline=0.0) for cause in causes)) for field in each),
        ]
        if not np.isfinite(np.concatenate(used, axis=None)).all():
            raise FitError("The parameters are not all finite, so nothing can be computed from them.")
        return Parameters(markers, D, tuple(causes))


def _stacked(records: Sequence[Any]) -> Any:
    stacks = (np.array(field, dtype=float) for field in zip(*records, strict=True))
    return records[0]._make(stack.transpose(*range(1, stack.ndim), 0) for stack in stacks)


@lru_cache(maxsize=64)
def _blocks(
    spec: ModelSpec, markers: tuple[tuple[_Names, int], ...], causes: tuple[tuple[_Names, _Names], ...]
) -> ParameterBlocks:
    parts: dict[Role, list[tuple[list[Parameter], Transform]]] = {role: [] for role in Role}
    for marker, (x_names, _) in zip(spec.markers, markers, strict=True):
        fixed = [Parameter(f"long.{term}", Role.MARKER, term).of(marker=marker.name) for term in x_names]
        ancillary = [each.of(marker=marker.name) for each in marker.family.ancillary]
        parts[Role.MARKER].append((fixed, IDENTITY))
        parts[Role.ERROR].append((ancillary, marker.family.transform))

    covariance = Covariance.of(spec.covariance, [effects for _, effects in markers])
    entries = zip(*covariance.in_values, strict=True)
    of_d = [
        Parameter(f"D{row + 1}{column + 1}", Role.COVARIANCE, positive=bool(row == column)) for row, column in entries
    ]
    parts[Role.COVARIANCE].append((of_d, Transform(covariance.natural, covariance.unconstrained, covariance.jacobian)))

    names = [marker.name for marker in spec.markers]
    for cause, (w_names, strata) in zip(spec.causes, causes, strict=True):
        covariates = [Parameter(f"surv.{term}", Role.COVARIATE, term).of(cause.name) for term in w_names]
        gammas = [
            Parameter(each.name, Role.ASSOCIATION).of(cause.name, names[each.marker]) for each in cause.associations
        ]
        baseline = [
            each._replace(name=each.name + suffix).of(cause.name)
            for suffix in [f"[{stratum}]" for stratum in strata] or [""]
            for each in cause.baseline.parameters
        ]
        etas = [
            Parameter(f"eta{k + 1}", Role.TAU).of(cause.name, names[marker])
            for marker in cause.linked
            for k in range(cause.tau.size)
        ]
        parts[Role.COVARIATE].append((covariates, IDENTITY))
        parts[Role.ASSOCIATION].append((gammas, IDENTITY))
        parts[Role.BASELINE].append((baseline, cause.baseline.transform))
        parts[Role.TAU].append((etas, IDENTITY))
    return ParameterBlocks(parts, covariance, [len(cause.linked) for cause in spec.causes])
