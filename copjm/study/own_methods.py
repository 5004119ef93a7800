"""Keeps the results of a user's method apart from those of its earlier code, and imports from earlier imports."""

import logging
import shlex
from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from pathlib import Path

from copjm.config import IMPORTED
from copjm.errors import ConfigError
from copjm.methods.calling import Method
from copjm.store.folder import Folder
from copjm.store.rows import code_of, converged, files_with, pooled_fits, replace_fits, stored_fits
from copjm.wording import counted, suggest

_log = logging.getLogger(__name__)


def require_own(redo: Collection[str], methods: Mapping[str, Method]) -> None:
    for name in (name for name in redo if name not in methods):
        hint = suggest(name, methods) if methods else "This config has none."
        raise ConfigError(f"--redo takes a candidate with a method of your own, and '{name}' is not one. {hint}")


def outdated_files(folder: Folder, methods: Mapping[str, Method], redo: Collection[str] = ()) -> dict[str, list[Path]]:
    """By candidate, the fits to make again. Raises ConfigError where that would lose estimates unasked."""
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


def delete_outdated(folder: Folder, methods: Mapping[str, Method], redo: Collection[str]) -> None:
    if outdated := outdated_files(folder, methods, redo):
        replace_fits(folder, list(chain(*outdated.values())))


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
    """Whether two of the files have different rows for one of the candidate's fits."""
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
