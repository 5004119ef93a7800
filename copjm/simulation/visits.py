"""The visits that take place, with what the copula draws at each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from copjm.model.arrays import Flags, Floats, Integers
from copjm.simulation.errors import MeasurementErrors
from copjm.simulation.trial import Recall

_SAME_TIME = 1e-9  # of `Recall.after`: a recall this close to the next planned visit is that visit

CopulaDraw = Callable[[Floats], tuple[Floats, Floats]]  # times to -log(1 - U) and the error's normal score
# Subjects, the planned visit whose covariates hold, times and errors in units of sigma, to measurements.
Measure = Callable[[Integers, int, Floats, Floats], Floats]


class DrawnVisits(NamedTuple):
    """(subjects, slots) each, as if nobody had the event. A slot that is not attended covers no time."""

    times: Floats
    attended: Flags
    at_event: Floats  # the H from the visit at which the event would happen
    scores: Floats
    planned: Integers  # (slots,) the planned visit that each is, or follows

    @classmethod
    def as_planned(cls, times: Floats, attended: Flags, draw: CopulaDraw) -> "DrawnVisits":
        return cls(times, attended, *draw(times), np.arange(times.shape[1]))

    def with_recalls(
        self, recall: Recall, censoring: Floats, draw: CopulaDraw, errors: MeasurementErrors, measure: Measure
    ) -> "DrawnVisits":
        """A bad measurement brings a visit `recall.after` later, unless the subject is seen by then anyway.

        It depends on the marker alone, so the event can be drawn afterwards from the same copula draws.
        """
        n, slots = len(censoring), []
        next_planned = np.minimum(np.column_stack([self.starts[:, 1:], censoring]), censoring[:, None])
        error, seen_at = np.zeros(n), np.full(n, -np.inf)
        for k in range(self.times.shape[1]):
            time, attended = self.times[:, k], self.attended[:, k]
            at_event, score = self.at_event[:, k], self.scores[:, k]
            while True:
                slots.append((time, attended, at_event, score, k))
                who = np.flatnonzero(attended & (time <= censoring))
                error[who] = errors.following(error[who], time[who] - seen_at[who], errors.innovations(score[who]))
                seen_at[who], attended = time[who], np.zeros(n, dtype=bool)
                attended[who] = recall.follows(measure(who, k, time[who], error[who])) if len(who) else False
                attended &= time + recall.after * (1 + _SAME_TIME) < next_planned[:, k]
                if not attended.any():
                    break
                time = time + recall.after * attended
                at_event, score = draw(time)
        *columns, planned = zip(*slots, strict=True)
        return DrawnVisits(*map(np.column_stack, columns), np.array(planned))  # type: ignore[call-arg]

    @property
    def starts(self) -> Floats:
        """Each slot's time if it is attended, and else that of the next one that is."""
        return np.minimum.accumulate(np.where(self.attended, self.times, np.inf)[:, ::-1], axis=1)[:, ::-1]
