"""How a config's keys are laid over those that it inherits."""

from dataclasses import replace

from copjm.config.base import Keys
from copjm.config.tree import Node, describe_place
from copjm.errors import ConfigError
from copjm.wording import show, suggest

# Blocks of named entries, from which a list of names picks.
PICKABLE = (("simulation", "scenarios"), ("simulation", "cases"), ("simulation", "copulas"), ("candidates",))

# Blocks whose keys are alternatives: merging {pieces: 7} with {cuts: [2]} would give neither.
_REPLACED_WHOLE = (
    ("model", "hazard"),
    ("model", "causes", "*", "hazard"),
    ("candidates", "*", "hazard"),
    ("candidates", "*", "tau"),
    ("candidates", "*", "causes", "*", "hazard"),
    ("candidates", "*", "causes", "*", "tau"),
    ("simulation", "covariates", "*"),
    ("simulation", "cases", "*"),
    ("simulation", "copulas", "*"),
    ("simulation", "truth", "hazard"),
    ("simulation", "truth", "errors"),
    ("simulation", "truth", "causes", "*", "hazard"),
    ("simulation", "scenarios", "*", "visits"),
    ("simulation", "scenarios", "*", "truth", "hazard"),
    ("simulation", "scenarios", "*", "truth", "errors"),
    ("simulation", "scenarios", "*", "truth", "causes", "*", "hazard"),
)
_DROPPED = object()


def overlay(trees: list[Node]) -> Node:
    """One tree, in which each of `trees` overrides those before it."""
    tree, *later = trees
    for layer in later:
        tree = _lay(tree, layer, ())
    return _without_dropped(_forget_dropped_cases(tree))


def _lay(under: Node, over: Node, keys: Keys) -> Node:
    if over.value is None:
        return replace(over, value=_DROPPED)
    if not isinstance(under.value, dict) or _is_replaced_whole(keys):
        return over
    if keys in PICKABLE and isinstance(over.value, list):
        return _pick(under.value, over, keys)
    if not isinstance(over.value, dict):
        return over
    merged = dict(under.value)
    for key, node in over.value.items():
        merged[key] = _lay(merged[key], node, (*keys, key)) if key in merged else node
    return replace(over, value=merged)


def _is_replaced_whole(keys: Keys) -> bool:
    return any(
        len(pattern) == len(keys) and all(part in ("*", key) for part, key in zip(pattern, keys, strict=True))
        for pattern in _REPLACED_WHOLE
    )


def _pick(inherited: dict[str, Node], names: Node, keys: Keys) -> Node:
    available = [name for name, entry in inherited.items() if entry.value is not _DROPPED]
    picked = {}
    for item in names.value:
        name = str(item.value)
        if name not in available:
            fault = f"{show(item.plain())} is not an inherited name. {suggest(name, available)}"
            raise ConfigError(f"{describe_place(item.file, item.line, keys)}: {fault}")
        picked[name] = inherited[name]
    return replace(names, value=picked | {name: Node(_DROPPED) for name in inherited if name not in picked})


def _entries(node: Node | None) -> dict[str, Node]:
    return node.value if node and isinstance(node.value, dict) else {}


def _forget_dropped_cases(tree: Node) -> Node:
    """Takes dropped cases off the candidates' lists, and drops a candidate that is left with none."""
    cases = _entries(_entries(tree.child("simulation")).get("cases"))
    dropped = {name for name, case in cases.items() if case.value is _DROPPED}
    candidates = {name: _without_cases(each, dropped) for name, each in _entries(tree.child("candidates")).items()}
    return _with_child(tree, "candidates", candidates) if candidates else tree


def _without_cases(candidate: Node, dropped: set[str]) -> Node:
    cases = candidate.child("cases")
    if not cases or not isinstance(cases.value, list | str):
        return candidate
    listed = cases.value if isinstance(cases.value, list) else [cases]
    kept = [case for case in listed if str(case.value) not in dropped]
    if len(kept) == len(listed):
        return candidate
    return _with_child(candidate, "cases", kept) if kept else Node(_DROPPED)


def _with_child(block: Node, key: str, value: object) -> Node:
    return replace(block, value=block.value | {key: replace(block.value[key], value=value)})


def _without_dropped(node: Node) -> Node:
    if not isinstance(node.value, dict):
        return node
    kept = {key: _without_dropped(child) for key, child in node.value.items() if child.value is not _DROPPED}
    return replace(node, value=kept)
