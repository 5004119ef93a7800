"""`simulation.vary`: values that are crossed with every scenario."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Annotated, Any

import yaml
from pydantic import BeforeValidator, WithJsonSchema

from copjm.config.values import InvalidBlock, Keys, Problem, to_number, to_whole

Levels = dict[str, Any]  # one value of each factor, by its dotted key

_WITH_TERMS = ("longitudinal", "survival", "levels")  # the keys under these are users' names, which may hold points
_OF_A_CAUSE = ("survival", "gamma", "hazard")
_LARGEST_WHOLE = 1e15


def path_of(factor: str) -> tuple[str, ...]:
    """Splits a dotted factor into its keys. A term keeps its points: truth.survival.arm[T.drug] has three keys."""
    first, *rest = factor.split(".")
    if first == "causes" and rest:
        length = next((k for k in range(1, len(rest)) if rest[k] in _OF_A_CAUSE), 1)
        rest[:length] = [".".join(rest[:length])]
        return first, rest[0], *(path_of(".".join(rest[1:])) if rest[1:] else ())
    if not rest:
        return (first,)
    return (first, ".".join(rest)) if first in _WITH_TERMS else (first, *path_of(".".join(rest)))


def level_of(factor: str, value: object) -> Any:
    """Returns a value in the one spelling that seeds a cell: 0.50 is 0.5, and a block's keys are sorted."""
    if factor == "subjects":
        return to_whole(value)
    if isinstance(value, Mapping):
        return {key: level_of("", value[key]) for key in sorted(value)}
    if isinstance(value, list | tuple):
        return [level_of("", each) for each in value]
    if value is None:
        raise ValueError("has an empty value. Write each value out, such as 0 or normal.")
    with suppress(ValueError):
        number = to_number(value)
        return int(number) if number.is_integer() and abs(number) < _LARGEST_WHOLE else number
    return value


def level_text(level: Any) -> str:
    """Writes a level as a config would."""
    if isinstance(level, dict):
        return "{" + ", ".join(f"{key}: {level_text(each)}" for key, each in level.items()) + "}"
    if isinstance(level, list):
        return f"[{', '.join(map(level_text, level))}]"
    return level if isinstance(level, str) else json.dumps(level)


def read_level(text: str) -> str:
    """Respells a level that a user typed as `level_text` writes it."""
    with suppress(yaml.YAMLError, ValueError):
        return level_text(level_of("", yaml.load(text, yaml.BaseLoader)))
    return text


def varied_name(scenario: str, levels: Levels) -> str:
    """Names a varied scenario. The name seeds its cells and keys their stored fits, so it must never change."""
    return ", ".join([scenario, *(f"{factor}={level_text(levels[factor])}" for factor in sorted(levels))])


def with_level(block: dict[str, Any], path: Keys, level: Any) -> dict[str, Any]:
    """Returns a copy of a scenario's keys in which `path` leads to the level."""
    key, inner = str(path[0]), block.get(str(path[0]))
    return block | {key: with_level(inner if isinstance(inner, dict) else {}, path[1:], level) if path[1:] else level}


def _flattened(block: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, values in block.items():
        if isinstance(values, Mapping) and values:
            yield from _flattened(values, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", values if isinstance(values, list | tuple) else [values]


def _to_factors(given: object) -> object:
    if not isinstance(given, Mapping):
        raise ValueError("must give each of a scenario's keys its values, such as {subjects: [100, 200]}.")
    factors: dict[str, tuple[Any, ...]] = {}
    problems = []
    for factor, values in _flattened(given):
        try:
            levels = tuple(level_of(factor, each) for each in values)
            if not levels:
                raise ValueError("must not be empty.")
            if len(set(texts := list(map(level_text, levels)))) < len(texts):
                raise ValueError(f"lists {max(texts, key=texts.count)} more than once.")
            if other := next((each for each in factors if overlap(path_of(each), path_of(factor))), None):
                raise ValueError(f"sets what {other} sets too. Keep one of them.")
            factors[factor] = levels
        except ValueError as error:
            problems.append(Problem((factor,), str(error)))
    if problems:
        raise InvalidBlock(problems)
    return factors


def overlap(first: Keys, second: Keys) -> bool:
    """Tells whether two paths of keys are equal, or one leads into the other."""
    return first[: len(second)] == second[: len(first)]


Factors = Annotated[dict[str, tuple[Any, ...]], BeforeValidator(_to_factors), WithJsonSchema({"type": "object"})]
