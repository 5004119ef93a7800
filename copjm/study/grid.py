"""The cells of a study, and the random stream of each data set."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from copjm.config import Config
from copjm.config.models import Model, models_of, options_of
from copjm.data.cohort import Cohort
from copjm.data.formulas.r_differences import differences_from_r
from copjm.estimation.fitter import Options
from copjm.model.arrays import Floats
from copjm.prediction.next_visit import Schedule
from copjm.simulation.generator import DataGenerator
from copjm.simulation.trial import TrialDesign
from copjm.store.files import digest
from copjm.study.scenario import ScenarioSetup
from copjm.wording import by_candidates

TRAINING, TEST = 0, 1  # a cell's two streams of data sets
GRID_POINTS = 52

# A rough cost on one core, for each cause, to size tasks and shards. A fit without a copula costs about a third.
_SECONDS_A_FIT, _SECONDS_A_SUBJECT, _SECONDS_A_VISIT = 0.004, 2e-5, 1.5e-6
_COST_OF_EFFECTS = (0.4, 1.0, 10.0, 40.0)


class CellKey(NamedTuple):
    scenario: str
    case: str
    copula: str

    def __str__(self) -> str:
        return "/".join(self)


@dataclass(frozen=True)
class Cell:
    key: CellKey
    seed: int
    generator: DataGenerator
    models: tuple[Model, ...]
    options: Options

    def draw(self, replicate: int, stream: int = TRAINING) -> tuple[Cohort, Floats]:
        """A data set and its random effects. They depend on the seed, the cell's names and the replicate alone."""
        identity = int(digest(self.key, 32), 16)
        sequence = np.random.SeedSequence(self.seed, spawn_key=(stream, replicate, identity))
        return self.generator.draw(np.random.Generator(np.random.PCG64(sequence)))

    def model(self, name: str) -> Model:
        return next(model for model in self.models if model.name == name)

    @cached_property
    def times(self) -> Floats:
        """Where each fit's r(t) is stored: from the first visit to the latest that there can be."""
        trial = self.generator.trial
        last = min(trial.schedule[-1] + (trial.jitter if len(trial.schedule) > 1 else 0), trial.end)
        return np.unique(np.linspace(trial.schedule[0], last, GRID_POINTS))

    def schedule(self) -> Schedule:
        return Schedule(self.generator.trial.schedule, self.generator.trial.jitter)

    @property
    def seconds(self) -> float:
        """A guess at one replicate's cost."""
        trial = self.generator.trial
        each = _SECONDS_A_FIT + trial.subjects * (_SECONDS_A_SUBJECT + _SECONDS_A_VISIT * len(trial.schedule))
        return each * sum(
            _COST_OF_EFFECTS[cause.design.random.size - 1]
            / (3 if cause.request.only.tau is None else 1)
            * _cost_of_hazard(cause, trial)
            for model in self.models
            for cause in model.causes
        )


def _cost_of_hazard(model: Model, trial: TrialDesign) -> float:
    """Of one cause. Each of these about doubles a fit's time."""
    baseline = model.request.only.baseline.with_knots()
    smooth, spline = (
        model.design.only.formulas.mean_in_hazard or not baseline.stepwise,
        baseline.knots and not baseline.stepwise,
    )
    return 2.0 ** sum(map(bool, (smooth, spline, trial.changes)))


def cell_keys(config: Config) -> list[CellKey]:
    assert config.simulation is not None
    simulation = config.simulation
    return [CellKey(*key) for key in itertools.product(simulation.scenarios, simulation.cases, simulation.copulas)]


def candidates_in(config: Config, key: CellKey) -> list[str]:
    return [name for name, candidate in config.candidates.items() if candidate.applies_to(key.case)]


class Study:
    """A config's cells, built as they are asked for."""

    def __init__(self, config: Config) -> None:
        assert config.simulation is not None
        self.config, self.simulation, self.keys = config, config.simulation, cell_keys(config)
        self._settings: dict[str, ScenarioSetup] = {}
        self._cells: dict[CellKey, Cell] = {}

    def cell(self, key: CellKey) -> Cell:
        if key not in self._cells:
            if key.scenario not in self._settings:
                self._settings[key.scenario] = ScenarioSetup(self.config, key.scenario)
            setting = self._settings[key.scenario]
            asked = models_of(self.config, candidates_in(self.config, key), setting.design)
            models = tuple(map(setting.without_empty_pieces, asked))
            generator = setting.generator(key.case, key.copula)
            self._cells[key] = Cell(key, self.simulation.seed, generator, models, options_of(self.config))
        return self._cells[key]

    def cells(self) -> list[Cell]:
        """Raises ConfigError if the truth does not suit the formulas."""
        return [self.cell(key) for key in self.keys]

    def formula_warnings(self) -> list[str]:
        """A spline's bounds are left out: the truth holds its boundary value too."""
        pilot = next(iter(self._settings.values())).pilot

        def differences(name: str) -> Iterable[str]:
            found = (differences_from_r(each, pilot, splines=False) for each in self.config.all_formulas(name))
            return dict.fromkeys(itertools.chain(*found))

        return by_candidates({name: differences(name) for name in self.config.candidates})
