"""How a report tells competing causes apart. Where the event has no named cause, none of this shows."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from copjm.config.candidates import Candidate, TauSettings
from copjm.config.root import Config
from copjm.model.causes import qualified
from copjm.model.parameters import Parameter


class CauseKey(NamedTuple):
    """One cause of one candidate."""

    candidate: str
    cause: str = ""

    @property
    def label(self) -> str:
        return f"{self.candidate} ({self.cause})" if self.cause else self.candidate


def pooled(causes: Iterable[str]) -> str:
    """The name, in a report, of one event that a study's candidate makes of these."""
    return " + ".join(causes)


def copulas_of(configs: Mapping[str, Config]) -> dict[CauseKey, Candidate]:
    """Each cause's family and tau, from each candidate's config."""
    return {
        CauseKey(name, cause or pooled(config.events_of(name))): config.candidates[name].for_cause(cause)
        for name, config in configs.items()
        for cause in config.causes_of(name)
    }


def taus_of(configs: Mapping[str, Config]) -> dict[CauseKey, TauSettings]:
    return {key: each.tau for key, each in copulas_of(configs).items() if each.tau}


def cause_column(cause: str) -> dict[str, str]:
    return {"cause": cause} if cause else {}


def and_cause(frame: pd.DataFrame, *columns: str) -> list[str]:
    """Columns to group by."""
    return [*columns, "cause"] if "cause" in frame else list(columns)


def by_cause(frame: pd.DataFrame, first: Sequence[str] = ()) -> list[tuple[str, pd.DataFrame]]:
    """These causes come first, then any others in the order of the rows, and last the rows of no one cause."""
    found = dict(iter(frame.groupby("cause", sort=False))) if "cause" in frame else {"": frame}
    return [(cause, found[cause]) for cause in dict.fromkeys([*first, *filter(None, found), ""]) if cause in found]


def by_key(frame: pd.DataFrame) -> dict[CauseKey, pd.DataFrame]:
    return {CauseKey(*key): rows for key, rows in frame.groupby(and_cause(frame, "candidate"), sort=False)}


def titled(title: str, cause: str = "") -> str:
    if not cause:
        return title
    return f"{title}, cause {cause}" if title else f"Cause {cause}"


def of_cause(subject: str, cause: str) -> str:
    return f"{subject} of {cause}" if cause else subject


def short_name(parameter: Parameter) -> str:
    """For use under its cause's heading."""
    return parameter.name.removeprefix(qualified(parameter.cause, ""))
