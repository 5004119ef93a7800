"""Predictions for new subjects from a stored fit, as tables."""

import logging
import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from copjm.analysis.fitted import FittedModel
from copjm.data.cohort import Cohort
from copjm.errors import ConfigError, DataError, FitError
from copjm.estimation.warmup import warm_up
from copjm.model.arrays import Floats, Integers
from copjm.model.matrices import Intervals
from copjm.model.spec import with_copula
from copjm.prediction.forecast import Forecast, Method
from copjm.prediction.next_visit import NextVisit, last_visits, passes_a_visit
from copjm.prediction.uncertainty import prediction_intervals
from copjm.wording import listed, named, printable

_log = logging.getLogger(__name__)

CURVE_POINTS = 41
_UNNAMED = "event"  # the cause, where the data have one kind
_MOST_PREDICTIONS = 50_000_000


class Predictions:
    """For each subject who is at risk at each landmark. With no landmarks, from each subject's last visit."""

    def __init__(
        self,
        fitted: FittedModel,
        cohort: Cohort,
        landmarks: Sequence[float] | None,
        method: Method = "first-order",
        next_visit: NextVisit | None = None,
    ) -> None:
        if not fitted.fit.converged:
            raise FitError(f"{fitted.name} cannot predict: its fit is {fitted.fit.status}. {fitted.fit.reason}")
        warm_up()
        self.fitted, self.cohort, self._method, self._next_visit = fitted, cohort, method, next_visit
        self.matrices = fitted.design.matrices(cohort)
        self.subject, self.landmark = _at_risk(cohort, landmarks)
        self._warn_of_no_history()
        if any(each.stretches is not None for each in self.matrices.causes):
            _log.info("Covariates that change with time are taken to keep the values that they have at the landmark.")

    def survival(
        self,
        horizons: Sequence[float] | None = None,
        windows: Sequence[float] | None = None,
        draws: int = 1000,
        seed: int = 1,
    ) -> pd.DataFrame:
        """At times, or at lengths of time after the landmark. With neither, a curve to the largest follow-up."""
        rows, times, chances = self._chances(horizons, windows, draws, seed)
        columns = dict(zip(("survival", "lower", "upper"), chances[:, 0], strict=True))
        return self._frame(rows, {"horizon": times} | columns)

    def incidence(
        self,
        horizons: Sequence[float] | None = None,
        windows: Sequence[float] | None = None,
        draws: int = 1000,
        seed: int = 1,
    ) -> pd.DataFrame:
        """The chance that each cause has struck by those times. With `survival`, they add up to 1."""
        rows, times, chances = self._chances(horizons, windows, draws, seed)
        causes = np.array([name or _UNNAMED for name in self.fitted.fit.blocks.causes], dtype=object)
        keys = {"horizon": times.repeat(len(causes)), "cause": np.tile(causes, len(rows))}
        columns = dict(zip(("incidence", "lower", "upper"), chances[:, 1:].mT.reshape(3, -1), strict=True))
        return self._frame(rows.repeat(len(causes)), keys | columns)

    def event_times(self) -> pd.DataFrame:
        """The expected and the median time of an event of any cause. Either is infinite where hazards fade too fast."""
        _log.info(
            "Event times depend on the hazard past the largest follow-up, %g. %s",
            *(self.fitted.facts.last_follow_up, self._beyond_the_data),
        )
        columns = {"expected": self._forecast.expected_time(), "median": self._forecast.median_time()}
        return self._frame(np.arange(len(self.subject)), columns)

    def marker(self, until: float | None = None, window: float | None = None) -> pd.DataFrame:
        """The fitted trajectory at the measurements used, which have `observed`, and on a grid from time 0.

        The grid runs to the landmark, to `until`, or through the window. A time-varying covariate keeps its last
        value up to the landmark.
        """
        if until is not None and window is not None:
            raise ConfigError("Give horizons or windows, not both.")
        stop, length = _times([until or 0], "horizon")[0], _times([window or 0], "window")[0]
        cohort, design, frames = self.cohort, self.fitted.design, []
        first = np.searchsorted(cohort.subject, np.arange(len(cohort.ids) + 1))
        recorded = {design.time, *(cohort.history.columns if cohort.history else ())}
        varying = [name for name in design.fixed_columns if name in cohort.visits and name not in recorded]
        for row, (subject, landmark) in enumerate(zip(self.subject, self.landmark, strict=True)):
            visits = np.arange(first[subject], first[subject + 1])
            visits = visits[cohort.time[visits] <= landmark]
            if varying and not len(visits):
                continue
            seen = cohort.time[visits]
            times = np.union1d(seen, np.linspace(0, max(stop, landmark + length), CURVE_POINTS))
            columns = cohort.covariates_at(np.full(len(times), subject), np.minimum(times, landmark))
            latest = np.maximum(np.searchsorted(seen, times, side="right") - 1, 0)
            columns |= {name: cohort.visits[name][visits[latest]] for name in varying} | {design.time: times}
            fitted = design.fixed(columns) @ self.fitted.fit.parameters.beta1
            fitted += design.random.at(times) @ self._forecast.effects[row]
            observed = np.full(len(times), np.nan)
            observed[np.searchsorted(times, seen)] = self.matrices.y[visits]
            frames.append((np.full(len(times), row), times, fitted, observed))
        empty = (np.zeros(0, dtype=np.int64), *np.zeros((3, 0)))
        rows, *values = (np.concatenate(parts) for parts in zip(empty, *frames, strict=True))
        return self._frame(rows, dict(zip(("time", "fitted", "observed"), values, strict=True)))

    @property
    def copula_runs_on(self) -> bool:
        return self._next_visit is None and bool(with_copula(self.fitted.fit.spec))

    def reach_past(self, likely: NextVisit, horizons: Sequence[float] | None, windows: Sequence[float] | None) -> bool:
        """Whether some prediction passes a likely visit. Event times have an infinite horizon."""
        last = last_visits(self.cohort.subject, self.cohort.time, self.subject, self.landmark)
        latest = max(horizons or [self.fitted.facts.last_follow_up])
        horizon = self.landmark + max(windows) if windows else np.full(len(last), latest)
        ahead = horizon > self.landmark
        return passes_a_visit(likely, last[ahead], self.landmark[ahead], horizon[ahead])

    @cached_property
    def _forecast(self) -> Forecast:
        fit = self.fitted.fit
        return Forecast(
            self.matrices, fit.spec, fit.parameters, self.subject, self.landmark, self._method, self._next_visit
        )

    def _chances(
        self, horizons: Sequence[float] | None, windows: Sequence[float] | None, draws: int, seed: int
    ) -> tuple[Integers, Floats, Floats]:
        """Each prediction's pair and horizon, and (3, 1 + causes, predictions) its chances with their limits."""
        times = self._horizons(horizons, windows)
        wanted = times >= self.landmark[:, None]
        times = np.maximum(times, self.landmark[:, None])
        self._warn_if_beyond_the_data(float(times.max()))
        chances = self._forecast.chances(times)
        lower = upper = np.full_like(chances, np.nan)
        if draws:
            where, rng = (self.subject, self.landmark, times), np.random.default_rng(seed)
            lower, upper = prediction_intervals(
                self.matrices, self.fitted.fit, *where, rng, draws, next_visit=self._next_visit
            )
        return np.nonzero(wanted)[0], times[wanted], np.array([chances, lower, upper])[:, :, wanted]

    @property
    def _beyond_the_data(self) -> str:
        return " ".join(dict.fromkeys(each.baseline.beyond_the_data for each in self.fitted.fit.spec.causes))

    def _horizons(self, horizons: Sequence[float] | None, windows: Sequence[float] | None) -> Floats:
        if horizons and windows:
            raise ConfigError("Give horizons or windows, not both.")
        if len(self.subject) * len(horizons or windows or range(CURVE_POINTS)) > _MOST_PREDICTIONS:
            raise ConfigError(f"That is over {_MOST_PREDICTIONS:,} predictions. Ask for fewer at a time.")
        if windows:
            return self.landmark[:, None] + _times(windows, "window")
        latest = float(self.landmark.max())
        if not horizons:
            if latest >= (last := self.fitted.facts.last_follow_up):
                raise ConfigError(f"The landmark {latest:g} is past the largest follow-up, {last:g}. Give a horizon.")
            return np.linspace(self.landmark, last, CURVE_POINTS, axis=1)
        if (times := _times(horizons, "horizon")).max() < latest:
            raise ConfigError(
                f"The horizon {times.max():g} is before the landmark {latest:g}. A horizon is on the visits' clock; "
                "a window is the time after the landmark."
            )
        return np.tile(times, (len(self.subject), 1))

    def _warn_of_no_history(self) -> None:
        unseen = Intervals.of(self.matrices).uncovered[self.subject] > self.landmark
        for landmark in np.unique(self.landmark[unseen]):
            ids = self.cohort.ids[self.subject[unseen & (self.landmark == landmark)]].tolist()
            _log.warning(
                "There is no measurement up to the landmark %g for %s, so the prediction is from the covariates alone. "
                "Visits after a landmark are not used.",
                *(landmark, named("id", ids, printable)),
            )

    def _warn_if_beyond_the_data(self, latest: float) -> None:
        facts, spec = self.fitted.facts, self.fitted.fit.spec
        if latest >= facts.last_follow_up:
            _log.warning(
                "The horizon %g is at or past the largest follow-up, %g. %s",
                *(latest, facts.last_follow_up, self._beyond_the_data),
            )
        last_landmark = np.full(len(self.cohort.ids), -np.inf)
        np.maximum.at(last_landmark, self.subject, self.landmark)
        used = self.cohort.time[self.cohort.time <= last_landmark[self.cohort.subject]]
        if not self.fitted.design.random.linear or any(each.mean for each in self.matrices.causes):
            used = np.append(used, latest)
        of_tau = dict.fromkeys(each.tau.range for each in spec.causes if each.tau.size > 1)
        for span in (self.fitted.design.spline_range, *of_tau):
            if span and ((used < span[0]) | (used > span[1])).any():
                _log.warning("Times outside %g to %g are needed, where the splines hold their boundary value.", *span)

    def _frame(self, rows: Integers, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        keys = {"candidate": self.fitted.name, "id": self.cohort.ids[self.subject[rows]]}
        return pd.DataFrame(keys | {"landmark": self.landmark[rows], **columns})


def _times(values: Sequence[float], what: str) -> Floats:
    for value in values:
        if not 0 <= value < math.inf:
            raise ConfigError(f"A {what} must be a finite time of 0 or more, not {value}.")
    return np.unique(np.array(values, dtype=float))


def _at_risk(cohort: Cohort, landmarks: Sequence[float] | None) -> tuple[Integers, Floats]:
    entry = cohort.entry_times
    if landmarks:
        times = np.tile(_times(landmarks, "landmark"), (len(cohort.ids), 1))
    else:
        times = entry[:, None].copy()
        np.maximum.at(times[:, 0], cohort.subject, cohort.time)
    entered = entry[:, None] <= times
    at_risk = entered & (cohort.end[:, None] > times)
    if not at_risk.any() and not entered.all():
        raise DataError(
            "No subject is at risk at the landmark: each one enters later, or has left by then. Choose a landmark "
            f"within follow-up, which starts at {entry.min():g}."
        )
    if not at_risk.any():
        raise DataError(
            "No subject is at risk at the landmark: each one's follow-up ends by then. Choose an earlier landmark, "
            "or remove the end and status columns."
        )
    for column in np.flatnonzero(~at_risk.all(axis=0)):
        gone = cohort.ids[~at_risk[:, column]].tolist()
        when = f"{times[0, column]:g}" if landmarks else "their last visit"
        _log.info("Not at risk at %s, so not predicted (%d): %s.", when, len(gone), listed(gone))
    return np.nonzero(at_risk)[0], times[at_risk]
