"""Who is in a simulated study, and when they are seen."""

from dataclasses import dataclass, field

import numpy as np

from copjm.data.cohort import Cohort, Column, Factor, joined
from copjm.model.arrays import Flags, Floats

RESPONSE, TIME, ENTRY = "y", "time", "entry"
_PILOT_MEASUREMENTS = 100_000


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


Distribution = Bernoulli | Categorical | Normal | Uniform  # of a covariate


@dataclass(frozen=True)
class LateEntry:
    times: Uniform
    share: float = 1.0  # the others enter at 0

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        return np.where(rng.random(size) < self.share, rng.uniform(self.times.low, self.times.high, size), 0.0)


@dataclass(frozen=True)
class Recall:
    after: float
    above: float | None = None
    below: float | None = None

    def follows(self, y: Floats) -> Flags:
        low, high = -np.inf if self.below is None else self.below, np.inf if self.above is None else self.above
        return (y < low) | (y > high)


@dataclass(frozen=True)
class TrialDesign:
    subjects: int
    covariates: dict[str, Distribution]
    schedule: tuple[float, ...]
    jitter: float
    censoring_rate: float
    end: float
    entry: LateEntry | None = None
    changes: dict[str, float] = field(default_factory=dict)  # a covariate's probability of a fresh draw at a visit
    missed: float = 0.0
    recall: Recall | None = None

    def draw_baseline(self, rng: np.random.Generator, subjects: int) -> dict[str, Column]:
        return {name: distribution.draw(rng, subjects) for name, distribution in sorted(self.covariates.items())}

    def draw_visits(self, rng: np.random.Generator, subjects: int) -> Floats:
        """Draws the times (subjects, visits). The first visit has no jitter."""
        times = np.tile(np.array(self.schedule, dtype=float), (subjects, 1))
        times[:, 1:] += rng.uniform(-self.jitter, self.jitter, times[:, 1:].shape)
        return times

    def draw_attendance(self, rng: np.random.Generator, times: Floats, entry: Floats) -> Flags:
        """Draws which visits take place. Those before entry are missed, and the first after it never is."""
        due = times >= entry[:, None]
        return due & ((due.cumsum(axis=1) == 1) | (rng.random(due.shape) >= self.missed)) if self.missed else due

    def draw_changes(self, rng: np.random.Generator, first: dict[str, Column], attended: Flags) -> dict[str, Column]:
        """Draws the covariates that change, at each subject's planned visits in turn."""
        columns = {}
        for name, probability in sorted(self.changes.items()):
            subjects, fresh = len(attended), self.covariates[name].draw(rng, attended.size)
            renewed = (rng.random(attended.shape) < probability) & attended & (attended.cumsum(axis=1) > 1)
            places = subjects + np.arange(attended.size).reshape(attended.shape)
            latest = np.maximum.accumulate(np.where(renewed, places, np.arange(subjects)[:, None]), axis=1)
            columns[name] = joined([first[name], fresh])[latest.ravel()]
        return columns

    def draw_censoring(self, rng: np.random.Generator, entry: Floats | float = 0.0) -> Floats:
        waiting = rng.standard_exponential(self.subjects)
        with np.errstate(divide="ignore"):  # a rate of 0 censors nobody early
            return np.minimum(entry + waiting / self.censoring_rate, self.end)

    def pilot(self) -> Cohort:
        """Returns a fixed cohort with no late entry, change or dropout, from which formulas learn knots and centres.

        A coefficient then means the same in the truth and in every replicate.
        """
        rng, subjects = np.random.default_rng(0), max(_PILOT_MEASUREMENTS // (5 * len(self.schedule)), 100)
        times = self.draw_visits(rng, subjects)
        subject, visit = np.nonzero(times <= self.end)
        time = times[subject, visit]
        return Cohort(
            ids=np.arange(subjects).astype(str),
            subject=subject,
            time=time,
            end=np.full(subjects, self.end),
            event=np.zeros(subjects, dtype=bool),
            visits={TIME: time, RESPONSE: rng.random(len(time))},
            baseline=self.draw_baseline(rng, subjects),
        )
