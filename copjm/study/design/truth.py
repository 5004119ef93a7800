"""Checks the truth that a config states against its formulas, and turns it into a model with parameters."""

from collections.abc import Iterable

import numpy as np

from copjm.config.formulas.parsing import term_key
from copjm.config.root import Config
from copjm.config.study.truth import CauseTruth, by_association
from copjm.config.values import Keys
from copjm.data.formulas.submodels import CauseDesign, MarkerDesign
from copjm.errors import ConfigError
from copjm.model.arrays import Floats
from copjm.model.hazard.associations import ASSOCIATIONS
from copjm.model.parameters import CauseParameters, MarkerParameters
from copjm.model.spec import CauseSpec
from copjm.simulation.trial import TIME
from copjm.wording import counted, listed, quoted, suggest


class StatedTruth:
    """Reads the truth of the marker and one cause in one scenario. An event with no name is the cause ""."""

    def __init__(self, config: Config, scenario: str, cause: str) -> None:
        assert config.simulation is not None
        self._config, self._simulation, self._scenario, self.cause = config, config.simulation, scenario, cause
        self._marker = config.simulation.scenario(scenario).truth
        self._event = self._marker.for_cause(cause)
        model = config.model.for_cause(cause).of_one_marker("A study")
        self._gamma = self._by_association(model.association)
        hazard = model.hazard.model_copy(update={"strata": self._event.hazard.strata})
        # The shared model, with the truth's own associations and strata.
        self.settings = model.model_copy(update={"association": tuple(self._gamma), "hazard": hazard})
        if config.has_no_slope(self.settings):
            raise ConfigError(
                f"{self.locate('gamma', 'slope')}: needs the marker's mean to change with time, but "
                f"model.longitudinal has no '{TIME}'. Add it there, or choose another association."
            )

    def of_marker(self, design: MarkerDesign) -> tuple[MarkerParameters, Floats]:
        """Returns the marker's true parameters, and the covariance of its random effects."""
        if len(self._marker.D) != design.random.size:
            raise ConfigError(
                f"{self.locate('D')}: needs {counted(design.random.size, 'row')}, "
                f"one for each random effect ({', '.join(design.random.names)}), not {len(self._marker.D)}."
            )
        beta1 = self._fixed_effects(design.x_names)
        return MarkerParameters(beta1, np.array([self._marker.sigma])), np.array(self._marker.D)

    def of_cause(self, design: CauseDesign, hazard_terms: Iterable[str]) -> tuple[CauseSpec, CauseParameters]:
        """Returns the true hazard with no copula. A shared log hazard ratio may be for any of the `hazard_terms`."""
        hazard = self._event.hazard
        if set(hazard.levels or ()) != set(design.strata):
            raise ConfigError(
                f"{self.locate('hazard')}: levels needs a hazard for each level of '{hazard.strata}', which are "
                f"{listed(design.strata, quoted)}, but has {listed(hazard.levels or (), quoted)}."
            )
        start = self._config.model.at_risk_from or 0.0
        splines = (each for each in (hazard, *(hazard.levels or {}).values()) if each.end)
        if any(time <= start for each in splines for time in (*each.knots, each.end or 0)):
            raise ConfigError(f"{self.locate('hazard')}: a spline's knots and end must follow at_risk_from, {start:g}.")
        baseline, values = hazard.baseline(design.strata, start)
        beta2 = self._log_hazard_ratios(design.w_names, tuple(dict.fromkeys(hazard_terms)))
        spec = CauseSpec(baseline, associations=tuple(ASSOCIATIONS[each] for each in self._gamma), name=self.cause)
        return spec, CauseParameters(beta2, np.array(list(self._gamma.values())), values.ravel(), np.zeros((0, 0)))

    def locate(self, part: str, *term: str) -> str:
        """Returns where a part of the truth was written: for the scenario or the study, this cause or all."""
        return self._config.locate(*self._simulation.truth_keys(self._scenario, self.cause, part, *term))

    def _by_association(self, stated: tuple[str, ...]) -> dict[str, float]:
        """Returns gamma by association. The truth's own names define them, but must include any that the model has."""
        given = self._event.gamma
        shared, whose = self._simulation.truth.for_cause(self.cause).gamma, f" of {self.cause}" if self.cause else ""
        if not isinstance(given, dict):
            names = tuple(shared) if isinstance(shared, dict) else stated
            if (gamma := by_association(given, names)) is None:
                example = ", ".join(f"{name}: {given:g}" for name in names or ["value"])
                raise ConfigError(f"{self.locate('gamma')}: needs a value for each association{whose}: {{{example}}}.")
            return gamma
        if stated != ("random",) and (missing := [name for name in stated if name not in given]):
            raise ConfigError(
                f"{self.locate('gamma')}: needs a value for {', '.join(missing)}, which "
                f"{self._model_key('association')} has. Write 0 for no effect."
            )
        return {name: given[name] for name in ASSOCIATIONS if name in given}

    def _fixed_effects(self, terms: tuple[str, ...]) -> Floats:
        for keys, block in self._simulation.truth_layers(self._scenario).items():
            assert not isinstance(block, CauseTruth)
            self._refuse_unknown((*keys, "longitudinal"), block.longitudinal or (), terms, "model.longitudinal")
        return self._coefficients(self._marker.longitudinal, terms, ("simulation", "truth", "longitudinal"))

    def _log_hazard_ratios(self, terms: tuple[str, ...], of_all_causes: tuple[str, ...]) -> Floats:
        for keys, block in self._simulation.truth_layers(self._scenario, self.cause).items():
            if self.cause and not isinstance(block, CauseTruth):
                known, formula = of_all_causes, "any cause's survival formula"
            else:
                known, formula = terms, self._model_key("survival")
            self._refuse_unknown((*keys, "survival"), block.survival or (), known, formula)
        own = ("causes", self.cause) if self.cause else ()
        return self._coefficients(self._event.survival, terms, ("simulation", "truth", *own, "survival"))

    def _refuse_unknown(self, keys: Keys, given: Iterable[str], terms: tuple[str, ...], formula: str) -> None:
        known = {term_key(term) for term in terms}
        for term in given:
            if term_key(term) not in known:
                hint = suggest(term, terms) if terms else "It has no terms."
                raise ConfigError(f"{self._config.locate(*keys, term)}: is not a term of {formula}. {hint}")

    def _coefficients(self, given: dict[str, float], terms: tuple[str, ...], keys: Keys) -> Floats:
        values = {term_key(term): value for term, value in given.items()}
        if missing := [term for term in terms if term_key(term) not in values]:
            place = self._config.locate(*keys)
            raise ConfigError(f"{place}: needs a value for {', '.join(missing)}. Write 0 for no effect.")
        return np.array([values[term_key(term)] for term in terms])

    def _model_key(self, key: str) -> str:
        own = (self._config.model.causes or {}).get(self.cause)
        return f"model.causes.{self.cause}.{key}" if own and getattr(own, key) else f"model.{key}"
