"""Which cells and replicates one command works on."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from copjm.errors import ConfigError
from copjm.model.arrays import Integers
from copjm.study.grid import Cell, CellKey, Study
from copjm.wording import suggest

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

    def keys(self, available: list[CellKey]) -> list[CellKey]:
        wanted = (self.scenarios, self.cases, self.copulas)
        for place, (kind, names) in enumerate(zip(CellKey._fields, wanted, strict=True)):
            known = dict.fromkeys(key[place] for key in available)
            for name in names:
                if name not in known:
                    raise ConfigError(f"The study has no {kind} '{name}'. {suggest(name, known)}")
        return [key for key in available if all(not names or key[k] in names for k, names in enumerate(wanted))]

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
        cells = [study.cell(key) for key in self.keys(study.keys)]
        ranks = np.argsort(np.argsort([-cell.seconds for cell in cells], kind="stable"))
        for cell, rank in zip(cells, ranks, strict=True):
            yield cell, numbers, self.shard.owners(rank * len(numbers) + np.arange(len(numbers)))
