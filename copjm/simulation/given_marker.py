"""Draws a cause's latent time from its copula, given errors of the marker that are drawn already.

With G(H) = P(U > 1 - exp(-H) | V), which falls from 1 to 0, and a uniform W, the cause strikes where G(H) = W.
"""

import numpy as np

from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.copulas import Copula
from copjm.model.likelihood.terms import log_terms
from copjm.model.parameters import LOG_NO_HAZARD
from copjm.model.special import LARGEST_LOG_HAZARD

_DEPTH = 60.0  # of the search in log H: a strike below it has a chance of exp(-60)
_HALVINGS = 44  # leave an error of 1e-11 in log H, which is that of `Hazard.inverse`


def log_targets(rng: np.random.Generator, copula: Copula, r: Floats, residuals: Floats, log_h: Floats) -> Floats:
    """(subjects, visits) the log H at which the cause strikes after each visit, where the interval has `log_h` in all.

    It is solved for only in a subject's first interval that reaches it, and may be inf in the others.
    """
    waiting = rng.standard_exponential(log_h.shape)  # -log W
    if copula.independent:
        with np.errstate(divide="ignore"):
            return np.log(waiting)

    def reached(log_h: Floats, where: tuple[Integers, ...] = ()) -> Flags:
        return log_terms(copula, log_h, residuals[where], r[where], derivatives=False)[()] < -waiting[where]

    log_h = np.clip(log_h, LOG_NO_HAZARD, LARGEST_LOG_HAZARD)
    strikes = reached(log_h)
    first = np.nonzero(strikes & (strikes.cumsum(axis=1) == 1))
    low, high = np.minimum(log_h[first], 0) - _DEPTH, log_h[first]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        earlier = reached(middle, first)
        low, high = np.where(earlier, low, middle), np.where(earlier, middle, high)
    targets = np.full(log_h.shape, np.inf)
    targets[first] = low
    return targets
