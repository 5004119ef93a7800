"""What a user asks to fit, and how that becomes a model for one data set."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from copjm.errors import DataError
from copjm.model.arrays import Floats
from copjm.model.causes import OneCause, SeveralCauses
from copjm.model.copulas import Copula
from copjm.model.hazard import CONSTANT_BASELINE
from copjm.model.hazard.associations import RANDOM, Association
from copjm.model.hazard.baseline import BaselineRequest, Penalty
from copjm.model.spec import CompetingSpec, ModelSpec, Spec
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
class ModelRequest(OneCause):
    copula: Copula = Copula()
    baseline: BaselineRequest = CONSTANT_BASELINE
    tau: TauRequest | None = None
    associations: tuple[Association, ...] = (RANDOM,)
    diagonal: bool = False
    conditional: bool = False
    cause: str = ""
    at_risk_from: float = 0.0

    @property
    def penalty(self) -> Penalty:
        return self.tau.penalty if self.tau else None

    @property
    def prior_sd(self) -> float | None:
        return self.tau.prior_sd if self.tau else None

    def without_copula(self) -> "ModelRequest":
        return replace(self, copula=Copula(), tau=None)

    def spec(self, of_baseline: Iterable[float] | None = None, of_tau: Iterable[float] | None = None) -> ModelSpec:
        """With a stored fit's knots. Without them it only has the right parameters."""
        tau = TauBasis.clamped(self.tau.size, 0, 1) if self.tau else TauBasis()
        if self.tau and of_tau is not None:
            tau = TauBasis(tuple(map(float, of_tau)), tau.degree)
        baseline = self.baseline.with_knots(None if of_baseline is None else tuple(map(float, of_baseline)))
        others = self.diagonal, self.conditional, self.cause, self.at_risk_from
        return ModelSpec(baseline, self.copula, tau, self.associations, *others)


@dataclass(frozen=True)
class CompetingRequest(SeveralCauses):
    causes: tuple[ModelRequest, ...]

    def without_copula(self) -> "CompetingRequest":
        return CompetingRequest(tuple(each.without_copula() for each in self.causes))

    def spec(self, of_baseline: Iterable[float] | None = None, of_tau: Iterable[float] | None = None) -> CompetingSpec:
        """With knots as `knots_of` lists them."""
        knots = ([None] * len(self.causes) if each is None else _parted(each) for each in (of_baseline, of_tau))
        return CompetingSpec(tuple(each.spec(*own) for each, *own in zip(self.causes, *knots, strict=True)))


Request = ModelRequest | CompetingRequest


def joined_request(causes: Sequence[ModelRequest]) -> Request:
    return causes[0] if len(causes) == 1 else CompetingRequest(tuple(causes))


def with_needed_priors(request: Request) -> Request:
    """Gives the weak prior to each tau that may take it."""
    return joined_request(
        [
            replace(each, tau=replace(each.tau, prior_sd=WEAK_PRIOR)) if each.tau and each.tau.prior_if_needed else each
            for each in request.causes
        ]
    )


def knots_of(spec: Spec) -> tuple[tuple[float, ...], ...]:
    """The baselines' and tau's, as they are stored: in one list each, with NaN between the causes."""
    both = [each.baseline.knots for each in spec.causes], [each.tau.knots for each in spec.causes]
    return tuple(tuple(knot for own in knots for knot in (np.nan, *own))[1:] for knots in both)


def _parted(knots: Iterable[float]) -> list[Floats]:
    listed = np.array([np.nan, *knots], dtype=float)
    return [part[1:] for part in np.split(listed, np.flatnonzero(np.isnan(listed))[1:])]
