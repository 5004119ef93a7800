"""Writes a config as YAML that a person would have written, and the JSON Schema with which editors check one."""

import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import yaml

from copjm.config.root import Config
from copjm.config.values import Keys
from copjm.config.yaml_files import PICKABLE

_WIDTH = 120
_LARGEST_PLAIN_FLOAT = 1e15

Schema = dict[str, Any]
_DIALECT = "http://json-schema.org/draft-07/schema#"  # the one that every YAML editor reads
_NULL = {"type": "null"}
_NAME = {"type": ["string", "number"]}
_PATH = {"type": "string"}
_EXTENDS = {
    "description": "A config to build on, or a list of them. Paths start from this file's folder.",
    "anyOf": [_PATH, {"type": "array", "items": _PATH}],
}
_LEFT_OUT = ("title", "required", "minProperties")
_FOR_PEOPLE = ("description", "default")


class _Dumper(yaml.SafeDumper):
    """Writes lists and short blocks on one line."""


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
    """Returns YAML without defaults, which loads back as an equal config.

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


def json_schema() -> Schema:
    """Returns the schema of the keys and values that one config file may hold, whether it is whole or a part.

    An editor sees one file, which may inherit any key or drop it with null. So nothing is required, and everything may
    be null; `load_config` checks the whole.
    """
    schema = _for_one_file(Config.model_json_schema())
    for *within, key in PICKABLE:
        block = schema["$defs"]["Simulation"] if within else schema
        block["properties"][key]["anyOf"].append({"type": "array", "items": _NAME, "minItems": 1})
    schema["properties"] = {"extends": _EXTENDS, **schema["properties"]}
    return {"$schema": _DIALECT, "title": "copjm config", **schema}


def _for_one_file(strict: Schema) -> Schema:
    schema: Schema = {}
    for word, value in strict.items():
        if word == "$defs":
            schema[word] = {name: _for_one_file(block) for name, block in value.items()}
        elif word == "properties":
            schema[word] = {key: _or_null(_for_one_file(child)) for key, child in value.items()}
        elif word == "additionalProperties" and isinstance(value, dict):
            schema[word] = _or_null(_for_one_file(value))
        elif word == "anyOf":
            schema[word] = [_for_one_file(form) for form in value]
        elif word == "prefixItems":
            schema["items"] = value
        elif word not in _LEFT_OUT:
            schema[word] = value
    return schema


def _or_null(schema: Schema) -> Schema:
    for_people = {word: schema[word] for word in _FOR_PEOPLE if schema.get(word) is not None}
    rules = {word: value for word, value in schema.items() if word not in _FOR_PEOPLE}
    return {**for_people, "anyOf": [*(form for form in _forms(rules) if form != _NULL), _NULL]}


def _forms(schema: Schema) -> list[Schema]:
    return [form for inner in schema["anyOf"] for form in _forms(inner)] if "anyOf" in schema else [schema]
