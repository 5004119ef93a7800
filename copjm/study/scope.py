"""Which cells and replicates one command works on."""

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from copjm.config.vary import level_text
from copjm.errors import ConfigError
from copjm.model.arrays import Integers
from copjm.study.grid import Cell, CellKey, Study
from copjm.wording import listed, suggest

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MOST_SHARDS = 1_000_000


@dataclass(frozen=True)
class Shard:
    number: int = 1
    count: int = 1

    @classmethod
    def parse(cls, text: str) -> "Shard":
        match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
        if not match or not 1 <= int(match[1]) <= int(match[2]) <= MOST_SHARDS:
            raise ConfigError(f"--shard takes I/N with I from 1 to N, such as 3/10, not '{text}'.")
        return cls(int(match[1]), int(match[2]))

    def owners(self, positions: Integers) -> Integers:
        """Each round deals one to every shard, from a scrambled start.

        What one shard leaves undone is then spread over all of them when the work is split another way.
        """
        rounds = (positions // self.count).astype(np.uint64) * _GOLDEN
        start = ((rounds ^ (rounds >> np.uint64(29))) * _GOLDEN >> np.uint64(33)).astype(np.int64)
        return (positions + start) % self.count + 1


@dataclass(frozen=True)
class Scope:
    """An empty tuple of names stands for all of them."""

    scenarios: tuple[str, ...] = ()
    cases: tuple[str, ...] = ()
    copulas: tuple[str, ...] = ()
    replicate: int | None = None
    shard: Shard = Shard()
    levels: tuple[tuple[str, str], ...] = ()  # factors of `vary`, each with a value as text

    def keys(self, study: Study) -> list[CellKey]:
        """A scenario's name stands for it at every value of `vary`."""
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
        """Each cell with this shard's replicates."""
        for cell, numbers, owners in self.dealt(study):
            yield cell, numbers[owners == self.shard.number]

    def dealt(self, study: Study) -> Iterator[tuple[Cell, Integers, Integers]]:
        """Each cell, its replicates and their shards. The costly cells go first, which gives all a like load."""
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
