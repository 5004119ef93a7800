"""Brings the fits and rows of format 1 up to today's format, and tells which of them their release got wrong."""

import json
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from copjm.data.cohort import Cohort
from copjm.errors import ConfigError
from copjm.estimation.fit import Fault, Status
from copjm.model.arrays import Floats
from copjm.prediction.next_visit import VisitGaps
from copjm.store.compatibility import OTHER_DESIGN
from copjm.store.layout import fit_file
from copjm.store.migrations import FIRST_FORMAT
from copjm.wording import listed

if TYPE_CHECKING:
    from copjm.store.folder import Folder, Run

_LATER_COLUMNS = ("cause", "calibration", "names", "own_", "with_prior")  # how those start that format 1 may lack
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


def migrated_rows(rows: pa.Table, fields: Iterable[pa.Field]) -> pa.Table:
    """Adds a column of nulls for each of the fields that a study's file could not yet have."""
    for field in fields:
        if field.name.startswith(_LATER_COLUMNS) and field.name not in rows.schema.names:
            rows = rows.append_column(field, pa.nulls(len(rows), field.type))
    return rows


def all_keep_own_inference(rows: pa.Table) -> bool:
    """Returns whether all of a method's fits were stored with its own limits and p-values, which format 1 dropped."""
    return bool(rows["own_lower"].null_count <= rows["names"].null_count)


def migrated_fit(content: dict[str, Any], path: Path) -> dict[str, Any]:
    """Returns the content of a file in an analysis's fits/ in today's format, for a joint model or another method."""
    if "format" not in content:
        failure = {} if content["fit"]["status"] == Status.CONVERGED else {"cause": Fault.UNRECORDED.value}
        fit = {"with_prior": False, **failure} | content["fit"]
        content = {"first_entry": None} | without_ids(content) | {"fit": fit, "design": _design(content["design"])}
    if "outline" in content and not content.get("visit_gaps"):
        content = content | {"visit_gaps": _visit_gaps(path)}
    return content


def _design(design: dict[str, Any]) -> dict[str, Any]:
    """States that the formulas were read as formulaic reads them, with splines that are flat beyond their bounds."""
    if "causes" in design:
        return {"causes": {name: _design(each) for name, each in design["causes"].items()}}
    return {"rules": "formulaic", "logical": []} | design


def _visit_gaps(fit: Path) -> dict[str, Any] | None:
    """Works out the gaps between visits, which 1.0.0 did not store, from the fit's diagnostics if they can be read."""
    with suppress(OSError, ValueError, KeyError):
        paths = (fit.parents[1] / "diagnostics" / f"{fit.stem}.{kind}.parquet" for kind in ("subjects", "visits"))
        subjects, visits = (pq.read_table(path).to_pandas() for path in paths)
        subject = subjects.set_index("id").index.get_indexer(visits["id"])
        return asdict(VisitGaps.of(subject, visits["time"].to_numpy(), subjects["end"].to_numpy()))
    return None


def without_ids(content: dict[str, Any]) -> dict[str, Any]:
    """Takes subjects' ids out of a fit's notes and warnings."""
    data = content["data"] | {"notes": list(map(_anonymous, content["data"]["notes"]))}
    return content | {"data": data, "warnings": list(map(_anonymous, content.get("warnings", ())))}


def _anonymous(sentence: str) -> str:
    matches = ((re.fullmatch(pattern, sentence, re.DOTALL), kept) for pattern, kept in _NAMING)
    return next((match.expand(kept) for match, kept in matches if match), sentence)


def flattened_taus(runs: Iterable["Run"]) -> list[str]:
    """Returns a warning about the candidates whose tau(t) a release penalised too heavily, for each way it did so."""
    faults: dict[str, tuple[str, str]] = {}
    for run in runs:
        release = run.versions.get("copjm", "")
        for name, candidate in run.config.candidates.items():
            for cause in run.config.causes_of(name):
                label, tau = f"{name} ({cause})" if cause else name, candidate.for_cause(cause).tau
                if tau and tau.penalty == "auto" and release == "1.0.0":  # it took the chosen weight as known
                    faults[label] = release, "penalty: auto"
                elif tau and tau.penalty and tau.stated_prior_sd and release.startswith(("1.0.", "1.1.")):
                    faults[label] = release, "prior beside a penalty"
    return [
        f"{listed([label for label in faults if faults[label] == (release, fault)])}: copjm {release} began these "
        f"results. Its {fault} could flatten tau(t) and give much too narrow a band. Fit again with --overwrite."
        for release, fault in dict.fromkeys(faults.values())
    ]


def refuse_misread(folder: "Folder", name: str, cohort: Cohort, notes: Sequence[str], other_digest: bool) -> None:
    """Raises ConfigError if the stored fit is to data that its release misread, as its notes and today's show.

    The data's digest is of rounded values, so it does not show every broken tie.
    """
    if folder.defaults != FIRST_FORMAT:
        return
    content = without_ids(json.loads(fit_file(folder.path, name).read_bytes()))

    def differs(words: str) -> bool:
        stored, new = ([note for note in each if words in note] for each in (content["data"]["notes"], notes))
        return stored != new

    if other_digest and differs("'DTYPE' marks as derived"):
        fault = "it took the rows that DTYPE marks as derived for measurements"
    elif other_digest and differs("to time zero, each") and _may_be_adam(folder):
        fault = "it made a baseline of a screening visit, though day 1 or ABLFL marked another"
    elif differs("Restored ties") and (
        other_digest or differs("exactly at a visit") or _rests_on_ties(folder, name, cohort, content["fit"])
    ):
        fault = "rounding broke ties between times, which changes who is at risk and which visit precedes an event"
    else:
        return
    raise ConfigError(
        f"{folder.path} holds a fit of {name} to data that an earlier copjm misread: {fault}. {OTHER_DESIGN}"
    )


def _may_be_adam(folder: "Folder") -> bool:
    data = folder.config.data
    return data is not None and (data.time.upper().endswith("DY") or data.id.upper() == "USUBJID")


def _rests_on_ties(folder: "Folder", name: str, cohort: Cohort, fit: dict[str, Any]) -> bool:
    """Returns whether a time is at a landmark or horizon, or an event at a cut or, for a Cox model, at another time."""
    events, times = cohort.end[cohort.event], np.concatenate([cohort.time, cohort.end, cohort.entry_times])
    for assessment in filter(None, (run.config.assessment for run in folder.runs)):
        landmarks = np.array(assessment.landmarks)
        if _meet(times[times > 0], np.concatenate([landmarks, landmarks + assessment.window])):
            return True
    if method := folder.candidates[name].candidates[name].method:
        return method != "mixed" and np.isin(times, events).sum() > len(np.unique(events))
    return _meet(events, np.array(fit["cuts"], dtype=float))


def _meet(times: Floats, others: Floats) -> bool:
    return any(np.isclose(times, other, rtol=1e-6, atol=0).any() for other in others)
