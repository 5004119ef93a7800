"""How a report tells causes and markers apart, which are the owners of a parameter or a row.

A lone marker has no name, nor has a lone kind of event, and then none of this shows.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from copjm.config.candidates import Candidate, TauSettings
from copjm.config.root import Config
from copjm.model.parameters import Parameter, qualified

if TYPE_CHECKING:
    from copjm.data.formulas.design import Design
    from copjm.data.formulas.submodels import MarkerDesign

_OWNERS = ("cause", "marker")


class CauseKey(NamedTuple):
    """Names one cause of one candidate."""

    candidate: str
    cause: str = ""

    @property
    def label(self) -> str:
        return f"{self.candidate} ({self.cause})" if self.cause else self.candidate


def pooled(causes: Iterable[str]) -> str:
    """Names the one kind of event that a study's candidate makes of these causes."""
    return " + ".join(causes)


def copulas_of(configs: Mapping[str, Config]) -> dict[CauseKey, Candidate]:
    """Returns each candidate's settings for each of its causes, which hold that cause's family and tau."""
    return {
        CauseKey(name, cause or pooled(config.events_of(name))): config.candidates[name].for_cause(cause)
        for name, config in configs.items()
        for cause in config.causes_of(name)
    }


def taus_of(configs: Mapping[str, Config]) -> dict[CauseKey, TauSettings]:
    return {key: each.tau for key, each in copulas_of(configs).items() if each.tau}


def owner_columns(cause: str = "", marker: str = "") -> dict[str, str]:
    """Returns the columns `cause` and `marker` for some rows, but not one that would be empty."""
    return {column: name for column, name in zip(_OWNERS, (cause, marker), strict=True) if name}


def and_owners(frame: pd.DataFrame, *columns: str) -> list[str]:
    """Returns these columns to group by, and then `cause` and `marker` if the table has them."""
    return [*columns, *(column for column in _OWNERS if column in frame)]


def by_owner(frame: pd.DataFrame, column: str, first: Sequence[str] = ()) -> list[tuple[str, pd.DataFrame]]:
    """Splits the rows by a column such as `cause`. These names come first, then the others, and last the empty one."""
    found = dict(iter(frame.groupby(column, sort=False))) if column in frame else {"": frame}
    return [(name, found[name]) for name in dict.fromkeys([*first, *filter(None, found), ""]) if name in found]


def by_key(frame: pd.DataFrame) -> dict[CauseKey, pd.DataFrame]:
    """Splits the rows by candidate and cause."""
    columns = [column for column in CauseKey._fields if column in frame]
    return {CauseKey(*key): rows for key, rows in frame.groupby(columns, sort=False)}


def titled(title: str, cause: str = "", marker: str = "") -> str:
    """Adds the cause and the marker to a title, which may be empty."""
    owners = ", ".join(f"{column} {name}" for column, name in owner_columns(cause, marker).items())
    return ", ".join(filter(None, [title, owners])) if title else owners[:1].upper() + owners[1:]


def owned(subject: str, *names: str) -> str:
    """Returns such words as `tau of bili and death`, leaving out empty names."""
    return f"{subject} of {' and '.join(filter(None, names))}" if any(names) else subject


def short_name(parameter: Parameter) -> str:
    """Returns a parameter's name without its cause, for use under that cause's heading."""
    return parameter.name.removeprefix(qualified(parameter.cause, ""))


def bare_name(parameter: Parameter) -> str:
    """Returns a parameter's name without its cause and its marker."""
    return short_name(parameter).removeprefix(qualified(parameter.marker, ""))


def markers_of(design: "Design") -> dict[str, "MarkerDesign"]:
    """Returns each marker by its name in the tables, which a lone one lacks even if the config names it."""
    return {each.name if len(design.markers) > 1 else "": each for each in design.markers}


def effect_names(design: "Design") -> tuple[str, ...]:
    """Names the random effects in the order of D."""
    return tuple(owned(term, name) for name, marker in markers_of(design).items() for term in marker.random.names)


def responses_of(design: "Design") -> frozenset[str]:
    """Returns the markers as modelled, such as log(bili). Only fits of the same ones can be compared by AIC."""
    return frozenset(marker.response for marker in design.markers)
