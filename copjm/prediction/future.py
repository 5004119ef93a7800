"""Survival from the landmark to later times, given the random effects."""

import numpy as np

from copjm.errors import ConfigError
from copjm.model.matrices import Floats
from copjm.prediction.posterior import Posterior, hazard_of


def checked_horizons(horizons: Floats, pairs: int) -> Floats:
    horizons = np.asarray(horizons, dtype=float)
    if horizons.ndim != 2 or len(horizons) != pairs:
        raise ConfigError(f"The horizons need one row for each of the {pairs} predictions, not shape {horizons.shape}.")
    if not np.isfinite(horizons).all():
        raise ConfigError("A horizon must be a finite time.")
    return horizons


class Future:
    """For horizons of shape (m, k), in any order. One at or before the landmark has been survived."""

    def __init__(self, posterior: Posterior, horizons: Floats) -> None:
        self._posterior, history = posterior, posterior.history
        pairs, last = history.coupled
        since = history.landmark.copy()
        since[pairs] = history.time[last]
        order = np.argsort(horizons, axis=1)
        self._places = np.arange(len(order))[:, None], np.argsort(order, axis=1)
        later = np.maximum(np.take_along_axis(horizons, order, axis=1), history.landmark[:, None])
        # The hazard is summed from one horizon to the next, so a long curve integrates each stretch once.
        edges = np.column_stack([since, history.landmark, later])
        self.exposure = history.exposure(edges[:, :-1].ravel(), edges[:, 1:].ravel())
        self._ahead = horizons > history.landmark[:, None]

    def log_hazard(self, b: Floats) -> Floats:
        """(m, 1 + k, n): from the last visit to the landmark, and to each horizon in rising order."""
        draws, (m, k) = self._posterior.draws, self._ahead.shape
        log_h = self.exposure.log(draws.log_rates, (draws.gamma * b).repeat(k + 1, axis=1)).reshape(m, k + 1, -1)
        return np.logaddexp.accumulate(log_h, axis=1) + self._posterior.offset[:, None]

    def survival(self, b: Floats) -> Floats:
        """(m, k, n), for effects of shape (q, m, n)."""
        posterior, log_h = self._posterior, self.log_hazard(b)
        terms, (pairs, last) = -hazard_of(log_h), posterior.history.coupled
        if len(pairs):
            residuals = posterior.residuals(last, b[:, pairs])
            terms[pairs] = posterior.log_survival(log_h[pairs], residuals[:, None], posterior.r[last, None])
        survival = np.exp(np.minimum(terms[:, 1:] - terms[:, :1], 0))  # rounding can leave the difference above 0
        return np.where(self._ahead[:, :, None], survival[self._places], 1.0)
