"""A starting config, guessed from a user's file."""

import json
import re
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from copjm.data.expressions import quote
from copjm.data.findings import Findings, listed, printable
from copjm.errors import DataError

if TYPE_CHECKING:
    from copjm.data.profiles import Profile, Roles

_MOST_ROWS = 200_000
_CENSORED = r"0([.,]0+)?|f|false|no?|none|.*(alive|cens|lost|living|withdr|free|ongoing).*|no .*"
_YAML_WORDS = ("y", "n", "yes", "no", "on", "off", "true", "false", "null")


def guess_config(path: Path, written: str | None = None) -> str:
    """Commented YAML. Each guess is marked GUESS, and what could not be guessed is marked FILL IN.

    `written` is the path as the config is to give it.
    """
    from copjm.data.profiles import guess_roles, profile_columns
    from copjm.data.readers.source import read_table
    from copjm.data.table import Request

    path = Path(path)
    table = read_table(path, Request(path.name, Findings(), ("id", "time", "status"), any_sheet=True))
    columns = profile_columns(table.select(np.arange(min(len(table.rows), _MOST_ROWS))))
    if len(columns) < 3:
        raise DataError(
            f"{path.name} has {len(columns)} columns with values. A table needs a row for each visit, with columns "
            "for the subject, the time and the marker."
        )
    roles = guess_roles(columns)
    names = listed([column.name for column in columns], printable, most=60)
    lines = [
        f"# A starting config for {printable(path.name)}. Check each line marked GUESS, then run `copjm check` on it.",
        *textwrap.wrap(f"Columns: {names}", 110, initial_indent="# ", subsequent_indent="#   "),
        "data:",
        f"  file: {_scalar(written or str(path))}",
        *_data_lines(roles),
        "",
        "model:",
        *_model_lines(roles),
        "",
        "candidates:",
        "  RJM: {family: independence}  # the regular joint model",
        "  GJM: {family: gaussian, tau: {basis: 1}}  # a Gaussian copula with a constant tau",
    ]
    return "\n".join(lines) + "\n"


def _data_lines(roles: "Roles") -> list[str]:
    lines = [
        _column_line("id", roles.id, "identifies the subject"),
        _column_line("time", roles.time, "the time of the visit"),
        _column_line("end", roles.end, "the time of the event or of censoring"),
        _column_line("status", roles.status, "how follow-up ended"),
    ]
    if roles.status and roles.status.words:
        events, values = ", ".join(map(_scalar, _events(roles.status))), listed(roles.status.words, printable)
        lines.append(f"  events: [{events}]  # GUESS: which of {values} count as the event")
    if not (roles.end and roles.status):
        lines.append("  # subjects: subjects.csv  # if follow-up is in a second table, with one row a subject")
    if roles.time and roles.time.kind == "date":
        lines.append(_column_line("origin", roles.origin, "the date of each subject's time zero"))
        lines.append("  unit: years  # GUESS: the model's unit of time")
    if roles.kind:
        condition = f"{_scalar(roles.kind.name)}: {_scalar(roles.kind.words[0])}"
        lines.append(f"  where: {{{condition}}}  # GUESS: the marker, one of {listed(roles.kind.words, printable)}")
    return lines


def _model_lines(roles: "Roles") -> list[str]:
    time = quote(roles.time.name if roles.time else _placeholder("time"))
    marker = quote(roles.marker.name if roles.marker else _placeholder("marker"))
    if roles.marker and _is_skewed(roles.marker):
        marker = f"log({marker})"
    covariates = [quote(column.name) for column in roles.covariates]
    longitudinal, survival = f"{marker} ~ {' + '.join([time, *covariates])}", f"~ {' + '.join(covariates) or 1}"
    return [
        f"  longitudinal: {_formula(longitudinal)}  # {'GUESS' if roles.marker else 'FILL IN'}: the marker's model",
        f"  random: {_formula(f'~ {time}')}  # GUESS: a random intercept and slope",
        f"  survival: {_formula(survival)}  # GUESS: the hazard's baseline covariates",
        "  hazard: {pieces: 4, knots: quantile}  # GUESS: pieces with equally many events",
    ]


def _column_line(key: str, column: "Profile | None", meaning: str) -> str:
    if column is None:
        return f"  {key}: {_placeholder(key)}  # FILL IN: {meaning}"
    return f"  {key}: {_scalar(column.name)}  # GUESS: {meaning}"


def _placeholder(key: str) -> str:
    return f"your_{key}_column"


def _events(status: "Profile") -> list[str]:
    words = list(status.words)
    if status.kind == "number" and status.called(r".*(cens|cnsr).*"):  # a flag of censoring, as in CDISC
        return words[:1]
    events = [word for word in words if not re.fullmatch(_CENSORED, word.casefold())]
    return events if 0 < len(events) < len(words) else words[-1:]


def _is_skewed(marker: "Profile") -> bool:
    values = marker.values[~np.isnan(marker.values)]
    return bool(values.min() > 0 and np.mean((values - values.mean()) ** 3) > values.std() ** 3)


def _scalar(text: str) -> str:
    """Quoted unless YAML is sure to read it as it stands."""
    plain = re.fullmatch(r"[A-Za-z/][\w./-]*|0|[1-9][0-9]{0,8}", text) and text.lower() not in _YAML_WORDS
    return text if plain else json.dumps(text, ensure_ascii=not text.isprintable())


def _formula(text: str) -> str:
    return text if re.fullmatch(r"[\w~][\w.()~+ ]*", text) else _scalar(text)
