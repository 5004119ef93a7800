"""The JSON Schema of a config file, for editors.

An editor sees one file, which may inherit any key or drop it with null. So nothing is required, and everything may be
null; `load_config` checks the whole.
"""

from typing import Any

from copjm.config.base import Keys
from copjm.config.overlay import PICKABLE
from copjm.config.root import Config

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


def json_schema() -> Schema:
    """The keys and values that one config file may hold, whether it is whole or a part."""
    schema = _for_one_file(Config.model_json_schema())
    for keys in PICKABLE:
        _property_at(schema, keys)["anyOf"].append({"type": "array", "items": _NAME, "minItems": 1})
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


def _property_at(root: Schema, keys: Keys) -> Schema:
    block = root
    for key in keys[:-1]:
        block = root["$defs"][block["properties"][key]["anyOf"][0]["$ref"].rpartition("/")[2]]
    return block["properties"][keys[-1]]
