"""Finds, from one draw for each scenario, the designs whose data sets could not be fitted."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from copjm.data.cohort import Cohort
from copjm.estimation.advice import FEW_REPEATS
from copjm.model.hazard import CONSTANT_BASELINE
from copjm.simulation.generator import DataGenerator
from copjm.study.grid import Study
from copjm.wording import listed

_SUBJECTS = 2000
_FEW_EVENTS = 5  # expected in a data set


def design_warnings(study: Study) -> Iterator[str]:
    """A case or a copula changes no margin, so one cell speaks for its scenario."""
    for name, key in {key.scenario: key for key in study.keys}.items():
        own, generator = study.simulation.scenarios[name], study.cell(key).generator
        hazard = f"scenarios.{name}.truth.hazard" if own.truth and own.truth.hazard else "truth.hazard"
        cohort, _ = replace(generator, trial=replace(generator.trial, subjects=_SUBJECTS)).draw(
            np.random.default_rng(0)
        )
        if fault := _fault(generator, cohort, f"simulation.{hazard}") or _empty_pieces(study, name, generator, cohort):
            yield f"In the scenario {name}, {fault}"


def fixed_pieces(study: Study) -> Iterator[str]:
    """Says which of the candidates' pieces are not estimated."""
    candidates: dict[tuple[str, str], dict[str, None]] = {}
    for cell in study.cells():
        for model in cell.models:
            if gaps := model.request.only.baseline.with_knots().gaps:
                where = " and ".join(f"from {a:g} {f'to {b:g}' if b < np.inf else 'on'}" for a, b in gaps)
                candidates.setdefault((cell.key.scenario, where), {})[model.name] = None
    for (scenario, where), names in candidates.items():
        yield f"In the scenario {scenario}, the true hazard is 0 {where}, and is fixed at 0 there for {listed(names)}."


def _fault(generator: DataGenerator, cohort: Cohort, hazard_key: str) -> str | None:
    trial = generator.trial
    if len(trial.schedule) == 1 or trial.schedule[1] - trial.jitter > trial.end:
        return "only one visit is planned before the study ends. A joint model needs more: add some to its visits."
    if cohort.entry is not None and (cohort.entry <= trial.schedule[-2] + trial.jitter).mean() < FEW_REPEATS:
        return "most subjects enter too late for two visits, too few to fit. Plan later visits, or an earlier entry."
    returning = np.bincount(cohort.subject, minlength=_SUBJECTS) > 1
    length = min(trial.schedule[-1], trial.end)
    # Half of the average subjects have the event in this length of time: rate x ratio x t = log 2.
    log_ratio = _log_ratio(generator, cohort, length)
    factors = "covariates and the marker's mean" if generator.design.formulas.mean_in_hazard else "covariates"
    with np.errstate(over="ignore"):
        rate = np.log(2) / length * np.exp(-log_ratio)
        because = f" The {factors} multiply it by about {np.exp(log_ratio):.2g}." if abs(log_ratio) > 2 else ""
    remedy = f"{because} With `{hazard_key}: {rate:.2g}`, about half have the event."
    if returning.mean() < FEW_REPEATS:
        reach = f"{returning.mean():.0%} of the subjects reach the second visit, too few to fit."
        if cohort.event[~returning].mean() > 0.5:
            return f"{reach} The hazard is too high.{remedy}"
        return f"{reach} Most are censored first: lower censoring's rate, to {0.2 / length:.2g} or so."
    if (events := cohort.event.mean() * trial.subjects) < _FEW_EVENTS:
        cause = f" The hazard is too low.{remedy}" if cohort.event.mean() < 0.2 else " Use more subjects."
        return f"a data set has about {events:.2g} events, too few to fit.{cause}"
    return None


def _log_ratio(generator: DataGenerator, cohort: Cohort, length: float) -> float:
    """The log of what multiplies the baseline hazard up to this time, on average and with no random effects."""
    flat = replace(generator, spec=replace(generator.spec, baseline=CONSTANT_BASELINE))
    draws = flat.spec.draws(replace(generator.parameters, baseline=np.ones(len(generator.design.strata) or 1)))
    hazard = flat.hazard(_SUBJECTS, cohort.baseline, cohort.history)
    whole = hazard.over(np.arange(_SUBJECTS), np.zeros(_SUBJECTS), np.full(_SUBJECTS, length))
    return float(whole.log(draws, np.zeros((generator.design.random.size, _SUBJECTS, 1))).mean() - np.log(length))


def _empty_pieces(study: Study, scenario: str, generator: DataGenerator, cohort: Cohort) -> str | None:
    """A true hazard of 0 leaves a candidate without events where `cuts` do not fix its own at 0."""
    if not generator.spec.baseline.stepwise or generator.parameters.baseline.all():
        return None
    models = {model.name: model for cell in study.cells() if cell.key.scenario == scenario for model in cell.models}
    failing = []
    for name, model in models.items():
        if model.request.only.baseline.penalty is None:
            spec = model.request.spec(model.request.only.baseline.baseline(cohort.end, cohort.event).knots)
            failing += [] if spec.only.baseline_events(model.design.matrices(cohort), cohort.event).all() else [name]
    if not failing:
        return None
    return (
        f"the true hazard is 0 on a whole piece of the baseline hazard of {listed(failing)}, so those fits will fail. "
        "Give them `cuts` at the ends of a stretch that is 0 in every stratum, or pieces that reach beyond it."
    )
