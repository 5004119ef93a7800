"""The only code that knows of folders in earlier formats. It gives what they hold the form of today's."""

from typing import Any

from copjm.config import Config
from copjm.store.migrations.defaults import under_earlier_defaults

FIRST_FORMAT = 1  # its runs and fits do not state their format


def config_under(defaults: int, config: Config) -> Config:
    """The config as it is meant in a folder that was begun under the defaults of this format."""
    return under_earlier_defaults(config) if defaults == FIRST_FORMAT else config


def migrated_run(content: dict[str, Any]) -> dict[str, Any]:
    """Takes the content of a file in runs/. Format 1 left out each key that had its default."""
    if "format" in content:
        return content
    return content | {"defaults": FIRST_FORMAT, "config": under_earlier_defaults(Config(**content["config"]))}
