"""Turns a config's candidates into models that are ready to fit, and fits them to a cohort."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace

from copjm.config.candidates import COMPARATORS, Candidate, Comparator
from copjm.config.formulas.parsing import Formulas
from copjm.config.model import ModelSettings
from copjm.config.root import Config
from copjm.data.cohort import Cohort
from copjm.data.formulas.design import Design
from copjm.estimation.fit import MethodResult
from copjm.estimation.fitter import Fitter, Options
from copjm.estimation.request import CauseRequest, ModelRequest, TauRequest
from copjm.model.hazard.associations import ASSOCIATIONS
from copjm.model.matrices import ModelMatrices
from copjm.model.parameters import Parameter, ParameterBlocks, qualified
from copjm.model.spec import MarkerSpec


@dataclass(frozen=True)
class Model:
    """Holds a candidate that is ready to fit."""

    name: str
    design: Design
    request: ModelRequest
    # In a study, the causes that it takes for one kind of event, with the others censored. Its likelihood is then of
    # other data than that of a model with other `events`, so AIC and BIC cannot compare them.
    events: tuple[str, ...] = ()
    method: str | None = None  # in place of a joint model. The design and request then say what it estimates.

    @property
    def comparator(self) -> Comparator | None:
        return COMPARATORS.get(self.method or "")

    @property
    def is_users(self) -> bool:
        """Tells whether its method is a user's, run here or imported."""
        return self.method is not None and self.comparator is None

    def matrices(self, cohort: Cohort) -> ModelMatrices:
        return self.design.matrices(cohort.counting(*self.events) if self.events else cohort)

    def for_cause(self, position: int) -> "Model":
        """Returns the model of one cause with all the markers. It takes the other causes' events for censoring."""
        request = replace(self.request, causes=(self.request.causes[position],))
        return replace(self, design=self.design.for_cause(position), request=request)

    def reporting(self, names: Collection[str]) -> "Model":
        """Returns the model with any associations that a user's method reports, which define its hazard ratios."""
        causes = []
        for own in self.request.causes:
            reported = tuple(each for each in ASSOCIATIONS.values() if qualified(own.name, each.name) in names)
            causes.append(replace(own, associations=reported or own.associations))
        return replace(self, request=replace(self.request, causes=tuple(causes))) if self.method else self

    @property
    def blocks(self) -> ParameterBlocks:
        return self.request.spec().blocks(self.design)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Returns the parameters that it estimates, or that a user's method may."""
        kind = self.comparator
        return tuple(each for each in self.blocks.parameters if kind is None or each.role in kind.roles)


def models_of(config: Config, names: Iterable[str], learn: Callable[[Formulas], Design]) -> tuple[Model, ...]:
    """Returns these candidates, with the designs that `learn` makes of their formulas."""
    return tuple(
        Model(
            name,
            learn(config.formulas_of(name)),
            request_in(config, name),
            config.events_of(name),
            config.candidates[name].method,
        )
        for name in names
    )


def request_in(config: Config, name: str) -> ModelRequest:
    """Returns what the config's candidate of this name asks for."""
    return request_of(
        config.candidates[name], {cause: config.model_of(name, cause) for cause in config.causes_of(name)}
    )


def request_of(candidate: Candidate, models: Mapping[str, ModelSettings]) -> ModelRequest:
    """Returns what a candidate asks for, given the sub-models of each cause by the cause's name."""
    causes = tuple(_cause_request(candidate.for_cause(name), model, name) for name, model in models.items())
    shared = next(iter(models.values()))  # the causes differ only in their hazards
    markers = tuple(MarkerSpec(each.name if len(shared.markers) > 1 else "") for each in shared.markers)
    conditional = shared.truncation == "conditional"
    return ModelRequest(markers, causes, shared.covariance, conditional, shared.at_risk_from or 0.0)


def _cause_request(candidate: Candidate, model: ModelSettings, name: str) -> CauseRequest:
    markers, tau = list(enumerate(model.markers)), None
    if asked := candidate.tau:
        prior = asked.stated_prior_sd, asked.prior_sd == "auto"
        tau = TauRequest(asked.basis, asked.range, asked.knots, asked.penalty, *prior)
    associations = tuple(each._replace(marker=k) for k, marker in markers for each in marker.associations)
    linked = tuple(k for k, marker in markers if candidate.links(marker.name))
    baseline = model.hazard.request(model.at_risk_from or 0.0)
    return CauseRequest(candidate.copula(), baseline, tau, associations, linked, name)


def options_of(config: Config) -> Options:
    simulated = config.simulation is not None
    return Options(simulated, config.fit.nodes, config.fit.standard_errors == "sandwich", simulated=simulated)


class Fitters:
    """Keeps one cohort's fitters. Candidates that differ only in their copulas share one, and its fit with none."""

    def __init__(self, cohort: Cohort, options: Options) -> None:
        self._cohort, self._options = cohort, options
        self._made: dict[tuple[Formulas, ModelRequest, tuple[str, ...]], Fitter] = {}

    def of(self, model: Model) -> Fitter:
        key = model.design.formulas, model.request.without_copula(), model.events
        if key not in self._made:
            self._made[key] = Fitter(model.matrices(self._cohort), key[1], self._options)
        return self._made[key]

    def compare(self, model: Model) -> MethodResult:
        """Fits a built-in method."""
        from copjm.estimation.comparators import fit_comparator  # late: few studies need sparse matrices

        assert model.comparator is not None
        return fit_comparator(model.comparator, model.matrices(self._cohort), model.request, self._options)
