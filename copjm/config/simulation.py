"""The `simulation:` block: a grid of scenarios x tau cases x copulas."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

from pydantic import Field

from copjm.config import limits
from copjm.config.base import Block, Keys, Problem
from copjm.config.candidates import TrueCopula
from copjm.config.covariates import Covariate
from copjm.config.followup import Censoring, CensoringChanges, Entry, EntryChanges, Visits
from copjm.config.tau import TauCase
from copjm.config.truth import CauseTruth, Truth, TruthChanges
from copjm.config.values import Name, Replicates, Seed, Subjects

RESERVED_COLUMNS = ("y", "time", "id", "end", "status")
_AT_ZERO = Entry.model_construct(uniform=(0.0, 0.0))


class Scenario(Block):
    """A visit schedule, and whatever else differs from the rest of the study."""

    visits: Visits = Field(description="The planned visit times.")
    subjects: Subjects | None = Field(default=None, description="Replaces simulation.subjects.")
    censoring: CensoringChanges | None = Field(default=None, description="Replaces parts of simulation.censoring.")
    entry: EntryChanges | None = Field(default=None, description="Replaces parts of simulation.entry.")
    truth: TruthChanges | None = Field(default=None, description="Replaces parts of simulation.truth.")


class ResolvedScenario(NamedTuple):
    """A scenario with the study's own values filled in."""

    visits: Visits
    subjects: int
    censoring: Censoring
    truth: Truth
    entry: Entry | None  # None where all enter at 0


class Simulation(Block):
    """A simulation study. Each scenario, case and copula together make one cell."""

    seed: Seed = Field(description="The source of every random number in the study.")
    replicates: Replicates = Field(description="The number of data sets in each cell.")
    subjects: Subjects = Field(description="The number of subjects in each data set.")
    covariates: Annotated[dict[Name, Covariate], Field(max_length=limits.COVARIATES)] = Field(
        default={}, description="The covariates, by column name."
    )
    truth: Truth = Field(description="The parameters from which data are drawn.")
    censoring: Censoring = Field(description="When follow-up ends without an event.")
    entry: Entry | None = Field(default=None, description="Delayed entry. By default, all are followed from 0.")
    scenarios: dict[Name, Scenario] = Field(min_length=1, description="The designs, by name.")
    cases: dict[Name, TauCase] = Field(min_length=1, description="The true curves tau(t), by name.")
    copulas: dict[Name, TrueCopula] = Field(min_length=1, description="The copulas that draw the data, by name.")

    def scenario(self, name: str) -> ResolvedScenario:
        """The named scenario, with its changes applied."""
        scenario = self.scenarios[name]
        entry = (self.entry or _AT_ZERO).changed_by(scenario.entry or EntryChanges())
        return ResolvedScenario(
            visits=scenario.visits,
            subjects=scenario.subjects or self.subjects,
            censoring=self.censoring.changed_by(scenario.censoring) if scenario.censoring else self.censoring,
            truth=self.truth.changed_by(scenario.truth) if scenario.truth else self.truth,
            entry=entry if entry.late and entry.uniform[1] else None,
        )

    def truth_layers(self, scenario: str, cause: str = "") -> dict[Keys, Truth | TruthChanges | CauseTruth]:
        """The blocks that make a cause's truth, by their keys. Each overrides those before it."""
        layers: dict[Keys, Truth | TruthChanges | CauseTruth] = {}
        for keys, block in {(): self.truth, ("scenarios", scenario): self.scenarios[scenario].truth}.items():
            if block:
                layers["simulation", *keys, "truth"] = block
                if own := (block.causes or {}).get(cause):
                    layers["simulation", *keys, "truth", "causes", cause] = own
        return layers

    def truth_keys(self, scenario: str, cause: str, part: str, *term: str) -> Keys:
        """Where a part of the truth, or a term of it, was last set. Failing that, where it belongs."""
        layers = self.truth_layers(scenario, cause)
        for keys, block in reversed(layers.items()):
            given = getattr(block, part, None)
            if given is not None and not (term and isinstance(given, dict) and term[0] not in given):
                return *keys, part, *term
        return "simulation", "truth", part, *term

    def _problems(self) -> Iterator[Problem]:
        late = any(self.scenario(name).entry for name in self.scenarios)
        for name in self.covariates:
            if name in RESERVED_COLUMNS or (late and name == "entry"):
                yield Problem(("covariates", name), f"the drawn data have their own column '{name}'. Rename this one.")
        cells = len(self.scenarios) * len(self.cases) * len(self.copulas)
        if cells > limits.CELLS:
            yield Problem((), f"scenarios x cases x copulas make {cells:,} cells; the limit is {limits.CELLS:,}.")
        for name in self.scenarios:
            for message in _scenario_faults(self.scenario(name)):
                yield Problem(("scenarios", name), message)
            yield from self._entry_problems(name)

    def _entry_problems(self, name: str) -> Iterator[Problem]:
        own, scenario = self.scenarios[name].entry or EntryChanges(), self.scenario(name)
        if own.late and not own.uniform and not self.entry:
            yield Problem(("scenarios", name, "entry", "uniform"), "is missing, and simulation.entry does not give it.")
        if scenario.entry and scenario.entry.uniform[1] >= (end := scenario.censoring.end):
            keys = (*(("scenarios", name) if own.uniform else ()), "entry", "uniform")
            yield Problem(keys, f"everyone must enter before the study's end, {end:g}.")


def _scenario_faults(scenario: ResolvedScenario) -> Iterator[str]:
    measurements = scenario.subjects * scenario.visits.count()
    if measurements > limits.MEASUREMENTS:
        yield f"subjects x visits make {measurements:,} measurements; the limit is {limits.MEASUREMENTS:,}."
    if scenario.visits.at and scenario.visits.at[0] >= scenario.censoring.end:
        yield f"the first visit must come before the study's end, {scenario.censoring.end:g}."
