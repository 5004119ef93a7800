"""A scenario's settings turned into data generators."""

from dataclasses import replace

import numpy as np

from copjm.config import Config, Covariate, TauCase
from copjm.data.formulas.design import Design
from copjm.data.formulas.parsing import KINDS, Formulas, term_key
from copjm.errors import ConfigError, DataError
from copjm.model.arrays import Floats
from copjm.model.copulas import Copula
from copjm.model.parameters import Parameters
from copjm.model.spec import ModelSpec
from copjm.model.tau import TauBasis, r_of
from copjm.simulation.generator import DataGenerator
from copjm.simulation.trial import RESPONSE, TIME, Bernoulli, Categorical, Distribution, Normal, TrialDesign, Uniform
from copjm.wording import counted, suggest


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
        )
        self.pilot, self._truth = self.trial.pilot(), scenario.truth
        self._designs: dict[Formulas, Design] = {}
        self._true_design = design = self.design(config.formulas_of(None))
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
        self._baseline, baseline = self._truth.hazard.baseline()
        self._parameters = Parameters(
            beta1=self._coefficients("longitudinal", design.x_names),
            beta2=self._coefficients("survival", design.w_names),
            D=np.array(self._truth.D),
            sigma=self._truth.sigma,
            gamma=np.array([self._truth.gamma]),
            baseline=np.array(baseline),
            eta=np.zeros(0),
        )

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
            try:
                self._designs[formulas] = design = Design.learn(formulas, self.pilot, TIME)
                design.matrices(self.pilot)
            except (ConfigError, DataError) as error:
                raise ConfigError(f"{self._locate_formula(formulas)}: {error}") from None
        return self._designs[formulas]

    def generator(self, case: str, copula: str) -> DataGenerator:
        settings = self._simulation.copulas[copula]
        family = Copula(settings.family, settings.df)
        tau, eta = (TauBasis(), np.zeros(0)) if family.independent else _curve(self._simulation.cases[case])
        spec = ModelSpec(self._baseline, family, tau)
        return DataGenerator(self.trial, self._true_design, spec, replace(self._parameters, eta=eta))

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
        own = changed is not None and (term[0] in changed if term else not isinstance(changed, dict))
        return self._config.locate("simulation", *(("scenarios", self._name) if own else ()), "truth", part, *term)

    def _locate_formula(self, formulas: Formulas, *kind: str) -> str:
        if formulas == self._config.formulas_of(None):
            return self._config.locate("model", *kind)
        name = next(name for name in self._config.candidates if self._config.formulas_of(name) == formulas)
        return self._config.locate("candidates", name, *kind)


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
