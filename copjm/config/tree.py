"""A config before validation: values that remember the file and line on which they were written."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from copjm.config import limits
from copjm.config.base import Keys
from copjm.errors import ConfigError


@dataclass(frozen=True)
class Node:
    """`value` is a dict of nodes, a list of nodes, or a single value. A key's node has the line of the key."""

    value: Any
    file: str | None = None
    line: int | None = None

    def plain(self) -> Any:
        if isinstance(self.value, dict):
            return {key: child.plain() for key, child in self.value.items()}
        if isinstance(self.value, list):
            return [child.plain() for child in self.value]
        return self.value

    def child(self, key: str | int) -> "Node | None":
        if isinstance(self.value, dict):
            return self.value.get(key)
        if isinstance(self.value, list) and isinstance(key, int) and 0 <= key < len(self.value):
            return self.value[key]
        return None

    def closest(self, keys: Keys) -> "Node":
        """The node at `keys` or, if that was not written, the block that would hold it."""
        child = self.child(keys[0]) if keys else None
        return child.closest(keys[1:]) if child else self

    def locate(self, keys: Keys) -> str:
        node = self.closest(keys)
        return describe_place(node.file, node.line, keys)


def describe_place(file: str | None, line: int | None, keys: Keys = ()) -> str:
    """Such as `study.yaml, line 17, simulation.truth`, with whichever parts are known."""
    dotted = ".".join(key for key in keys if isinstance(key, str))
    return ", ".join(part for part in (file, line and f"line {line}", dotted) if part) or "config"


def from_python(mapping: Mapping[str, Any]) -> Node:
    """The tree of a mapping, which may hold tuples, paths and NumPy values."""
    count = 0

    def convert(value: Any, depth: int) -> Node:
        nonlocal count
        count += 1
        if depth > limits.DEPTH or count > limits.VALUES:
            raise ConfigError(f"config: is over the limit of {limits.DEPTH} levels or {limits.VALUES:,} values.")
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, Mapping):
            return Node({str(key): convert(child, depth + 1) for key, child in value.items()})
        if isinstance(value, list | tuple | range):
            return Node([convert(child, depth + 1) for child in value])
        return Node(os.fspath(value) if isinstance(value, PurePath) else value)

    return convert(mapping, 0)
