"""What a study's folder should hold, what it does, and what a config still asks of it."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from copjm.config import IMPORTED
from copjm.store.folder import Folder
from copjm.store.rows import converged, stored_fits, stored_metrics
from copjm.study.grid import Cell, CellKey, Study, candidates_in
from copjm.study.prediction_metrics import replicates_in, unmeasured_sets
from copjm.study.scope import Scope, Shard


@dataclass(frozen=True)
class CellCandidate:
    """One candidate in one cell, under the latest config that has it."""

    key: CellKey
    candidate: str
    study: Study

    @property
    def group(self) -> tuple[str, ...]:
        return (*self.key, self.candidate)

    @property
    def cell(self) -> Cell:
        return self.study.cell(self.key)

    @property
    def is_imported(self) -> bool:
        return self.study.config.candidates[self.candidate].method == IMPORTED


class FitCounts(NamedTuple):
    done: int  # converged
    failed: int
    missing: int

    @classmethod
    def of(cls, rows: pa.Table, entry: CellCandidate) -> "FitCounts":
        """No fit of an imported candidate is missing, since copjm cannot make one."""
        done = int(np.count_nonzero(converged(rows)))
        planned = 0 if entry.is_imported else entry.study.simulation.replicates
        return cls(done, len(rows) - done, planned - int(np.count_nonzero(rows["replicate"].to_numpy() <= planned)))


def entries(folder: Folder) -> dict[CellKey, list[CellCandidate]]:
    """Everything that any config has asked of this folder, in the order of the latest."""
    found: dict[CellKey, dict[str, CellCandidate]] = {}
    for run in folder.runs:
        study = Study(run.config)
        for key in study.keys:
            for name in candidates_in(run.config, key):
                found.setdefault(key, {}).setdefault(name, CellCandidate(key, name, study))
    return {key: list(by_name.values()) for key, by_name in found.items()}


def fit_counts(folder: Folder) -> list[tuple[CellCandidate, FitCounts]]:
    fits = stored_fits(folder)
    return [
        (entry, FitCounts.of(fits.read(entry.group, ["status"]), entry))
        for in_cell in entries(folder).values()
        for entry in in_cell
    ]


class Remaining(NamedTuple):
    fits: int
    shards: list[int]  # those that have something to fit or to predict


def remaining(study: Study, folder: Folder, shard_count: int = 1, redone: Collection[str] = ()) -> Remaining:
    """The stored fits of the candidates in `redone` do not count."""
    fits, stored, prediction = stored_fits(folder), stored_metrics(folder), study.config.assessment
    count, busy = 0, set()
    for cell, numbers, owners in Scope(shard=Shard(1, shard_count)).dealt(study):
        due = np.zeros(len(numbers), dtype=bool)
        for model in cell.to_fit:
            missing = ~np.isin(numbers, fits.read((*cell.key, model.name), [])["replicate"].to_numpy())
            missing |= model.name in redone
            count, due = count + int(missing.sum()), due | missing
        if prediction and prediction.parameters == "own":  # the summary predicts with mean estimates
            due |= np.isin(numbers, replicates_in(unmeasured_sets(study, cell, numbers, fits, stored)))
        busy.update(np.unique(owners[due]).tolist())
    return Remaining(count, sorted(busy))


def missing_fits(study: Study, folder: Folder) -> int:
    fits = stored_fits(folder)
    asked = (CellCandidate(key, name, study) for key in study.keys for name in candidates_in(study.config, key))
    return sum(FitCounts.of(fits.read(entry.group, ["status"]), entry).missing for entry in asked)
