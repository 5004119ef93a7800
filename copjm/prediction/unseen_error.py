"""A rule that averages over the error of a measurement that is not taken yet.

Averaged over that error, a copula's survival term must give exp(-H). The rule is refined until it does.
"""

from functools import lru_cache

import numpy as np

from copjm.errors import FitError
from copjm.model.arrays import Floats
from copjm.model.copulas import Copula
from copjm.model.likelihood.terms import log_terms
from copjm.model.spec import with_copula
from copjm.prediction.posterior import Posterior

_REACH = 6.0  # standard deviations
_SPACINGS = 0.8 / 1.3 ** np.arange(17)
_CHECKED_LOG_H = np.linspace(-8, 2, 41)
_CHECKED_TIMES = 50
_ROUGHEST = 1e-3  # the error that the finest rule may have, in one interval between visits


def error_rule(posterior: Posterior, tolerance: float) -> tuple[Floats, Floats] | None:
    """Standardised errors and their weights, or None where no two causes would share them."""
    if len(coupled := with_copula(posterior.spec)) < 2 or not posterior.next_visits.chances.any():
        return None
    spacing = _SPACINGS[0]
    for cause in (posterior.causes[k] for k in coupled):
        r = cause.spec.tau.at(np.linspace(*cause.spec.tau.range, _CHECKED_TIMES)) @ cause.draws.eta
        # Of many draws, the most extreme are outside the interval anyway.
        lowest, highest = np.quantile(r.min(axis=0), 0.02), np.quantile(r.max(axis=0), 0.98)
        spacing = min(
            spacing, _spacing(cause.spec.copula, np.floor(8 * lowest) / 8, np.ceil(8 * highest) / 8, tolerance)
        )
    return _trapezoid(spacing / np.sqrt(len(coupled)))  # a product of so many steps is steeper than each


@lru_cache(maxsize=256)
def _spacing(copula: Copula, lowest_r: float, highest_r: float, tolerance: float) -> float:
    """Where the term has a cusp, finer rules gain little, so the tolerance widens as they get dear."""
    r = np.array([lowest_r, highest_r])[:, None, None]
    for spacing in _SPACINGS:
        errors, weights = _trapezoid(spacing)
        log_h = np.broadcast_to(_CHECKED_LOG_H[:, None], (2, len(_CHECKED_LOG_H), len(errors)))
        survival = np.exp(log_terms(copula, log_h, errors, r, derivatives=False)[()]) @ weights
        error = np.abs(survival - np.exp(-np.exp(_CHECKED_LOG_H))).max()
        if error < max(min(tolerance * max(0.3 / spacing, 1) ** 2, _ROUGHEST), tolerance):
            return float(spacing)
    if error < _ROUGHEST:
        return float(spacing)
    raise FitError(
        "A cause's tau is too near 1 or -1 to predict past the next visit. Set tau.prior_sd, lower tau.basis, or "
        "predict with next_visit: never."
    )


def _trapezoid(spacing: float) -> tuple[Floats, Floats]:
    errors = np.arange(-(half := int(_REACH / spacing)), half + 1, dtype=np.float64) * spacing
    weights = np.exp(-np.square(errors) / 2)
    return errors, weights / weights.sum()
