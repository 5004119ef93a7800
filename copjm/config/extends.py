"""`extends:`: a config laid over the files that it builds on."""

import os
from dataclasses import replace
from pathlib import Path

from copjm.config import limits
from copjm.config.base import Keys
from copjm.config.tree import Node
from copjm.config.wording import show
from copjm.config.yaml_reader import read_yaml
from copjm.errors import ConfigError

# Blocks whose keys are alternatives: merging {pieces: 7} with {cuts: [2]} would give neither.
_REPLACED_WHOLE = (
    "model.hazard",
    "candidates.*.hazard",
    "candidates.*.tau",
    "simulation.covariates.*",
    "simulation.cases.*",
    "simulation.copulas.*",
    "simulation.truth.hazard",
    "simulation.scenarios.*.visits",
    "simulation.scenarios.*.truth.hazard",
)
_DATA_PATHS = ("file", "subjects")
_REMOVED = object()


def combine_file(path: Path) -> tuple[Node, list[str]]:
    """The tree of a file and all that it extends, and the faults that did not stop the reading."""
    layers = _Layers(path.parent)
    layers.add_file(path, (), named_at="")
    return layers.combined(), layers.faults


def combine_tree(tree: Node, folder: Path) -> tuple[Node, list[str]]:
    """The same for a tree without a file, whose paths start from `folder`."""
    layers = _Layers(folder)
    layers.add_tree(tree, folder, ())
    return layers.combined(), layers.faults


class _Layers:
    """Trees in the order that they apply. A base that two parts share applies once, so it undoes neither."""

    def __init__(self, top_folder: Path) -> None:
        self.faults: list[str] = []
        self._top_folder = top_folder
        self._trees: list[Node] = []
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
            place = tree.locate(("extends",))
            if not _is_path(base.value):
                raise ConfigError(f"{place}: must be a path or a list of paths, not {show(base.plain())}.")
            self.add_file(_absolute(base.value, folder), chain, named_at=f"{place}: ")
        if "data" in own and isinstance(own["data"].value, dict):
            own["data"] = _with_absolute_paths(own["data"], folder)
        self._trees.append(replace(tree, value=own))

    def combined(self) -> Node:
        tree, *later = self._trees
        for layer in later:
            tree = _overlay(tree, layer, ())
        return _without_removed(tree)

    def _label(self, path: Path) -> str:
        top = Path(os.path.realpath(self._top_folder))
        return str(path.relative_to(top) if path.is_relative_to(top) else path)


def _is_path(value: object) -> bool:
    return isinstance(value, str) and value.isprintable() and bool(value.strip())


def _absolute(text: str, folder: Path) -> Path:
    # A backslash is how Windows separates folders; hardly any file has one in its name.
    path = folder / os.path.expanduser(text.replace("\\", "/"))  # noqa: PTH111 (Path's raises on a name like ~old.csv)
    return Path(os.path.realpath(path.parent)) / path.name


def _with_absolute_paths(data: Node, folder: Path) -> Node:
    block = dict(data.value)
    for key in _DATA_PATHS:
        if key in block and _is_path(block[key].value):
            block[key] = replace(block[key], value=str(_absolute(block[key].value, folder)))
    return replace(data, value=block)


def _is_replaced_whole(keys: Keys) -> bool:
    patterns = (pattern.split(".") for pattern in _REPLACED_WHOLE)
    return any(
        len(pattern) == len(keys) and all(part in ("*", key) for part, key in zip(pattern, keys, strict=True))
        for pattern in patterns
    )


def _overlay(under: Node, over: Node, keys: Keys) -> Node:
    if over.value is None:
        return replace(over, value=_REMOVED)
    if not (isinstance(under.value, dict) and isinstance(over.value, dict)) or _is_replaced_whole(keys):
        return over
    merged = dict(under.value)
    for key, node in over.value.items():
        merged[key] = _overlay(merged[key], node, (*keys, key)) if key in merged else node
    return replace(over, value=merged)


def _without_removed(node: Node) -> Node:
    if not isinstance(node.value, dict):
        return node
    kept = {key: _without_removed(child) for key, child in node.value.items() if child.value is not _REMOVED}
    return replace(node, value=kept)
