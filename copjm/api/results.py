"""What `copjm.fit` and `copjm.load` return: a joint model's fit to one data set, or another method's."""

import logging
import math
from collections.abc import Callable
from functools import cached_property
from typing import Generic, TypeAlias, TypeVar, get_args

import numpy as np
import pandas as pd

from copjm.analysis.diagnostics import Diagnostics
from copjm.analysis.fitted import FittedMethod, FittedModel
from copjm.analysis.predictions import Predictions
from copjm.api.arguments import Names, PathLike, Times, folder_for, names_of, times_of, whole
from copjm.config import limits
from copjm.config.fitting import NextVisitSetting, PredictionFormula, to_next_visit
from copjm.config.root import Config
from copjm.data.loading import load_new_subjects
from copjm.errors import ConfigError, DataError, FitError, ResultsError
from copjm.model.arrays import Floats
from copjm.parallel import Progress, no_progress
from copjm.prediction.forecast import Method
from copjm.prediction.next_visit import VisitGaps, next_visit_of
from copjm.report.measures import fitted as measures
from copjm.report.measures.fitted import baseline_curve, baseline_times
from copjm.report.model_words import model_in_brief
from copjm.store.folder import Folder
from copjm.store.permissions import OWNER
from copjm.wording import listed

Table: TypeAlias = pd.DataFrame | PathLike
_Stored = TypeVar("_Stored", FittedModel, FittedMethod)
_MOST_DRAWS = 100_000
_NEVER = (
    "This fit has next_visit: never, so its risks past a subject's next visit are not calibrated. Use "
    '--next-visit expected, or next_visit="expected".'
)

_log = logging.getLogger(__name__)


class _Text(str):
    """Shows as it prints, at a prompt or in a notebook."""

    __repr__ = str.__str__


class _AnyFit(Generic[_Stored]):
    """Gives what the fit of a joint model and that of another method have in common."""

    def __init__(self, fitted: _Stored, config: Config) -> None:
        self._stored: _Stored = fitted
        self._config = config.model_copy(update={"candidates": {fitted.name: config.candidates[fitted.name]}})

    @property
    def name(self) -> str:
        return self._stored.name

    @property
    def causes(self) -> tuple[str, ...]:
        """Gives the causes' names, or none where the data have one kind of event."""
        return self._config.causes

    @property
    def converged(self) -> bool:
        return self._stored.fit.converged

    @property
    def status(self) -> str:
        """Is "converged", "not converged", "at a boundary" or "information not positive definite"."""
        return self._stored.fit.status.value

    @property
    def reason(self) -> str:
        return self._stored.fit.reason

    @property
    def notes(self) -> tuple[str, ...]:
        """Says what was inferred or left out of the data, and any warnings about the data or the fit."""
        return self._stored.facts.notes + self._stored.facts.warnings + self._stored.fit.cautions

    @property
    def loglik(self) -> float:
        """Gives the log-likelihood. For `mixed` it is the marker's alone, and for a Cox model the partial one."""
        return self._fitted.fit.loglik

    def summary(self) -> str:
        """Gives the model, its estimates, tau(t), the tests and the notes, as text. A failed fit gives its reason."""
        from copjm.report.formats.printing import written
        from copjm.report.tables.analysis import fit_topics

        return _Text(written(fit_topics(self._stored, self._config), "text", math.inf).rstrip())

    def coefficients(self) -> pd.DataFrame:
        """Gives the estimates with their standard errors, 95% intervals, p-values and hazard ratios."""
        return measures.coefficients(self._fitted)

    def criteria(self) -> pd.DataFrame:
        """Gives the log-likelihood, AIC and BIC in one row. Penalties have columns such as `death.tau_df`."""
        return measures.criteria(self._stored)

    def save(self, out: PathLike, overwrite: bool = False) -> None:
        """Writes a results folder, which `copjm.load` and the commands read."""
        self._stored.save(self._new_folder(out, overwrite))

    def _new_folder(self, out: PathLike, overwrite: bool) -> Folder:
        folder = folder_for("", out)
        if not overwrite and folder.runs:
            raise ResultsError(f"{folder.path} holds results already. Choose another folder, or pass overwrite=True.")
        folder.prepare(self._config, overwrite)
        folder.readers = OWNER  # the data are in memory, and who may read their source is no longer known
        folder.admit(self._config)
        return folder

    @property
    def _fitted(self) -> _Stored:
        if not self.converged:
            raise FitError(f"{self.name} has no estimates: {self.status}. {self.reason}")
        return self._stored


class MethodFit(_AnyFit[FittedMethod]):
    """Holds the estimates of a method other than a joint model. It makes no predictions."""

    def __repr__(self) -> str:
        return f"<MethodFit {self.name}: {self.method}, {self._stored.facts.subjects} subjects, {self.status}>"

    @property
    def method(self) -> str:
        return str(self._stored.model.method)

    def covariance(self) -> pd.DataFrame:
        """Gives the estimates' covariance. It is 0 between separate models, such as the two stages."""
        fit = self._fitted.fit
        if fit.covariance is None:
            raise FitError(f"{self.name}'s method gives standard errors alone. They are in coefficients().")
        return pd.DataFrame(fit.covariance, index=list(fit.names), columns=list(fit.names))


class JointFit(_AnyFit[FittedModel]):
    """Holds a joint model's fit. Asking for numbers from one that did not converge raises FitError."""

    def __init__(self, fitted: FittedModel, config: Config, diagnose: Callable[[], Diagnostics | None]) -> None:
        super().__init__(fitted, config)
        self._diagnose = diagnose

    def __repr__(self) -> str:
        facts, fit = self._stored.facts, self._stored.fit
        outcome = f"log-likelihood {fit.loglik:.2f}" if fit.converged else fit.status.value
        model = model_in_brief(self._config, self.name, facts.late_entry)
        return f"<JointFit {self.name}: {model}, {facts.subjects} subjects, {outcome}>"

    @property
    def aic(self) -> float:
        return self._fitted.fit.aic

    @property
    def bic(self) -> float:
        return self._fitted.fit.bic

    def covariance(self) -> pd.DataFrame:
        """Gives the covariance of the estimates, on their natural scale."""
        fit = self._fitted.fit
        return pd.DataFrame(fit.natural_covariance, index=list(fit.blocks.names), columns=list(fit.blocks.names))

    def tau(self, times: Times = None) -> pd.DataFrame:
        """Gives each cause's Kendall's tau with its pointwise 95% band, by default on a grid over the visits."""
        chosen = _finite(times)
        return measures.tau(self._fitted, None if times is None else chosen)

    def mean(self) -> pd.DataFrame:
        """Gives mu(t), the intercept and the terms in time alone, with its pointwise 95% band."""
        return measures.mean(self._fitted)

    def baseline_hazard(self, times: Times = None) -> pd.DataFrame:
        """Gives h0(t) of each cause and stratum with its pointwise 95% band, by default on a grid over the follow-up.

        It is the hazard when the covariates and the marker's associated terms are all 0.
        """
        fitted = self._fitted
        chosen = baseline_times(fitted) if times is None else _finite(times)
        if (chosen < 0).any():
            raise ConfigError(f"times must be at least 0, not {chosen.min():g}.")
        if any(each.baseline.singular for each in fitted.fit.spec.causes) and (chosen == 0).any():
            raise ConfigError("times must be above 0: at 0, a Weibull hazard is 0 or infinite.")
        return baseline_curve(fitted, chosen)

    def independence(self) -> pd.DataFrame:
        """Gives the tests of tau(t) = 0 that hold for this model. An empty `cause` stands for all causes at once."""
        return measures.independence(self._fitted)

    def subjects(self) -> pd.DataFrame:
        """Gives each subject's random effects, and Cox-Snell and martingale residuals, for all causes and for each."""
        return self._diagnostics.subjects.copy()

    def residuals(self) -> pd.DataFrame:
        """Gives each visit's fitted values and residuals, marginal and subject-level."""
        return self._diagnostics.visits.copy()

    def predict(
        self,
        data: Table,
        landmark: Times = None,
        horizon: Times = None,
        *,
        window: Times = None,
        subjects: Table | None = None,
        method: Method | None = None,
        draws: int = 1000,
        seed: int = 1,
        next_visit: NextVisitSetting | None = None,
    ) -> pd.DataFrame:
        """Predicts survival to each horizon or through each window, given survival and the visits up to the landmark.

        The landmark defaults to each subject's last visit, and the horizons to a curve. `draws=0` skips the intervals.
        `method` is "exact" or "first-order", and `next_visit` is "expected", a planned gap or "never". Both default to
        the fit's own settings.
        """
        predictions = predictions_of(self, data, landmark, subjects, method, next_visit=next_visit)
        return self._at_horizons(predictions, Predictions.survival, horizon, window, draws, seed)

    def incidence(
        self,
        data: Table,
        landmark: Times = None,
        horizon: Times = None,
        *,
        window: Times = None,
        subjects: Table | None = None,
        method: Method | None = None,
        draws: int = 1000,
        seed: int = 1,
        next_visit: NextVisitSetting | None = None,
    ) -> pd.DataFrame:
        """Predicts each cause's cumulative incidence, with the arguments of `predict`."""
        predictions = predictions_of(self, data, landmark, subjects, method, next_visit=next_visit)
        return self._at_horizons(predictions, Predictions.incidence, horizon, window, draws, seed)

    def event_time(
        self,
        data: Table,
        landmark: Times = None,
        *,
        subjects: Table | None = None,
        method: Method | None = None,
        next_visit: NextVisitSetting | None = None,
        until: float | None = None,
    ) -> pd.DataFrame:
        """Gives the expected and the median time of the event, from any cause, from the survival curve up to `until`.

        That defaults to the fit's longest follow-up. With `until=math.inf`, the hazard runs on past the data.
        """
        predictions = predictions_of(self, data, landmark, subjects, method, next_visit=next_visit)
        return predictions.event_times(max(times_of(until, "until"), default=None))

    def trajectory(
        self, data: Table, landmark: Times = None, until: float | None = None, *, subjects: Table | None = None
    ) -> pd.DataFrame:
        """Gives the marker's fitted path from time 0, beside the measurements up to the landmark."""
        predictions = predictions_of(self, data, landmark, subjects, "first-order", next_visit="never")
        return predictions.marker(max(times_of(until, "until"), default=None))

    def save(self, out: PathLike, overwrite: bool = False) -> None:
        """Writes a results folder, which `copjm.load`, `copjm predict` and `copjm summarize` read."""
        diagnostics = self._diagnostics if self.converged else None  # before the folder that holds them is cleared
        folder = self._new_folder(out, overwrite)
        if diagnostics:
            diagnostics.save(folder, self.name)
        self._stored.save(folder)

    def _at_horizons(
        self,
        predictions: Predictions,
        table: Callable[..., pd.DataFrame],
        horizon: Times,
        window: Times,
        draws: int,
        seed: int,
    ) -> pd.DataFrame:
        draws, seed = whole(draws, "draws", 0, _MOST_DRAWS), whole(seed, "seed", 0, limits.SEED)
        horizons, windows = times_of(horizon, "horizon"), times_of(window, "window")
        return table(predictions, horizons, windows, draws, seed)

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        name = self._fitted.name
        if (found := self._diagnose()) is None:
            raise ResultsError(f"The folder has no diagnostics for {name}. `copjm fit` with its config makes them.")
        return found

    def _expected_visit(self) -> VisitGaps:
        if self._stored.gaps is None:
            raise ResultsError(
                f"The folder does not have the gaps between visits, which next_visit: expected needs for {self.name}. "
                "`copjm fit` with its config adds them. Or give the planned gap as a number."
            )
        return self._stored.gaps


def _finite(times: Times) -> Floats:
    if not np.isfinite(chosen := np.array(times_of(times, "times"))).all():
        raise ConfigError(f"times must be finite, not {chosen[~np.isfinite(chosen)][0]}.")
    return chosen


def study_config_of(model: JointFit) -> str:
    """Returns the config of a simulation study whose truth is this fit."""
    from copjm.study.design.from_fit import study_config

    model._stored.fit.spec.require_one_marker()
    return study_config(model._fitted, model._config)


def predictions_of(
    model: JointFit,
    data: Table,
    landmark: Times,
    subjects: Table | None,
    method: str | None = None,
    ids: Names = None,
    next_visit: object = None,
    progress: Progress = no_progress,
) -> Predictions:
    """Reads new subjects and prepares to predict for them. Settings that are not given are the fit's own."""
    model._stored.fit.spec.require_one_marker()
    formula = model._config.prediction or PredictionFormula()
    method = formula.method if method is None else method
    if method not in get_args(Method):
        raise ConfigError(f"The method must be {' or '.join(get_args(Method))}, not '{method}'.")
    try:
        setting = formula.next_visit if next_visit is None else to_next_visit(next_visit)
    except ValueError as error:
        raise ConfigError(f"next_visit {error}") from None
    fitted, settings = model._fitted, model._config.data
    ending = next_visit_of(setting, model._expected_visit) if fitted.fit.spec.with_copula else None
    if fitted.fit.spec.with_copula and setting == "never" and next_visit is None:
        _log.warning("%s", _NEVER)
    assert settings is not None
    cohort = load_new_subjects(settings, [fitted.design], data, subjects)
    for note in (*cohort.notes, *cohort.warnings):
        _log.warning("%s", note)
    if chosen := names_of(ids):
        if unknown := [each for each in chosen if each not in cohort.ids]:
            raise DataError(f"The data have no subject {listed(unknown)}. Their ids are {listed(cohort.ids.tolist())}.")
        cohort = cohort.take(np.flatnonzero(np.isin(cohort.ids, chosen)))
    return Predictions(fitted, cohort, times_of(landmark, "landmark"), method, ending, progress)  # type: ignore[arg-type]
