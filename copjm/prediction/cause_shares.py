"""How the hazard that a subject's history predicts for an interval divides among competing causes.

With S and F_k averaged over the posterior of b at the interval's start, cause k has

    integral of dF_k / S,    out of    -log S

Only the ratios are taken from here, so a normal distribution with the posterior's mean and covariance will do.
"""

import itertools
from dataclasses import replace

import numpy as np

from copjm.model.arrays import Floats, Integers, batches
from copjm.model.matrices import Matrices, histories, joined_matrices
from copjm.model.parameters import Parameters
from copjm.model.spec import Spec, draws_of
from copjm.model.special import log_exprel
from copjm.prediction.competing_future import CompetingFuture
from copjm.prediction.posterior import Posterior

_NODES = (9, 5, 4, 3)  # along each of 1 to 4 random effects
_LARGE_HAZARD, _STEPS = 0.1, 8  # S changes over such an interval, which then takes so many steps
_TOLERANCE = 1e-3  # on an incidence given b


def cause_shares(
    matrices: Matrices, spec: Spec, parameters: Parameters, intervals: tuple[Integers, Floats, Floats], found: Floats
) -> Floats:
    """(intervals, causes), for subjects, starts and stops. `found` has the hazard of all causes, and b's moments."""
    q, (subject, start, stop) = matrices.random.size, intervals
    abscissae, masses = np.polynomial.hermite_e.hermegauss(_NODES[q - 1])
    points, masses = (np.array(list(itertools.product(each, repeat=q))) for each in (abscissae, masses / masses.sum()))
    weights = masses.prod(axis=1)
    draws, shares = draws_of(spec, matrices, parameters), np.full((len(found), len(spec.causes)), np.nan)
    usable, large = np.isfinite(found).all(axis=1), found[:, 0] > _LARGE_HAZARD
    for steps, chosen in ((1, np.flatnonzero(usable & ~large)), (_STEPS, np.flatnonzero(usable & large))):
        for rows in (chosen[batch] for batch in batches(np.full(len(chosen), len(points) * len(draws)))):
            known = histories(matrices, subject[rows], stop[rows], seen=start[rows])  # with the covariates' changes
            at_start = joined_matrices([replace(each, end=start[rows]) for each in known.causes])
            times = start[rows, None] + np.outer((stop - start)[rows], np.linspace(0, 1, steps + 1) ** 2)
            variances, axes = np.linalg.eigh(found[rows, 1 + q :].reshape(-1, q, q))
            b = found[rows, 1 : 1 + q, None] + (axes * np.sqrt(variances.clip(min=0))[:, None]) @ points.T
            future = CompetingFuture(Posterior(at_start, spec, draws), times, True, _TOLERANCE)
            chances = future.chances(b.swapaxes(0, 1), weights * len(weights)) @ weights
            shares[rows] = _shares(chances.reshape(len(rows), -1, steps + 1))
    return shares


def _shares(chances: Floats) -> Floats:
    """From (intervals, 1 + causes, times). Within a step, the causes' hazards are taken to keep their ratios."""
    struck = np.diff(chances[:, 1:]).clip(min=0) + np.finfo(float).tiny  # with no hazard at all, any shares will do
    log_survival = np.log(np.maximum(chances[:, :1], 1e-200))
    mean_survival = np.exp(log_survival[:, :, :-1] + log_exprel(np.diff(log_survival)))  # over a step
    hazards = (struck / mean_survival).sum(axis=2)
    return hazards / hazards.sum(axis=1, keepdims=True)
