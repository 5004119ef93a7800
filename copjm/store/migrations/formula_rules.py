"""Fits of format 1 read their formulas as formulaic does, with splines that are flat beyond their bounds."""

from typing import Any


def with_formulaic_rules(fit: dict[str, Any]) -> dict[str, Any]:
    """States those rules in the design of the fit, or of each of its causes."""
    rules, design = {"rules": "formulaic", "logical": []}, fit["design"]
    if "causes" in design:
        return fit | {"design": {"causes": {name: rules | each for name, each in design["causes"].items()}}}
    return fit | {"design": rules | design}
