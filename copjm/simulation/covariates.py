"""The distributions of baseline covariates."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from copjm.data.cohort import Column, Factor


class Distribution(Protocol):
    def draw(self, rng: np.random.Generator, size: int) -> Column: ...


@dataclass(frozen=True)
class Bernoulli:
    probability: float

    def draw(self, rng: np.random.Generator, size: int) -> Column:
        return (rng.random(size) < self.probability).astype(float)


@dataclass(frozen=True)
class Categorical:
    levels: tuple[str, ...]
    probabilities: tuple[float, ...]

    def draw(self, rng: np.random.Generator, size: int) -> Column:
        return Factor(np.searchsorted(np.cumsum(self.probabilities[:-1]), rng.random(size), side="right"), self.levels)


@dataclass(frozen=True)
class Normal:
    mean: float
    sd: float

    def draw(self, rng: np.random.Generator, size: int) -> Column:
        return rng.normal(self.mean, self.sd, size)


@dataclass(frozen=True)
class Uniform:
    low: float
    high: float

    def draw(self, rng: np.random.Generator, size: int) -> Column:
        return rng.uniform(self.low, self.high, size)
