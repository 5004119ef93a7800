"""Turns a scenario's settings into data generators and the candidates' models."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from copjm.config.candidates import Candidate, CandidateCause
from copjm.config.formulas.expressions import columns_of
from copjm.config.formulas.parsing import Formulas
from copjm.config.model import DEFAULT_SPLINE, HazardSettings, ModelSettings
from copjm.config.root import Config
from copjm.config.study.hazard import TrueHazard
from copjm.config.study.simulation import ResolvedScenario
from copjm.config.study.subjects import Covariate
from copjm.config.study.truth import TrueTau
from copjm.config.values import Block, Keys
from copjm.data.cohort import Cohort
from copjm.data.formulas.design import Design
from copjm.errors import ConfigError, DataError
from copjm.estimation.candidates import Model, models_of
from copjm.model.arrays import Floats
from copjm.model.hazard.baseline import Gaps
from copjm.model.parameters import Parameters
from copjm.model.spec import ModelSpec
from copjm.model.tau import TauBasis, r_of
from copjm.simulation.generator import DataGenerator
from copjm.simulation.trial import (
    RESPONSE,
    TIME,
    Bernoulli,
    Categorical,
    Distribution,
    LateEntry,
    Normal,
    Recall,
    TrialDesign,
    Uniform,
)
from copjm.simulation.visits import MeasurementErrors
from copjm.study.design.truth import StatedTruth
from copjm.wording import suggest

_RECRUITS = 2000  # from whom the share who live to enter is estimated
_FEWEST_ENTERING = 0.01

# A pilot cohort and what was learnt from it, by the planned visits. Most scenarios of a large grid share theirs.
SharedDesigns = dict[tuple[tuple[float, ...], float, float], tuple[Cohort, dict[Formulas, Design]]]


class ScenarioSetup:
    """Holds what a scenario's cells share: the trial, the formulas' designs and the truth without its copula."""

    def __init__(self, config: Config, name: str, shared: SharedDesigns) -> None:
        assert config.simulation is not None
        scenario = config.simulation.scenario(name)
        self._config, self._simulation, self._name = config, config.simulation, name
        self._settled = _with_true_forms(config, scenario)
        self.trial = TrialDesign(
            subjects=scenario.subjects,
            covariates={column: _distribution(each) for column, each in config.simulation.covariates.items()},
            schedule=scenario.visits.schedule(),
            jitter=scenario.visits.jitter,
            censoring_rate=scenario.censoring.rate,
            end=scenario.censoring.end,
            entry=LateEntry(Uniform(*scenario.entry.uniform), scenario.entry.late) if scenario.entry else None,
            changes={column: each.changes for column, each in config.simulation.covariates.items() if each.changes},
            missed=scenario.visits.missed,
            recall=Recall(**scenario.visits.recall.model_dump()) if scenario.visits.recall else None,
        )
        if (plan := (self.trial.schedule, self.trial.jitter, self.trial.end)) not in shared:
            shared[plan] = self.trial.pilot(), {}
        self.pilot, self._designs = shared[plan]
        self._truth = self._true_model(scenario)
        self._require_a_start_by(scenario.first_entry)
        self._require_survivors()

    def models(self, names: Iterable[str]) -> tuple[Model, ...]:
        """Returns these candidates, ready to fit to the scenario's data sets."""
        return tuple(
            self._without_empty_pieces(model)
            for name in names
            for model in models_of(self._settled, [name], partial(self._design, candidate=name))
        )

    def generator(self, case: str, copula: str) -> DataGenerator:
        """Returns the generator of the cell that has this case and this copula."""
        truth, specs, values = self._truth, [], []
        for spec, own in zip(truth.spec.causes, truth.parameters.causes, strict=True):
            family = self._simulation.copulas[copula].for_cause(spec.name).copula()
            curve = self._simulation.cases[case].for_cause(spec.name)
            tau, eta = (spec.tau, own.eta) if family.independent else _curve(curve)
            specs.append(replace(spec, copula=family, tau=tau))
            values.append(own._replace(eta=eta))
        parameters = truth.parameters._replace(causes=tuple(values))
        return replace(truth, spec=replace(truth.spec, causes=tuple(specs)), parameters=parameters)

    def _true_model(self, scenario: ResolvedScenario) -> DataGenerator:
        """Returns the generator that has no copula."""
        config, errors = self._config, scenario.truth.errors
        stated = [StatedTruth(config, self._name, cause) for cause in config.event_kinds]
        for each in stated:
            if fault := self._unfit_for_strata(each.settings.hazard.strata):
                raise ConfigError(f"{each.locate('hazard')}: {fault}")
        design = self._design(config.formulas_in({each.cause: each.settings for each in stated}))
        (marker,) = design.markers
        if marker.response != RESPONSE:
            raise ConfigError(
                f"{config.locate('model', 'longitudinal')}: a study draws {RESPONSE} itself, so that is what "
                f"goes on the left of ~, not {marker.response}. A candidate's own formula may transform it."
            )
        of_marker, D = stated[0].of_marker(marker)
        terms = [term for cause in design.causes for term in cause.w_names]
        specs, values = zip(*(each.of_cause(design.causes[k], terms) for k, each in enumerate(stated)), strict=True)
        conditional, start = config.model.truncation == "conditional", config.model.at_risk_from or 0.0
        return DataGenerator(
            self.trial,
            design,
            ModelSpec(causes=specs, conditional=conditional, at_risk_from=start),
            Parameters((of_marker,), D, values),
            MeasurementErrors(errors.t, errors.skew or 0.0, errors.serial or 0.0),
        )

    def _design(self, formulas: Formulas, candidate: str | None = None) -> Design:
        """Returns the design of a candidate's formulas, or of the truth's."""
        if formulas not in self._designs:
            causes = [self._design_of_cause(replace(formulas, causes=(each,)), candidate) for each in formulas.causes]
            self._designs[formulas] = Design(causes[0].markers, tuple(each.causes[0] for each in causes))
        return self._designs[formulas]

    def _design_of_cause(self, formulas: Formulas, candidate: str | None) -> Design:
        """Learns the formulas of the marker and one cause, so that a message can name where the fault was written."""
        (cause,), columns = formulas.causes, [RESPONSE, TIME, *self.trial.covariates]
        locate = partial(self._locate_formula, candidate, cause.name)
        for formula in formulas.parsed:
            for name in (*formula.response_columns, *formula.columns):
                if name not in columns:
                    hint = suggest(name, columns)
                    raise ConfigError(f"{locate(formula.kind)}: the study has no column '{name}'. {hint}")
        if fault := self._unfit_for_strata(cause.strata):
            raise ConfigError(f"{locate('hazard', 'strata')}: {fault}")
        try:
            design = Design.learn(formulas, self.pilot, TIME)
            design.matrices(self.pilot)
        except (ConfigError, DataError) as error:
            raise ConfigError(f"{locate()}: {error}") from None
        return design

    def _without_empty_pieces(self, model: Model) -> Model:
        """Fixes a candidate's baseline hazard at 0 where the true one is 0: to estimate it would fail every fit."""
        causes = []
        for each in model.request.causes:
            zeros = reduce(_in_both, map(self._zeros, model.events or [each.name]))
            causes.append(replace(each, baseline=each.baseline.without(zeros)))
        return replace(model, request=replace(model.request, causes=tuple(causes)))

    def _zeros(self, cause: str) -> Gaps:
        """Returns the intervals in which the cause's true hazard is 0 in every stratum."""
        k = self._config.event_kinds.index(cause)
        baseline, values = self._truth.spec.causes[k].baseline, self._truth.parameters.causes[k].baseline
        return baseline.zeros(values.reshape(-1, len(baseline.parameters)).max(axis=0))

    def _unfit_for_strata(self, column: str | None) -> str | None:
        if column is None:
            return None
        if column not in self.trial.covariates:
            return f"the study has no covariate '{column}' for the strata. {suggest(column, self.trial.covariates)}"
        if column in self.trial.changes or not isinstance(self.trial.covariates[column], Bernoulli | Categorical):
            return f"strata need a categorical or bernoulli covariate that never changes, unlike '{column}'."
        return None

    def _require_a_start_by(self, first_entry: float) -> None:
        config = self._config
        blocks = {("model",): config.model} | {("candidates", name): each for name, each in config.candidates.items()}
        for keys, block in blocks.items():
            if (block.at_risk_from or 0) > first_entry:
                raise ConfigError(
                    f"{config.locate(*keys, 'at_risk_from')}: in the scenario {self._name}, subjects enter from "
                    f"{first_entry:g} on. Remove it, or lower it."
                )

    def _require_survivors(self) -> None:
        truth = self._truth
        if self.trial.entry is None or truth.spec.conditional:
            return
        share = truth.survival_to_entry(truth.recruit(np.random.default_rng(0), _RECRUITS)).mean()
        if not share >= _FEWEST_ENTERING:
            own = ("scenarios", self._name) if self._simulation.grid[self._name].scenario.entry else ()
            raise ConfigError(
                f"{self._config.locate('simulation', *own, 'entry')}: in the scenario {self._name}, under "
                f"{_FEWEST_ENTERING:.0%} of the subjects live to enter. Let them enter earlier, lower truth.hazard, "
                "or count the hazard from entry with model.truncation: conditional."
            )

    def _locate_formula(self, name: str | None, cause: str, *kind: str) -> str:
        """Returns the place in the config that sets this kind of formula, or any kind, for a candidate or the truth."""
        config = self._config
        blocks: dict[Keys, Block | None] = {("model", "causes", cause): (config.model.causes or {}).get(cause)}
        if name is not None:
            candidate = config.candidates[name]
            blocks["candidates", name] = candidate
            blocks["candidates", name, "causes", cause] = (candidate.causes or {}).get(cause)
        for keys, block in reversed(blocks.items()):
            if any(getattr(block, key, None) for key in kind[:1] or ModelSettings.model_fields.keys() - {"causes"}):
                return config.locate(*keys, *kind)
        return config.locate("model", *kind)


def _in_both(first: Gaps, second: Gaps) -> Gaps:
    overlaps = ((max(a, c), min(b, d)) for a, b in first for c, d in second)
    return tuple((low, high) for low, high in overlaps if low < high)


def _curve(case: TrueTau) -> tuple[TauBasis, Floats]:
    if case.eta is None or case.range is None:
        return TauBasis.clamped(1, 0, 1), np.array([[r_of(case.tau or 0.0)]])
    return TauBasis.clamped(len(case.eta), *case.range, case.knots), np.array([case.eta])


def _distribution(covariate: Covariate) -> Distribution:
    if covariate.categorical:
        return Categorical(tuple(covariate.categorical), tuple(covariate.categorical.values()))
    if covariate.normal:
        return Normal(*covariate.normal)
    if covariate.uniform:
        return Uniform(*covariate.uniform)
    assert covariate.bernoulli is not None
    return Bernoulli(covariate.bernoulli)


def _with_true_forms(config: Config, scenario: ResolvedScenario) -> Config:
    """Returns the config with each candidate's default hazard in the form of the scenario's true one."""

    def settled(name: str, cause: str) -> HazardSettings:
        if (written := config.model_of(name, cause).hazard).form != "auto":
            return written
        truths = (scenario.truth.for_cause(each).hazard for each in config.events_of(name) or (cause,))
        first, *others = (_form_of(each, scenario) for each in truths)
        chosen = first if all(each == first for each in others) else DEFAULT_SPLINE
        survival = config.formulas_in({cause: config.model_of(name, cause)}).causes[0].covariates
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
    """Returns the settings that fit the true hazard's form, without the cuts and knots that no follow-up reaches."""
    levels = list((truth.levels or {}).values()) or [truth]
    given = {time for each in levels for time in (*each.cuts, *each.knots)}
    inside = tuple(sorted(time for time in given if scenario.first_entry < time < scenario.censoring.end))
    if levels[0].spline:
        return HazardSettings(form="spline", knots=inside, penalty="auto", strata=truth.strata)
    if levels[0].shape:
        return HazardSettings(form="weibull", strata=truth.strata)
    return HazardSettings(form="piecewise", cuts=inside or None, strata=truth.strata)
