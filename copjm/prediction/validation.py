"""Predictions for subjects from fits that never saw them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from copjm.errors import FitError
from copjm.estimation.fit import Fault, Fit, Status
from copjm.estimation.fitter import Fitter
from copjm.estimation.request import ModelRequest
from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.parameters import LOG_NO_HAZARD, Parameters, Role
from copjm.prediction.forecast import Method, survival_at_landmarks
from copjm.prediction.next_visit import NextVisit

_WITH_A_LIMIT = (Fault.RUNS_OFF, Fault.ZERO_VARIANCE)  # the estimates have no maximum, but their predictions settle
_UNDETERMINED = 1e8  # an estimate's variance, relative to that in the full fit


class HeldOut(NamedTuple):
    subjects: Integers  # the folds' subjects, in the folds' order
    survival: Floats  # as from `survival_at_landmarks`; NaN where not at risk, or where the refit failed
    failed: int  # refits that did not converge, or gave no prediction
    without_events: int  # refits in which a piece of the baseline had no events, and so a hazard of 0
    reason: str = ""  # why a prediction is missing


def folds_of(subjects: int, folds: int, rng: np.random.Generator) -> list[Integers]:
    """Returns a random partition into folds of about equal size. With too few subjects, each is a fold, in order."""
    folds = min(folds, subjects)
    order = np.arange(subjects) if folds == subjects else rng.permutation(subjects)
    return [np.sort(fold) for fold in np.array_split(order, folds)]


def held_out(
    fitter: Fitter,
    fit: Fit,
    request: ModelRequest,
    folds: Sequence[Integers],
    landmarks: Floats,
    window: float,
    method: Method = "first-order",
    next_visit: NextVisit | None = None,
) -> HeldOut:
    """Refits without each fold and predicts for it. Every refit starts from `fit`, and keeps its knots."""
    fit.spec.require_one_marker()
    if not fit.converged:
        raise FitError(f"A fit that did not converge cannot be cross-validated. {fit.reason}")
    matrices, landmarks = fitter.matrices, np.asarray(landmarks, dtype=float)
    subjects = np.concatenate([np.zeros(0, dtype=np.int64), *folds])
    survival = np.full((len(subjects), len(fit.spec.causes) * len(landmarks)), np.nan)
    full, at_risk = fitter.pass_at(fit), matrices.at_risk(landmarks)
    failed = without_events = stop = 0
    reason = ""
    for fold in folds:
        start, stop = stop, stop + len(fold)
        if not at_risk[fold].any():
            continue
        kept = np.ones(matrices.subjects, dtype=bool)
        kept[fold] = False
        empty = np.concatenate(
            [
                (fit.spec.baseline_events(matrices, k, kept & own.event).ravel() == 0) & cause.baseline.stepwise
                for k, (cause, own) in enumerate(zip(fit.spec.causes, matrices.causes, strict=True))
            ]
        )
        try:
            parameters = _estimates(fitter.refit(fit, request, full, kept), fit, empty)
            survival[start:stop] = survival_at_landmarks(
                matrices, fit.spec, parameters, landmarks, window, method, next_visit, fold
            )
        except (FitError, np.linalg.LinAlgError) as error:
            failed, reason = failed + 1, max(reason, str(error))
        else:
            without_events += bool(empty.any())
    return HeldOut(subjects, survival, failed, without_events, reason)


def _estimates(refit: Fit, fit: Fit, empty: Flags) -> Parameters:
    """Returns the maximum, or the limit of a refit at a boundary, as when the fold holds all of a group's events.

    Those subjects are the worst predicted, so to leave them out would flatter the model.
    """
    failure, theta = refit.failure, refit.theta.copy()
    if failure and not (failure.status is Status.BOUNDARY and failure.fault in _WITH_A_LIMIT):
        raise FitError(failure.reason)
    # A parameter of which only the fold had something to say stays where it started, at the full fit's estimate.
    if (undetermined := refit.covariance.diagonal() > _UNDETERMINED * fit.covariance.diagonal()).any():
        name = fit.blocks.in_theta(int(undetermined.argmax())).name
        raise FitError(f"The data do not determine {name} without one of the folds. Merge levels, or remove the term.")
    theta[fit.blocks[Role.BASELINE].in_theta][empty] = LOG_NO_HAZARD
    return fit.blocks.from_theta(theta)
