"""Tells whether a fit of format 1 was made from data that its release misread, by the notes that each reading left."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from copjm.data.cohort import Cohort
from copjm.errors import ConfigError
from copjm.model.arrays import Floats
from copjm.store.fit_files import read_fit
from copjm.store.folder import OTHER_DESIGN, Folder
from copjm.store.migrations import FIRST_FORMAT


def refuse_misread(folder: Folder, name: str, cohort: Cohort, notes: Sequence[str], other_digest: bool) -> None:
    """`notes` are today's. A digest is of rounded values, so it does not show every broken tie."""
    if folder.defaults != FIRST_FORMAT:
        return
    content = read_fit(folder, name)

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


def _may_be_adam(folder: Folder) -> bool:
    data = folder.config.data
    return data is not None and (data.time.upper().endswith("DY") or data.id.upper() == "USUBJID")


def _rests_on_ties(folder: Folder, name: str, cohort: Cohort, fit: dict[str, Any]) -> bool:
    """Whether some time is at a landmark or a horizon, or an event at a cut or, for a Cox model, at another time."""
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
