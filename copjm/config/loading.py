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
from copjm.config.values import Keys, Problem
from copjm.config.yaml_files import PICKABLE, Node, describe_place, from_python, read_yaml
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
    tree, faults = _overlay(layers.trees), layers.faults
    data = tree.child("data")
    if data and isinstance(data.value, dict) and data.plain().get("file") is None:
        faults.append(f"{tree.locate(('data', 'file'))}: is missing.")
    return _validate(tree, faults)


def parse_config(mapping: Mapping[str, Any], base: Path | None = None) -> Config:
    """Validates a config given as a mapping. Its paths start from the folder `base`, by default the current one."""
    if not isinstance(mapping, Mapping):
        raise ConfigError(f"config: must be a mapping of keys, not {show(mapping)}.")
    layers = _Layers(folder := Path(base or "."))
    layers.add_tree(from_python(mapping), folder, ())
    return _validate(_overlay(layers.trees), layers.faults)


def _validate(tree: Node, faults: list[str]) -> Config:
    try:
        config = Config.model_validate(tree.plain())
    except ValidationError as error:
        raise _refusal(faults + _in_file_order(explain(error, tree, Config), tree)) from None
    if faults:
        raise _refusal(faults)
    return config.written_as(tree)


def _in_file_order(problems: list[Problem], tree: Node) -> list[str]:
    def position(problem: Problem) -> tuple[str, int]:
        node = tree.closest(problem.keys)
        return node.file or "", node.line or 0

    return [f"{tree.locate(keys)}: {message}" for keys, message in sorted(problems, key=position)]


def _refusal(messages: list[str]) -> ConfigError:
    return ConfigError(all_of("config", list(dict.fromkeys(messages)), _MOST_PROBLEMS_SHOWN))


class _Layers:
    """Collects trees in the order that they apply. A base that two parts share applies once, so it undoes neither."""

    def __init__(self, top_folder: Path) -> None:
        self.faults: list[str] = []
        self.trees: list[Node] = []
        self._top_folder = top_folder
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
        try:
            tree, faults = read_yaml(path, self._label(path) if named_at else path.name)
        except OSError as error:
            raise ConfigError(f"{named_at}cannot read the config {path}: {error.strerror}.") from None
        self.faults += faults
        self.add_tree(tree, path.parent, (*chain, identity))

    def add_tree(self, tree: Node, folder: Path, chain: tuple[Path, ...]) -> None:
        own = dict(tree.value)
        extends = own.pop("extends", Node([]))
        for base in extends.value if isinstance(extends.value, list) else [extends]:
            place = describe_place(base.file, base.line, ("extends",))
            if not _is_path(base.value):
                raise ConfigError(f"{place}: {_not_a_path(base)}")
            self.add_file(_absolute(base.value, folder), chain, named_at=f"{place}: ")
        if "data" in own and isinstance(own["data"].value, dict):
            own["data"] = self._with_absolute_paths(own["data"], folder)
        self.trees.append(replace(tree, value=own))

    def _with_absolute_paths(self, data: Node, folder: Path) -> Node:
        block = dict(data.value)
        for key in _DATA_PATHS:
            if key not in block or not isinstance(block[key].value, str):
                continue
            path = block[key]
            if _is_path(path.value):
                block[key] = replace(path, value=str(_absolute(path.value, folder)))
            else:
                self.faults.append(f"{describe_place(path.file, path.line, ('data', key))}: {_not_a_path(path)}")
        return replace(data, value=block)

    def _label(self, path: Path) -> str:
        top = Path(os.path.realpath(self._top_folder))
        return str(path.relative_to(top) if path.is_relative_to(top) else path)


def _is_path(value: object) -> bool:
    return isinstance(value, str) and value.isprintable() and bool(value.strip())


def _not_a_path(node: Node) -> str:
    # Inside double quotes, YAML reads the start of \temp or \new as a tab or a line break.
    has_escape = isinstance(node.value, str) and not node.value.isprintable()
    advice = " Put a path with backslashes in single quotes." if has_escape else ""
    return f"must be a path, not {show(node.plain())}.{advice}"


def _absolute(text: str, folder: Path) -> Path:
    # A backslash is how Windows separates folders; hardly any file has one in its name.
    path = folder / os.path.expanduser(text.replace("\\", "/"))  # noqa: PTH111 (Path's raises on a name like ~old.csv)
    return Path(os.path.realpath(path.parent)) / path.name


def _overlay(trees: list[Node]) -> Node:
    """Returns one tree, in which each of `trees` overrides those before it."""
    tree, *later = trees
    for layer in later:
        tree = _lay(tree, layer, ())
    return _without_dropped(_forget_dropped_cases(tree))


def _lay(under: Node, over: Node, keys: Keys) -> Node:
    if over.value is None:
        return replace(over, value=_DROPPED)
    if not isinstance(under.value, dict) or _is_replaced_whole(keys):
        return over
    if keys in PICKABLE and isinstance(over.value, list):
        return _pick(under.value, over, keys)
    if not isinstance(over.value, dict):
        return over
    merged = dict(under.value)
    for key, node in over.value.items():
        merged[key] = _lay(merged[key], node, (*keys, key)) if key in merged else node
    return replace(over, value=merged)


def _is_replaced_whole(keys: Keys) -> bool:
    return any(
        len(pattern) == len(keys) and all(part in ("*", key) for part, key in zip(pattern, keys, strict=True))
        for pattern in _REPLACED_WHOLE
    )


def _pick(inherited: dict[str, Node], names: Node, keys: Keys) -> Node:
    available = [name for name, entry in inherited.items() if entry.value is not _DROPPED]
    picked = {}
    for item in names.value:
        name = str(item.value)
        if name not in available:
            fault = f"{show(item.plain())} is not an inherited name. {suggest(name, available)}"
            raise ConfigError(f"{describe_place(item.file, item.line, keys)}: {fault}")
        picked[name] = inherited[name]
    return replace(names, value=picked | {name: Node(_DROPPED) for name in inherited if name not in picked})


def _entries(node: Node | None) -> dict[str, Node]:
    return node.value if node and isinstance(node.value, dict) else {}


def _forget_dropped_cases(tree: Node) -> Node:
    """Takes dropped cases off the candidates' lists, and drops a candidate that is left with none."""
    cases = _entries(_entries(tree.child("simulation")).get("cases"))
    dropped = {name for name, case in cases.items() if case.value is _DROPPED}
    candidates = {name: _without_cases(each, dropped) for name, each in _entries(tree.child("candidates")).items()}
    return _with_child(tree, "candidates", candidates) if candidates else tree


def _without_cases(candidate: Node, dropped: set[str]) -> Node:
    cases = candidate.child("cases")
    if not cases or not isinstance(cases.value, list | str):
        return candidate
    listed = cases.value if isinstance(cases.value, list) else [cases]
    kept = [case for case in listed if str(case.value) not in dropped]
    if len(kept) == len(listed):
        return candidate
    return _with_child(candidate, "cases", kept) if kept else Node(_DROPPED)


def _with_child(block: Node, key: str, value: object) -> Node:
    return replace(block, value=block.value | {key: replace(block.value[key], value=value)})


def _without_dropped(node: Node) -> Node:
    if not isinstance(node.value, dict):
        return node
    kept = {key: _without_dropped(child) for key, child in node.value.items() if child.value is not _DROPPED}
    return replace(node, value=kept)
