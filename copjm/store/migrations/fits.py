"""Brings the JSON file of a fit to a data set up to today's format, as it is read."""

from collections.abc import Callable
from typing import Any

from copjm.store.migrations.data_notes import without_ids
from copjm.store.migrations.formula_rules import with_formulaic_rules

Content = dict[str, Any]

_FROM_FORMAT_1: tuple[Callable[[Content], Content], ...] = (without_ids, with_formulaic_rules)


def migrated_fit(content: Content) -> Content:
    """Takes the fit of a joint model or of another method. Those of format 1 do not state their format."""
    for step in () if "format" in content else _FROM_FORMAT_1:
        content = step(content)
    return content
