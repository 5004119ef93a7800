"""A rule that averages over the error of a measurement that is not taken yet.

Averaged over that error, a copula's survival term must give exp(-H). The rule is refined until it does.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from copjm.errors import FitError
from copjm.model.arrays import Floats
from copjm.model.copulas import Copula
from copjm.model.likelihood.terms import log_terms
from copjm.model.spec import with_copula
from copjm.prediction.posterior import Posterior
from copjm.wording import quoted

_SPACINGS = 0.8 / 1.3 ** np.arange(17)
_SPACINGS_OF_A_DRAW = 8  # the first so many; even at a tau of 1, the error is then under 0.02
_CHECKED_LOG_H = np.linspace(-8, 2, 41)
_CHECKED_TIMES = 50
_ROUGHEST = 1e-3  # the error that the finest rule may have, in one interval between visits


def error_rule(posterior: Posterior, horizon: float, tolerance: float) -> tuple[Floats, Floats] | None:
    """Standardised errors and their weights, or None where no two causes would share them."""
    if len(coupled := with_copula(posterior.spec)) < 2 or not posterior.next_visits.chances.any():
        return None
    spacing, drawn = _SPACINGS[0], len(posterior.draws[0].sigma) > 1
    for cause in (posterior.causes[k] for k in coupled):
        first, last = np.clip([posterior.landmark.min(), horizon], *cause.spec.tau.range)
        times = np.linspace(first, last, _CHECKED_TIMES)
        r = cause.spec.tau.at(times) @ cause.draws.eta
        # Of many draws, the most extreme are outside the interval anyway.
        extremes = (
            math.floor(8 * np.quantile(r.min(axis=0), 0.02)) / 8,
            math.ceil(8 * np.quantile(r.max(axis=0), 0.98)) / 8,
        )
        own, error = _spacing(cause.spec.copula, extremes, tolerance, _SPACINGS_OF_A_DRAW if drawn else len(_SPACINGS))
        if error > _ROUGHEST and not drawn:
            raise FitError(
                f"The tau of the cause {quoted(cause.spec.cause)} is too near 1 or -1 to predict past the next visit. "
                "Set tau.prior_sd, lower tau.basis, or use a nearer horizon."
            )
        spacing = min(spacing, own)
    return _trapezoid(spacing / np.sqrt(len(coupled)), tolerance)  # a product of so many steps is steeper than each


@lru_cache(maxsize=256)
def _spacing(copula: Copula, extremes: tuple[float, float], tolerance: float, tries: int) -> tuple[float, float]:
    """With its error. Where the term has a cusp, finer rules gain little, so the tolerance widens as they get dear."""
    r = np.array(extremes)[:, None, None]
    for spacing in _SPACINGS[:tries]:
        errors, weights = _trapezoid(spacing, tolerance)
        log_h = np.broadcast_to(_CHECKED_LOG_H[:, None], (2, len(_CHECKED_LOG_H), len(errors)))
        survival = np.exp(log_terms(copula, log_h, errors, r, derivatives=False)[()]) @ weights
        error = np.abs(survival - np.exp(-np.exp(_CHECKED_LOG_H))).max()
        if error < min(tolerance * max(0.3 / spacing, 1) ** 2, _ROUGHEST):
            break
    return float(spacing), float(error)


def _trapezoid(spacing: float, tolerance: float) -> tuple[Floats, Floats]:
    half = int(-ndtri(tolerance / 20) / spacing)  # the two tails beyond have about a tenth of the tolerance
    errors = np.arange(-half, half + 1, dtype=np.float64) * spacing
    weights = np.exp(-np.square(errors) / 2)
    return errors, weights / weights.sum()
