"""What a user asks to fit, and how that becomes cuts and knots for one data set."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from copjm.errors import DataError
from copjm.model.copulas import Copula
from copjm.model.matrices import Floats, ModelMatrices
from copjm.model.tau import TauBasis
from copjm.wording import counted

Penalty = float | Literal["auto"] | None


@dataclass(frozen=True)
class PiecewiseRequest:
    pieces: int = 1
    knots: Literal["equal", "quantile"] = "equal"
    given: tuple[float, ...] | None = None

    def cuts(self, matrices: ModelMatrices) -> tuple[float, ...]:
        if self.given is not None:
            return self.given
        shares = np.arange(1, self.pieces) / self.pieces
        if self.knots == "quantile" and matrices.event.any():
            times = np.sort(matrices.end[matrices.event])
            cuts = np.quantile(times, shares)
            return tuple((_merged(cuts, times) if (np.diff(times) == 0).any() else cuts).tolist())
        return tuple((shares * matrices.end.max()).tolist())

    def merging_note(self, cuts: tuple[float, ...]) -> str | None:
        if self.given is not None or len(cuts) + 1 == self.pieces:
            return None
        return (
            f"Tied event times made quantile cuts coincide, and they were merged: the hazard has "
            f"{counted(len(cuts) + 1, 'piece')}, not {self.pieces}."
        )


def _merged(cuts: Floats, event_times: Floats) -> Floats:
    """The cuts that have events on both sides, and since the cut before."""
    cuts = cuts[cuts > 0]
    so_far = np.searchsorted(event_times, cuts, side="right")
    return cuts[(np.diff(so_far, prepend=0) > 0) & (so_far < len(event_times))]


@dataclass(frozen=True)
class TauRequest:
    size: int
    range: tuple[float, float] | None = None
    knots: Literal["equal", "quantile"] | tuple[float, ...] = "equal"
    penalty: Penalty = None

    def basis(self, matrices: ModelMatrices) -> TauBasis:
        return self.basis_for(matrices.time)

    def basis_for(self, times: Floats) -> TauBasis:
        low, high = self.range or ((times.min(), times.max()) if len(times) else (0.0, 0.0))
        if self.size > 1 and not low < high:
            raise DataError("Every visit is at one time, so tau cannot change with time. Use tau: {basis: 1}.")
        if self.penalty is not None:
            return TauBasis.uniform(self.size, low, high)
        if self.knots == "equal" or self.size <= 4:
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
class ModelRequest:
    copula: Copula = Copula()  # noqa: RUF009
    hazard: PiecewiseRequest = PiecewiseRequest()
    tau: TauRequest | None = None

    @property
    def penalty(self) -> Penalty:
        return self.tau.penalty if self.tau else None
