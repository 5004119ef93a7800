"""Turns a scenario's settings into data generators and the candidates' models."""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce

import numpy as np

from copjm.config.candidates import Candidate, CandidateCause
from copjm.config.formulas.expressions import columns_of
from copjm.config.formulas.parsing import KINDS, Formulas
from copjm.config.model import DEFAULT_SPLINE, HazardSettings, ModelSettings
from copjm.config.root import Config
from copjm.config.study.hazard import TrueHazard
from copjm.config.study.simulation import ResolvedScenario
from copjm.config.study.subjects import Covariate
from copjm.config.study.truth import TrueTau
from copjm.config.values import Block, Keys
from copjm.data.cohort import Cohort
from copjm.data.formulas.competing import joined_design
from copjm.data.formulas.design import Design
from copjm.errors import ConfigError, DataError
from copjm.estimation.candidates import Model, models_of
from copjm.estimation.request import joined_request
from copjm.model.arrays import Floats
from copjm.model.hazard.baseline import Gaps
from copjm.model.parameters import Parameters
from copjm.model.spec import ModelSpec, joined_spec
from copjm.model.tau import TauBasis, r_of
from copjm.simulation.errors import MeasurementErrors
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
from copjm.study.truth.stated import StatedTruth
from copjm.wording import suggest

_RECRUITS = 2000  # from whom the share who live to enter is estimated
_FEWEST_ENTERING = 0.01

# A pilot cohort and what was learnt from it, by the planned visits. Most scenarios of a large grid share theirs.
SharedDesigns = dict[tuple[tuple[float, ...], float, float], tuple[Cohort, dict[Formulas, Design]]]


class ScenarioSetup:
    """What the cells of one scenario share: the trial, the formulas' designs and the truth without its copula."""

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
        (self.pilot, self._designs), errors = shared[plan], scenario.truth.errors
        self._errors = MeasurementErrors(errors.t, errors.skew or 0.0, errors.serial or 0.0)
        stated = [StatedTruth(config, name, cause) for cause in config.event_kinds]
        designs = {each.cause: self._true_design(each) for each in stated}
        terms = [term for design in designs.values() for term in design.w_names]
        self._design = joined_design(designs)
        self._without_copula = {each.cause: each.model(designs[each.cause], terms) for each in stated}
        self._require_a_start_by(scenario.first_entry)
        self._require_survivors()

    def models(self, names: Iterable[str]) -> tuple[Model, ...]:
        return tuple(map(self._without_empty_pieces, models_of(self._settled, names, self.design)))

    def design(self, formulas: Formulas, true_cause: str | None = None) -> Design:
        """Returns the design of these formulas. They are a candidate's, or else the truth's for `true_cause`."""
        if formulas not in self._designs:
            columns = [RESPONSE, TIME, *self.trial.covariates]
            for kind in KINDS:
                formula = formulas.parsed(kind)
                for name in (*formula.response_columns, *formula.columns):
                    if name not in columns:
                        raise ConfigError(
                            f"{self._locate_formula(formulas, true_cause, kind)}: the study has no column '{name}'. "
                            f"{suggest(name, columns)}"
                        )
            if fault := self._unfit_for_strata(formulas.strata):
                raise ConfigError(f"{self._locate_formula(formulas, true_cause, 'hazard', 'strata')}: {fault}")
            try:
                self._designs[formulas] = design = Design.learn(formulas, self.pilot, TIME)
                design.matrices(self.pilot)
            except (ConfigError, DataError) as error:
                raise ConfigError(f"{self._locate_formula(formulas, true_cause)}: {error}") from None
        return self._designs[formulas]

    def generator(self, case: str, copula: str) -> DataGenerator:
        causes = []
        for cause, (spec, parameters) in self._without_copula.items():
            family, curve = self._simulation.copulas[copula].for_cause(cause).copula(), self._simulation.cases[case]
            tau, eta = (TauBasis(), np.zeros(0)) if family.independent else _curve(curve.for_cause(cause))
            causes.append((replace(spec, copula=family, tau=tau), replace(parameters, eta=eta)))
        return self._joined(causes)

    def _without_empty_pieces(self, model: Model) -> Model:
        """Fixes a candidate's baseline hazard at 0 where the true one is 0: to estimate it would fail every fit."""
        requests = []
        for request in model.request.causes:
            zeros = reduce(_in_both, map(self._zeros, model.events or (request.cause,)))
            requests.append(replace(request, baseline=request.baseline.without(zeros)))
        return replace(model, request=joined_request(requests))

    def _zeros(self, cause: str) -> Gaps:
        """Returns the intervals in which the cause's true hazard is 0 in every stratum."""
        spec, parameters = self._without_copula[cause]
        return spec.baseline.zeros(parameters.baseline.reshape(-1, len(spec.baseline.parameters)).max(axis=0))

    def _joined(self, causes: Iterable[tuple[ModelSpec, Parameters]]) -> DataGenerator:
        specs, values = zip(*causes, strict=True)
        return DataGenerator(self.trial, self._design, joined_spec(specs), Parameters.joined(values), self._errors)

    def _true_design(self, stated: StatedTruth) -> Design:
        if fault := self._unfit_for_strata(stated.formulas.strata):
            raise ConfigError(f"{stated.locate('hazard')}: {fault}")
        design = self.design(stated.formulas, stated.cause)
        if design.response != RESPONSE:
            raise ConfigError(
                f"{self._config.locate('model', 'longitudinal')}: a study draws {RESPONSE} itself, so that is what "
                f"goes on the left of ~, not {design.response}. A candidate's own formula may transform it."
            )
        return design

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
        truth = self._joined(self._without_copula.values())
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

    def _locate_formula(self, formulas: Formulas, true_cause: str | None, *kind: str) -> str:
        """Returns the place in the config that sets this kind of formula or, with no kind, that sets any."""
        config, name, cause = self._config, None, true_cause
        if cause is None:
            users = ((name, cause) for name in config.candidates for cause in config.causes_of(name))
            name, cause = next(user for user in users if self._settled.formulas_of(*user) == formulas)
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
        return TauBasis.clamped(1, 0, 1), np.array([r_of(case.tau or 0.0)])
    return TauBasis.clamped(len(case.eta), *case.range, case.knots), np.array(case.eta)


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
    """Returns the settings that fit the true hazard's form, without the cuts and knots that no follow-up reaches."""
    levels = list((truth.levels or {}).values()) or [truth]
    given = {time for each in levels for time in (*each.cuts, *each.knots)}
    inside = tuple(sorted(time for time in given if scenario.first_entry < time < scenario.censoring.end))
    if levels[0].spline:
        return HazardSettings(form="spline", knots=inside, penalty="auto", strata=truth.strata)
    if levels[0].shape:
        return HazardSettings(form="weibull", strata=truth.strata)
    return HazardSettings(form="piecewise", cuts=inside or None, strata=truth.strata)
