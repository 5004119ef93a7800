"""Fits every model that a config's `select` block describes."""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from copjm.analysis.analysis import CohortDefaults
from copjm.config import limits
from copjm.config.candidates import Candidate, TauSettings
from copjm.config.fitting import SelectSettings
from copjm.config.formulas.parsing import Formulas, parse_formula, with_spline_size
from copjm.config.model import HazardSettings, Longitudinal, ModelSettings
from copjm.config.root import Config
from copjm.data.cohort import Cohort
from copjm.data.formulas.design import Design
from copjm.errors import ConfigError, DataError
from copjm.estimation.candidates import request_of
from copjm.estimation.fit import Failure, Fault, Status
from copjm.estimation.fitter import Fitter, Options
from copjm.estimation.request import ModelRequest
from copjm.model.copulas import Copula
from copjm.model.tau import SMALLEST_CUBIC
from copjm.parallel import Workers, results_of
from copjm.store.record import Record, criteria_of, outcome_of
from copjm.wording import listed

LEADERS = 20  # these are fitted again as accurately as `copjm fit` would
_SECONDS_A_VISIT = 2e-5  # in one fit
_FOR_SEVERAL_MARKERS = ("independence", "gaussian")


class SubModels(NamedTuple):
    """Holds the sub-models that several copulas share, and so one fit with no copula."""

    mean_basis: int | None  # None where the formulas are kept as written
    formulas: Formulas
    settings: ModelSettings

    def request(self, candidate: Candidate) -> ModelRequest:
        return request_of(candidate, {each.name: self.settings.for_cause(each.name) for each in self.formulas.causes})


class SearchedModel(NamedTuple):
    base: SubModels
    candidate: Candidate
    record: Record = {}  # noqa: RUF012 (replaced, never changed)
    refitted: bool = False
    notes: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        return self.record.get("status") == Status.CONVERGED


def models_to_search(config: Config) -> tuple[list[SearchedModel], list[str]]:
    """Returns the models to fit, and notes on what is not searched."""
    select, (means, notes) = config.select, _means(config)
    hazards, kept = _hazards(select, config.model.hazard)
    bases = []
    for (size, mean), hazard, association in itertools.product(means.items(), hazards, _associations(config)):
        model = config.model.model_copy(update={"longitudinal": mean, "hazard": hazard})
        model = model.with_association(association) if association else model
        formulas = config.formulas_in({cause: model.for_cause(cause) for cause in config.event_kinds})
        bases.append(SubModels(size, formulas, model))
    candidates = list(itertools.islice(_candidates(config), limits.SEARCHED // len(bases) + 1))
    if len(bases) * len(candidates) > limits.SEARCHED:
        raise ConfigError(f"{config.locate('select')}: describes more than the limit of {limits.SEARCHED:,} models.")
    notes += kept + _unrotated(config)
    if len(config.model.markers) > 1:
        notes.append("Each choice is made for all markers alike. Only the gaussian copula can link several of them.")
    if len(config.causes) > 1:
        notes.append("Each choice is made for all causes alike, apart from what model.causes sets for one.")
    return [SearchedModel(base, candidate) for base in bases for candidate in candidates], notes


def search(
    config: Config, cohort: Cohort, models: list[SearchedModel], criterion: str, workers: Workers
) -> list[SearchedModel]:
    """Returns the best first, and failures last. Quick fits rank the field, until accurate ones fill the top."""
    assert config.data is not None
    models = _for_cohort(config, cohort, models)
    fitted, due, quick = dict(enumerate(models)), list(range(len(models))), True
    while due:
        groups: dict[int, dict[int, SearchedModel]] = {}
        for number in due:
            groups.setdefault(id(models[number].base), {})[number] = models[number]
        options = Options(replicate=quick, nodes=config.fit.nodes, separate_tests=False)
        work = partial(_fit_group, cohort, config.data.time, options)
        processes = workers.processes(len(groups), len(due) * len(cohort.time) * _SECONDS_A_VISIT)
        progress = workers.progress("Searching" if quick else "Refitting the leaders", len(due))
        with progress as advance, results_of(work, groups.values(), processes) as results:
            for part in results:
                fitted |= part
                advance(len(part))
        order = sorted(fitted, key=lambda k: fitted[k].record[criterion] if fitted[k].converged else math.inf)
        due, quick = [k for k in order[:LEADERS] if fitted[k].converged and not fitted[k].refitted], False
    return [fitted[k] for k in order]


def _for_cohort(config: Config, cohort: Cohort, models: list[SearchedModel]) -> list[SearchedModel]:
    defaults, bases = CohortDefaults(config, cohort), {id(model.base): model.base for model in models}
    settled = {key: base._replace(settings=defaults.settled(base.settings)) for key, base in bases.items()}
    return [model._replace(base=settled[id(model.base)], notes=tuple(defaults.notes)) for model in models]


def _means(config: Config) -> tuple[dict[int | None, Longitudinal], list[str]]:
    """Returns the model's `longitudinal` for each mean_basis, and a note if it is kept as written."""
    written, means = config.model.longitudinal, dict[int | None, Longitudinal]()
    for size in config.select.mean_basis:
        formulas = {each.name: _resized(config, each.formula, size) for each in config.model.markers}
        if not any(formulas.values()):
            return {None: written}, [
                "The longitudinal formula has no spline in time, so it is kept as written and mean_basis is not "
                "searched. To search it, put time inside bs(..., df=3) or ns(..., df=3)."
            ]
        if isinstance(written, str):
            means[size] = formulas[""] or written
        else:
            means[size] = {
                name: own.model_copy(update={"formula": formulas[name] or own.formula}) for name, own in written.items()
            }
    return means, []


def _resized(config: Config, formula: str, size: int) -> str | None:
    """Returns a formula with so many basis functions of time, or None if it has no spline in time."""
    assert config.data is not None
    if resized := with_spline_size(formula, config.data.time, size - 1):
        try:
            parse_formula(resized, "longitudinal", config.model.formula_rules)
        except ConfigError as error:
            raise ConfigError(f"{config.locate('select', 'mean_basis')}: {size} is not possible. {error}") from None
    return resized


def _hazards(select: SelectSettings, written: HazardSettings) -> tuple[list[HazardSettings], list[str]]:
    """Returns the baselines to search, and a note if the model's own is kept."""
    if "pieces" not in select.model_fields_set:
        if written.cuts is not None:
            return [written], ["The hazard's cuts are kept as written. To search equal pieces, set select.pieces."]
        if written.form == "auto":
            return [written], ["The hazard is the default. To search constant pieces instead, set select.pieces."]
        if written.form != "piecewise":
            kept = f"The hazard is kept as written (form: {written.form})."
            return [written], [f"{kept} To search constant pieces in its place, set select.pieces."]
    knots = written.knots if isinstance(written.knots, str) else "quantile"
    return [HazardSettings(pieces=pieces, knots=knots, strata=written.strata) for pieces in select.pieces], []


def _associations(config: Config) -> tuple[tuple[str, ...] | None, ...]:
    """Returns the associations to give all markers in turn. None leaves each marker its own."""
    if (choices := config.select.associations) is None:
        return (None,)
    if any(config.has_no_slope(config.model.with_association(each)) for each in choices):
        raise ConfigError(
            f"{config.locate('select', 'associations')}: slope needs the marker's mean to change with time. Add time "
            "to the longitudinal formula, or remove slope."
        )
    return choices


def _families(config: Config) -> tuple[str, ...]:
    """Returns the families to search. Several markers leave those that can link them, and refuse a list of others."""
    select = config.select
    if len(config.model.markers) == 1:
        return select.families
    if "families" in select.model_fields_set and (others := set(select.families) - set(_FOR_SEVERAL_MARKERS)):
        raise ConfigError(
            f"{config.locate('select', 'families')}: only the gaussian copula can link several markers. "
            f"Remove {listed(sorted(others))}, or keep one marker."
        )
    return tuple(family for family in select.families if family in _FOR_SEVERAL_MARKERS)


def _unrotated(config: Config) -> list[str]:
    labels = [copula.family.label for copula in map(Copula, _families(config)) if not copula.symmetric]
    if not labels or "rotations" in config.select.model_fields_set:
        return []
    return [f"{', '.join(labels)} was searched unrotated. For every corner, set select.rotations: [0, 90, 180, 270]."]


def _candidates(config: Config) -> Iterator[Candidate]:
    select = config.select
    for family in _families(config):
        if family == "independence":
            yield Candidate(family=family)
            continue
        copula = Copula(family)
        rotations, dfs = (0,) if copula.symmetric else select.rotations, select.df if copula.family.has_df else [None]
        for rotation, df, size in itertools.product(rotations, dfs, select.tau_basis):
            knots = select.knots if size > SMALLEST_CUBIC else "equal"
            yield Candidate(
                family=family, df=df, rotation=rotation, tau=TauSettings(basis=size, knots=knots, prior_sd="none")
            )


def _fit_group(
    cohort: Cohort, time: str, options: Options, models: dict[int, SearchedModel]
) -> dict[int, SearchedModel]:
    base, candidate, *_ = next(iter(models.values()))
    try:
        matrices = Design.learn(base.formulas, cohort, time).matrices(cohort)
    except DataError as error:  # such as too few distinct times for this many knots
        record = outcome_of(Failure(Status.SINGULAR, Fault.UNUSABLE_DATA, str(error)))
        return {number: model._replace(record=record) for number, model in models.items()}
    fitter, done = Fitter(matrices, base.request(candidate), options), {}
    for number, model in models.items():
        record = criteria_of(fitter.fit(base.request(model.candidate)))
        done[number] = model._replace(
            record=record, refitted=not options.replicate, notes=(*model.notes, *fitter.notes)
        )
    return done
