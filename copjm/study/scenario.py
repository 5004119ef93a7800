"""A scenario's settings turned into data generators."""

from dataclasses import replace

import numpy as np

from copjm.config import Config, Covariate, TauCase
from copjm.config.models import Model
from copjm.config.truth import by_association
from copjm.data.formulas.design import Design
from copjm.data.formulas.parsing import KINDS, Formulas, term_key
from copjm.errors import ConfigError, DataError
from copjm.model.arrays import Floats
from copjm.model.hazard.associations import ASSOCIATIONS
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
    TrialDesign,
    Uniform,
)
from copjm.wording import counted, listed, quoted, suggest

_RECRUITS = 2000  # from whom the share who live to enter is estimated
_FEWEST_ENTERING = 0.01


class ScenarioSetup:
    """What the cells of one scenario share."""

    def __init__(self, config: Config, name: str) -> None:
        assert config.simulation is not None
        self._config, self._simulation, self._name = config, config.simulation, name
        scenario = config.simulation.scenario(name)
        self.trial = TrialDesign(
            subjects=scenario.subjects,
            covariates={column: _distribution(each) for column, each in config.simulation.covariates.items()},
            schedule=scenario.visits.schedule(),
            jitter=scenario.visits.jitter,
            censoring_rate=scenario.censoring.rate,
            end=scenario.censoring.end,
            entry=LateEntry(Uniform(*scenario.entry.uniform), scenario.entry.late) if scenario.entry else None,
            changes={column: each.changes for column, each in config.simulation.covariates.items() if each.changes},
        )
        self.pilot, self._truth = self.trial.pilot(), scenario.truth
        self._designs: dict[Formulas, Design] = {}
        gamma = self._gamma()
        design = self._true_design(tuple(gamma))
        if design.response != RESPONSE:
            raise ConfigError(
                f"{config.locate('model', 'longitudinal')}: a study draws {RESPONSE} itself, so that is what goes on "
                f"the left of ~, not {design.response}. A candidate's own formula may transform it."
            )
        if len(self._truth.D) != design.random.size:
            raise ConfigError(
                f"{self._locate('D')}: needs {counted(design.random.size, 'row')}, "
                f"one for each random effect ({', '.join(design.random.names)}), not {len(self._truth.D)}."
            )
        baseline, values = self._truth.hazard.baseline(design.strata)
        self._zeros = baseline.zeros(values.max(axis=0))  # in every stratum
        parameters = Parameters(
            beta1=self._coefficients("longitudinal", design.x_names),
            beta2=self._coefficients("survival", design.w_names),
            D=np.array(self._truth.D),
            sigma=self._truth.sigma,
            gamma=np.array(list(gamma.values())),
            baseline=values.ravel(),
            eta=np.zeros(0),
        )
        associations = tuple(ASSOCIATIONS[each] for each in gamma)
        spec = ModelSpec(baseline, associations=associations, conditional=config.model.truncation == "conditional")
        self._without_copula = DataGenerator(self.trial, design, spec, parameters)
        self._require_survivors()

    def design(self, formulas: Formulas) -> Design:
        if formulas not in self._designs:
            columns = [RESPONSE, TIME, *self.trial.covariates]
            for kind in KINDS:
                formula = formulas.parsed(kind)
                for name in (*formula.response_columns, *formula.columns):
                    if name not in columns:
                        raise ConfigError(
                            f"{self._locate_formula(formulas, kind)}: the study has no column '{name}'. "
                            f"{suggest(name, columns)}"
                        )
            if fault := self._unfit_for_strata(formulas.strata):
                raise ConfigError(f"{self._locate_formula(formulas, 'hazard', 'strata')}: {fault}")
            try:
                self._designs[formulas] = design = Design.learn(formulas, self.pilot, TIME)
                design.matrices(self.pilot)
            except (ConfigError, DataError) as error:
                raise ConfigError(f"{self._locate_formula(formulas)}: {error}") from None
        return self._designs[formulas]

    def generator(self, case: str, copula: str) -> DataGenerator:
        truth, family = self._without_copula, self._simulation.copulas[copula].copula()
        tau, eta = (TauBasis(), np.zeros(0)) if family.independent else _curve(self._simulation.cases[case])
        spec = replace(truth.spec, copula=family, tau=tau)
        return replace(truth, spec=spec, parameters=replace(truth.parameters, eta=eta))

    def without_empty_pieces(self, model: Model) -> Model:
        """Where the true hazard is 0, a candidate's piece is fixed at 0: to estimate it would fail every fit."""
        return replace(model, request=replace(model.request, baseline=model.request.only.baseline.without(self._zeros)))

    def _gamma(self) -> dict[str, float]:
        """By association. Names given in the truth define it, but must include any that the model has chosen."""
        given, stated, shared = self._truth.gamma, self._config.model.association, self._simulation.truth.gamma
        if not isinstance(given, dict):
            names = tuple(shared) if isinstance(shared, dict) else stated
            if (gamma := by_association(given, names)) is None:
                example = ", ".join(f"{name}: {given:g}" for name in names)
                raise ConfigError(f"{self._locate('gamma')}: needs a value for each association: {{{example}}}.")
            return gamma
        if stated != ("random",) and (missing := [name for name in stated if name not in given]):
            raise ConfigError(
                f"{self._locate('gamma')}: needs a value for {', '.join(missing)}, which model.association has. "
                "Write 0 for no effect."
            )
        return {name: given[name] for name in ASSOCIATIONS if name in given}

    def _true_design(self, associations: tuple[str, ...]) -> Design:
        """The shared model's formulas, with the truth's own associations and strata."""
        model, hazard = self._config.model.model_copy(update={"association": associations}), self._truth.hazard
        if self._config.has_no_slope(model):
            raise ConfigError(
                f"{self._locate('gamma', 'slope')}: needs the marker's mean to change with time, but "
                f"model.longitudinal has no '{TIME}'. Add it there, or choose another association."
            )
        if fault := self._unfit_for_strata(hazard.strata):
            raise ConfigError(f"{self._locate('hazard')}: {fault}")
        design = self.design(replace(self._config.formulas_in(model), strata=hazard.strata))
        if set(hazard.levels or ()) != set(design.strata):
            raise ConfigError(
                f"{self._locate('hazard')}: levels needs a hazard for each level of '{hazard.strata}', which are "
                f"{listed(design.strata, quoted)}, but has {listed(hazard.levels or (), quoted)}."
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

    def _require_survivors(self) -> None:
        truth = self._without_copula
        if self.trial.entry is None or truth.spec.conditional:
            return
        share = truth.survival_to_entry(truth.recruit(np.random.default_rng(0), _RECRUITS)).mean()
        if not share >= _FEWEST_ENTERING:
            own = ("scenarios", self._name) if self._simulation.scenarios[self._name].entry else ()
            raise ConfigError(
                f"{self._config.locate('simulation', *own, 'entry')}: in the scenario {self._name}, under "
                f"{_FEWEST_ENTERING:.0%} of the subjects live to enter. Let them enter earlier, lower truth.hazard, "
                "or count the hazard from entry with model.truncation: conditional."
            )

    def _coefficients(self, part: str, terms: tuple[str, ...]) -> Floats:
        given: dict[str, float] = getattr(self._truth, part)
        known = {term_key(term) for term in terms}
        for term in given:
            if term_key(term) not in known:
                hint = suggest(term, terms) if terms else "It has no terms."
                raise ConfigError(f"{self._locate(part, term)}: is not a term of model.{part}. {hint}")
        values = {term_key(term): value for term, value in given.items()}
        if missing := [term for term in terms if term_key(term) not in values]:
            raise ConfigError(f"{self._locate(part)}: needs a value for {', '.join(missing)}. Write 0 for no effect.")
        return np.array([values[term_key(term)] for term in terms])

    def _locate(self, part: str, *term: str) -> str:
        """Where a part of the truth was written: in the scenario, or for the whole study."""
        changed = getattr(self._simulation.scenarios[self._name].truth, part, None)
        by_term = isinstance(changed, dict)
        own = changed is not None and (term[0] in changed if term and by_term else not by_term or part == "gamma")
        return self._config.locate("simulation", *(("scenarios", self._name) if own else ()), "truth", part, *term)

    def _locate_formula(self, formulas: Formulas, *kind: str) -> str:
        """The truth's formulas are the shared ones, though they may differ in what the hazard needs of them."""
        config = self._config
        name = next((name for name in config.candidates if config.formulas_of(name) == formulas), None)
        shared = name is None or formulas == config.formulas_of(None) or not self._designs
        return config.locate("model", *kind) if shared else config.locate("candidates", str(name), *kind)


def _curve(case: TauCase) -> tuple[TauBasis, Floats]:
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
