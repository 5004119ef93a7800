"""Dynamic predictions: survival to a later time, given the measurements up to a landmark and survival to it."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Literal, get_args

import numpy as np

from copjm.errors import ConfigError, FitError
from copjm.model.arrays import Flags, Floats, Integers, batches
from copjm.model.matrices import ModelMatrices
from copjm.model.parameters import Parameters
from copjm.model.paths import FOREVER, legendre
from copjm.model.spec import ModelSpec
from copjm.prediction.future import Future, checked_horizons, with_lone_incidence
from copjm.prediction.next_visit import NextVisit
from copjm.prediction.posterior import Posterior, find_mode, history_sizes
from copjm.prediction.posterior_mean import TOLERANCE, mean_chances

Method = Literal["first-order", "exact"]
_Curve = Callable[[Integers, Floats], Floats]  # rising positions (m,) and times (m, k) to survival (m, k)

_ROUGH = 0.25  # a relative tolerance that gives only the scale of a curve
_PARTS_TO_FOREVER = 1000  # of the time rule, where the hazard's integral has no closed form
_AT_THE_MODE = 1e-6  # the tolerance of a first-order prediction, where causes compete
_EXACT_EFFORT = (3, 25, 250, 2500)  # with 1 to 4 random effects
_COMPETING_EFFORT = 20

_STRIDE = 8.0  # the factor by which a search for a wait goes further
_PANELS, _MOST_SPLITS = 16, 1024  # of the rule for an area
_ABSCISSAE, _WEIGHTS = legendre(5)


class Forecast:
    """Predicts for m pairs of a subject's position and a landmark. The matrices' `end` and `event` play no part.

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
        self._mode = find_mode(self._posterior)
        self._b = self._posterior.effects(self._mode.centre.T[:, :, None])

    @property
    def effects(self) -> Floats:
        """Returns the posterior mode (m, q) of the random effects."""
        return self._b[:, :, 0].T

    def survival(self, horizons: Floats) -> Floats:
        """Returns the chance of being free of every cause at horizons (m, k). It is 1 up to the landmark."""
        return self.chances(horizons)[0]

    def chances(self, horizons: Floats) -> Floats:
        """Returns (1 + causes, m, k) survival, and each cause's cumulative incidence. They add up to 1."""
        m = len(self._posterior)
        return with_lone_incidence(self._chances(np.arange(m), checked_horizons(horizons, m), by_cause=True))

    def median_time(self, until: float = np.inf) -> Floats:
        """Returns (m,) the time at which the curve reaches one half; inf if it does not by `until`."""
        landmark = self._posterior.landmark
        return landmark + self._median_wait(until - landmark, 1e-6 if self._exact else 1e-10)

    def expected_time(self, until: float = np.inf) -> Floats:
        """Returns (m,) the landmark plus the area under the curve up to `until`, which is after every landmark.

        The whole area is inf where the curve levels off, or falls too slowly.
        """
        landmark = self._posterior.landmark
        limit = until - landmark
        median = np.minimum(self._median_wait(limit, _ROUGH, None if until < np.inf else self._levels_off()), limit)

        def curve(pairs: Integers, times: Floats) -> Floats:
            # Far out, a small error in the curve is a large one in its area.
            waits = np.maximum((times - landmark[pairs, None]) / median[pairs, None], 1)
            return self._chances(pairs, times, TOLERANCE / waits)[0]

        kinks = np.column_stack([np.tile(self._posterior.knots, (len(landmark), 1)), self._posterior.next_visits.times])
        rough = self._exact or len(self._posterior.spec.with_copula) > 1  # each later visit is then a further kink
        return landmark + _area(curve, landmark, limit, median, kinks, 1e-4 if rough else 1e-6)

    def _chances(
        self,
        pairs: Integers,
        horizons: Floats,
        tolerance: float | Floats = TOLERANCE,
        versus: float | None = None,
        by_cause: bool = False,
    ) -> Floats:
        posterior = self._posterior
        posterior.spec.require_one_marker()
        chances = np.ones((Future.outcomes(posterior, by_cause), *horizons.shape))
        if chances.size == 0:
            return chances
        if self._exact:
            chances = mean_chances(posterior.take(pairs), self._mode.take(pairs), horizons, by_cause, tolerance, versus)
        else:
            for rows in self._batches(len(pairs), Future.cost(posterior, horizons), horizons.max(initial=1.0)):
                future = Future(posterior.take(pairs[rows]), horizons[rows], _AT_THE_MODE, by_cause)
                chances[:, rows] = future.chances(self._b[:, pairs[rows]])[..., 0]
        if np.isnan(chances).any():
            raise FitError("A predicted survival is not a number. Look for outliers, or use a nearer horizon.")
        return chances

    def _median_wait(self, limit: Floats, tolerance: float, never: Flags | None = None) -> Floats:
        """Returns the wait until each curve reaches one half, to a relative tolerance; inf if not by its limit."""
        landmark, limit = self._posterior.landmark, np.minimum(limit, FOREVER)
        low, high = np.zeros(len(landmark)), np.where(limit < FOREVER, limit, 1.0)
        if never is not None:
            high[never] = np.inf

        def is_above(pairs: Integers, waits: Floats) -> Flags:
            return self._chances(pairs, (landmark[pairs] + waits)[:, None], versus=0.5)[0, :, 0] > 0.5

        pairs = np.arange(len(landmark))
        while len(pairs := pairs[np.isfinite(high[pairs])]):
            pairs = pairs[is_above(pairs, high[pairs])]
            low[pairs], high[pairs] = high[pairs], np.where(high[pairs] < limit[pairs], high[pairs] * _STRIDE, np.inf)
        while len(pairs := np.flatnonzero(high - low > np.maximum(tolerance * high, 4e-16 * landmark + 1e-300))):
            middle = (low[pairs] + high[pairs]) / 2
            above = is_above(pairs, middle)
            low[pairs[above]], high[pairs[~above]] = middle[above], middle[~above]
        return (low + high) / 2

    def _batches(self, pairs: int, cost: int, latest: float) -> Iterator[Integers]:
        if not all(each.closed_form for each in self._posterior.likelihood.hazards):
            cost += int(_PARTS_TO_FOREVER * np.log(latest) / np.log(FOREVER))
        return batches(np.full(pairs, cost + self._posterior.interval_cost))

    def _levels_off(self) -> Flags:
        """Says whether every cause's cumulative hazard is bounded. The level may be too low to see in the curve."""
        landmark, far = self._posterior.landmark, np.array([FOREVER / 2, FOREVER])
        bounded, draws = np.ones(len(landmark), dtype=bool), self._posterior.draws
        for hazard, own in zip(self._posterior.likelihood.hazards, draws.causes, strict=True):
            if self._exact and own.gamma.any() and not np.allclose(*hazard.z(far)):
                continue  # normal effects give some weight to a hazard that decays
            for rows in self._batches(len(landmark), 2, FOREVER):
                edges = landmark[rows], *np.outer(far, np.ones(len(rows)))
                early, late = (hazard.over(rows, *each).log(draws, self._b[:, rows]) for each in pairwise(edges))
                bounded[rows] &= (late - early)[:, 0] < np.log(1e-6)
        return bounded


def effort(matrices: ModelMatrices, method: Method) -> int:
    """Returns roughly how many times as long a prediction takes as a first-order one."""
    if method == "first-order":
        return 1
    return _EXACT_EFFORT[matrices.effects - 1] * (_COMPETING_EFFORT if len(matrices.causes) > 1 else 1)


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
    """Returns (subjects, causes x landmarks) the chance that each cause does not strike in the window.

    It is NaN where a subject is not at risk. `subjects` defaults to all.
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


def _area(curve: _Curve, landmark: Floats, limit: Floats, median: Floats, kinks: Floats, tolerance: float) -> Floats:
    """Returns the area up to a limit on the wait, given rough median waits within that limit, and kinks (m, n).

    It is inf where those waits are, or where there is no limit and the tail never fades.
    """
    result, longest = np.full(len(landmark), np.inf), median.copy()
    pairs = np.flatnonzero(np.isfinite(median))
    while len(pairs):
        longest[pairs] = np.where(longest[pairs] < FOREVER, longest[pairs] * _STRIDE, np.inf)
        longest = np.minimum(longest, limit)
        pairs = pairs[longest[pairs] < limit[pairs]]
        rest = curve(pairs, (landmark + longest)[pairs, None])[:, 0] * longest[pairs]
        # After a later kink the hazard may be far lower, and stretch out what little is left.
        before_a_kink = (landmark + longest)[pairs] < kinks[pairs].max(axis=1, initial=0.0)
        pairs = pairs[(rest > 1e-3 * tolerance * median[pairs]) | ((rest > 0) & before_a_kink)]

    pairs, splits = np.flatnonzero(np.isfinite(longest)), 1
    kinks = kinks[:, (kinks < (landmark + longest)[:, None]).any(axis=0)]
    while len(pairs):
        if splits > _MOST_SPLITS:
            raise FitError("The area under a predicted survival curve did not converge.")
        previous = result[pairs]
        for batch in batches(np.full(len(pairs), (_PANELS + kinks.shape[1]) * splits * len(_WEIGHTS))):
            some = pairs[batch]
            waits, weights = _area_rule(median[some], longest[some], kinks[some] - landmark[some, None], splits)
            result[some] = (weights * curve(some, landmark[some, None] + waits)).sum(axis=1)
        pairs, splits = pairs[np.abs(result[pairs] - previous) > tolerance * result[pairs]], splits * 2
    return result


def _area_rule(median: Floats, longest: Floats, kinks: Floats, splits: int) -> tuple[Floats, Floats]:
    """Returns Gauss-Legendre waits and weights (m, points) on geometric panels, cut at the kinks and split evenly."""
    geometric = np.geomspace(median / 256, longest, _PANELS, axis=1)
    edges = np.sort(np.column_stack([np.zeros(len(median)), geometric, np.clip(kinks, 0, longest[:, None])]), axis=1)
    shares = ((np.arange(splits)[:, None] + _ABSCISSAE) / splits).ravel()
    widths = np.diff(edges, axis=1)[:, :, None]
    waits, weights = edges[:, :-1, None] + widths * shares, widths * np.tile(_WEIGHTS, splits) / splits
    return waits.reshape(len(median), -1), weights.reshape(len(median), -1)
