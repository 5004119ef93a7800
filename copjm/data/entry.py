"""When each subject's follow-up starts."""

import numpy as np

from copjm.data.subjects import Subjects
from copjm.data.times import ROUNDING, Clock
from copjm.model.arrays import Floats, Integers
from copjm.wording import counted

FROM_ZERO = "Write time zero for a subject who was followed from then."


def read_entry(subjects: Subjects, clock: Clock, origin: Floats, end: Floats, fitting: bool) -> Floats:
    """NaN where there is none, or where it was refused."""
    if "entry" not in clock.columns:
        return np.full(subjects.size, np.nan)
    field, ending = clock.columns["entry"].field, subjects.settings.end
    entry = clock.elapsed("entry", subjects.follow_up(field, "entry"), origin)
    if fitting:
        subjects.refuse_follow_up(field, field.lacking(subjects.size), "is missing", advice=FROM_ZERO)
    at_end = np.isclose(entry, end, rtol=ROUNDING, atol=0)
    early, late, at_event = entry < 0, (entry > end) & ~at_end, at_end & subjects.event & fitting
    subjects.refuse_follow_up(field, early, "is before time zero", advice=FROM_ZERO)
    units = f"Check that it has the clock and the unit of '{ending}'."
    subjects.refuse_follow_up(field, late, "is after the end of follow-up", advice=units)
    at_risk = f"A subject is at risk only after entry, so '{ending}' must be later."
    subjects.refuse_follow_up(field, at_event, "is the time of the event", advice=at_risk)
    return np.where(early | late | at_event, np.nan, np.minimum(entry, end))


def entry_times(subjects: Subjects, entry: Floats, subject: Integers, time: Floats, fitting: bool) -> Floats | None:
    """Of the cohort's subjects, given its visits. None if all start at 0. Only new subjects can lack one by now."""
    column = subjects.settings.entry or subjects.settings.start
    if column is None:
        return None
    first_visit = np.full(len(entry), np.nan)
    np.fmin.at(first_visit, subject, time)
    if unknown := np.isnan(entry).sum():
        subjects.problems.note(
            f"There is no '{column}' for {counted(unknown, 'subject')}, so the first visit was taken as the entry."
        )
    entry = np.nan_to_num(np.fmin(entry, first_visit))  # a visit may also precede it by a rounding error
    if not entry.any():
        return None
    if fitting:
        late, latest = counted((entry > 0).sum(), "subject"), entry.max()
        subjects.problems.note(f"Follow-up starts after time zero for {late}; the latest entry is at {latest:.4g}.")
    return entry
