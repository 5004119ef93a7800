"""`extends:`: finds the files that a config builds on, and resolves the paths in each."""

import os
from dataclasses import replace
from pathlib import Path

from copjm.config import limits
from copjm.config.overlay import overlay
from copjm.config.tree import Node, describe_place
from copjm.config.yaml_reader import read_yaml
from copjm.errors import ConfigError
from copjm.wording import show

_DATA_PATHS = ("file", "subjects")


def combine_file(path: Path) -> tuple[Node, list[str]]:
    """The tree of a file and all that it extends, and the faults that did not stop the reading."""
    layers = _Layers(path.parent)
    layers.add_file(path, (), named_at="")
    return overlay(layers.trees), layers.faults


def combine_tree(tree: Node, folder: Path) -> tuple[Node, list[str]]:
    """The same for a tree without a file, whose paths start from `folder`."""
    layers = _Layers(folder)
    layers.add_tree(tree, folder, ())
    return overlay(layers.trees), layers.faults


class _Layers:
    """Trees in the order that they apply. A base that two parts share applies once, so it undoes neither."""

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
