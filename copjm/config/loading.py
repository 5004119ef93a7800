"""Loads a config from a file or a mapping, laying its keys over those of the files that it `extends`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from copjm.config import limits
from copjm.config.explaining import explain
from copjm.config.root import Config
from copjm.config.values import Keys
from copjm.config.yaml_files import PICKABLE, Source, from_python, read_yaml, written_part
from copjm.errors import ConfigError
from copjm.wording import all_of, show, suggest

_MOST_PROBLEMS_SHOWN = 50
_DATA_PATHS = ("file", "subjects")
_DROPPED = object()
# Blocks whose keys are alternatives: merging {pieces: 7} with {cuts: [2]} would give neither.
_REPLACED_WHOLE = (
    ("model", "hazard"),
    ("model", "causes", "*", "hazard"),
    ("candidates", "*", "hazard"),
    ("candidates", "*", "tau"),
    ("candidates", "*", "causes", "*", "hazard"),
    ("candidates", "*", "causes", "*", "tau"),
    ("simulation", "covariates", "*"),
    ("simulation", "cases", "*"),
    ("simulation", "copulas", "*"),
    ("simulation", "truth", "hazard"),
    ("simulation", "truth", "errors"),
    ("simulation", "truth", "causes", "*", "hazard"),
    ("simulation", "scenarios", "*", "visits"),
    ("simulation", "scenarios", "*", "truth", "hazard"),
    ("simulation", "scenarios", "*", "truth", "errors"),
    ("simulation", "scenarios", "*", "truth", "causes", "*", "hazard"),
)


def load_config(path: Path) -> Config:
    """Reads a YAML config and the files that it extends. Raises ConfigError, with every problem found."""
    layers = _Layers(Path(path).parent)
    layers.add_file(Path(path), (), named_at="")
    source = layers.result()
    if isinstance(data := source.values.get("data"), dict) and data.get("file") is None:
        source.faults.append(f"{source.locate(('data', 'file'))}: is missing.")
    return _validate(source)


def parse_config(mapping: Mapping[str, Any], base: Path | None = None) -> Config:
    """Validates a config given as a mapping. Its paths start from the folder `base`, by default the current one."""
    if not isinstance(mapping, Mapping):
        raise ConfigError(f"config: must be a mapping of keys, not {show(mapping)}.")
    layers = _Layers(folder := Path(base or "."))
    layers.add(Source(own := from_python(mapping)), folder, ())
    source = layers.result()
    source.places = {keys: place for keys, place in source.places.items() if written_part(keys, own) != keys}
    return _validate(source)


def _validate(source: Source) -> Config:
    problems = []
    try:
        config = Config.model_validate(source.values)
    except ValidationError as error:
        problems = sorted(explain(error, source.values, Config), key=lambda problem: source.place(problem.keys))
    if messages := [*source.faults, *(f"{source.locate(keys)}: {message}" for keys, message in problems)]:
        raise ConfigError(all_of("config", list(dict.fromkeys(messages)), _MOST_PROBLEMS_SHOWN))
    return config.written_as(source)


class _Layers:
    """Lays each file over those that it extends. A base that two parts share applies once, so it undoes neither."""

    def __init__(self, top_folder: Path) -> None:
        self._top_folder = Path(os.path.realpath(top_folder))
        self._whole = Source()
        self._seen: set[Path] = set()

    def add_file(self, path: Path, chain: tuple[Path, ...], named_at: str) -> None:
        identity = Path(os.path.realpath(path))
        if identity in chain:
            names = " -> ".join(link.name for link in (*chain[chain.index(identity) :], identity))
            raise ConfigError(f"{named_at}the files extend each other in a circle: {names}.")
        if identity in self._seen:
            return
        self._seen.add(identity)
        if len(self._seen) > limits.FILES:
            raise ConfigError(f"{named_at}a config can be built from at most {limits.FILES} files.")
        label = path.relative_to(self._top_folder) if path.is_relative_to(self._top_folder) else path
        try:
            layer = read_yaml(path, str(label) if named_at else path.name)
        except OSError as error:
            raise ConfigError(f"{named_at}cannot read the config {path}: {error.strerror}.") from None
        self.add(layer, path.parent, (*chain, identity))

    def add(self, layer: Source, folder: Path, chain: tuple[Path, ...]) -> None:
        whole, own, data = self._whole, dict(layer.values), _block(layer.values, "data")
        whole.faults += layer.faults
        extends = own.pop("extends", [])
        for k, base in enumerate(extends if isinstance(extends, list) else [extends]):
            place = layer.locate(("extends", k))
            if not _is_path(base):
                raise ConfigError(f"{place}: {_not_a_path(base)}")
            self.add_file(_absolute(base, folder), chain, named_at=f"{place}: ")
        for key in (key for key in _DATA_PATHS if isinstance(data.get(key), str)):
            if _is_path(data[key]):
                data[key] = str(_absolute(data[key], folder))
            else:
                whole.faults.append(f"{layer.locate(('data', key))}: {_not_a_path(data[key])}")
        whole.values = _lay(whole.values, own, (), layer)
        whole.places |= layer.places

    def result(self) -> Source:
        _forget_dropped_cases(self._whole.values)
        return replace(self._whole, values=_without_dropped(self._whole.values))


def _is_path(value: object) -> bool:
    return isinstance(value, str) and value.isprintable() and bool(value.strip())


def _not_a_path(value: object) -> str:
    # Inside double quotes, YAML reads the start of \temp or \new as a tab or a line break.
    has_escape = isinstance(value, str) and not value.isprintable()
    advice = " Put a path with backslashes in single quotes." if has_escape else ""
    return f"must be a path, not {show(value)}.{advice}"


def _absolute(text: str, folder: Path) -> Path:
    # A backslash is how Windows separates folders; hardly any file has one in its name.
    path = folder / os.path.expanduser(text.replace("\\", "/"))  # noqa: PTH111 (Path's raises on a name like ~old.csv)
    return Path(os.path.realpath(path.parent)) / path.name


def _lay(under: Any, over: Any, keys: Keys, layer: Source) -> Any:
    """Returns the inherited value at `keys` with the layer's own laid over it."""
    if over is None:
        return _DROPPED
    if isinstance(under, dict) and isinstance(over, list) and keys in PICKABLE:
        return _pick(under, over, keys, layer)
    if not isinstance(under, dict) or not isinstance(over, dict) or _is_replaced_whole(keys):
        return over
    return under | over | {key: _lay(under[key], over[key], (*keys, key), layer) for key in over if key in under}


def _is_replaced_whole(keys: Keys) -> bool:
    return any(
        len(pattern) == len(keys) and all(part in ("*", key) for part, key in zip(pattern, keys, strict=True))
        for pattern in _REPLACED_WHOLE
    )


def _pick(inherited: dict[str, Any], names: list[Any], keys: Keys, layer: Source) -> dict[str, Any]:
    available = [name for name, entry in inherited.items() if entry is not _DROPPED]
    for k, name in enumerate(names):
        if str(name) not in available:
            fault = f"{show(name)} is not an inherited name. {suggest(name, available)}"
            raise ConfigError(f"{layer.locate((*keys, k))}: {fault}")
    picked = {name: inherited[name] for name in map(str, names)}
    return picked | {name: _DROPPED for name in inherited if name not in picked}


def _block(values: dict[str, Any], key: str) -> dict[str, Any]:
    return values[key] if isinstance(values.get(key), dict) else {}


def _forget_dropped_cases(values: dict[str, Any]) -> None:
    """Takes dropped cases off the candidates' lists, and drops a candidate that is left with none."""
    dropped = {name for name, case in _block(_block(values, "simulation"), "cases").items() if case is _DROPPED}
    for name in (candidates := _block(values, "candidates")):
        cases = _block(candidates, name).get("cases", [])
        cases = cases if isinstance(cases, list) else [cases]
        if (kept := [case for case in cases if str(case) not in dropped]) != cases:
            candidates[name] = candidates[name] | {"cases": kept} if kept else _DROPPED


def _without_dropped(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return {key: _without_dropped(child) for key, child in value.items() if child is not _DROPPED}
