"""Settings turned into what the fitter takes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from copjm.config import Candidate, Config, ModelSettings, NextVisitSetting
from copjm.data.cohort import Cohort
from copjm.data.formulas.design import Design
from copjm.data.formulas.parsing import Formulas
from copjm.estimation.fitter import Fitter, Options
from copjm.estimation.request import ModelRequest, TauRequest
from copjm.model.parameters import Parameter, ParameterBlocks
from copjm.prediction.next_visit import NextVisit, PlannedGap


@dataclass(frozen=True)
class Model:
    """A candidate, ready to fit."""

    name: str
    design: Design
    request: ModelRequest

    @property
    def blocks(self) -> ParameterBlocks:
        return self.request.spec().blocks(self.design)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.blocks.parameters


def models_of(config: Config, names: Iterable[str], learn: Callable[[Formulas], Design]) -> tuple[Model, ...]:
    return tuple(Model(name, learn(config.formulas_of(name)), request_in(config, name)) for name in names)


def request_in(config: Config, name: str) -> ModelRequest:
    return request_of(config.candidates[name], config.model_of(name))


def request_of(candidate: Candidate, model: ModelSettings) -> ModelRequest:
    copula, asked = candidate.copula(), candidate.tau
    tau = TauRequest(asked.basis, asked.range, asked.knots, asked.penalty, asked.prior_sd) if asked else None
    diagonal, conditional = model.covariance == "diagonal", model.truncation == "conditional"
    return ModelRequest(copula, model.hazard.request(), tau, model.associations, diagonal, conditional)


def next_visit_of(setting: NextVisitSetting, expected: Callable[[], NextVisit]) -> NextVisit | None:
    if isinstance(setting, str):
        return expected() if setting == "expected" else None
    return PlannedGap(setting)


def options_of(config: Config) -> Options:
    simulated = config.simulation is not None
    return Options(simulated, config.fit.nodes, config.fit.standard_errors == "sandwich", simulated=simulated)


class Fitters:
    """For one cohort. Candidates with the same formulas and hazard share a fitter, and so its independence fit."""

    def __init__(self, cohort: Cohort, options: Options) -> None:
        self._cohort, self._options = cohort, options
        self._made: dict[tuple[Formulas, ModelRequest], Fitter] = {}

    def of(self, model: Model) -> Fitter:
        key = model.design.formulas, model.request.without_copula()
        if key not in self._made:
            self._made[key] = Fitter(model.design.matrices(self._cohort), key[1], self._options)
        return self._made[key]
