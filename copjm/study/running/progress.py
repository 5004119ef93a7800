"""Tells which of a study's fits are done, which are missing, and which a change of a user's code has outdated."""

import logging
import shlex
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from copjm.config.candidates import IMPORTED
from copjm.errors import ConfigError
from copjm.methods.calling import Method
from copjm.store.folder import Folder
from copjm.store.rows import code_of, converged, files_with, pooled_fits, stored_fits, stored_metrics
from copjm.study.design.grid import Cell, CellKey, Scope, Shard, Study, candidates_in
from copjm.study.running.predictions import replicates_in, unmeasured_sets
from copjm.wording import counted, suggest

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CellCandidate:
    """Names one candidate in one cell, under the latest config that has it."""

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
        """Counts a candidate's stored rows. An imported candidate has none missing, since copjm cannot make one."""
        done = int(np.count_nonzero(converged(rows)))
        planned = 0 if entry.is_imported else entry.study.simulation.replicates
        return cls(done, len(rows) - done, planned - int(np.count_nonzero(rows["replicate"].to_numpy() <= planned)))


def entries(folder: Folder) -> dict[CellKey, list[CellCandidate]]:
    """Returns each cell's candidates under every config that has run in the folder, in the order of the latest."""
    found: dict[CellKey, dict[str, CellCandidate]] = {}
    for run in folder.runs:
        study = Study(run.config)
        for key in study.keys:
            for name in candidates_in(run.config, key):
                found.setdefault(key, {}).setdefault(name, CellCandidate(key, name, study))
    return {key: list(by_name.values()) for key, by_name in found.items()}


def fit_counts(folder: Folder) -> list[tuple[CellCandidate, FitCounts]]:
    """Counts the fits of every candidate in every cell that has run in the folder."""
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
    """Returns the work that the config still asks for. The stored fits of the candidates in `redone` do not count."""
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
    """Counts the fits that one config still lacks, without building its cells."""
    fits = stored_fits(folder)
    asked = (CellCandidate(key, name, study) for key in study.keys for name in candidates_in(study.config, key))
    return sum(FitCounts.of(fits.read(entry.group, ["status"]), entry).missing for entry in asked)


def require_own(redo: Collection[str], methods: Mapping[str, Method]) -> None:
    """Refuses a `--redo` of any candidate but one with a user's method."""
    for name in (name for name in redo if name not in methods):
        hint = suggest(name, methods) if methods else "This config has none."
        raise ConfigError(f"--redo takes a candidate with a method of your own, and '{name}' is not one. {hint}")


def outdated_files(folder: Folder, methods: Mapping[str, Method], redo: Collection[str] = ()) -> dict[str, list[Path]]:
    """Returns each candidate's files of fits to make again. Raises ConfigError if that would lose estimates unasked."""
    stored = stored_fits(folder)
    found = {
        name: [path for path in files_with(stored, name) if name in redo or code_of(path) != each.code]
        for name, each in methods.items()
    }
    for name in (name for name in methods if found[name] and name not in redo):
        fits = stored_fits(folder, found[name])
        if done := sum(converged(fits.read(group, ["status"])).sum() for group in fits.groups):
            raise ConfigError(
                f"The code of {name}'s method has changed since it made {counted(done, 'fit')} in {folder.path}. "
                f"Nothing was changed. Replace them with --redo {shlex.quote(name)}, or keep both under a new "
                "candidate's name."
            )
        _log.info("The code of %s's method has changed. Its earlier fits all failed, so they are made again.", name)
    return {name: paths for name, paths in found.items() if paths}


def require_one_source(folders: Sequence[Folder]) -> None:
    """Refuses folders that, taken together, hold a candidate's fits by two versions of its code or its estimates."""
    candidates = {name: config.candidates[name] for each in folders for name, config in each.candidates.items()}
    if all(each.comparator or not each.method for each in candidates.values()):
        return
    fits = pooled_fits(folders)
    for name, candidate in candidates.items():
        if candidate.needs_code and len(set(map(code_of, paths := files_with(fits, name)))) > 1:
            raise ConfigError(
                f"The fits of {name} in {_homes(paths)} are by different code, and cannot be pooled. Nothing was "
                f"changed. Fit again with --redo {shlex.quote(name)} where the code is out of date."
            )
        if candidate.method == IMPORTED and _disagree(folders[0], paths := files_with(fits, name), name):
            raise ConfigError(
                f"The imports of {name} in {_homes(paths)} have different estimates for one data set. Nothing was "
                "changed. Import the right ones with --replace where they are out of date."
            )


def _disagree(folder: Folder, paths: list[Path], candidate: str) -> bool:
    """Returns whether two of the files have different rows for one of the candidate's fits."""
    readers = [stored_fits(folder, [path]) for path in paths]
    for group in {group for each in readers for group in each.groups if group[-1] == candidate}:
        replicates = [number for each in readers for number in each.read(group, [])["replicate"].to_pylist()]
        if (distinct := len(set(replicates))) < len(replicates):
            rows = {repr(row) for each in readers for row in each.read(group).to_pylist()}
            if len(rows) > distinct:
                return True
    return False


def _homes(paths: list[Path]) -> str:
    return " and ".join(dict.fromkeys(str(path.parents[1]) for path in paths))
