"""How good predictions of survival over a window are: AUC and prediction error (PE).

For one cause among several, `event` marks that cause, `competing` marks the others, and `survival` is 1 - the cause's
predicted cumulative incidence. A subject whom another cause strikes in the window is a control for every case.
"""

from typing import Literal, NamedTuple, get_args

import numpy as np

from copjm.errors import ConfigError
from copjm.model.arrays import BATCH, Flags, Floats
from copjm.prediction.concordance import concordant, concordant_in_time, weight_above

Weights = Literal["model", "ipcw"]

ROUNDING = 1e-9  # relative: 0.7 + 0.1 falls short of 0.8


class Metrics(NamedTuple):
    auc: float
    pe: float
    at_risk: int
    events: int  # in the window
    reason: str  # why auc or pe is NaN, or ""


class RiskSet:
    """The subjects at risk that have a prediction: those who leave in the window, and those who stay.

    A subject who is censored at the horizon has survived the window, and stays.
    """

    def __init__(
        self,
        end: Floats,
        event: Flags,
        survival: Floats,
        landmark: float,
        window: float,
        competing: Flags | None = None,
    ) -> None:
        if not window > 0:
            raise ConfigError("The prediction window must be longer than 0.")
        end, event, survival = np.asarray(end, float), np.asarray(event, bool), np.asarray(survival, float)
        competing = np.zeros_like(event) if competing is None else np.asarray(competing, bool)
        present, horizon = (end > landmark) & ~np.isnan(survival), landmark + window
        inside = np.where(event | competing, end <= horizon * (1 + ROUNDING), end < horizon * (1 - ROUNDING))
        self.leavers, self.stayers = np.flatnonzero(present & inside), np.flatnonzero(present & ~inside)
        self.time, self.event, self.competing = end[self.leavers], event[self.leavers], competing[self.leavers]
        self.censored = ~(self.event | self.competing)
        self.leaving, self.staying = survival[self.leavers], survival[self.stayers]

    def scores(self, counts: Floats, weights: Weights) -> tuple[Floats, Floats]:
        """AUC and PE for each column of `counts` (n, sets), which says how often each subject is included."""
        if weights not in get_args(Weights):
            raise ConfigError(f"The weights must be model or ipcw, not '{weights}'.")
        left, stayed = counts[self.leavers], counts[self.stayers]
        followed, everyone = stayed.sum(axis=0), left.sum(axis=0) + stayed.sum(axis=0)
        others = left[self.competing]
        has_controls = followed + others.sum(axis=0) > 0
        with np.errstate(divide="ignore", invalid="ignore"):  # an empty set gives NaN
            if weights == "model":
                controls = left * np.where(self.censored, self.leaving, 0)[:, None]
                cases = np.where(self.competing[:, None], 0.0, left - controls)
                agreeing = concordant_in_time(self.time, self.leaving, cases, controls)
                pairs = (cases * weight_above(self.time, controls, (self.time, False))[0]).sum(axis=0)
                squares = np.square(1 - self.leaving) @ controls
            else:
                before, throughout = self._uncensored(left, followed)
                cases = np.where(left * self.event[:, None] > 0, left / before, 0.0)
                others = np.where(others > 0, others / before[self.competing], 0.0)
                has_controls &= throughout > 0  # or else nobody stands for those who are free of every cause
                stayed, agreeing, pairs = stayed / throughout, np.zeros(len(followed)), np.zeros(len(followed))
                squares = np.where(throughout > 0, 0.0, np.nan)
            known, known_score = np.vstack([stayed, others]), np.append(self.staying, self.leaving[self.competing])
            agreeing += concordant(self.leaving, cases, known_score, known)
            pairs += cases.sum(axis=0) * known.sum(axis=0)
            squares += np.square(self.leaving) @ cases + np.square(1 - known_score) @ known
            defined = has_controls & left[self.event].any(axis=0)
            return np.where(defined, np.clip(agreeing / pairs, 0, 1), np.nan), squares / everyone

    def _uncensored(self, left: Floats, followed: Floats) -> tuple[Floats, Floats]:
        """The censoring's Kaplan-Meier curve just before each leaver's time and the horizon. Events go first."""
        times = np.unique(self.time[self.censored])
        (later,) = weight_above(self.time, left, (times, False))
        after, from_ = weight_above(self.time[self.censored], left[self.censored], (times, False), (times, True))
        factors = 1 - (from_ - after) / np.maximum(later + followed + from_ - after, 1)
        curve = np.cumprod(np.vstack([np.ones(len(followed)), factors]), axis=0)
        return curve[np.searchsorted(times, self.time)], curve[-1]


def metrics_of(
    end: Floats,
    event: Flags,
    survival: Floats,
    landmark: float,
    window: float,
    weights: Weights = "model",
    competing: Flags | None = None,
) -> Metrics:
    """Of predictions (n,) of surviving the window. Subjects not at risk, or whose prediction is NaN, are left out."""
    risk = RiskSet(end, event, survival, landmark, window, competing)
    (auc,), (pe,) = risk.scores(np.ones((len(end), 1)), weights)
    at_risk, events = len(risk.leavers) + len(risk.stayers), int(risk.event.sum())
    reason = ""
    if at_risk == 0:
        reason = f"Nobody with a prediction is at risk at time {landmark:g}."
    elif len(risk.stayers) == 0 and not risk.competing.any():
        reason = f"Nobody is followed beyond time {landmark + window:g}, so there are no controls."
    elif np.isnan(pe):
        reason = f"Nobody is followed beyond time {landmark + window:g}, so the censoring weights are not defined."
    elif events == 0:
        which = " of this cause" if risk.competing.any() else ""
        reason = f"There are no events{which} in the window from {landmark:g} to {landmark + window:g}."
    return Metrics(float(auc), float(pe), at_risk, events, reason)


def bootstrap(
    end: Floats,
    event: Flags,
    survivals: Floats,
    landmark: float,
    window: float,
    weights: Weights,
    resamples: int,
    rng: np.random.Generator,
    competing: Flags | None = None,
) -> tuple[Floats, Floats]:
    """AUC and PE (resamples, candidates) of predictions (candidates, n), on the same resamples of the subjects.

    An entry is NaN where `metrics_of` would give NaN for that resample.
    """
    n, risks = len(end), [RiskSet(end, event, survival, landmark, window, competing) for survival in survivals]
    auc, pe = np.full((2, resamples, len(risks)), np.nan)
    size = max(8 * BATCH // max(n, 1), 1)
    for start in range(0, resamples if n else 0, size):
        sets = min(size, resamples - start)
        drawn = rng.integers(n, size=(sets, n)) * sets + np.arange(sets)[:, None]
        counts = np.bincount(drawn.ravel(), minlength=n * sets).reshape(n, sets).astype(float)
        for k, risk in enumerate(risks):
            auc[start : start + sets, k], pe[start : start + sets, k] = risk.scores(counts, weights)
    return auc, pe
