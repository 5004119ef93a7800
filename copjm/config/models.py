"""Settings turned into what the fitter takes."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from copjm.config import Candidate, Config, HazardSettings
from copjm.data.cohort import Cohort
from copjm.data.formulas.design import Design
from copjm.data.formulas.parsing import Formulas
from copjm.estimation.fitter import Fitter, Options
from copjm.estimation.request import ModelRequest, PiecewiseRequest, TauRequest
from copjm.model.copulas import Copula
from copjm.model.parameters import ParameterIndex
from copjm.model.spec import ModelSpec


@dataclass(frozen=True)
class Model:
    """A candidate, ready to fit."""

    name: str
    design: Design
    request: ModelRequest


def models_of(config: Config, names: Iterable[str], learn: Callable[[Formulas], Design]) -> tuple[Model, ...]:
    return tuple(
        Model(
            name,
            learn(config.formulas_of(name)),
            request_of(config.candidates[name], config.model_of(name).hazard),
        )
        for name in names
    )


def request_of(candidate: Candidate, hazard: HazardSettings) -> ModelRequest:
    tau = candidate.tau
    return ModelRequest(
        Copula(candidate.family, candidate.df),
        PiecewiseRequest(hazard.pieces or 1, hazard.knots, hazard.cuts),
        TauRequest(tau.basis, tau.range, tau.knots, tau.penalty) if tau else None,
    )


def places_of(design: Design, spec: ModelSpec) -> ParameterIndex:
    """For a stored fit, which has no sample."""
    pieces = len(spec.cuts) + 1
    return ParameterIndex.of(len(design.x_names), len(design.w_names), design.random.size, pieces, spec.tau.size)


def options_of(config: Config) -> Options:
    simulated = config.simulation is not None
    return Options(simulated, config.fit.nodes, config.fit.standard_errors == "sandwich", simulated=simulated)


def by_candidates(sentences: Mapping[str, Iterable[str]]) -> list[str]:
    """Each sentence once, after the names of the candidates that it is about."""
    names: dict[str, list[str]] = {}
    for name, each in sentences.items():
        for sentence in each:
            names.setdefault(sentence, []).append(name)
    return [f"{', '.join(candidates)}: {sentence}" for sentence, candidates in names.items()]


class Fitters:
    """For one cohort. Candidates with the same formulas and hazard share a fitter, and so its independence fit."""

    def __init__(self, cohort: Cohort, options: Options) -> None:
        self._cohort, self._options = cohort, options
        self._made: dict[tuple[Formulas, PiecewiseRequest], Fitter] = {}

    def of(self, model: Model) -> Fitter:
        key = model.design.formulas, model.request.hazard
        if key not in self._made:
            self._made[key] = Fitter(model.design.matrices(self._cohort), key[1], self._options)
        return self._made[key]
