"""Puts pydantic's validation errors in a user's words."""

import re
from collections.abc import Iterator
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from copjm.config.candidates import COMPARATORS
from copjm.config.values import InvalidBlock, Keys, Problem
from copjm.config.yaml_files import PICKABLE, Node
from copjm.wording import nearest, show, suggest

_EXPECTED = {
    "string": "text",
    "int": "a whole number",
    "float": "a number",
    "finite": "a finite number",
    "bool": "true or false",
    "tuple": "a list, such as [a, b]",
    "list": "a list, such as [a, b]",
    "dict": "a block of names and values",
}
_BOUNDS = {
    "greater_than": ("gt", "above"),
    "greater_than_equal": ("ge", "at least"),
    "less_than": ("lt", "below"),
    "less_than_equal": ("le", "at most"),
}


def explain(error: ValidationError, tree: Node, root: type[BaseModel]) -> list[Problem]:
    """Returns one problem for each mistake in the block `root`, without those that merely follow from another."""
    details = error.errors(include_url=False)
    # A list also counts as too short when its items are refused, and a mistyped or misplaced key as missing.
    holders = {detail["loc"][:n] for detail in details for n in range(len(detail["loc"]))}
    unknown = [detail["loc"] for detail in details if detail["type"] == "extra_forbidden"]
    meant = {(*loc[:-1], nearest(loc[-1], _keys_at(root, loc[:-1]))) for loc in unknown}
    meant |= {(*loc[:-2], loc[-1]) for loc in unknown}
    problems: list[Problem] = []
    explained: set[Keys] = set()
    for detail in details:
        kind, loc = detail["type"], detail["loc"]
        if (kind == "too_short" and loc in holders) or (kind == "missing" and loc in meant):
            continue
        keys = loc if kind == "missing" else _written_part(loc, tree)
        if keys not in explained:  # each form of a union fails at the same key
            explained.add(keys)
            problems.extend(_problems_of(root, detail, keys))
    return problems


def _written_part(loc: Keys, tree: Node) -> Keys:
    """Returns `loc` without the steps that the user did not write: union labels, and the long form of a shorthand."""
    keys = []
    for key in loc:
        if child := tree.child(key):
            keys.append(key)
            tree = child
    return tuple(keys)


def _problems_of(root: type[BaseModel], detail: ErrorDetails, keys: Keys) -> Iterator[Problem]:
    cause = detail.get("ctx", {}).get("error")
    if isinstance(cause, InvalidBlock):
        yield from (Problem((*keys, *inner), message) for inner, message in cause.problems)
    else:
        yield Problem(keys, _message(root, detail))


def _message(root: type[BaseModel], detail: ErrorDetails) -> str:
    kind, value, context = detail["type"], detail["input"], detail.get("ctx", {})
    if kind == "missing":
        return "is missing."
    if kind == "extra_forbidden":
        return _unknown_key(root, detail["loc"], value)
    if value is None:
        return "has no value, and there is no inherited one for null to remove."
    if detail["loc"] in PICKABLE and kind == "dict_type" and isinstance(value, list):
        return "must be a block of names and their settings. A list only picks from those inherited through extends."
    if kind == "value_error":
        return str(context["error"])
    if kind == "literal_error":
        if detail["loc"][-1] == "family" and str(value) in COMPARATORS:
            return f"cannot be {show(value)}, which is no copula. Write `method: {value}` in its place."
        words = re.findall("'([^']*)'", context["expected"])
        return f"cannot be {show(value)}. {suggest(value, words)}"
    if kind in _BOUNDS:
        name, relation = _BOUNDS[kind]
        return f"must be {relation} {_digits(context[name])}, not {_digits(value)}."
    if kind in ("too_short", "string_too_short"):
        least = context["min_length"]
        return "must not be empty." if least == 1 else f"needs at least {least} entries."
    if kind == "too_long":
        return f"is over the limit of {context['max_length']:,} entries."
    if kind.startswith("model_"):
        return f"must be a block with keys from {', '.join(_keys_at(root, detail['loc']))}; not {show(value)}."
    if (expected := _EXPECTED.get(kind.split("_")[0])) and not kind.endswith(("_long", "_mismatch")):
        return f"must be {expected}, not {show(value)}."
    return f"{detail['msg'].replace('Input should', 'must')}."


def _digits(number: object) -> str:
    return (f"{number:,}" if isinstance(number, int | float) else str(number)).removesuffix(".0")


def _unknown_key(root: type[BaseModel], loc: Keys, value: object) -> str:
    key, valid = str(loc[-1]), _keys_at(root, loc[:-1])
    if value is None and ":" in key:
        return "is not a known key. A space must follow the colon."
    if value is None and not key.isidentifier():
        return "is not a known key. Inside { }, a comma ends the value: quote a formula, and write a decimal point."
    if len(loc) == 1 and "candidates" in valid:
        valid.append("extends")
    if key not in valid and (home := _neighbour_with(root, key, loc[:-1])):
        return f"is not a known key here. It belongs {home}: check the indentation."
    return f"is not a known key. {suggest(key, valid)}"


def _neighbour_with(root: type[BaseModel], key: str, block: Keys) -> str | None:
    """Names the block one level in or out that takes `key`, unless `key` looks like a slip for one of this block's."""
    siblings = _keys_at(root, block)
    if nearest(key, siblings):
        return None
    if block and key in _keys_at(root, block[:-1]):
        return "one level further out"
    homes = [sibling for sibling in siblings if key in _keys_at(root, (*block, sibling))]
    return f"under {' or '.join(homes)}" if homes else None


def _keys_at(root: type[BaseModel], loc: Keys) -> list[str]:
    """Returns the keys that the block at `loc` takes."""
    types: list[Any] = [root]
    for key in loc:
        types = [inner for outer in types for annotation in _step(outer, key) for inner in _forms(annotation)]
    return list(dict.fromkeys(key for block in types if _is_block(block) for key in block.model_fields))


def _is_block(form: Any) -> bool:
    return get_origin(form) is None and isinstance(form, type) and issubclass(form, BaseModel)


def _step(form: Any, key: str | int) -> list[Any]:
    if _is_block(form):
        return [form.model_fields[key].annotation] if key in form.model_fields else []
    return list(get_args(form))


def _forms(annotation: Any) -> list[Any]:
    """Returns the blocks and containers that an annotation allows, unwrapped from unions and `Annotated`."""
    if _is_block(annotation) or get_origin(annotation) in (dict, tuple, list):
        return [annotation]
    return [form for argument in get_args(annotation) for form in _forms(argument)]
