"""The JSON Schema of a config file, for editors. Print it with `python -m copjm.config.json_schema`."""

from typing import Any

from copjm.config.root import Config


def json_schema() -> dict[str, Any]:
    return Config.model_json_schema()
