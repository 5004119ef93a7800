"""A joint model, apart from its parameters' values."""

from dataclasses import dataclass

from copjm.model.copulas import Copula
from copjm.model.parameters import Places
from copjm.model.sample import Sample
from copjm.model.tau import TauBasis


@dataclass(frozen=True)
class Structure:
    cuts: tuple[float, ...] = ()  # where the baseline hazard changes; a piece includes its right end
    copula: Copula = Copula()  # noqa: RUF009
    tau: TauBasis = TauBasis()  # noqa: RUF009

    def places(self, sample: Sample) -> Places:
        return Places.of(sample.x.shape[1], sample.w.shape[1], sample.random.size, len(self.cuts) + 1, self.tau.size)
