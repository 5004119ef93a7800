"""Settles the defaults that depend on a data set: the baseline hazard of `form: auto`, and `at_risk_from`."""

from typing import TypeVar

import numpy as np

from copjm.config.candidates import Candidate, CandidateCause
from copjm.config.model import DEFAULT_SPLINE, CauseModel, HazardSettings, ModelSettings
from copjm.config.root import Config
from copjm.data.cohort import Cohort, Factor
from copjm.errors import ConfigError
from copjm.estimation.identification import MOST_BASELINE_PARAMETERS
from copjm.wording import counted, quoted

HasHazards = TypeVar("HasHazards", ModelSettings, Candidate)

_EVENTS_FOR_A_SPLINE, _EVENTS_FOR_A_WEIBULL = 20, 5  # in the average stratum
_TIMES_FOR_A_SPLINE, _TIMES_FOR_A_WEIBULL = 6, 3  # distinct times of events
_UNSEEN_SHARE = 0.1  # of the time from 0 to the largest follow-up


class CohortDefaults:
    """Restates a config with its defaults for one cohort. `notes` tell where they are not the usual ones."""

    def __init__(self, config: Config, cohort: Cohort) -> None:
        self._config, self._cohort, self.notes = config, cohort, dict[str, None]()
        self._first_entry = float(cohort.entry_times.min())

    def config(self) -> Config:
        named = self._config.candidates.items()
        candidates = {name: each if each.comparator else self.settled(each) for name, each in named}
        return self._config.model_copy(update={"model": self.settled(self._config.model), "candidates": candidates})

    def settled(self, block: HasHazards) -> HasHazards:
        if (block.at_risk_from or 0) > self._first_entry:
            raise ConfigError(
                f"{self._config.locate('model')}: at_risk_from is {block.at_risk_from:g}, but a subject enters at "
                f"{self._first_entry:g}. Remove it, or lower it."
            )
        starts_late = self._first_entry > _UNSEEN_SHARE * self._cohort.end.max()
        if starts_late and isinstance(block, ModelSettings) and block.at_risk_from is None:
            block = block.model_copy(update={"at_risk_from": self._first_entry})
            self.notes["The model starts at the first entry, since nobody is seen early on (`at_risk_from`)."] = None
        return self._with_hazards(block)

    def _with_hazards(self, block: HasHazards) -> HasHazards:
        """A cause gets a hazard of its own where its choice is not the block's."""
        shared, by_cause = self._hazard(block.hazard, ""), dict(block.causes or {})
        for cause in self._config.causes:
            own = by_cause.get(cause) or (CauseModel() if isinstance(block, ModelSettings) else CandidateCause())
            if (chosen := self._hazard(own.hazard or block.hazard, cause)) != shared or own.hazard:
                by_cause[cause] = own.model_copy(update={"hazard": chosen})
        return block.model_copy(update={"hazard": shared, "causes": by_cause or block.causes})

    def _hazard(self, written: HazardSettings | None, cause: str) -> HazardSettings | None:
        """An empty cause stands for them all."""
        if written is None or written.form != "auto":
            return written
        cohort = self._cohort.counting(cause) if cause else self._cohort
        times, strata = cohort.end[cohort.event], self._strata(written.strata)
        events, distinct = len(times) / strata, len(np.unique(times))
        has_room = strata * (DEFAULT_SPLINE.basis or 0) <= MOST_BASELINE_PARAMETERS
        if events >= _EVENTS_FOR_A_SPLINE and distinct >= _TIMES_FOR_A_SPLINE and has_room:
            return DEFAULT_SPLINE.model_copy(
                update=written.model_dump(include={"strata", *written.model_fields_set} - {"form"})
            )
        is_weibull = events >= _EVENTS_FOR_A_WEIBULL and distinct >= _TIMES_FOR_A_WEIBULL and times.min() > 0
        chosen = HazardSettings(form="weibull" if is_weibull else "piecewise", strata=written.strata)
        if cause or not self._config.causes:
            facts = counted(len(times), "event") + f" at {counted(distinct, 'time')}" * (distinct < len(times))
            whose, spread = f" of {quoted(cause)}" * bool(cause), f" in {strata} strata" * (strata > 1)
            form = "Weibull" if is_weibull else "constant"
            self.notes[f"With {facts}{spread}, the baseline hazard{whose} is {form}, and not a spline."] = None
        return chosen

    def _strata(self, name: str | None) -> int:
        if (column := self._cohort.baseline.get(name or "")) is None:
            return 1
        return len(np.unique(column.codes if isinstance(column, Factor) else column))
