"""Flexible arguments, converted once into strict ones."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from copjm.config import limits
from copjm.config.loading import load_config, parse_config
from copjm.config.root import Config
from copjm.errors import ConfigError
from copjm.parallel import Progress, Workers, no_progress
from copjm.store.folder import Folder

PathLike = str | os.PathLike[str]
ConfigLike = PathLike | Mapping[str, Any]
Names = str | Iterable[str] | None
Times = float | Iterable[float] | None

_MOST_JOBS = 4096
_CONFIG_SUFFIXES = (".yaml", ".yml")


def config_of(config: ConfigLike, replicates: int | None = None) -> Config:
    loaded = load_config(Path(config)) if isinstance(config, str | os.PathLike) else parse_config(config)
    if replicates is None:
        return loaded
    if loaded.simulation is None:
        raise ConfigError("--replicates belongs to a study. This config analyses one data set.")
    changes = {"replicates": whole(replicates, "--replicates", 1, limits.REPLICATES)}
    return loaded.model_copy(update={"simulation": loaded.simulation.model_copy(update=changes)})


def config_in(folder: Folder, config: ConfigLike, replicates: int | None = None, overwrite: bool = False) -> Config:
    """Reads a config under the defaults that the folder was begun with, unless the folder is to start afresh."""
    loaded = config_of(config, replicates)
    return loaded if overwrite else folder.interpret(loaded)


def folder_for(config: ConfigLike, out: PathLike | None) -> Folder:
    if out is None and not isinstance(config, str | os.PathLike):
        raise ConfigError("A config given as a mapping needs `out`, the folder for its results.")
    path = Path("results", Path(config).stem) if out is None else Path(out)  # type: ignore[arg-type]
    if os.path.isfile(path):  # noqa: PTH113 (it never raises)
        raise ConfigError(f"{path} is a file, so it cannot be the results folder. Choose another with --out.")
    return Folder(path)


def stored_folder(source: PathLike, out: PathLike | None = None) -> tuple[Folder, Config | None]:
    """Opens a results folder, named by itself or by a config that has run into it. That config is returned too."""
    if not (os.path.isfile(source) or (Path(source).suffix.lower() in _CONFIG_SUFFIXES and not os.path.isdir(source))):  # noqa: PTH112, PTH113
        if out is not None:
            raise ConfigError(f"--out goes with a config, but {source} is not one.")
        return Folder.open(source), None
    config, folder = config_of(source), Folder.open(folder_for(source, out).path)
    folder.check(config := folder.interpret(config))
    return folder, config


def seen_from(folder: Path, path: PathLike) -> str:
    """Returns a path as a config in this folder writes it: relative, unless it is on another drive."""
    with suppress(ValueError):
        path = os.path.relpath(path, folder.resolve())
    return Path(path).as_posix()


def workers_of(jobs: int | None, progress: Progress = no_progress) -> Workers:
    return Workers.by_default(progress) if jobs is None else Workers(whole(jobs, "--jobs", 1, _MOST_JOBS), progress)


def whole(value: int, name: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= value <= most:
        raise ConfigError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def names_of(names: Names) -> tuple[str, ...]:
    if names is None:
        return ()
    return (str(names),) if isinstance(names, str | Real) else tuple(map(str, names))


def times_of(times: Times, name: str) -> list[float]:
    try:
        if isinstance(times, str):
            raise TypeError
        return [] if times is None else [float(t) for t in (times if isinstance(times, Iterable) else [times])]
    except (TypeError, ValueError):
        raise ConfigError(f"{name} must be a number or several, not {times!r}.") from None
