"""A config as YAML that a person would have written."""

import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import yaml

from copjm.config.base import Keys
from copjm.config.root import Config

_WIDTH = 120
_LARGEST_PLAIN_FLOAT = 1e15


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


class _OneLine(dict[str, Any]):
    """A block written as {key: value}."""


def _represent_text(dumper: yaml.SafeDumper, text: str) -> yaml.ScalarNode:
    # Bare, curly quotes would be read back as YAML's own.
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, "'" if set(text) & set("“„”‘‚’") else None)


_Dumper.add_representer(str, _represent_text)
_Dumper.add_representer(_OneLine, lambda dumper, block: dumper.represent_mapping("tag:yaml.org,2002:map", block, True))
_Dumper.add_representer(list, lambda dumper, items: dumper.represent_sequence("tag:yaml.org,2002:seq", items, True))


def dump_config(
    config: Config, comments: Mapping[Keys, str] | None = None, reading: Callable[[Config], Config] | None = None
) -> str:
    """YAML without defaults, which loads back as an equal config.

    A comment goes above the block, or the key of a block, that it is given for. The one for no keys heads the file.
    Where `reading` will give unset keys other defaults, a key that it would change is stated.
    """
    blocks = config.model_dump(mode="json", exclude_defaults=True)
    if reading:
        _state(blocks, config.model_dump(mode="json"), reading(Config(**blocks)).model_dump(mode="json"))
    comments = comments or {}
    parts = [
        "".join(_commented(_to_yaml({key: _tidy(block, depth=1)}), key, comments))
        for key, block in blocks.items()
        if block
    ]
    return "\n".join([_comment(comments[()], ""), *parts] if () in comments else parts)


def _state(written: dict[str, Any], meant: dict[str, Any], read: dict[str, Any]) -> None:
    """Adds the keys that would be read as something else than is meant."""
    for key in (key for key in meant if meant[key] != read.get(key)):
        if isinstance(meant[key], dict) and isinstance(read.get(key), dict):
            _state(written.setdefault(key, {}), meant[key], read[key])
        else:
            written[key] = meant[key]


def _commented(text: str, block: str, comments: Mapping[Keys, str]) -> Iterator[str]:
    for number, line in enumerate(text.splitlines(keepends=True)):
        keys, indent = ((block, line[2:].partition(":")[0]), "  ") if number else ((block,), "")
        if keys in comments:
            yield _comment(comments[keys], indent)
        yield line


def _comment(text: str, indent: str) -> str:
    return "".join(f"{indent}# {line}\n" for line in textwrap.wrap(text, _WIDTH - len(indent) - 2))


def _to_yaml(value: object) -> str:
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=10 * _WIDTH)


def _tidy(value: Any, depth: int) -> Any:
    if isinstance(value, dict):
        block = {key: _tidy(child, depth + 1) for key, child in value.items()}
        holds_only_blocks = all(isinstance(child, dict) for child in block.values()) and (depth == 2 or len(block) > 1)
        fits = len(repr(block)) <= _WIDTH - 20
        return _OneLine(block) if depth > 1 and fits and not holds_only_blocks else block
    if isinstance(value, list):
        return [_tidy(item, depth + 1) for item in value]
    if isinstance(value, float) and value.is_integer() and abs(value) < _LARGEST_PLAIN_FLOAT:
        return int(value)
    return value
