"""Keeps the results of a user's method apart from those of its earlier code."""

import logging
import shlex
from collections.abc import Collection, Mapping
from itertools import chain
from pathlib import Path

from copjm.errors import ConfigError
from copjm.filesystem import delete_file
from copjm.methods.calling import Method
from copjm.store.folder import Folder
from copjm.store.rows import converged, own_files, stored_fits
from copjm.wording import counted, suggest

_log = logging.getLogger(__name__)


def require_own(redo: Collection[str], methods: Mapping[str, Method]) -> None:
    for name in (name for name in redo if name not in methods):
        hint = suggest(name, methods) if methods else "This config has none."
        raise ConfigError(f"--redo takes a candidate with a method of your own, and '{name}' is not one. {hint}")


def outdated_files(folder: Folder, methods: Mapping[str, Method], redo: Collection[str] = ()) -> dict[str, list[Path]]:
    """By candidate, the fits to make again. Raises ConfigError where that would lose estimates unasked."""
    found = {name: own_files(folder, name, None if name in redo else each.code) for name, each in methods.items()}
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
    for path in chain(*outdated_files(folder, methods, redo).values()):
        delete_file(path)
