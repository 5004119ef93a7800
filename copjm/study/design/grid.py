"""Builds a study's cells, seeds each data set, and picks the share of them that one command works on."""

import itertools
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from copjm.config.candidates import IMPORTED
from copjm.config.root import Config
from copjm.config.study.vary import level_text
from copjm.data.cohort import Cohort
from copjm.data.formulas.submodels import CauseDesign
from copjm.errors import ConfigError
from copjm.estimation.candidates import Model, options_of
from copjm.estimation.fitter import Options
from copjm.estimation.request import CauseRequest
from copjm.model.arrays import Floats, Integers
from copjm.prediction.next_visit import NextVisit, Schedule, VisitGaps
from copjm.simulation.generator import DataGenerator
from copjm.simulation.trial import TrialDesign
from copjm.store.layout import digest
from copjm.study.design.scenario import ScenarioSetup, SharedDesigns
from copjm.wording import listed, suggest

TRAINING, TEST, POWER = 0, 1, 2  # a cell's streams of data sets
_OF_METHODS = 1  # in a seed, after a data set's own key
_GRID_POINTS = 52

# A rough cost on one core, for each cause, to size tasks and shards. A fit without a copula costs about a third.
_SECONDS_A_FIT, _SECONDS_A_SUBJECT, _SECONDS_A_VISIT = 0.003, 1.5e-5, 1e-6
_COST_OF_EFFECTS = (0.4, 1.0, 4.0, 10.0)
_COST_OF_A_COMPARATOR = 0.3
SECONDS_A_METHOD = 0.4  # a user's may be slow, so each replicate becomes a task of its own
_SUBJECTS_FOR_GAPS = 2000
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MOST_SHARDS = 1_000_000


class CellKey(NamedTuple):
    scenario: str
    case: str
    copula: str

    def __str__(self) -> str:
        return "/".join(self)


@dataclass(frozen=True)
class Cell:
    """Draws the data sets of one scenario, case and copula, and holds the candidates that are fitted to them."""

    key: CellKey
    seed: int
    generator: DataGenerator
    candidates: tuple[Model, ...]
    options: Options
    stream: int = TRAINING  # of the data sets that are fitted

    def draw(self, replicate: int, stream: int | None = None) -> tuple[Cohort, Floats]:
        """Returns a data set and its random effects. They depend only on the seed, the cell and the replicate."""
        sequence = self._sequence(self.stream if stream is None else stream, replicate)
        return self.generator.draw(np.random.Generator(np.random.PCG64(sequence)))

    def seed_of_methods(self, replicate: int) -> np.random.SeedSequence:
        """Returns one seed for all the users' methods, so that two variants of a bootstrap take the same resamples."""
        return self._sequence(self.stream, replicate, _OF_METHODS)

    def _sequence(self, stream: int, replicate: int, *further: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.seed, spawn_key=(stream, replicate, int(digest(self.key, 32), 16), *further))

    def with_subjects(self, subjects: int) -> "Cell":
        return replace(self, generator=replace(self.generator, trial=replace(self.generator.trial, subjects=subjects)))

    @property
    def models(self) -> tuple[Model, ...]:
        """Returns the joint models among the candidates."""
        return tuple(each for each in self.candidates if each.method is None)

    @property
    def to_fit(self) -> tuple[Model, ...]:
        return tuple(each for each in self.candidates if each.method != IMPORTED)

    @property
    def own_methods(self) -> int:
        """Counts the candidates that call a user's code."""
        return sum(each.is_users for each in self.to_fit)

    def model(self, name: str) -> Model:
        return next(model for model in self.candidates if model.name == name)

    @cached_property
    def times(self) -> Floats:
        """Returns the times at which each fit's r(t) is stored: from the first visit to the latest possible one."""
        trial = self.generator.trial
        last = min(trial.schedule[-1] + (trial.jitter if len(trial.schedule) > 1 else 0), trial.end)
        return np.unique(np.linspace(trial.schedule[0], last, _GRID_POINTS))

    def schedule(self) -> NextVisit:
        """Returns when the next visit is expected. With missed or extra visits, the gaps in a large draw tell that."""
        trial = self.generator.trial
        return self._gaps if trial.missed or trial.recall else Schedule(trial.schedule, trial.jitter)

    @cached_property
    def _gaps(self) -> VisitGaps:
        cohort, _ = self.with_subjects(_SUBJECTS_FOR_GAPS).draw(0, TEST)
        return VisitGaps.of(cohort.subject, cohort.time, cohort.end)

    @property
    def seconds(self) -> float:
        """Returns a guess at the time that one replicate takes."""
        trial = self.generator.trial
        each = _SECONDS_A_FIT + trial.subjects * (_SECONDS_A_SUBJECT + _SECONDS_A_VISIT * len(trial.schedule))
        of_models = sum(
            _COST_OF_EFFECTS[sum(marker.random.size for marker in model.design.markers) - 1]
            * _cost_of_cause(request, design, trial)
            for model in self.models
            for request, design in zip(model.request.causes, model.design.causes, strict=True)
        )
        comparators = sum(len(model.request.causes) for model in self.candidates if model.comparator)
        return each * (of_models + _COST_OF_A_COMPARATOR * comparators) + SECONDS_A_METHOD * self.own_methods


def _cost_of_cause(request: CauseRequest, design: CauseDesign, trial: TrialDesign) -> float:
    """Returns one cause's relative cost. A smooth hazard, a spline and changing covariates each about double it."""
    baseline = request.baseline.with_knots()
    features = design.formulas.means or not baseline.stepwise, baseline.knots and not baseline.stepwise, trial.changes
    return 2.0 ** sum(map(bool, features)) / (1 if request.tau else 3)


def cell_keys(config: Config) -> list[CellKey]:
    assert config.simulation is not None
    simulation = config.simulation
    return [CellKey(*key) for key in itertools.product(simulation.grid, simulation.cases, simulation.copulas)]


def candidates_in(config: Config, key: CellKey) -> list[str]:
    return [name for name, candidate in config.candidates.items() if candidate.applies_to(key.case)]


class Study:
    """Holds a config's cells, and builds each when it is first asked for."""

    def __init__(self, config: Config) -> None:
        assert config.simulation is not None
        self.config, self.simulation, self.keys = config, config.simulation, cell_keys(config)
        self._setups: dict[str, ScenarioSetup] = {}
        self._cells: dict[CellKey, Cell] = {}
        self._shared: SharedDesigns = {}

    def cell(self, key: CellKey) -> Cell:
        if key not in self._cells:
            if key.scenario not in self._setups:
                self._setups[key.scenario] = ScenarioSetup(self.config, key.scenario, self._shared)
            setup = self._setups[key.scenario]
            models = setup.models(candidates_in(self.config, key))
            generator = setup.generator(key.case, key.copula)
            self._cells[key] = Cell(key, self.simulation.seed, generator, models, options_of(self.config))
        return self._cells[key]

    def cells(self) -> list[Cell]:
        """Returns every cell. Raises ConfigError if the truth does not suit the formulas."""
        return [self.cell(key) for key in self.keys]


@dataclass(frozen=True)
class Shard:
    """Names one of `count` equal shares of a study's replicates, numbered from 1."""

    number: int = 1
    count: int = 1

    @classmethod
    def parse(cls, text: str) -> "Shard":
        match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
        if not match or not 1 <= int(match[1]) <= int(match[2]) <= MOST_SHARDS:
            raise ConfigError(f"--shard takes I/N with I from 1 to N, such as 3/10, not '{text}'.")
        return cls(int(match[1]), int(match[2]))

    def owners(self, positions: Integers) -> Integers:
        """Returns the shard of each position. Each round deals one to every shard, from a scrambled start.

        What one shard leaves undone is then spread over all of them when the work is split another way.
        """
        rounds = (positions // self.count).astype(np.uint64) * _GOLDEN
        start = ((rounds ^ (rounds >> np.uint64(29))) * _GOLDEN >> np.uint64(33)).astype(np.int64)
        return (positions + start) % self.count + 1


@dataclass(frozen=True)
class Scope:
    """Chooses the cells and replicates that one command works on. An empty tuple of names stands for all of them."""

    scenarios: tuple[str, ...] = ()
    cases: tuple[str, ...] = ()
    copulas: tuple[str, ...] = ()
    replicate: int | None = None
    shard: Shard = Shard()
    levels: tuple[tuple[str, str], ...] = ()  # factors of `vary`, each with a value as text

    def keys(self, study: Study) -> list[CellKey]:
        """Returns the chosen cells. A scenario's name stands for it at every value of `vary`."""
        simulation = study.simulation
        written = [name for name in self.scenarios if name not in simulation.grid]
        _require_known("scenario", written, simulation.scenarios)
        _require_known("case", self.cases, simulation.cases)
        _require_known("copula", self.copulas, simulation.copulas)
        levels: dict[str, set[str]] = {}
        for factor, level in self.levels:
            if factor not in simulation.vary:
                hint = suggest(factor, simulation.vary) if simulation.vary else "It has no simulation.vary."
                raise ConfigError(f"The study does not vary '{factor}'. {hint}")
            if level not in (texts := list(map(level_text, simulation.vary[factor]))):
                raise ConfigError(f"The study has no {factor} of {level}. Choose from: {listed(texts, most=15)}.")
            levels.setdefault(factor, set()).add(level)
        scenarios = {
            name
            for name, each in simulation.grid.items()
            if (not self.scenarios or name in self.scenarios or each.written in self.scenarios)
            and all(level_text(each.levels[factor]) in texts for factor, texts in levels.items())
        }
        if not scenarios:
            raise ConfigError("No cell has both that --scenario and those values of --vary.")
        cases, copulas = self.cases or simulation.cases, self.copulas or simulation.copulas
        return [key for key in study.keys if key.scenario in scenarios and key.case in cases and key.copula in copulas]

    def work(self, study: Study) -> Iterator[tuple[Cell, Integers]]:
        """Yields each chosen cell with this shard's replicates."""
        for cell, numbers, owners in self.dealt(study):
            yield cell, numbers[owners == self.shard.number]

    def dealt(self, study: Study) -> Iterator[tuple[Cell, Integers, Integers]]:
        """Yields each cell, its replicates and their shards. Costly cells are dealt first, which evens the load."""
        planned = study.simulation.replicates
        if self.replicate is not None and not 1 <= self.replicate <= planned:
            raise ConfigError(f"--replicate must be from 1 to {planned}, the study's last; --replicates raises that.")
        numbers = np.arange(1, planned + 1) if self.replicate is None else np.array([self.replicate])
        cells = [study.cell(key) for key in self.keys(study)]
        ranks = np.argsort(np.argsort([-cell.seconds for cell in cells], kind="stable"))
        for cell, rank in zip(cells, ranks, strict=True):
            yield cell, numbers, self.shard.owners(rank * len(numbers) + np.arange(len(numbers)))


def _require_known(kind: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in (name for name in names if name not in known):
        raise ConfigError(f"The study has no {kind} '{name}'. {suggest(name, known)}")
