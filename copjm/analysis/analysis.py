"""Reads a config's data set, settles the defaults that depend on it, and makes the fits that a results folder lacks."""

import logging
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from copjm.analysis.diagnostics import Diagnostics
from copjm.analysis.fitted import AnyFit, DataFacts, FittedMethod, FittedModel, stored_candidates
from copjm.analysis.validation import validating
from copjm.config.candidates import Candidate, CandidateCause
from copjm.config.fitting import DEFAULT_FOLDS, Folds
from copjm.config.model import DEFAULT_SPLINE, CauseModel, HazardSettings, ModelSettings
from copjm.config.root import Config
from copjm.data.cohort import Cohort, Factor
from copjm.data.formulas.design import Design
from copjm.data.loading import load_cohort
from copjm.errors import ConfigError, DataError
from copjm.estimation.candidates import Fitters, Model, models_of, options_of
from copjm.estimation.fit import LARGEST_LOG_RATE, Fit
from copjm.estimation.identification import MOST_BASELINE_PARAMETERS
from copjm.estimation.request import WEAK_PRIOR
from copjm.methods.calling import Method
from copjm.parallel import Workers, one_blas_thread
from copjm.store.compatibility import OTHER_DESIGN, data_differences
from copjm.store.folder import Folder
from copjm.store.migrations.results import refuse_misread
from copjm.wording import by_candidates, counted, quoted

if TYPE_CHECKING:
    import pandas as pd

HasHazards = TypeVar("HasHazards", ModelSettings, Candidate)

_EVENTS_FOR_A_SPLINE, _EVENTS_FOR_A_WEIBULL = 20, 5  # in the average stratum
_TIMES_FOR_A_SPLINE, _TIMES_FOR_A_WEIBULL = 6, 3  # distinct times of events
_UNSEEN_SHARE = 0.1  # of the time from 0 to the largest follow-up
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


class CohortDefaults:
    """Restates a config with its defaults for one cohort. `notes` tell where they are not the usual ones."""

    def __init__(self, config: Config, cohort: Cohort) -> None:
        self._config, self._cohort, self.notes = config, cohort, dict[str, None]()
        self._first_entry = float(cohort.entry_times.min())

    def config(self) -> Config:
        named = self._config.candidates.items()
        candidates = {name: each if each.comparator else self.settled(each) for name, each in named}
        return self._config.model_copy(update={"model": self.settled(self._config.model), "candidates": candidates})

    def settled(self, block: HasHazards) -> HasHazards:
        if (block.at_risk_from or 0) > self._first_entry:
            raise ConfigError(
                f"{self._config.locate('model')}: at_risk_from is {block.at_risk_from:g}, but a subject enters at "
                f"{self._first_entry:g}. Remove it, or lower it."
            )
        starts_late = self._first_entry > _UNSEEN_SHARE * self._cohort.end.max()
        if starts_late and isinstance(block, ModelSettings) and block.at_risk_from is None:
            block = block.model_copy(update={"at_risk_from": self._first_entry})
            self.notes["The model starts at the first entry, since nobody is seen early on (`at_risk_from`)."] = None
        return self._with_hazards(block)

    def _with_hazards(self, block: HasHazards) -> HasHazards:
        """Returns the block with its baseline hazards chosen. A cause whose choice differs gets one of its own."""
        shared, by_cause = self._hazard(block.hazard, ""), dict(block.causes or {})
        for cause in self._config.causes:
            own = by_cause.get(cause) or (CauseModel() if isinstance(block, ModelSettings) else CandidateCause())
            if (chosen := self._hazard(own.hazard or block.hazard, cause)) != shared or own.hazard:
                by_cause[cause] = own.model_copy(update={"hazard": chosen})
        return block.model_copy(update={"hazard": shared, "causes": by_cause or block.causes})

    def _hazard(self, written: HazardSettings | None, cause: str) -> HazardSettings | None:
        """Chooses the form of an `auto` hazard by a cause's events, or with "" by all events."""
        if written is None or written.form != "auto":
            return written
        cohort = self._cohort.counting(cause) if cause else self._cohort
        times, strata = cohort.end[cohort.event], self._strata(written.strata)
        events, distinct = len(times) / strata, len(np.unique(times))
        has_room = strata * (DEFAULT_SPLINE.basis or 0) <= MOST_BASELINE_PARAMETERS
        if events >= _EVENTS_FOR_A_SPLINE and distinct >= _TIMES_FOR_A_SPLINE and has_room:
            return DEFAULT_SPLINE.model_copy(
                update=written.model_dump(include={"strata", *written.model_fields_set} - {"form"})
            )
        is_weibull = events >= _EVENTS_FOR_A_WEIBULL and distinct >= _TIMES_FOR_A_WEIBULL and times.min() > 0
        chosen = HazardSettings(form="weibull" if is_weibull else "piecewise", strata=written.strata)
        if cause or not self._config.causes:
            facts = counted(len(times), "event") + f" at {counted(distinct, 'time')}" * (distinct < len(times))
            whose, spread = f" of {quoted(cause)}" * bool(cause), f" in {strata} strata" * (strata > 1)
            form = "Weibull" if is_weibull else "constant"
            self.notes[f"With {facts}{spread}, the baseline hazard{whose} is {form}, and not a spline."] = None
        return chosen

    def _strata(self, name: str | None) -> int:
        if (column := self._cohort.baseline.get(name or "")) is None:
            return 1
        return len(np.unique(column.codes if isinstance(column, Factor) else column))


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
    with validating(analysis.config, analysis.cohort, analysis.models, folder, workers):
        return fit_missing(analysis, folder, workers, retry, methods, redo)
