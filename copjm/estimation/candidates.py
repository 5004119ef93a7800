"""Turns a config's candidates into models that are ready to fit, and fits them to a cohort."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace

from copjm.config.candidates import COMPARATORS, Candidate, Comparator
from copjm.config.formulas.parsing import Formulas
from copjm.config.model import ModelSettings
from copjm.config.root import Config
from copjm.data.cohort import Cohort
from copjm.data.formulas.competing import AnyDesign, joined_design
from copjm.data.formulas.design import Design
from copjm.estimation.fit import MethodResult
from copjm.estimation.fitter import Fitter, Options
from copjm.estimation.request import ModelRequest, Request, TauRequest, joined_request
from copjm.model.causes import qualified
from copjm.model.hazard.associations import ASSOCIATIONS
from copjm.model.matrices import Matrices
from copjm.model.parameters import Parameter, ParameterBlocks


@dataclass(frozen=True)
class Model:
    """A candidate, ready to fit."""

    name: str
    design: AnyDesign
    request: Request
    # In a study, the causes that it takes for one kind of event, with the others censored. Its likelihood is then of
    # other data than that of a model with other `events`, so AIC and BIC cannot compare them.
    events: tuple[str, ...] = ()
    method: str | None = None  # in place of a joint model. The design and request then say what it estimates.

    @property
    def comparator(self) -> Comparator | None:
        return COMPARATORS.get(self.method or "")

    @property
    def is_users(self) -> bool:
        """Whether its method is a user's, run here or imported."""
        return self.method is not None and self.comparator is None

    def matrices(self, cohort: Cohort) -> Matrices:
        return self.design.matrices(cohort.counting(*self.events) if self.events else cohort)

    @property
    def causes(self) -> tuple["Model", ...]:
        """Each cause's own model."""
        pairs = zip(self.design.causes, self.request.causes, strict=True)
        return tuple(replace(self, design=design, request=request) for design, request in pairs)

    def reporting(self, names: Collection[str]) -> "Model":
        """A user's method has the associations that it reports, if any: they decide what its hazard ratios mean."""
        requests = []
        for request in self.request.causes:
            reported = tuple(each for each in ASSOCIATIONS.values() if qualified(request.cause, each.name) in names)
            requests.append(replace(request, associations=reported or request.associations))
        return replace(self, request=joined_request(requests)) if self.method else self

    @property
    def blocks(self) -> ParameterBlocks:
        return self.request.spec().blocks(self.design)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """For a user's method, those that it may estimate."""
        kind = self.comparator
        return tuple(each for each in self.blocks.parameters if kind is None or each.role in kind.roles)


def models_of(config: Config, names: Iterable[str], learn: Callable[[Formulas], Design]) -> tuple[Model, ...]:
    def design(name: str) -> AnyDesign:
        return joined_design({cause: learn(config.formulas_of(name, cause)) for cause in config.causes_of(name)})

    return tuple(
        Model(name, design(name), request_in(config, name), config.events_of(name), config.candidates[name].method)
        for name in names
    )


def request_in(config: Config, name: str) -> Request:
    candidate, causes = config.candidates[name], config.causes_of(name)
    return joined_request([request_of(candidate.for_cause(c), config.model_of(name, c), c) for c in causes])


def request_of(candidate: Candidate, model: ModelSettings, cause: str = "") -> ModelRequest:
    copula, asked, tau, start = candidate.copula(), candidate.tau, None, model.at_risk_from or 0.0
    if asked:
        prior = asked.stated_prior_sd, asked.prior_sd == "auto"
        tau = TauRequest(asked.basis, asked.range, asked.knots, asked.penalty, *prior)
    diagonal, conditional = model.covariance == "diagonal", model.truncation == "conditional"
    baseline = model.hazard.request(start)
    return ModelRequest(copula, baseline, tau, model.associations, diagonal, conditional, cause, start)


def options_of(config: Config) -> Options:
    simulated = config.simulation is not None
    return Options(simulated, config.fit.nodes, config.fit.standard_errors == "sandwich", simulated=simulated)


class Fitters:
    """For one cohort. Candidates with the same formulas and hazard share a fitter, and so its independence fit."""

    def __init__(self, cohort: Cohort, options: Options) -> None:
        self._cohort, self._options = cohort, options
        self._made: dict[tuple[tuple[Formulas, ...], Request, tuple[str, ...]], Fitter] = {}

    def of(self, model: Model) -> Fitter:
        key = tuple(each.formulas for each in model.design.causes), model.request.without_copula(), model.events
        if key not in self._made:
            self._made[key] = Fitter(model.matrices(self._cohort), key[1], self._options)
        return self._made[key]

    def compare(self, model: Model) -> MethodResult:
        """Fits a built-in method."""
        from copjm.estimation.comparators import fit_comparator  # late: few studies need sparse matrices

        assert model.comparator is not None
        return fit_comparator(model.comparator, model.matrices(self._cohort), model.request, self._options)
