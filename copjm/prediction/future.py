"""Survival from the landmark to later times, given the random effects."""

import numpy as np

from copjm.errors import ConfigError
from copjm.model.arrays import Floats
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

    S(u | t, b) = G(u | b) / G(t | b), where G is the survival from the last visit under that visit's copula.
    """

    def __init__(self, posterior: Posterior, horizons: Floats) -> None:
        self._likelihood, matrices, landmark = posterior.likelihood, posterior.matrices, posterior.landmark
        # The last visits, whose copulas cover the future, and the histories that have one.
        last = np.diff(matrices.subject, append=-1) != 0
        self._visit = np.flatnonzero(last & (not posterior.spec.copula.independent))
        self._coupled, since = matrices.subject[self._visit], landmark.copy()
        since[self._coupled] = matrices.time[self._visit]
        order = np.argsort(horizons, axis=1)
        self._places = np.arange(len(order))[:, None], np.argsort(order, axis=1)
        later = np.maximum(np.take_along_axis(horizons, order, axis=1), landmark[:, None])
        # The hazard is summed from one horizon to the next, so a long curve integrates each stretch once.
        edges = np.column_stack([since, landmark, later])
        self._pair = np.arange(len(edges)).repeat(edges.shape[1] - 1)
        self.cumulative = self._likelihood.hazard.over(self._pair, edges[:, :-1].ravel(), edges[:, 1:].ravel())
        self._ahead = horizons > landmark[:, None]

    def log_hazard(self, b: Floats) -> Floats:
        """log H (m, 1 + k, points): from the last visit to the landmark, and to each horizon in rising order."""
        log_h = self.cumulative.log(self._likelihood.draws, b[:, self._pair])
        return np.logaddexp.accumulate(log_h.reshape(len(self._ahead), -1, b.shape[2]), axis=1)

    def survival(self, b: Floats) -> Floats:
        """(m, k, points)."""
        log_h, coupled = self.log_hazard(b).swapaxes(0, 1), self._coupled
        log_g = self._likelihood.terms(log_h, None, b)[()]
        if len(coupled):
            log_g[:, coupled] = self._likelihood.terms(log_h[:, coupled], self._visit, b[:, coupled])[()]
        survival = np.exp(np.minimum(log_g[1:] - log_g[0], 0))  # rounding can leave the difference above 0
        return np.where(self._ahead[:, :, None], survival.swapaxes(0, 1)[self._places], 1.0)
