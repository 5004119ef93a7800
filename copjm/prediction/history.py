"""What is known of each (subject, landmark) pair: the measurements so far, and survival to the landmark."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from copjm.errors import ConfigError
from copjm.model.matrices import Floats, Integers, ModelMatrices, RandomDesign
from copjm.model.spec import ModelSpec
from copjm.prediction.exposure import Exposure
from copjm.prediction.ragged import expand


class Stretches(NamedTuple):
    """Intervals that were survived, sorted by pair."""

    pair: Integers
    visit: Integers | None  # whose copula covers each; None where there is no copula
    exposure: Exposure


@dataclass(frozen=True)
class History:
    """m pairs with V visits between them. A subject's visits appear once for each of its pairs."""

    spec: ModelSpec
    random: RandomDesign
    landmark: Floats  # (m,)
    w: Floats  # (m, s)
    counts: Integers  # (m,) of visits
    time: Floats  # (V,)
    y: Floats  # (V,)
    x: Floats  # (V, p)
    z: Floats  # (V, q)
    basis: Floats  # (V, L) of r(t)

    @classmethod
    def of(cls, matrices: ModelMatrices, spec: ModelSpec, subject: Integers, landmark: Floats) -> "History":
        subject, landmark = np.asarray(subject, dtype=np.int64), np.asarray(landmark, dtype=float)
        if subject.ndim != 1 or subject.shape != landmark.shape:
            raise ConfigError("A prediction needs one landmark for each subject.")
        if not ((subject >= 0) & (subject < matrices.subjects)).all():
            raise ConfigError(f"A subject's position must be between 0 and {matrices.subjects - 1}.")
        if not (np.isfinite(landmark) & (landmark >= 0)).all():
            raise ConfigError("A landmark must be a finite time, 0 or later.")
        first = np.searchsorted(matrices.subject, subject)
        pair, place = expand(np.searchsorted(matrices.subject, subject, side="right") - first)
        rows = first[pair] + place
        seen = matrices.time[rows] <= landmark[pair]
        rows, counts = rows[seen], np.bincount(pair[seen], minlength=len(subject))
        time, random = matrices.time[rows], matrices.random
        z = random.at(time) if len(time) else np.zeros((0, random.size))
        basis = spec.tau.at(time) if len(time) else np.zeros((0, spec.tau.size))
        return cls(
            spec, random, landmark, matrices.w[subject], counts, time, matrices.y[rows], matrices.x[rows], z, basis
        )

    def __len__(self) -> int:
        return len(self.landmark)

    def take(self, pairs: Integers) -> "History":
        counts = self.counts[pairs]
        pair, place = expand(counts)
        rows = self.first[pairs][pair] + place
        visits = {name: getattr(self, name)[rows] for name in ("time", "y", "x", "z", "basis")}
        return replace(self, landmark=self.landmark[pairs], w=self.w[pairs], counts=counts, **visits)

    @cached_property
    def pair(self) -> Integers:
        """(V,)."""
        return np.repeat(np.arange(len(self)), self.counts)

    @cached_property
    def first(self) -> Integers:
        """(m,) where each pair's visits start."""
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def coupled(self) -> tuple[Integers, Integers]:
        """The pairs whose future is under a copula, and the last visit of each."""
        pairs = np.flatnonzero((self.counts > 0) & (not self.spec.copula.independent))
        return pairs, self.first[pairs] + self.counts[pairs] - 1

    @cached_property
    def stretches(self) -> list[Stretches]:
        pairs, last = self.coupled
        uncovered = self.landmark.copy()
        uncovered[pairs] = self.time[self.first[pairs]]
        found = []
        if len(plain := np.flatnonzero(uncovered > 0)):
            found.append(Stretches(plain, None, self.exposure(np.zeros(len(plain)), uncovered[plain])))
        if len(pairs):
            stop = np.roll(self.time, -1)
            stop[last] = self.landmark[pairs]
            if len(visit := np.flatnonzero(stop > self.time)):
                found.append(Stretches(self.pair[visit], visit, self.exposure(self.time[visit], stop[visit])))
        return found

    @property
    def costs(self) -> Integers:
        """(m,) roughly how many array entries one value of the random effects takes."""
        return (self.counts + 1) * self.interval_cost

    @property
    def interval_cost(self) -> int:
        return 1 if self.random.linear else 8

    def exposure(self, start: Floats, stop: Floats) -> Exposure:
        return Exposure(start, stop, self.spec.cuts, self.random)
