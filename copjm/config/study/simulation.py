"""The `simulation:` block: a grid of scenarios x tau cases x copulas."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Any, NamedTuple

from pydantic import Field, ValidationError

from copjm.config import limits
from copjm.config.explaining import explain
from copjm.config.study.subjects import Censoring, CensoringChanges, Covariate, Entry, EntryChanges, Visits
from copjm.config.study.truth import CauseTruth, TauCase, TrueCopula, Truth, TruthChanges
from copjm.config.study.vary import Factors, Levels, level_text, overlap, path_of, varied_name, with_level
from copjm.config.values import Block, InvalidBlock, Keys, Name, Problem, Replicates, Seed, Subjects, optional

RESERVED_COLUMNS = ("y", "time", "id", "end", "status")
_AT_ZERO = Entry.model_construct(uniform=(0.0, 0.0))


class Scenario(Block):
    """A visit schedule, and whatever else differs from the rest of the study."""

    visits: Visits = Field(description="The planned visit times.")
    subjects: Subjects | None = optional("Replaces simulation.subjects.")
    censoring: CensoringChanges | None = optional("Replaces parts of simulation.censoring.")
    entry: EntryChanges | None = optional("Replaces parts of simulation.entry.")
    truth: TruthChanges | None = optional("Replaces parts of simulation.truth.")


class VariedScenario(NamedTuple):
    """A scenario at one value of each factor of `vary`."""

    written: str  # its name under `scenarios`
    levels: Levels
    scenario: Scenario


class ResolvedScenario(NamedTuple):
    """A scenario with the study's own values filled in."""

    visits: Visits
    subjects: int
    censoring: Censoring
    truth: Truth
    entry: Entry | None  # None where all enter at 0

    @property
    def first_entry(self) -> float:
        return self.entry.uniform[0] if self.entry and self.entry.late == 1 else 0.0


class Simulation(Block):
    """A simulation study. Each scenario, case and copula together make one cell."""

    aims: str | None = optional("What the study asks, in a sentence or two, for its report.")
    seed: Seed = Field(description="The source of every random number in the study.")
    replicates: Replicates = Field(description="The number of data sets in each cell.")
    subjects: Subjects = Field(description="The number of subjects in each data set.")
    covariates: Annotated[dict[Name, Covariate], Field(max_length=limits.COVARIATES)] = Field(
        default={}, description="The covariates, by column name."
    )
    truth: Truth = Field(description="The parameters from which data are drawn.")
    censoring: Censoring = Field(description="When follow-up ends without an event.")
    entry: Entry | None = optional("Delayed entry. By default, all are followed from 0.")
    scenarios: dict[Name, Scenario] = Field(min_length=1, description="The designs, by name.")
    cases: dict[Name, TauCase] = Field(min_length=1, description="The true curves tau(t), by name.")
    copulas: dict[Name, TrueCopula] = Field(min_length=1, description="The copulas that draw the data, by name.")
    vary: Factors = Field(
        default={},
        description="Values to cross with every scenario, by its keys: {subjects: [100, 200], truth.gamma: [0, -0.5]}.",
    )

    @cached_property
    def grid(self) -> dict[str, VariedScenario]:
        """Returns the scenarios crossed with `vary`, by the names that their cells have."""
        combinations = [dict(zip(self.vary, each, strict=True)) for each in itertools.product(*self.vary.values())]
        return {
            varied_name(name, levels): VariedScenario(name, levels, self._at(name, levels))
            for name, levels in itertools.product(self.scenarios, combinations)
        }

    def as_written(self, keys: Keys) -> Keys:
        """Turns keys that lead into a scenario of the grid into the keys at which the config set that value."""
        if not self.vary or len(keys) < 2 or keys[0] != "scenarios" or keys[1] not in self.grid:
            return keys
        if factor := next((each for each in self.vary if keys[2:] and overlap(path_of(each), keys[2:])), None):
            return "vary", factor
        return "scenarios", self.grid[str(keys[1])].written, *keys[2:]

    def scenario(self, name: str) -> ResolvedScenario:
        """Returns the scenario of the grid with this name, with its changes applied."""
        return self._resolved(self.grid[name].scenario)

    def _resolved(self, scenario: Scenario) -> ResolvedScenario:
        entry = (self.entry or _AT_ZERO).updated(scenario.entry)
        return ResolvedScenario(
            visits=scenario.visits,
            subjects=scenario.subjects or self.subjects,
            censoring=self.censoring.updated(scenario.censoring),
            truth=self.truth.changed_by(scenario.truth) if scenario.truth else self.truth,
            entry=entry if entry.late and entry.uniform[1] else None,
        )

    def truth_layers(self, scenario: str, cause: str = "") -> dict[Keys, Truth | TruthChanges | CauseTruth]:
        """Returns the blocks that make a cause's truth, by their keys. Each overrides those before it."""
        layers: dict[Keys, Truth | TruthChanges | CauseTruth] = {}
        for keys, block in {(): self.truth, ("scenarios", scenario): self.grid[scenario].scenario.truth}.items():
            if block:
                layers["simulation", *keys, "truth"] = block
                if own := (block.causes or {}).get(cause):
                    layers["simulation", *keys, "truth", "causes", cause] = own
        return layers

    def truth_keys(self, scenario: str, cause: str, part: str, *term: str) -> Keys:
        """Returns the keys at which a part of the truth, or a term of it, was last set, or else where it belongs."""
        layers = self.truth_layers(scenario, cause)
        for keys, block in reversed(layers.items()):
            given = getattr(block, part, None)
            if given is not None and not (term and isinstance(given, dict) and term[0] not in given):
                return *keys, part, *term
        return "simulation", "truth", part, *term

    def _at(self, name: str, levels: Levels) -> Scenario:
        if not levels:
            return self.scenarios[name]
        keys = self.scenarios[name].model_dump(mode="json", exclude_defaults=True)
        for factor in levels:
            keys = self._with_inherited(keys, name, factor)
        for factor, level in levels.items():
            keys = with_level(keys, path_of(factor), level)
        try:
            return Scenario.model_validate(keys)
        except ValidationError as error:
            raise InvalidBlock(list(_problems_of_levels(error, keys, name, levels))) from None

    def _with_inherited(self, keys: dict[str, Any], name: str, factor: str) -> dict[str, Any]:
        """Copies in the inherited hazard or errors of which a factor sets one key: a scenario replaces them whole."""
        (block, *path), truth = path_of(factor), self._resolved(self.scenarios[name]).truth
        cause = path[1] if path[:1] == ["causes"] and len(path) > 1 else ""
        part, *inner = path[2 if cause else 0 :] or [""]
        if block != "truth" or not inner or part not in ("errors", "hazard", "gamma"):
            return keys
        causes = [cause] if cause in (truth.causes or ()) else truth.causes or [""]
        inherited = [truth.errors] if part == "errors" else [getattr(truth.for_cause(each), part) for each in causes]
        if part == "gamma":  # which a scenario changes key by key, if it has keys
            if all(isinstance(each, dict) for each in inherited):
                return keys
            fault = "needs the true gamma to be written by association, such as {value: 0.8}. Or vary truth.gamma."
        elif all(each == inherited[0] for each in inherited):
            whole = inherited[0].model_dump(mode="json", exclude_defaults=True)
            return with_level(keys, (block, *path[: -len(inner)]), whole)
        else:
            fault = f"is not of one hazard, since the causes' differ. Write truth.causes.NAME.hazard.{inner[0]}."
        raise InvalidBlock([Problem(("vary", factor), fault)])

    def _problems(self) -> Iterator[Problem]:
        cells = len(self.scenarios) * len(self.cases) * len(self.copulas) * math.prod(map(len, self.vary.values()))
        if cells > limits.CELLS:  # before the grid is built
            factors = " x ".join(["scenarios", "cases", "copulas", *self.vary])
            fault = f"{factors} make {cells:,} cells; the limit is {limits.CELLS:,}. Use fewer, or split the study."
            yield Problem(("vary",) if self.vary else (), fault)
            return
        late = any(self.scenario(name).entry for name in self.grid)
        for name in self.covariates:
            if name in RESERVED_COLUMNS or (late and name == "entry"):
                yield Problem(("covariates", name), f"the drawn data have their own column '{name}'. Rename this one.")
        for name in self.grid:
            faults = [Problem(("scenarios", name), text) for text in _scenario_faults(self.scenario(name))]
            problems = [*faults, *self._entry_problems(name)]
            yield from (
                Problem(self.as_written(keys), f"in {name}: " * bool(self.vary) + text) for keys, text in problems
            )
            if problems and self.vary:  # most of the others would repeat it
                return

    def _entry_problems(self, name: str) -> Iterator[Problem]:
        own, scenario = self.grid[name].scenario.entry or EntryChanges(), self.scenario(name)
        if own.late and not own.uniform and not self.entry:
            yield Problem(("scenarios", name, "entry", "uniform"), "is missing, and simulation.entry does not give it.")
        if scenario.entry and scenario.entry.uniform[1] >= (end := scenario.censoring.end):
            keys = (*(("scenarios", name) if own.uniform else ()), "entry", "uniform")
            yield Problem(keys, f"everyone must enter before the study's end, {end:g}.")


def _problems_of_levels(error: ValidationError, keys: dict[str, Any], name: str, levels: Levels) -> Iterator[Problem]:
    """Yields each problem of a varied scenario under the factor that shares the most keys with it."""
    for inner, message in explain(error, keys, Scenario):
        factor = max(levels, key=lambda each: sum(overlap(path_of(each), inner[: k + 1]) for k in range(len(inner))))
        if inner[:1] and inner[0] in ("tau", "eta", "case", "cases", "copula", "copulas", "family"):
            message = "is not a key of a scenario. Make each tau one of `cases`, and each family one of `copulas`."
        elif inner != path_of(factor):
            message = (
                f"with {level_text(levels[factor])}, in the scenario {name}, {'.'.join(map(str, inner))} {message}"
            )
        yield Problem(("vary", factor), message)


def _scenario_faults(scenario: ResolvedScenario) -> Iterator[str]:
    visits = scenario.visits.most(scenario.censoring.end)
    if visits > limits.VISITS:
        yield f"recalls can give a subject over {limits.VISITS:,} visits, the limit. Raise visits.recall.after."
    elif (measurements := scenario.subjects * visits) > limits.MEASUREMENTS:
        yield f"subjects x visits make {measurements:,} measurements; the limit is {limits.MEASUREMENTS:,}."
    if scenario.visits.at and scenario.visits.at[0] >= scenario.censoring.end:
        yield f"the first visit must come before the study's end, {scenario.censoring.end:g}."
