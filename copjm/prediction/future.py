"""Survival from the landmark to later times, given the random effects, with one kind of event."""

import numpy as np

from copjm.errors import ConfigError
from copjm.model.arrays import Floats
from copjm.model.special import LARGEST_LOG_HAZARD
from copjm.prediction.posterior import Posterior


def checked_horizons(horizons: Floats, pairs: int) -> Floats:
    horizons = np.asarray(horizons, dtype=float)
    if horizons.ndim != 2 or len(horizons) != pairs:
        raise ConfigError(f"The horizons need one row for each of the {pairs} predictions, not shape {horizons.shape}.")
    if not np.isfinite(horizons).all():
        raise ConfigError("A horizon must be a finite time.")
    return horizons


class Future:
    """For horizons of shape (m, k), in any order. One at or before the landmark has been survived.

    G is the survival from the last visit under that visit's copula, which ends at the next visit N:

        S(u | t, b) = P(N > u) G(u | b) / G(t | b) + sum over n <= u of P(N = n) G(n | b) / G(t | b) exp(-H(n, u | b))
    """

    def __init__(self, posterior: Posterior, horizons: Floats) -> None:
        (self._likelihood,), landmark, self._visit = posterior.causes, posterior.landmark, posterior.covering_visits
        self._coupled = slice(None) if len(self._visit) == len(landmark) else posterior.matrices.subject[self._visit]
        since = landmark.copy()
        since[self._coupled] = posterior.matrices.time[self._visit]
        later, (visits, chances) = np.maximum(horizons, landmark[:, None]), posterior.next_visits
        last = later.max(axis=1, keepdims=True, initial=0.0)
        needed = ((visits < last) & (chances > 0)).any(axis=0)
        visits, self._chances = visits[:, needed], (chances * (visits < last))[:, needed]
        times = np.column_stack([np.minimum(visits, last), later])
        order = np.argsort(times, axis=1, kind="stable")
        self._rows, places = np.arange(len(order))[:, None], np.argsort(order, axis=1)
        self._visit_places, self._places = np.split(places, [visits.shape[1]], axis=1)
        self._passed = np.cumsum(order < visits.shape[1], axis=1)[self._rows, self._places]  # visits, by each horizon
        # The hazard is summed from one time to the next, so a long curve integrates each stretch once.
        edges = np.column_stack([since, landmark, times[self._rows, order]])
        self._pair = np.arange(len(edges)).repeat(edges.shape[1] - 1)
        self._cumulative = self._likelihood.hazard.over(self._pair, edges[:, :-1].ravel(), edges[:, 1:].ravel())
        self._ahead, self.entries = horizons > landmark[:, None], self._cumulative.parts

    def _log_hazards(self, b: Floats) -> Floats:
        """log H (m, times, points): from the last visit to the landmark, and on to each later time in rising order."""
        return self._cumulative.log(self._likelihood.draws, b[:, self._pair]).reshape(len(self._ahead), -1, b.shape[2])

    def chances(self, b: Floats, _weight: Floats | float = 1.0) -> Floats:
        """(m, k, points) of survival, as accurate at every point."""
        log_h, coupled = self._log_hazards(b), self._coupled  # large arrays are reused: fresh memory is slow to touch
        hazard = np.exp(np.minimum(log_h, LARGEST_LOG_HAZARD, out=log_h)).cumsum(axis=1)
        with np.errstate(divide="ignore"):
            np.log(hazard, out=log_h)
        log_g = np.negative(hazard)
        if len(self._visit):
            terms = self._likelihood.terms(log_h[coupled].swapaxes(0, 1), self._visit, b[:, coupled])
            log_g[coupled] = terms[()].swapaxes(0, 1)
        under_copula = np.subtract(log_g[:, 1:], log_g[:, :1], out=log_h[:, 1:])
        np.exp(np.minimum(under_copula, 0, out=under_copula), out=under_copula)  # rounding can leave it above 0
        survival = under_copula[self._rows, self._places]
        if self._chances.size:
            survival = self._past_the_visits(survival, under_copula, hazard[:, 1:])
        return np.where(self._ahead[:, :, None], survival, 1.0)

    def _past_the_visits(self, unseen: Floats, under_copula: Floats, hazard: Floats) -> Floats:
        """`unseen` is the survival with no visit. The sum is carried from visit to visit, and then to each horizon."""
        rows, passed, latest = self._rows, self._passed, np.maximum(self._passed - 1, 0)
        at_visits, sums = hazard[rows, self._visit_places], under_copula[rows, self._visit_places]
        sums *= self._chances[:, :, None]
        for k in range(1, sums.shape[1]):
            sums[:, k] += sums[:, k - 1] * np.exp(at_visits[:, k - 1] - at_visits[:, k])
        seen = sums[rows, latest] * np.exp(np.minimum(at_visits[rows, latest] - hazard[rows, self._places], 0))
        chance_seen = np.cumsum(self._chances, axis=1)[rows, latest, None]
        averaged = np.minimum(seen + np.maximum(1 - chance_seen, 0) * unseen, 1)
        return np.where(passed[:, :, None] > 0, averaged, unseen)
