"""Predictions for subjects from fits that never saw them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from copjm.errors import ConfigError, FitError
from copjm.estimation.fit import Fit, Status
from copjm.estimation.fitter import Fitter
from copjm.estimation.request import Penalty
from copjm.model.hazard import piece_of
from copjm.model.matrices import Flags, Floats, Integers
from copjm.model.parameters import Parameters
from copjm.prediction.forecast import Method, survival_at_landmarks

_VANISHED = 1e-3  # a rate's share of what it is in the full fit


class HeldOut(NamedTuple):
    subjects: Integers  # the folds' subjects, in the folds' order
    survival: Floats  # (subjects, landmarks); NaN where not at risk, or where the refit failed
    failed: int  # refits that did not converge, or gave no prediction
    emptied: int  # refits that left a hazard piece without events, and predict with a rate of 0 there


def folds_of(subjects: int, folds: int, rng: np.random.Generator) -> list[Integers]:
    """A random partition into folds of about equal size. As many folds as subjects is leave-one-out, in order."""
    if not 2 <= folds <= subjects:
        raise ConfigError(f"Cross-validation of {subjects} subjects needs between 2 and {subjects} folds, not {folds}.")
    order = np.arange(subjects) if folds == subjects else rng.permutation(subjects)
    return [np.sort(fold) for fold in np.array_split(order, folds)]


def held_out(
    fitter: Fitter,
    fit: Fit,
    penalty: Penalty,
    folds: Sequence[Integers],
    landmarks: Floats,
    window: float,
    method: Method = "first-order",
) -> HeldOut:
    """Refits without each fold and predicts for it. Every refit starts from `fit`, and keeps its cuts and knots."""
    if not fit.converged:
        raise FitError(f"A fit that did not converge cannot be cross-validated. {fit.reason}")
    matrices, landmarks = fitter.matrices, np.asarray(landmarks, dtype=float)
    subjects = np.concatenate([np.zeros(0, dtype=np.int64), *folds])
    survival = np.full((len(subjects), len(landmarks)), np.nan)
    full, pieces = fitter.pass_at(fit), piece_of(fit.spec.cuts, matrices.end)
    failed = emptied = stop = 0
    for fold in folds:
        start, stop = stop, stop + len(fold)
        if not (matrices.end[fold, None] > landmarks).any():
            continue
        kept = np.ones(matrices.subjects, dtype=bool)
        kept[fold] = False
        empty = np.bincount(pieces[kept & matrices.event], minlength=len(fit.spec.cuts) + 1) == 0
        try:
            parameters = _estimates(fitter.refit(fit, penalty, full, kept), fit, empty)
            survival[start:stop] = survival_at_landmarks(
                matrices, fit.spec, parameters, landmarks, window, method, fold
            )
        except FitError:
            failed += 1
        else:
            emptied += bool(empty.any())
    return HeldOut(subjects, survival, failed, emptied)


def _estimates(refit: Fit, fit: Fit, empty: Flags) -> Parameters:
    """The maximum, or its limit when the only thing at a boundary is the rate of an `empty` piece."""
    if refit.status is Status.BOUNDARY and 0 < empty.sum() < len(empty):
        vanished = (refit.parameters.rates < _VANISHED * fit.parameters.rates)[empty].all()
        # The reason names any graver boundary first: tau at 1, a variance of 0, a group without events.
        usable = vanished and any(f"lambda{k + 1} " in refit.reason for k in np.flatnonzero(empty))
    else:
        usable = refit.converged
    if not usable:
        raise FitError(refit.reason)
    return replace(refit.parameters, rates=np.where(empty, 0.0, refit.parameters.rates))
