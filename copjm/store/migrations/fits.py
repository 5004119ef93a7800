"""Brings the JSON file of a fit to a data set up to today's format, as it is read."""

from typing import Any

from copjm.store.migrations.data_notes import without_ids
from copjm.store.migrations.formula_rules import with_formulaic_rules


def migrated_fit(content: dict[str, Any]) -> dict[str, Any]:
    """Takes the fit of a joint model or of another method. Those of format 1 do not state their format."""
    return content if "format" in content else with_formulaic_rules(without_ids(content))
