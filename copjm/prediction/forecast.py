"""Dynamic predictions: survival to a later time, given the measurements up to a landmark and survival to it."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Literal, get_args

import numpy as np

from copjm.errors import ConfigError, FitError
from copjm.model.arrays import Flags, Floats, Integers, batches
from copjm.model.matrices import Matrices
from copjm.model.parameters import Parameters
from copjm.model.paths import FOREVER
from copjm.model.spec import Spec, with_copula
from copjm.prediction.curves import area, median_wait
from copjm.prediction.future import checked_horizons
from copjm.prediction.mode import find_mode
from copjm.prediction.next_visit import NextVisit
from copjm.prediction.outcomes import Outcomes
from copjm.prediction.posterior import Posterior, history_sizes
from copjm.prediction.posterior_mean import TOLERANCE, mean_chances

Method = Literal["first-order", "exact"]

_ROUGH = 0.25  # a relative tolerance that gives only the scale of a curve
_PARTS_TO_FOREVER = 1000  # of the time rule, where the hazard's integral has no closed form
_AT_THE_MODE = 1e-6  # the tolerance of a first-order prediction, where causes compete
_EXACT_EFFORT = (3, 25, 250, 2500)  # with 1 to 4 random effects
_COMPETING_EFFORT = 20
_SURVIVAL = Outcomes()


class Forecast:
    """For m pairs of a subject's position and a landmark. The matrices' `end` and `event` play no part.

    Raises FitError where a mode or an integral does not converge.
    """

    def __init__(
        self,
        matrices: Matrices,
        spec: Spec,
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
        self._mode = find_mode(self._posterior)
        self._b = self._posterior.effects(self._mode.centre.T[:, :, None])

    @property
    def effects(self) -> Floats:
        """(m, q) the posterior mode of the random effects."""
        return self._b[:, :, 0].T

    def survival(self, horizons: Floats) -> Floats:
        """(m, k) free of every cause, for horizons of that shape. It is 1 up to the landmark."""
        return self.chances(horizons)[0]

    def chances(self, horizons: Floats) -> Floats:
        """(1 + causes, m, k) survival, and each cause's cumulative incidence. They add up to 1."""
        m, outcomes = len(self._posterior), Outcomes.all_of(self._posterior)
        return outcomes.by_outcome(self._curve(np.arange(m), checked_horizons(horizons, m), outcomes=outcomes))

    def median_time(self, until: float = np.inf) -> Floats:
        """Returns (m,) the time at which the curve reaches one half; inf if it does not by `until`."""
        landmark, tolerance = self._posterior.landmark, 1e-6 if self._exact else 1e-10
        return landmark + median_wait(partial(self._curve, versus=0.5), landmark, until - landmark, tolerance)

    def expected_time(self, until: float = np.inf) -> Floats:
        """Returns (m,) the landmark plus the area under the curve up to `until`, which is after every landmark.

        The whole area is inf where the curve levels off, or falls too slowly.
        """
        landmark = self._posterior.landmark
        limit = until - landmark
        ending = np.arange(len(landmark)) if until < np.inf else np.flatnonzero(~self._levels_off())
        median = np.full(len(landmark), np.inf)
        median[ending] = median_wait(
            lambda pairs, times: self._curve(ending[pairs], times, versus=0.5), landmark[ending], limit[ending], _ROUGH
        )
        median = np.minimum(median, limit)

        def curve(pairs: Integers, times: Floats) -> Floats:
            # Far out, a small error in the curve is a large one in its area.
            waits = np.maximum((times - landmark[pairs, None]) / median[pairs, None], 1)
            return self._curve(pairs, times, TOLERANCE / waits)

        knots = np.unique(np.concatenate([each.hazard.knots for each in self._posterior.causes]))
        kinks = np.column_stack([np.tile(knots, (len(landmark), 1)), self._posterior.next_visits.times])
        rough = self._exact or len(with_copula(self._posterior.spec)) > 1  # each later visit is then a further kink
        return landmark + area(curve, landmark, limit, median, kinks, 1e-4 if rough else 1e-6)

    def _curve(
        self,
        pairs: Integers,
        horizons: Floats,
        tolerance: float | Floats = TOLERANCE,
        versus: float | None = None,
        outcomes: Outcomes = _SURVIVAL,
    ) -> Floats:
        posterior, chances = self._posterior, np.ones((len(pairs), outcomes.size * horizons.shape[1]))
        if chances.size == 0:
            return chances
        if self._exact:
            some, tolerances = (
                (posterior.take(pairs), self._mode.take(pairs)),
                np.broadcast_to(tolerance, chances.shape),
            )
            chances = mean_chances(*some, horizons, outcomes, tolerances, versus)
        else:
            for rows in self._batches(len(pairs), outcomes.cost(posterior, horizons), horizons.max(initial=1.0)):
                future = outcomes.future(posterior.take(pairs[rows]), horizons[rows], _AT_THE_MODE)
                chances[rows] = future.chances(self._b[:, pairs[rows]])[:, :, 0]
        if np.isnan(chances).any():
            raise FitError("A predicted survival is not a number. Look for outliers, or use a nearer horizon.")
        return chances

    def _batches(self, pairs: int, cost: int, latest: float) -> Iterator[Integers]:
        if not all(each.hazard.closed_form for each in self._posterior.causes):
            cost += int(_PARTS_TO_FOREVER * np.log(latest) / np.log(FOREVER))
        return batches(np.full(pairs, cost + self._posterior.interval_cost))

    def _levels_off(self) -> Flags:
        """Whether every cause's cumulative hazard is bounded. The level itself may be too low to see in the curve."""
        landmark, far = self._posterior.landmark, np.array([FOREVER / 2, FOREVER])
        bounded = np.ones(len(landmark), dtype=bool)
        for cause in self._posterior.causes:
            if self._exact and cause.draws.gamma.any() and not np.allclose(*cause.hazard.z(far)):
                continue  # normal effects give some weight to a hazard that decays
            for rows in self._batches(len(landmark), 2, FOREVER):
                edges = landmark[rows], *np.outer(far, np.ones(len(rows)))
                early, late = (
                    cause.hazard.over(rows, *each).log(cause.draws, self._b[:, rows]) for each in pairwise(edges)
                )
                bounded[rows] &= (late - early)[:, 0] < np.log(1e-6)
        return bounded


def effort(matrices: Matrices, method: Method) -> int:
    """Returns roughly how many times as long a prediction takes as a first-order one."""
    if method == "first-order":
        return 1
    return _EXACT_EFFORT[matrices.random.size - 1] * (_COMPETING_EFFORT if len(matrices.causes) > 1 else 1)


def survival_at_landmarks(
    matrices: Matrices,
    spec: Spec,
    parameters: Parameters,
    landmarks: Floats,
    window: float,
    method: Method = "first-order",
    next_visit: NextVisit | None = None,
    subjects: Integers | None = None,
) -> Floats:
    """(subjects, causes x landmarks) the chance that each cause does not strike in the window. By default, for all.

    It is NaN where a subject is not at risk.
    """
    landmarks = np.asarray(landmarks, dtype=float)
    subjects = np.arange(matrices.subjects) if subjects is None else subjects
    row, column = np.nonzero(matrices.at_risk(landmarks)[subjects])
    spared = np.full((len(subjects), len(spec.causes), len(landmarks)), np.nan)
    for some in batches(history_sizes(matrices, subjects[row])):
        landmark = landmarks[column[some]]
        forecast = Forecast(matrices, spec, parameters, subjects[row[some]], landmark, method, next_visit)
        survival, *incidences = forecast.chances(landmark[:, None] + window)
        spared[row[some], :, column[some]] = survival if len(incidences) == 1 else 1 - np.hstack(incidences)
    return spared.reshape(len(subjects), len(spec.causes) * len(landmarks))
