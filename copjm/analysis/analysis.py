"""Reads a config's data set, and takes its candidates through whatever the results folder still lacks."""

import logging
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np

from copjm.analysis.defaults import CohortDefaults
from copjm.analysis.diagnostics import Diagnostics
from copjm.analysis.fitted import AnyFit, DataFacts, FittedMethod, FittedModel, stored_candidates
from copjm.analysis.validation import validate_missing
from copjm.config.fitting import DEFAULT_FOLDS, Folds
from copjm.config.root import Config
from copjm.data.cohort import Cohort
from copjm.data.formulas.design import Design
from copjm.data.loading import load_cohort
from copjm.errors import ConfigError, DataError
from copjm.estimation.candidates import Fitters, Model, models_of, options_of
from copjm.estimation.fit import LARGEST_LOG_RATE, Fit
from copjm.estimation.request import WEAK_PRIOR
from copjm.methods.calling import Method
from copjm.parallel import Workers, one_blas_thread
from copjm.store.compatibility import OTHER_DESIGN, data_differences
from copjm.store.folder import Folder
from copjm.store.migrations.results import refuse_misread
from copjm.wording import by_candidates

if TYPE_CHECKING:
    import pandas as pd

_SEED_OF_METHODS = 1
_FAR_FROM_ZERO = (
    "The baseline hazard is that of a marker and covariates at 0. It is too small or too large for a number, so it is "
    "left empty. The rest of the fit and its predictions hold. To see it, subtract a typical value from them."
)
_NEEDED_PRIOR = (
    f"The likelihood gave no maximum, so tau's coefficients have a normal prior with SD {WEAK_PRIOR} (prior_sd: auto). "
    "The estimates are posterior modes, and the likelihood-ratio and Wald tests are conservative."
)

_log = logging.getLogger(__name__)
_log = logging.getLogger(__name__)


class Analysis:
    """Reads and checks a config's data. Its `config` states the defaults that depend on them.

    Data frames, if given, take the place of the config's files.
    """

    def __init__(
        self,
        config: Config,
        threads: int = 1,
        frame: "pd.DataFrame | None" = None,
        subjects: "pd.DataFrame | None" = None,
    ) -> None:
        assert config.data is not None
        formulas = [config.formulas_of(name) for name in config.candidates]
        normal = any(
            each.comparator.mixed if each.comparator else not each.method for each in config.candidates.values()
        )
        self.cohort = load_cohort(config.data, formulas, frame, subjects, normal)
        defaults = CohortDefaults(config, self.cohort)
        self.config, self._notes_on_defaults = defaults.config(), tuple(defaults.notes)
        learn = cache(partial(Design.learn, cohort=self.cohort, time=config.data.time))
        self.candidates = models_of(self.config, config.candidates, learn)
        self.models = tuple(each for each in self.candidates if each.method is None)  # the joint ones
        self.fitters = Fitters(self.cohort, replace(options_of(config), threads=threads))
        self.facts = {model.name: self._facts_of(model) for model in self.candidates}
        self.cautions = {
            model.name: [] if model.method else self.fitters.of(model).rare_causes(model.request)
            for model in self.candidates
        }

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for facts in self.facts.values() for note in facts.notes))

    @property
    def warnings(self) -> list[str]:
        """Returns the warnings that are known before any fit."""
        return [*self.cohort.warnings, *by_candidates(self.cautions)]

    def _facts_of(self, model: Model) -> DataFacts:
        if model.method:
            return DataFacts.of(self.cohort, model.design, model.matrices(self.cohort))
        fitter = self.fitters.of(model)
        return DataFacts.of(self.cohort, model.design, fitter.matrices, (*self._notes_on_defaults, *fitter.notes))

    def obstacles(self) -> dict[str, str]:
        """Returns the reason of each candidate that cannot be fitted at all."""
        found = {model.name: self.fitters.of(model).obstacle(model.request) for model in self.models}
        return {name: failure.reason for name, failure in found.items() if failure}

    def require_feasible(self) -> None:
        """Refuses a config that has no candidate that can be fitted, or more folds than subjects."""
        obstacles = self.obstacles()
        if len(obstacles) == len(self.candidates):
            reasons = set(obstacles.values())
            each = "\n  ".join(f"{name}: {reason}" for name, reason in obstacles.items())
            raise DataError(reasons.pop() if len(reasons) == 1 else f"No candidate can be fitted:\n  {each}")
        if asked := self.config.assessment:
            asked.require_room(n := len(self.cohort.ids), len(self.config.event_kinds))
            for folds in (each.folds for each in asked.validation if isinstance(each, Folds)):
                if folds > max(n, DEFAULT_FOLDS):
                    where = self.config.locate("prediction", "validation")
                    raise ConfigError(f"{where}: {folds} folds are more than the {n} subjects. Use leave-one-out.")

    def fit(self, model: Model) -> FittedModel:
        with one_blas_thread():
            fit = self.fitters.of(model).fit(model.request)
        cautions = (*self.cautions[model.name], *fit.cautions)
        if fit.converged and (doubt := self.fitters.of(model).advice.too_few_repeats()):
            cautions += (doubt,)
        if fit.converged and _has_no_baseline_in_floats(fit, self.cohort):
            cautions += (_FAR_FROM_ZERO,)
        if fit.needed_prior:
            cautions += (_NEEDED_PRIOR,)
        fit = replace(fit, cautions=cautions)
        return FittedModel.of(model.name, model.design, fit, self.cohort, self.facts[model.name])

    def apply(self, model: Model, method: Method | None = None) -> FittedMethod:
        """Runs a built-in method, or a user's on the rows and columns in use, under the file's names."""
        data = self.config.data
        assert data is not None
        with one_blas_thread():
            if method:
                table = self.cohort.frame(data.id, data.end, data.status, data.entry or "entry", data.time)
                fit = method.apply(table, np.random.SeedSequence(_SEED_OF_METHODS))
            else:
                fit = self.fitters.compare(model)
        fit = replace(fit, cautions=(*self.cautions[model.name], *fit.cautions))
        return FittedMethod(model, fit, self.facts[model.name], method.code if method else None)

    def check_against(self, folder: Folder) -> None:
        """Refuses a folder with fits of another design, or to other data."""
        folder.check(self.config)
        for name, stored in stored_candidates(folder).items():
            facts = self.facts.get(name)
            differs = stored.facts.rows_digest != next(iter(self.facts.values())).rows_digest or (
                facts.values_digest != stored.facts.values_digest if facts else self._other_values(stored)
            )
            refuse_misread(folder, name, self.cohort, self.notes, differs)
            if differs:
                keys = "; ".join(map(str, data_differences(folder.config, self.config)))
                cause = keys or "the content of data.file has changed, or a new candidate's columns drop other rows"
                raise ConfigError(f"{folder.path} holds fits to different data: {cause}. {OTHER_DESIGN}")

    def _other_values(self, stored: AnyFit) -> bool:
        """Tells whether the data have changed for a stored candidate that this config lacks, if they were read."""
        try:
            facts = DataFacts.of(self.cohort, stored.design, stored.design.matrices(self.cohort))
        except (ConfigError, DataError):
            return False
        return facts.values_digest != stored.facts.values_digest


def _has_no_baseline_in_floats(fit: Fit, cohort: Cohort) -> bool:
    logs = (each.log_baseline(cohort.end.max(keepdims=True))[0] for each in fit.causes)
    return any(np.abs(each).max() > LARGEST_LOG_RATE for each in logs)


def fit_missing(
    analysis: Analysis,
    folder: Folder,
    workers: Workers,
    retry: bool,
    methods: Mapping[str, Method],
    redo: Collection[str],
) -> int:
    """Returns the number of fits made."""
    stored = stored_candidates(folder)
    for name, method in methods.items():
        if isinstance(earlier := stored.get(name), FittedMethod) and (name in redo or earlier.code != method.code):
            if name not in redo:
                _log.warning("The code of %s's method has changed, so its fit is made again.", name)
            del stored[name]
    missing = [
        model
        for model in analysis.candidates
        if model.name not in stored or (retry and not stored[model.name].fit.converged)
    ]
    for name in stored.keys() & analysis.facts.keys():
        (fitted := stored[name]).facts.restate(folder, name, analysis.facts[name])
        if isinstance(fitted, FittedModel) and fitted.fit.converged and not Diagnostics.are_stored(folder, name):
            Diagnostics.of(fitted, analysis.cohort).save(folder, name)  # they were deleted, as a damaged file is
    with workers.progress("Fitting", len(missing)) as advance:
        for model in missing:
            fitted = analysis.apply(model, methods.get(model.name)) if model.method else analysis.fit(model)
            if not fitted.fit.converged:
                _log.warning("%s has no estimates: %s. %s", model.name, fitted.fit.status, fitted.fit.reason)
            elif isinstance(fitted, FittedModel):
                Diagnostics.of(fitted, analysis.cohort).save(folder, model.name)
            fitted.save(folder)
            advance(1)
    return len(missing)


def analyse(
    config: Config,
    folder: Folder,
    workers: Workers,
    retry: bool,
    overwrite: bool,
    check_only: bool,
    methods: Mapping[str, Method],
    redo: Collection[str],
) -> int:
    """Returns the number of fits made."""
    analysis = Analysis(config, workers.jobs)
    for note in analysis.notes:
        _log.info("%s", note)
    for warning in analysis.warnings:
        _log.warning("%s", warning)
    analysis.require_feasible()
    if check_only:
        return 0
    folder.prepare(analysis.config, overwrite)
    analysis.check_against(folder)
    folder.admit(analysis.config)
    folder.restrict_to_readers()
    made = fit_missing(analysis, folder, workers, retry, methods, redo)
    validate_missing(analysis.config, analysis.cohort, analysis.models, folder, workers)
    return made
