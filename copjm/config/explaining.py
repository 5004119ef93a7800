"""Puts pydantic's validation errors in a user's words."""

import re
from collections import defaultdict
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from copjm.config.candidates import COMPARATORS
from copjm.config.values import InvalidBlock, Keys, Problem
from copjm.config.yaml_files import PICKABLE, written_part
from copjm.wording import either, nearest, show, suggest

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


def explain(error: ValidationError, values: Any, root: type[BaseModel]) -> list[Problem]:
    """Returns one problem for each mistake in the `values` of the block `root`, less those that others cause."""
    failures = defaultdict[Keys, list[ErrorDetails]](list)  # a key that takes several forms fails once for each
    details = error.errors(include_url=False)
    outer = {detail["loc"][:n] for detail in details for n in range(len(detail["loc"]))}
    for detail in (each for each in details if each["loc"] not in outer):  # a list is too short without its bad items
        loc, missing = detail["loc"], detail["type"] == "missing"
        failures[(*written_part(loc[:-1], values), loc[-1]) if missing else written_part(loc, values)].append(detail)
    # Where one form fails at an entry, the others say nothing useful. A mistyped or misplaced key is not missing too.
    holders = {keys[:n] for keys in failures for n in range(len(keys))}
    unknown = [keys for keys, (detail, *_) in failures.items() if detail["type"] == "extra_forbidden"]
    meant = {(*keys[:-1], nearest(keys[-1], _keys_at(root, keys[:-1]))) for keys in unknown}
    meant |= {(*keys[:-2], keys[-1]) for keys in unknown}
    return [
        problem
        for keys, forms in failures.items()
        if keys not in holders and not (forms[0]["type"] == "missing" and keys in meant)
        for problem in _problems_at(root, keys, forms)
    ]


def _problems_at(root: type[BaseModel], keys: Keys, details: list[ErrorDetails]) -> list[Problem]:
    """Explains the form that the value comes closest to, and offers any words that the key takes in its place."""
    detail = min(details, key=lambda each: (each["type"] == "literal_error", each["type"].endswith("_type")))
    if isinstance(cause := detail.get("ctx", {}).get("error"), InvalidBlock):
        return [Problem((*keys, *inner), message) for inner, message in cause.problems]
    literals = (each for each in details if each["type"] == "literal_error" and each["input"] is detail["input"])
    words = [word for each in literals for word in re.findall("'([^']*)'", each["ctx"]["expected"])]
    message = _message(root, keys, detail, words)
    if words and message.startswith("must be "):
        message = f"must be {either([*words, message.removeprefix('must be ')])}"
        message += f" Did you mean '{word}'?" if (word := nearest(detail["input"], words)) else ""
    return [Problem(keys, message)]


def _message(root: type[BaseModel], keys: Keys, detail: ErrorDetails, words: list[str]) -> str:
    kind, value, context = detail["type"], detail["input"], detail.get("ctx", {})
    if kind == "missing":
        return "is missing."
    if kind == "extra_forbidden":
        return _unknown_key(root, keys, value)
    if value is None:
        return "has no value, and there is no inherited one for null to remove."
    if keys in PICKABLE and kind == "dict_type" and isinstance(value, list):
        return "must be a block of names and their settings. A list only picks from those inherited through extends."
    if kind == "value_error":
        return str(context["error"])
    if kind == "literal_error":
        if keys[-1] == "family" and str(value) in COMPARATORS:
            return f"cannot be {show(value)}, which is no copula. Write `method: {value}` in its place."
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
        return f"must be a block with keys from {', '.join(_keys_at(root, keys))}; not {show(value)}."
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


def _keys_at(root: type[BaseModel], keys: Keys) -> list[str]:
    """Returns the keys that the block at `keys` takes."""
    forms: list[Any] = [root]
    for key in (key for key in keys if isinstance(key, str)):
        forms = [inner for outer in forms for inner in _forms(_under(outer, key))]
    return list(dict.fromkeys(key for form in forms for key in getattr(form, "model_fields", ())))


def _under(form: Any, key: str) -> Any:
    """Returns the annotation of a key in a block, or in a dict of names."""
    return get_args(form)[1] if get_origin(form) else key in form.model_fields and form.model_fields[key].annotation


def _forms(annotation: Any) -> list[Any]:
    """Returns the blocks and dicts that an annotation allows, unwrapped from unions, lists and `Annotated`."""
    origin = get_origin(annotation)
    if origin is dict or (origin is None and isinstance(annotation, type) and issubclass(annotation, BaseModel)):
        return [annotation]
    return [form for argument in get_args(annotation) for form in _forms(argument)]
