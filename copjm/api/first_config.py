"""Writes a config to start from. It imports late, so that a bundled example takes no numerical library."""

# ruff: noqa: PTH112, PTH113 (unlike those of pathlib, the tests of os.path never raise)

import itertools
import json
import os
from importlib.resources import files
from pathlib import Path

from copjm.errors import ConfigError
from copjm.store.files import replacing

_BUNDLED = {"study": (), "pbc": ("pbc.csv",), "cdisc": ("adlb.csv", "adtte.csv")}  # with their data
_NAMES = "study, pbc, cdisc, schema, a data file or a results folder"


def write_start(
    name: str, candidate: str | None, out: Path | None, overwrite: bool, subjects: Path | None = None
) -> list[Path]:
    """Writes a config and its data, and returns their paths. If a file is in the way, none is written."""
    source = Path(name)
    # A results folder may be called cdisc, and is then what the name means.
    reserved = name in (*_BUNDLED, "schema") and not (name == "cdisc" and _is_results_folder(source))
    is_folder = not reserved and bool(name) and os.path.isdir(source)
    if candidate is not None and not is_folder:
        raise ConfigError(f"--candidate goes with a results folder, but {name} is not one.")
    if subjects is not None and (is_folder or reserved):
        raise ConfigError(f"--subjects goes with a data file, but {name} is not one.")
    if reserved and name in _BUNDLED:
        contents = _example(name, out or Path(f"{name}.yaml"), overwrite)
    elif name == "schema":
        from copjm.config.writing import json_schema

        contents = {out or Path("config.schema.json"): (json.dumps(json_schema(), indent=2) + "\n").encode()}
    elif is_folder:
        contents = {out or Path(f"{source.resolve().name}-study.yaml"): _from_fit(source, candidate).encode()}
    elif os.path.isfile(source):
        out = out or Path(f"{Path(source.name.removesuffix('.gz')).stem}.yaml")
        contents = {out: _from_data(source, subjects, out).encode()}
    else:
        raise ConfigError(f"There is no file or folder {name!r}. Give {_NAMES}.")
    _write(contents, overwrite)
    return list(contents)


def _example(name: str, out: Path, overwrite: bool) -> dict[Path, bytes]:
    """Returns a bundled example's files. `overwrite` replaces only the config, so the data then take a free name."""
    templates = files("copjm") / "templates"
    contents = {out: (templates / f"{name}.yaml").read_bytes()}
    for usual in _BUNDLED[name]:
        if (path := out.parent / usual) == out:
            raise ConfigError(f"The data take the name {out.name}. Choose another with --out.")
        data, numbers = (templates / usual).read_bytes(), itertools.count(2)
        while overwrite and (path == out or (os.path.lexists(path) and not _holds(path, data))):
            path = path.with_stem(f"{Path(usual).stem}-{next(numbers)}")
        contents |= {out: contents[out].replace(usual.encode(), path.name.encode()), path: data}
    return contents


def _is_results_folder(path: Path) -> bool:
    from copjm.store.layout import MANIFEST

    return os.path.isfile(path / MANIFEST)


def _from_fit(folder: Path, candidate: str | None) -> str:
    from copjm.api.fits import stored_joint_fits, the_only
    from copjm.api.results import study_config_of

    return study_config_of(the_only(stored_joint_fits(folder, () if candidate is None else (candidate,)), folder))


def _from_data(source: Path, subjects: Path | None, out: Path) -> str:
    from copjm.data.guessing import guess_config

    if source.suffix.lower() in (".yaml", ".yml"):
        raise ConfigError(f"{source} is a config already. Give {_NAMES}.")
    for table in filter(None, (source, subjects)):
        if table.resolve() == out.resolve():
            raise ConfigError(f"The config would replace {table} itself. Choose another name with --out.")
    return guess_config(source, _seen_from(out, source), subjects, _seen_from(out, subjects) if subjects else None)


def _seen_from(config: Path, table: Path) -> str:
    from copjm.api.arguments import seen_from

    if table.is_absolute():
        return Path(os.path.abspath(table)).as_posix()  # noqa: PTH100 (a link keeps its name)
    return seen_from(config.parent, table.parent.resolve() / table.name)


def _write(contents: dict[Path, bytes], overwrite: bool) -> None:
    changed = {path: content for path, content in contents.items() if not _holds(path, content)}
    if not overwrite and (taken := [str(path) for path in changed if os.path.lexists(path)]):
        raise ConfigError(
            f"There is a different {' and '.join(taken)} already, so nothing was written. "
            f"Write elsewhere with --out, or use --overwrite, which replaces only {next(iter(contents))}."
        )
    for path, content in reversed(changed.items()):  # a config is never there without its data
        with replacing(path) as file:
            file.write(content)


def _holds(path: Path, content: bytes) -> bool:
    return os.path.isfile(path) and path.stat().st_size == len(content) and path.read_bytes() == content
