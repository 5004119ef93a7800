"""Configs from files and mappings, and back to YAML."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from copjm.config.base import Problem
from copjm.config.explaining import explain
from copjm.config.extends import combine_file, combine_tree
from copjm.config.root import Config, Source
from copjm.config.tree import Node, from_python
from copjm.errors import ConfigError
from copjm.wording import all_of, show

_MOST_PROBLEMS_SHOWN = 50


def load_config(path: Path) -> Config:
    """Reads a YAML config and the files that it extends. Raises ConfigError, with every problem found."""
    tree, faults = combine_file(Path(path))
    data = tree.child("data")
    if data and isinstance(data.value, dict) and data.plain().get("file") is None:
        faults.append(f"{tree.locate(('data', 'file'))}: is missing.")
    return _validate(tree, faults)


def parse_config(mapping: Mapping[str, Any], base: Path | None = None) -> Config:
    """Validates a config given as a mapping. Its paths start from the folder `base`, by default the current one."""
    if not isinstance(mapping, Mapping):
        raise ConfigError(f"config: must be a mapping of keys, not {show(mapping)}.")
    return _validate(*combine_tree(from_python(mapping), Path(base or ".")))


def _validate(tree: Node, faults: list[str]) -> Config:
    try:
        config = Config.model_validate(tree.plain())
    except ValidationError as error:
        raise _refusal(faults + _in_file_order(explain(error, tree, Config), tree)) from None
    if faults:
        raise _refusal(faults)
    config._source = Source(tree)
    return config


def _in_file_order(problems: list[Problem], tree: Node) -> list[str]:
    def position(problem: Problem) -> tuple[str, int]:
        node = tree.closest(problem.keys)
        return node.file or "", node.line or 0

    return [f"{tree.locate(keys)}: {message}" for keys, message in sorted(problems, key=position)]


def _refusal(messages: list[str]) -> ConfigError:
    return ConfigError(all_of("config", list(dict.fromkeys(messages)), _MOST_PROBLEMS_SHOWN))
