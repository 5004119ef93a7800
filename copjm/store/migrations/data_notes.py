"""Takes subjects' ids out of the notes and warnings that a fit of format 1 stored."""

import re
from typing import Any

_ROWS = r"(rows? [0-9, ]+(?:and [0-9,]+ more)?)"
_NAMING = (  # an id may be any text, so each pattern spans a whole sentence
    (r"(Left out [0-9,]+ subjects? .*?) \(ids? .*\)\.", r"\1."),
    (
        rf"(.*? (?:two values at one time|repeats the row before in .*?,)) for ids? .* \({_ROWS}\)([.,] .*)",
        r"\1 in \2\3",
    ),
    (r"(.*?: row [0-9]+) \(.*\)( was left out as a total or a footnote\.)", r"\1\2"),
    (r"(.*?: row [0-9]+ was left out as a row of units or labels) \(.*\)\.", r"\1."),
)


def without_ids(content: dict[str, Any]) -> dict[str, Any]:
    """Takes the content of a file in fits/."""
    data = content["data"] | {"notes": list(map(_anonymous, content["data"]["notes"]))}
    return content | {"data": data, "warnings": list(map(_anonymous, content.get("warnings", ())))}


def _anonymous(sentence: str) -> str:
    matches = ((re.fullmatch(pattern, sentence, re.DOTALL), kept) for pattern, kept in _NAMING)
    return next((match.expand(kept) for match, kept in matches if match), sentence)
