"""Predicts for new subjects from a stored fit, and returns tables."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from copjm.analysis.fitted import FittedModel
from copjm.data.cohort import ROUNDING, Cohort
from copjm.errors import ConfigError, DataError, FitError
from copjm.model.arrays import Flags, Floats, Integers, batches
from copjm.model.paths import FOREVER
from copjm.parallel import Progress, no_progress
from copjm.prediction.forecast import Forecast, Method, effort
from copjm.prediction.next_visit import NextVisit
from copjm.prediction.posterior import history_sizes
from copjm.prediction.uncertainty import prediction_intervals
from copjm.wording import listed, named, printable

_log = logging.getLogger(__name__)

CURVE_POINTS = 41
_UNNAMED = "event"  # the cause, where the data have one kind
_MOST_ROWS = 2_000_000
_HORIZONS_AT_ONCE = 2048
_HORIZONS_OF_AN_AREA = 400  # about as many as an event time takes


class Predictions:
    """Predicts for each subject who is at risk at each landmark, or else from each subject's last visit."""

    def __init__(
        self,
        fitted: FittedModel,
        cohort: Cohort,
        landmarks: Sequence[float] | None,
        method: Method,
        next_visit: NextVisit | None,
        progress: Progress = no_progress,
    ) -> None:
        fitted.fit.spec.require_one_marker()
        if not fitted.fit.converged:
            raise FitError(f"{fitted.name} cannot predict: its fit is {fitted.fit.status}. {fitted.fit.reason}")
        self.fitted, self._method, self._next_visit, self.progress = fitted, method, next_visit, progress
        self.matrices, (self._design,) = fitted.design.matrices(cohort), fitted.design.markers
        self.cohort = cohort = cohort.of_marker(self._design.name)
        self.subject, self.landmark = _at_risk(cohort, landmarks)
        self._warn_of_no_history()
        if any(each.intervals is not None for each in self.matrices.causes):
            _log.info("Covariates that change with time are taken to keep the values that they have at the landmark.")

    def survival(
        self,
        horizons: Sequence[float] | None = None,
        windows: Sequence[float] | None = None,
        draws: int = 1000,
        seed: int = 1,
    ) -> pd.DataFrame:
        """Gives survival to the horizons, through the windows, or else as a curve to the largest follow-up."""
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
        """Gives the chance that each cause has struck by those times. With `survival`, they add up to 1."""
        rows, times, chances = self._chances(horizons, windows, draws, seed)
        causes = np.array([each.name or _UNNAMED for each in self.fitted.fit.causes], dtype=object)
        keys = {"horizon": times.repeat(len(causes)), "cause": np.tile(causes, len(rows))}
        columns = dict(zip(("incidence", "lower", "upper"), chances[:, 1:].mT.reshape(3, -1), strict=True))
        return self._frame(rows.repeat(len(causes)), keys | columns)

    def event_times(self, until: float | None = None) -> pd.DataFrame:
        """Gives the mean and the median time of an event of any cause, from the survival curve up to `until`.

        By default that is the largest follow-up. With no limit, either is infinite where hazards fade too fast.
        """
        until = self.fitted.facts.last_follow_up if until is None else until
        if not until > 0:
            raise ConfigError(f"until must be a time above 0, or inf, not {until}.")
        rows = np.flatnonzero(self._landmarks_before(until, "the end of the curve, until", "Give a later `until`."))
        self._warn_if_beyond_the_data(until, "Event times need the curve until")
        limit = until if until < FOREVER else math.inf
        expected, median = np.full((2, len(self.subject)), np.nan)
        with self.progress(f"Event times, {self.fitted.name}", len(rows)) as advance:
            for some, forecast in self._forecasts(rows, _HORIZONS_OF_AN_AREA):
                expected[some], median[some] = forecast.expected_time(limit), forecast.median_time(limit)
                advance(len(some))
        if limit < math.inf:
            median[np.isinf(median)] = np.nan
            _log.info("`expected` counts the time up to %g. An empty `median` is later than that.", until)
        return self._frame(np.arange(len(expected)), {"expected": expected, "median": median, "until": until})

    def marker(self, until: float | None = None, window: float | None = None) -> pd.DataFrame:
        """Gives the fitted trajectory at the measurements used, which have `observed`, and on a grid from time 0.

        The grid runs to the landmark, to `until`, or through the window. A time-varying covariate keeps its last
        value up to the landmark.
        """
        if until is not None and window is not None:
            raise ConfigError("Give horizons or windows, not both.")
        stop, length = _times([until or 0], "horizon")[0], _times([window or 0], "window")[0]
        require_room(len(self.subject) * CURVE_POINTS)
        cohort, design, frames = self.cohort, self._design, []
        effects = np.vstack([each.effects for _, each in self._forecasts(np.arange(len(self.subject)), 0)])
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
            fitted += design.random.at(times) @ effects[row]
            observed = np.full(len(times), np.nan)
            observed[np.searchsorted(times, seen)] = self.matrices.markers[0].y[visits]
            frames.append((np.full(len(times), row), times, fitted, observed))
        empty = (np.zeros(0, dtype=np.int64), *np.zeros((3, 0)))
        rows, *values = (np.concatenate(parts) for parts in zip(empty, *frames, strict=True))
        return self._frame(rows, dict(zip(("time", "fitted", "observed"), values, strict=True)))

    def _forecasts(self, rows: Integers, horizons: int) -> Iterator[tuple[Integers, Forecast]]:
        """Yields these pairs in batches, each of which takes bounded memory and about a second at so many horizons."""
        fit, sizes = self.fitted.fit, history_sizes(self.matrices, self.subject[rows]) + horizons
        for some in (rows[batch] for batch in batches(sizes * effort(self.matrices, self._method))):
            pairs = self.subject[some], self.landmark[some]
            yield some, Forecast(self.matrices, fit.spec, fit.parameters, *pairs, self._method, self._next_visit)

    def _chances(
        self, horizons: Sequence[float] | None, windows: Sequence[float] | None, draws: int, seed: int
    ) -> tuple[Integers, Floats, Floats]:
        """Returns each prediction's pair and horizon, and the chances with their limits as (3, 1 + causes, any)."""
        times = self._horizons(horizons, windows)
        wanted = times >= self.landmark[:, None]
        times = np.maximum(times, self.landmark[:, None])
        self._warn_if_beyond_the_data(float(times[wanted].max()), "The horizon is")
        chances = np.empty((1 + len(self.matrices.causes), *times.shape))
        with self.progress(f"Predicting, {self.fitted.name}", times.size) as advance:
            for rows, forecast in self._forecasts(np.arange(len(times)), times.shape[1]):
                for start in range(0, times.shape[1], _HORIZONS_AT_ONCE):
                    block = slice(start, start + _HORIZONS_AT_ONCE)
                    chances[:, rows, block] = forecast.chances(times[rows, block])
                    advance(times[rows, block].size)
        lower = upper = np.full_like(chances, np.nan)
        if draws:
            where, rng = (self.subject, self.landmark, times), np.random.default_rng(seed)
            with self.progress(f"Drawing intervals, {self.fitted.name}", times.size) as advance:
                lower, upper = prediction_intervals(
                    self.matrices, self.fitted.fit, *where, rng, draws, next_visit=self._next_visit, advance=advance
                )
        return np.nonzero(wanted)[0], times[wanted], np.array([chances, lower, upper])[:, :, wanted]

    def _horizons(self, horizons: Sequence[float] | None, windows: Sequence[float] | None) -> Floats:
        if horizons and windows:
            raise ConfigError("Give horizons or windows, not both.")
        require_room(len(self.subject) * len(horizons or windows or range(CURVE_POINTS)) * len(self.matrices.causes))
        if windows:
            return self.landmark[:, None] + _times(windows, "window")
        if not horizons:
            last = self.fitted.facts.last_follow_up
            before = self._landmarks_before(last, "the largest follow-up,", "Give a horizon.")
            return np.where(before[:, None], np.linspace(self.landmark, last, CURVE_POINTS, axis=1), -np.inf)
        if (times := _times(horizons, "horizon")).max() < (latest := float(self.landmark.max())):
            raise ConfigError(
                f"The horizon {times.max():g} is before the landmark {latest:g}. A horizon is on the visits' clock; "
                "a window is the time after the landmark."
            )
        return np.tile(times, (len(self.subject), 1))

    def _landmarks_before(self, stop: float, what: str, remedy: str) -> Flags:
        """Returns the pairs that have a curve up to this time. The others are named, or refused if they are all."""
        before = self.landmark < stop * (1 - ROUNDING)
        fault = f"is at or past {what} {stop:g}"
        if not before.any():
            raise ConfigError(f"The landmark {self.landmark.min():g} {fault}. {remedy}")
        if not before.all():
            _log.warning("A landmark of %s %s, so it has no prediction. %s", self._named(~before), fault, remedy)
        return before

    def _named(self, pairs: Flags) -> str:
        return named("id", self.cohort.ids[np.unique(self.subject[pairs])].tolist(), printable)

    def _warn_of_no_history(self) -> None:
        if (unseen := self.matrices.visits((0,)).uncovered[self.subject] > self.landmark).any():
            _log.warning(
                "There is no measurement up to the %s for %s, so the prediction is from the covariates alone. "
                "Visits after a landmark are not used.",
                *(named("landmark", np.unique(self.landmark[unseen]), "{:g}".format), self._named(unseen)),
            )

    def _warn_if_beyond_the_data(self, latest: float, what: str) -> None:
        last, spec = self.fitted.facts.last_follow_up, self.fitted.fit.spec
        if latest > last * (1 + ROUNDING):
            beyond = " ".join(dict.fromkeys(each.baseline.beyond_the_data for each in spec.causes))
            _log.warning("%s %g, past the largest follow-up, %g. %s", what, latest, last, beyond)
        last_landmark = np.full(len(self.cohort.ids), -np.inf)
        np.maximum.at(last_landmark, self.subject, self.landmark)
        used = self.cohort.time[self.cohort.time <= last_landmark[self.cohort.subject]]
        for first, final in dict.fromkeys(each.tau.range for each in spec.causes if each.tau.size > 1):
            if ((used < first) | (used > final)).any():
                _log.warning("A visit is outside %g to %g, where tau(t) holds its boundary value.", first, final)

    def _frame(self, rows: Integers, columns: Mapping[str, np.ndarray | float]) -> pd.DataFrame:
        keys = {"candidate": self.fitted.name, "id": self.cohort.ids[self.subject[rows]]}
        return pd.DataFrame(keys | {"landmark": self.landmark[rows], **columns})


def require_room(rows: int) -> None:
    if rows > _MOST_ROWS:
        raise ConfigError(
            f"That is {rows:,} predictions, and the limit is {_MOST_ROWS:,}. Ask for fewer subjects, landmarks or "
            "horizons at a time."
        )


def _times(values: Sequence[float], what: str) -> Floats:
    for value in values:
        if not 0 <= value < math.inf:
            raise ConfigError(f"A {what} must be a finite time of 0 or more, not {value}.")
    return np.unique(np.array(values, dtype=float))


def _at_risk(cohort: Cohort, landmarks: Sequence[float] | None) -> tuple[Integers, Floats]:
    entry = cohort.entry_times
    if landmarks:
        require_room(len(cohort.ids) * len(landmarks))
        times = np.tile(_times(landmarks, "landmark"), (len(cohort.ids), 1))
    else:
        times = entry[:, None].copy()
        np.maximum.at(times[:, 0], cohort.subject, cohort.time)
    entered = entry[:, None] <= times
    end = cohort.end[:, None]
    # A subject who was last seen at the landmark, with no event, is known to have survived to it.
    at_risk = entered & np.where(cohort.event[:, None], end > times, end >= times * (1 - ROUNDING))
    if not at_risk.any() and not entered.all():
        raise DataError(
            "No subject is at risk at the landmark: each one enters later, or has left by then. Choose a landmark "
            f"within follow-up, which starts at {entry.min():g}."
        )
    if not at_risk.any():
        raise DataError(
            "No subject is at risk at the landmark: each one has had the event, or was last seen before it. Choose an "
            "earlier landmark or, for subjects known to have survived to it, remove the end and status columns."
        )
    if gone := cohort.ids[~at_risk.all(axis=1)].tolist():
        when = listed(times[0, ~at_risk.all(axis=0)], "{:g}".format) if landmarks else "their last visit"
        when = f"one or more of {when}" if times.shape[1] > 1 else when
        _log.info("Not at risk at %s, so not predicted (%d): %s.", when, len(gone), listed(gone))
    return np.nonzero(at_risk)[0], times[at_risk]
