"""What the causes of an event may be called, and which status values they may list."""

from collections.abc import Iterable, Mapping, Sequence

from copjm.data.spelling import spelling_key
from copjm.wording import quoted

CENSORED = "censored"  # the status of a subject with no cause, in the tables that copjm writes
MAX_CAUSES = 20  # the cost of a fit grows faster than the square of their number


def check_cause_names(names: Iterable[str]) -> None:
    """Raises ValueError, for a config's validator. A name starts its parameters' names, and is written as a status."""
    seen: dict[str, str] = {}
    for name in names:
        key = spelling_key(name)
        if not key or not name.isprintable():
            raise ValueError(f"{quoted(name)} cannot name a cause; give it a name such as death")
        if key.partition(".")[0] == "long":
            raise ValueError(f"{quoted(name)} cannot name a cause, since long.* are the marker's parameters; rename it")
        if key == CENSORED:
            raise ValueError(
                f"{quoted(name)} cannot name a cause, since it stands for a subject with none; remove or rename it"
            )
        if key in seen:
            raise ValueError(f"the causes {quoted(seen[key])} and {quoted(name)} are spelt alike; rename one")
        seen[key] = name
    if len(seen) > MAX_CAUSES:
        raise ValueError(f"names {len(seen):,} causes, and the limit is {MAX_CAUSES}; pool the rarer ones into one")


def check_cause_values(causes: Mapping[str, Sequence[str]]) -> None:
    """Raises ValueError. Only the file can show that a label and a code are one value."""
    seen: dict[str, tuple[str, str]] = {}
    for name, values in causes.items():
        if not values:
            raise ValueError(f"the cause {quoted(name)} has no status value; list those that mean it, or remove it")
        for value in values:
            first, spelt = seen.setdefault(spelling_key(value), (name, value))
            if first != name:
                raise ValueError(in_two_causes(first, spelt, name, value))


def in_two_causes(first: str, value: str, second: str, other_spelling: str) -> str:
    also = "" if other_spelling == value else f" (as {quoted(other_spelling)})"
    return f"the status {quoted(value)} is in the causes {quoted(first)} and {quoted(second)}{also}; keep it in one"
