"""Finds, from one draw for each scenario, the designs whose data sets could not be fitted."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from copjm.estimation.advice import FEW_REPEATS
from copjm.simulation.generator import DataGenerator
from copjm.study.grid import Study

_SUBJECTS = 2000
_FEW_EVENTS = 5  # expected in a data set


def design_warnings(study: Study) -> Iterator[str]:
    """A case or a copula changes no margin, so one cell speaks for its scenario."""
    for name, key in {key.scenario: key for key in study.keys}.items():
        own = study.simulation.scenarios[name]
        hazard = f"scenarios.{name}.truth.hazard" if own.truth and own.truth.hazard else "truth.hazard"
        if fault := _fault(study.cell(key).generator, f"simulation.{hazard}"):
            yield f"In the scenario {name}, {fault}"


def _fault(generator: DataGenerator, hazard_key: str) -> str | None:
    trial = generator.trial
    if len(trial.schedule) == 1 or trial.schedule[1] - trial.jitter > trial.end:
        return "only one visit is planned before the study ends. A joint model needs more: add some to its visits."
    cohort, _ = replace(generator, trial=replace(trial, subjects=_SUBJECTS)).draw(np.random.default_rng(0))
    returning = np.bincount(cohort.subject, minlength=_SUBJECTS) > 1
    length = min(trial.schedule[-1], trial.end)
    # Half of the subjects with average covariates have the event in this length of time: rate exp(w'beta) t = log 2.
    log_ratio = float(
        (generator.design.hazard_covariates(cohort.baseline, _SUBJECTS) @ generator.parameters.beta2).mean()
    )
    with np.errstate(over="ignore"):
        rate = np.log(2) / length * np.exp(-log_ratio)
        because = f" The covariates multiply it by about {np.exp(log_ratio):.2g}." if abs(log_ratio) > 2 else ""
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
