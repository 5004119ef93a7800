"""Describes what a user asks to fit, and how that becomes a model for one data set."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from copjm.errors import DataError
from copjm.model.arrays import Floats
from copjm.model.copulas import Copula
from copjm.model.covariance import CovarianceForm
from copjm.model.hazard import CONSTANT_BASELINE
from copjm.model.hazard.associations import RANDOM, Association
from copjm.model.hazard.baseline import Baseline, BaselineRequest, Penalty
from copjm.model.spec import CauseSpec, MarkerSpec, ModelSpec
from copjm.model.tau import SMALLEST_CUBIC, TauBasis

WEAK_PRIOR = 5  # an SD for tau's coefficients that keeps fits from the boundary, and shrinks them little


@dataclass(frozen=True)
class TauRequest:
    size: int
    range: tuple[float, float] | None = None
    knots: Literal["equal", "quantile"] | tuple[float, ...] = "equal"
    penalty: Penalty = None
    prior_sd: float | None = None  # of each coefficient
    prior_if_needed: bool = False  # a fit that has no maximum takes the weak prior

    def basis(self, times: Floats) -> TauBasis:
        low, high = self.range or ((times.min(), times.max()) if len(times) else (0.0, 0.0))
        if self.size > 1 and not low < high:
            raise DataError("Every visit is at one time, so tau cannot change with time. Use tau: {basis: 1}.")
        if self.penalty is not None:
            return TauBasis.uniform(self.size, low, high)
        if self.knots == "equal" or self.size <= SMALLEST_CUBIC:
            return TauBasis.clamped(self.size, low, high)
        if self.knots == "quantile":
            interior = np.quantile(np.clip(times, low, high), np.linspace(0, 1, self.size - 2)[1:-1]).tolist()
        else:
            interior = list(self.knots)
        if not (np.diff([low, *interior, high]) > 0).all():
            raise DataError(
                f"tau needs distinct knots inside ({low:g}, {high:g}), not {', '.join(f'{k:g}' for k in interior)}. "
                "Lower tau.basis, or use knots: equal."
            )
        return TauBasis.clamped(self.size, low, high, interior)


@dataclass(frozen=True)
class CauseRequest:
    """Asks for one cause's hazard and copula. The fields are those of a `CauseSpec`, whose knots need data."""

    copula: Copula = Copula()
    baseline: BaselineRequest = CONSTANT_BASELINE
    tau: TauRequest | None = None
    associations: tuple[Association, ...] = (RANDOM,)
    markers: tuple[int, ...] = (0,)
    name: str = ""

    @property
    def penalty(self) -> Penalty:
        return self.tau.penalty if self.tau else None

    @property
    def prior_sd(self) -> float | None:
        return self.tau.prior_sd if self.tau else None

    def spec(self, baseline: Baseline, tau: TauBasis) -> CauseSpec:
        return CauseSpec(baseline, self.copula, tau, self.associations, self.markers, self.name)


@dataclass(frozen=True)
class ModelRequest:
    """Asks for a joint model. It becomes a `ModelSpec` once data have placed its knots."""

    markers: tuple[MarkerSpec, ...] = (MarkerSpec(),)
    causes: tuple[CauseRequest, ...] = (CauseRequest(),)
    covariance: CovarianceForm = "full"
    conditional: bool = False
    at_risk_from: float = 0.0

    def without_copula(self) -> "ModelRequest":
        every = tuple(range(len(self.markers)))
        return replace(
            self, causes=tuple(replace(own, copula=Copula(), tau=None, markers=every) for own in self.causes)
        )

    def with_needed_priors(self) -> "ModelRequest":
        """Gives the weak prior to each tau that may take it."""
        causes = (
            replace(own, tau=replace(own.tau, prior_sd=WEAK_PRIOR)) if own.tau and own.tau.prior_if_needed else own
            for own in self.causes
        )
        return replace(self, causes=tuple(causes))

    def spec_with(self, causes: Iterable[CauseSpec]) -> ModelSpec:
        return ModelSpec(self.markers, tuple(causes), self.covariance, self.conditional, self.at_risk_from)

    def spec(self, of_baseline: Iterable[float] | None = None, of_tau: Iterable[float] | None = None) -> ModelSpec:
        """Returns the model with the knots that `knots_of` lists. Without them, only its parameters are right."""
        knots = ([None] * len(self.causes) if each is None else _parted(each) for each in (of_baseline, of_tau))
        causes = []
        for own, baseline_knots, tau_knots in zip(self.causes, *knots, strict=True):
            tau = TauBasis.clamped(own.tau.size, 0, 1) if own.tau else TauBasis()
            if own.tau and tau_knots is not None:
                tau = TauBasis(tau_knots, tau.degree)
            causes.append(own.spec(own.baseline.with_knots(baseline_knots), tau))
        return self.spec_with(causes)


def knots_of(spec: ModelSpec) -> tuple[tuple[float, ...], ...]:
    """Returns the baselines' knots and the taus', as they are stored: in one list each, with NaN between the causes."""
    both = [each.baseline.knots for each in spec.causes], [each.tau.knots for each in spec.causes]
    return tuple(tuple(knot for own in knots for knot in (np.nan, *own))[1:] for knots in both)


def _parted(knots: Iterable[float]) -> list[tuple[float, ...]]:
    listed = np.array([np.nan, *knots], dtype=float)
    return [tuple(part[1:].tolist()) for part in np.split(listed, np.flatnonzero(np.isnan(listed))[1:])]
