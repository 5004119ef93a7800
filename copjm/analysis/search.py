"""Fits every model that a config's `select` block describes."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from copjm.config import Candidate, Config, HazardSettings, TauSettings, limits
from copjm.config.models import request_of
from copjm.data.cohort import Cohort
from copjm.data.formulas.design import Design
from copjm.data.formulas.parsing import Formulas, with_spline_size
from copjm.errors import ConfigError, DataError
from copjm.estimation.failure import Status
from copjm.estimation.fitter import Fitter, Options
from copjm.estimation.warmup import warm_up
from copjm.model.copulas import Copula
from copjm.model.tau import SMALLEST_CUBIC
from copjm.parallel import Workers, results_of

LEADERS = 20  # these are fitted again as accurately as `copjm fit` would
_SECONDS_A_VISIT = 2e-5  # in one fit


class SubModels(NamedTuple):
    """What the models that start from one independence fit share."""

    mean_basis: int | None  # None where the formula is kept as written
    formulas: Formulas
    hazard: HazardSettings


@dataclass(frozen=True)
class SearchedModel:
    base: SubModels
    candidate: Candidate
    status: Status = Status.NOT_CONVERGED
    reason: str = ""
    parameters: float = float("nan")
    loglik: float = float("nan")
    aic: float = float("nan")
    bic: float = float("nan")
    refitted: bool = False
    notes: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED


def models_to_search(config: Config) -> tuple[list[SearchedModel], list[str]]:
    """The models to fit, and notes on what is not searched."""
    assert config.data is not None
    select, formulas, hazard, notes = config.select, config.formulas_of(None), config.model.hazard, []
    means: dict[int | None, Formulas] = {}
    for size in select.mean_basis:
        if (resized := with_spline_size(formulas.longitudinal, config.data.time, size - 1)) is None:
            means = {None: formulas}
            notes.append(
                "The longitudinal formula has no spline in time, so it is kept as written and mean_basis is not "
                "searched. To search it, put time inside bs(..., df=3) or ns(..., df=3)."
            )
            break
        try:
            means[size] = replace(formulas, longitudinal=resized)
        except ConfigError as error:
            raise ConfigError(f"{config.locate('select', 'mean_basis')}: {size} is not possible. {error}") from None
    hazards, kept = select.hazards(hazard)
    bases = [SubModels(size, mean, each) for size, mean in means.items() for each in hazards]
    candidates = list(itertools.islice(_candidates(config), limits.SEARCHED // len(bases) + 1))
    if len(bases) * len(candidates) > limits.SEARCHED:
        raise ConfigError(f"{config.locate('select')}: describes more than the limit of {limits.SEARCHED:,} models.")
    return [SearchedModel(base, candidate) for base in bases for candidate in candidates], notes + kept


def search(
    config: Config, cohort: Cohort, models: list[SearchedModel], criterion: str, workers: Workers
) -> list[SearchedModel]:
    """The best first, and those that failed last. Quick fits rank the field, until accurate ones fill the top."""
    assert config.data is not None
    warm_up()
    task = _Task(cohort, config.data.time, Options(replicate=True, nodes=config.fit.nodes), {})
    fitted, due, description = list(models), list(range(len(models))), "Searching"
    while True:
        for number, model in _fit_all(replace(task, models={k: models[k] for k in due}), workers, description):
            fitted[number] = model
        order = sorted(
            range(len(fitted)),
            key=lambda k: (not fitted[k].converged, getattr(fitted[k], criterion) if fitted[k].converged else 0),
        )
        due = [k for k in order[:LEADERS] if fitted[k].converged and not fitted[k].refitted]
        if not due:
            return [fitted[k] for k in order]
        task, description = replace(task, options=Options(nodes=config.fit.nodes)), "Refitting the leaders"


def _candidates(config: Config) -> Iterator[Candidate]:
    select = config.select
    for family in select.families:
        if family == "independence":
            yield Candidate(family=family)
            continue
        for df, size in itertools.product(select.df if Copula(family).family.has_df else [None], select.tau_basis):
            knots = select.knots if size > SMALLEST_CUBIC else "equal"
            yield Candidate(family=family, df=df, tau=TauSettings(basis=size, knots=knots))


@dataclass(frozen=True)
class _Task:
    cohort: Cohort
    time: str
    options: Options
    models: dict[int, SearchedModel]


def _fit_all(whole: _Task, workers: Workers, description: str) -> list[tuple[int, SearchedModel]]:
    groups: dict[SubModels, dict[int, SearchedModel]] = {}
    for number, model in whole.models.items():
        groups.setdefault(model.base, {})[number] = model
    tasks, total = [replace(whole, models=group) for group in groups.values()], len(whole.models)
    processes = workers.processes(len(tasks), total * len(whole.cohort.time) * _SECONDS_A_VISIT)
    done = []
    with workers.progress(description, total) as advance, results_of(_fit_group, tasks, processes) as results:
        for part in results:
            done += part
            advance(len(part))
    return done


def _fit_group(task: _Task) -> list[tuple[int, SearchedModel]]:
    first = next(iter(task.models.values()))
    base = first.base
    try:
        matrices = Design.learn(base.formulas, task.cohort, task.time).matrices(task.cohort)
    except DataError as error:  # such as too few distinct times for this many knots
        return [(k, replace(model, status=Status.SINGULAR, reason=str(error))) for k, model in task.models.items()]
    request = request_of(first.candidate, base.hazard)
    fitter, done = Fitter(matrices, request, task.options), []
    notes = request.baseline.notes(fitter.baseline)
    for number, model in task.models.items():
        fit = fitter.fit(request_of(model.candidate, base.hazard))
        model = replace(model, status=fit.status, refitted=not task.options.replicate, notes=notes)
        if fit.converged:
            done.append((number, replace(model, parameters=fit.df, loglik=fit.loglik, aic=fit.aic, bic=fit.bic)))
        else:
            done.append((number, replace(model, reason=fit.reason)))
    return done
