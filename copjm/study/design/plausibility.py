"""Finds, from one draw for each scenario, the designs whose data sets could not be fitted."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from copjm.data.cohort import Cohort
from copjm.estimation.candidates import Model
from copjm.estimation.failures import FEW_REPEATS
from copjm.model.hazard import CONSTANT_BASELINE
from copjm.simulation.generator import DataGenerator
from copjm.simulation.trial import RESPONSE, Recall
from copjm.study.design.grid import Study
from copjm.wording import listed

_SUBJECTS = 2000
_FEW_RECALLS = 0.005  # a share of the measurements
_FEW_EVENTS = 5  # expected in a data set


def design_warnings(study: Study) -> Iterator[str]:
    """Yields a warning for each fault. A case or a copula changes no margin, so one cell speaks for its scenario."""
    for name, key in {key.scenario: key for key in study.keys}.items():
        generator = study.cell(key).generator
        cohort, _ = study.cell(key).with_subjects(_SUBJECTS).generator.draw(np.random.default_rng(0))
        for fault in list(_faults(study, name, generator, cohort)) or _empty_pieces(study, name, generator, cohort):
            yield f"In the scenario {name}, {fault}"
        if generator.trial.recall and (idle := _idle_recall(generator.trial.recall, cohort)):
            yield f"In the scenario {name}, {idle}"


def _idle_recall(recall: Recall, cohort: Cohort) -> str | None:
    y = np.asarray(cohort.visits[RESPONSE])
    if len(y) == 0 or _FEW_RECALLS <= (share := recall.follows(y).mean()) <= 1 - _FEW_RECALLS:
        return None
    low, high = np.quantile(y, [0.1, 0.9])
    return (
        f"{share:.0%} of the measurements bring a recall, so the visits hardly depend on them. "
        f"Move visits.recall's threshold: four in five values of y are between {low:.3g} and {high:.3g}."
    )


def fixed_pieces(study: Study) -> Iterator[str]:
    """Yields a note for each piece of a candidate's baseline hazard that is fixed at 0, and so not estimated."""
    candidates: dict[tuple[str, str, str], dict[str, None]] = {}
    for cell in study.cells():
        for model, cause in ((each, cause) for each in cell.models for cause in each.request.causes):
            if gaps := cause.baseline.with_knots().gaps:
                where = " and ".join(f"from {a:g} {f'to {b:g}' if b < np.inf else 'on'}" for a, b in gaps)
                candidates.setdefault((cell.key.scenario, _hazard_of(model, cause.name), where), {})[model.name] = None
    for (scenario, hazard, where), names in candidates.items():
        yield f"In the scenario {scenario}, {hazard} is 0 {where}, and is fixed at 0 there for {listed(names)}."


def _hazard_of(model: Model, cause: str) -> str:
    causes = " and ".join(model.events) or cause
    return f"the true hazard of {causes}" if causes else "the true hazard"


def _faults(study: Study, scenario: str, generator: DataGenerator, cohort: Cohort) -> Iterator[str]:
    """Yields the first fault that concerns the visits, or else one for each cause that is too rare."""
    trial, returning = generator.trial, np.bincount(cohort.subject, minlength=_SUBJECTS) > 1
    length = min(trial.schedule[-1], trial.end)
    events = {name: cohort.counting(name).event for name in generator.cause_names or ("",)}

    def wrong_hazard(cause: str, way: str) -> str:
        _, *keys = study.simulation.truth_keys(scenario, cause, "hazard")
        keys = list(study.simulation.as_written(tuple(keys)))
        if cause and keys[0] != "vary" and keys[-3:-1] != ["causes", cause]:  # the others keep the shared one
            keys[-1:-1] = "causes", cause
        key = ".".join(map(str, ("simulation", *keys)))
        remedy = _remedy(generator, list(events).index(cause), cohort, length, key)
        return f"The hazard{f' of {cause}' if cause else ''} is too {way}.{remedy}"

    if len(trial.schedule) == 1 or trial.schedule[1] - trial.jitter > trial.end:
        yield "only one visit is planned before the study ends. A joint model needs more: add some to its visits."
    elif cohort.entry is not None and (cohort.entry <= trial.schedule[-2] + trial.jitter).mean() < FEW_REPEATS:
        yield "most subjects enter too late for two visits, too few to fit. Plan later visits, or an earlier entry."
    elif returning.mean() < FEW_REPEATS:
        reach = f"{returning.mean():.0%} of the subjects reach the second visit, too few to fit."
        if cohort.event[~returning].mean() > 0.5:
            yield f"{reach} {wrong_hazard(max(events, key=lambda name: events[name][~returning].sum()), 'high')}"
        else:
            yield f"{reach} Most are censored first: lower censoring's rate, to {0.2 / length:.2g} or so."
    else:
        for cause, event in events.items():
            if (count := event.mean() * trial.subjects) < _FEW_EVENTS:
                remedy = wrong_hazard(cause, "low") if event.mean() < 0.2 / len(events) else "Use more subjects."
                kind = f"events of {cause}" if cause else "events"
                yield f"a data set has about {count:.2g} {kind}, too few to fit. {remedy}"


def _remedy(generator: DataGenerator, cause: int, cohort: Cohort, length: float, key: str) -> str:
    """Proposes the rate at which half of the average subjects have the event by `length`: rate x ratio x t = log 2."""
    log_ratio = _log_ratio(generator, cause, cohort, length)
    factors = "covariates and the marker's mean" if generator.design.causes[cause].formulas.means else "covariates"
    with np.errstate(over="ignore"):
        rate = np.log(2) / length * np.exp(-log_ratio)
        because = f" The {factors} multiply it by about {np.exp(log_ratio):.2g}." if abs(log_ratio) > 2 else ""
    outcome = "would have it, were there no other cause" if len(cohort.causes) > 1 else "have the event"
    return f"{because} With `{key}: {rate:.2g}`, about half {outcome}."


def _log_ratio(generator: DataGenerator, cause: int, cohort: Cohort, length: float) -> float:
    """Returns the mean log of what multiplies the baseline hazard up to `length`, with no random effects."""
    design, truth = generator.design.for_cause(cause), generator.parameters
    spec = replace(generator.spec, causes=(replace(generator.spec.causes[cause], baseline=CONSTANT_BASELINE),))
    values = truth.causes[cause]._replace(baseline=np.ones(len(design.causes[0].strata) or 1))
    flat = replace(generator, design=design, spec=spec, parameters=truth._replace(causes=(values,)))
    (hazard,) = flat.hazards(_SUBJECTS, cohort.baseline, cohort.history)
    whole = hazard.over(np.arange(_SUBJECTS), np.zeros(_SUBJECTS), np.full(_SUBJECTS, length))
    return float(whole.log(flat.draws, np.zeros((len(truth.D), _SUBJECTS, 1))).mean() - np.log(length))


def _empty_pieces(study: Study, scenario: str, generator: DataGenerator, cohort: Cohort) -> Iterator[str]:
    """Warns where a true hazard of 0 leaves a piece of a candidate's baseline hazard with no events to estimate it."""
    truths = zip(generator.spec.causes, generator.parameters.causes, strict=True)
    pausing = {spec.name for spec, values in truths if spec.baseline.stepwise and not values.baseline.all()}
    models = {model.name: model for cell in study.cells() if cell.key.scenario == scenario for model in cell.models}
    failing: dict[str, list[str]] = {}
    for model in (each.for_cause(k) for each in models.values() for k in range(len(each.request.causes))):
        (request,) = model.request.causes
        if request.baseline.penalty is None and pausing.issuperset(causes := model.events or (request.name,)):
            own = cohort.counting(*causes)
            spec = model.request.spec(request.baseline.baseline(own.end, own.event).knots)
            if not spec.baseline_events(model.matrices(cohort), 0, own.event).all():
                failing.setdefault(_hazard_of(model, request.name), []).append(model.name)
    for hazard, names in failing.items():
        yield (
            f"{hazard} is 0 on a whole piece of the baseline hazard of {listed(names)}, so those fits will fail. "
            "Give them `cuts` at the ends of a stretch that is 0 in every stratum, or pieces that reach beyond it."
        )
