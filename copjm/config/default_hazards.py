"""The baseline hazard that `form: auto` stands for: in a study the truth's, and for a data set a penalised spline."""

from typing import TypeVar

from copjm.config.candidates import Candidate, CandidateCause
from copjm.config.formulas.expressions import columns_of
from copjm.config.model import HazardSettings, ModelSettings
from copjm.config.root import Config
from copjm.config.study.hazard import TrueHazard
from copjm.config.study.simulation import ResolvedScenario

HasHazards = TypeVar("HasHazards", ModelSettings, Candidate)

_SPLINE = HazardSettings(form="spline", penalty="auto")
_EVENTS_FOR_A_SPLINE, _EVENTS_FOR_A_WEIBULL = 20, 5  # in the average stratum
_TIMES_FOR_A_SPLINE, _TIMES_FOR_A_WEIBULL = 6, 3  # distinct times of events
_UNSEEN_SHARE = 0.1  # of the time from 0 to the largest follow-up


def in_scenario(config: Config, scenario: ResolvedScenario) -> Config:
    """Returns the config with each candidate's default hazard in the form of the scenario's true one."""

    def settled(name: str, cause: str) -> HazardSettings:
        if (written := config.model_of(name, cause).hazard).form != "auto":
            return written
        truths = (scenario.truth.for_cause(each).hazard for each in config.events_of(name) or (cause,))
        first, *others = (_form_of(each, scenario) for each in truths)
        chosen = first if all(each == first for each in others) else _SPLINE
        survival = config.formulas_of(name, cause).parsed("survival")
        main_effects = (columns_of(survival.variables[term[0]].tree) for term in survival.terms if len(term) == 1)
        has_a_ratio = any(set(columns) == {chosen.strata} for columns in main_effects)  # which strata would absorb
        return chosen.model_copy(update={"strata": written.strata or (None if has_a_ratio else chosen.strata)})

    def candidate(name: str, own: Candidate) -> Candidate:
        causes = {
            cause: (own.causes or {}).get(cause, CandidateCause()).model_copy(update={"hazard": settled(name, cause)})
            for cause in config.causes_of(name)
        }
        return own.model_copy(update={"causes": causes})

    return config.model_copy(
        update={"candidates": {name: candidate(name, own) for name, own in config.candidates.items()}}
    )


def _form_of(truth: TrueHazard, scenario: ResolvedScenario) -> HazardSettings:
    """Leaves out the cuts and knots that no follow-up reaches, since nothing could be estimated beyond them."""
    levels = list((truth.levels or {}).values()) or [truth]
    given = {time for each in levels for time in (*each.cuts, *each.knots)}
    inside = tuple(sorted(time for time in given if scenario.first_entry < time < scenario.censoring.end))
    if levels[0].spline:
        return HazardSettings(form="spline", knots=inside, penalty="auto", strata=truth.strata)
    if levels[0].shape:
        return HazardSettings(form="weibull", strata=truth.strata)
    return HazardSettings(form="piecewise", cuts=inside or None, strata=truth.strata)
