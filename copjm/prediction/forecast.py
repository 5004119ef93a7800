"""Dynamic predictions: survival to a later time, given the measurements up to a landmark and survival to it."""

from collections.abc import Iterator
from functools import partial
from typing import Literal, get_args

import numpy as np

from copjm.errors import ConfigError, FitError
from copjm.model.arrays import Flags, Floats, Integers, batches
from copjm.model.matrices import ModelMatrices
from copjm.model.parameters import Parameters
from copjm.model.paths import FOREVER
from copjm.model.spec import ModelSpec
from copjm.prediction.curves import area, median_wait
from copjm.prediction.future import Future, checked_horizons
from copjm.prediction.mode import find_mode
from copjm.prediction.next_visit import NextVisit
from copjm.prediction.posterior import Posterior
from copjm.prediction.posterior_mean import TOLERANCE, mean_survival

Method = Literal["first-order", "exact"]

_ROUGH = 0.25  # a relative tolerance that gives only the scale of a curve
_PARTS_TO_FOREVER = 1000  # of the time rule, where the hazard's integral has no closed form


class Forecast:
    """For m pairs of a subject's position and a landmark. The matrices' `end` and `event` play no part.

    Raises FitError where a mode or an integral does not converge.
    """

    def __init__(
        self,
        matrices: ModelMatrices,
        spec: ModelSpec,
        parameters: Parameters,
        subject: Integers,
        landmark: Floats,
        method: Method = "first-order",
        next_visit: NextVisit | None = None,
    ) -> None:
        if method not in get_args(Method):
            raise ConfigError(f"The prediction method must be first-order or exact, not '{method}'.")
        self._exact = method == "exact"
        self._posterior = Posterior.of(matrices, spec, parameters, subject, landmark, next_visit)
        self._hazard = self._posterior.likelihood.hazard
        self._mode = find_mode(self._posterior)
        self._b = self._posterior.effects(self._mode.centre.T[:, :, None])

    @property
    def effects(self) -> Floats:
        """(m, q) the posterior mode of the random effects."""
        return self._b[:, :, 0].T

    def survival(self, horizons: Floats) -> Floats:
        """(m, k), for horizons of that shape. It is 1 up to the landmark."""
        return self._curve(np.arange(len(self._posterior)), checked_horizons(horizons, len(self._posterior)))

    def median_time(self) -> Floats:
        """(m,) when the curve reaches one half; inf if it never does."""
        landmark = self._posterior.landmark
        return landmark + median_wait(partial(self._curve, versus=0.5), landmark, 1e-6 if self._exact else 1e-10)

    def expected_time(self) -> Floats:
        """(m,) the landmark plus the area under the curve; inf where the curve levels off or its area diverges."""
        landmark = self._posterior.landmark
        ending = np.flatnonzero(~self._levels_off())
        median = np.full(len(landmark), np.inf)
        median[ending] = median_wait(
            lambda pairs, times: self._curve(ending[pairs], times, versus=0.5), landmark[ending], _ROUGH
        )

        def curve(pairs: Integers, times: Floats) -> Floats:
            # Far out, a small error in the curve is a large one in its area.
            waits = np.maximum((times - landmark[pairs, None]) / median[pairs, None], 1)
            return self._curve(pairs, times, TOLERANCE / waits)

        kinks = np.column_stack([np.tile(self._hazard.knots, (len(landmark), 1)), self._posterior.next_visits.times])
        return landmark + area(curve, landmark, median, kinks, 1e-4 if self._exact else 1e-6)

    def _curve(
        self, pairs: Integers, horizons: Floats, tolerance: float | Floats = TOLERANCE, versus: float | None = None
    ) -> Floats:
        survival = np.ones(horizons.shape)
        if survival.size == 0:
            return survival
        if self._exact:
            tolerances = np.broadcast_to(tolerance, horizons.shape)
            survival = mean_survival(self._posterior.take(pairs), self._mode.take(pairs), horizons, tolerances, versus)
        else:
            for rows, future in self._futures(pairs, horizons):
                survival[rows] = future.survival(self._b[:, pairs[rows]])[:, :, 0]
        if np.isnan(survival).any():
            raise FitError("A predicted survival is not a number. Look for outliers, or use a nearer horizon.")
        return survival

    def _futures(self, pairs: Integers, horizons: Floats) -> Iterator[tuple[Integers, Future]]:
        cost = self._posterior.future_cost(horizons) + self._posterior.interval_cost
        if not self._hazard.closed_form:
            cost += int(_PARTS_TO_FOREVER * np.log(horizons.max(initial=1.0)) / np.log(FOREVER))
        for rows in batches(np.full(len(pairs), cost)):
            yield rows, Future(self._posterior.take(pairs[rows]), horizons[rows])

    def _levels_off(self) -> Flags:
        """Whether the cumulative hazard is bounded. The level itself may be too low to see in the curve."""
        m, draws = len(self._posterior), self._posterior.draws
        far = np.array([FOREVER / 2, FOREVER])
        if self._exact and draws.gamma.any() and not np.allclose(*self._hazard.z(far)):
            return np.ones(m, dtype=bool)  # normal effects give some weight to a hazard that decays
        bounded = np.zeros(m, dtype=bool)
        for rows, future in self._futures(np.arange(m), np.tile(far, (m, 1))):
            log_h = np.logaddexp.accumulate(future.log_hazards(self._b[:, rows])[:, :, 0], axis=1)
            bounded[rows] = log_h[:, -1] - log_h[:, -2] < 1e-6
        return bounded


def survival_at_landmarks(
    matrices: ModelMatrices,
    spec: ModelSpec,
    parameters: Parameters,
    landmarks: Floats,
    window: float,
    method: Method = "first-order",
    next_visit: NextVisit | None = None,
    subjects: Integers | None = None,
) -> Floats:
    """(subjects, landmarks) survival over the window, and NaN where a subject is not at risk. By default, for all."""
    landmarks = np.asarray(landmarks, dtype=float)
    subjects = np.arange(matrices.subjects) if subjects is None else subjects
    row, column = np.nonzero(matrices.at_risk(landmarks)[subjects])
    survival = np.full((len(subjects), len(landmarks)), np.nan)
    forecast = Forecast(matrices, spec, parameters, subjects[row], landmarks[column], method, next_visit)
    survival[row, column] = forecast.survival(landmarks[column, None] + window)[:, 0]
    return survival
