"""How good predictions of survival over a window are: AUC, prediction error (PE) and calibration.

For one cause among several, `event` marks that cause, `competing` marks the others, and `survival` is 1 - the cause's
predicted cumulative incidence. A subject whom another cause strikes in the window is a control for every case.
"""

from typing import Literal, NamedTuple, get_args

import numpy as np

from copjm.data.cohort import ROUNDING
from copjm.errors import ConfigError
from copjm.model.arrays import BATCH, Flags, Floats, Integers

Weights = Literal["model", "ipcw"]

GROUPS = 5  # of subjects with like predictions, for calibration
_TAIL, _NORMAL_QUANTILE = 0.025, 1.959963984540054


class Metrics(NamedTuple):
    auc: float
    pe: float
    at_risk: int
    events: int  # in the window
    reason: str  # why auc or pe is NaN, or ""


class RiskSet:
    """Divides the subjects at risk that have a prediction into those who leave in the window and those who stay.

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
        """Returns AUC and PE for each column of `counts` (n, sets), which says how often each subject is included."""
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
                agreeing = _concordant_in_time(self.time, self.leaving, cases, controls)
                pairs = (cases * _weight_above(self.time, controls, (self.time, False))[0]).sum(axis=0)
                squares = np.square(1 - self.leaving) @ controls
            else:
                before, throughout = self._uncensored(left, followed)
                cases = np.where(left * self.event[:, None] > 0, left / before, 0.0)
                others = np.where(others > 0, others / before[self.competing], 0.0)
                has_controls &= throughout > 0  # or else nobody stands for those who are free of every cause
                stayed, agreeing, pairs = stayed / throughout, np.zeros(len(followed)), np.zeros(len(followed))
                squares = np.where(throughout > 0, 0.0, np.nan)
            known, known_score = np.vstack([stayed, others]), np.append(self.staying, self.leaving[self.competing])
            agreeing += _concordant(self.leaving, cases, known_score, known)
            pairs += cases.sum(axis=0) * known.sum(axis=0)
            squares += np.square(self.leaving) @ cases + np.square(1 - known_score) @ known
            defined = has_controls & left[self.event].any(axis=0)
            return np.where(defined, np.clip(agreeing / pairs, 0, 1), np.nan), squares / everyone

    def _uncensored(self, left: Floats, followed: Floats) -> tuple[Floats, Floats]:
        """Returns the censoring's Kaplan-Meier curve just before each leaver's time, and just before the horizon."""
        times = np.unique(self.time[self.censored])
        (later,) = _weight_above(self.time, left, (times, False))
        after, from_ = _weight_above(self.time[self.censored], left[self.censored], (times, False), (times, True))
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
    """Scores predictions (n,) of surviving the window. Subjects not at risk, or with a NaN, are left out."""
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
    """Returns AUC and PE (resamples, candidates) of predictions (candidates, n), on the same resamples of the subjects.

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


class Calibration(NamedTuple):
    """Has an entry for each group that has subjects, from the lowest predicted survival to the highest."""

    predicted: Floats  # the mean
    observed: Floats  # Kaplan-Meier, or 1 - Aalen-Johansen; NaN if the group's follow-up stops short of the horizon
    lower: Floats  # its 95% interval
    upper: Floats
    subjects: Integers
    group: Integers  # from 1


class GroupTotals(NamedTuple):
    """Holds sums over each group's subjects. Those of independent data sets add up."""

    subjects: Floats
    predicted: Floats
    observed: Floats
    variance: Floats  # of `observed`, by the delta method
    followed: Floats  # the subjects whose outcome is known

    def calibration(self) -> Calibration:
        """Returns the groups' means. The interval is on the log-log scale, or binomial at an estimate of 0 or 1."""
        (group,) = np.nonzero(self.subjects)
        subjects, predicted, observed, variance, followed = (each[group] for each in self)
        with np.errstate(all="ignore"):
            estimate, binomial = observed / subjects, _TAIL ** (1 / followed)
            spread = np.exp(_NORMAL_QUANTILE * np.sqrt(variance) / observed / -np.log(estimate))
            lower = np.select([estimate == 0, estimate == 1], [0.0, binomial], estimate**spread)
            upper = np.select([estimate == 0, estimate == 1], [1 - binomial, 1.0], estimate ** (1 / spread))
        return Calibration(predicted / subjects, estimate, lower, upper, subjects.astype(np.int64), group + 1)


def group_totals(
    end: Floats,
    event: Flags,
    survival: Floats,
    landmark: float,
    window: float,
    groups: int = GROUPS,
    competing: Flags | None = None,
) -> GroupTotals:
    """Sums over groups of about equal size. Equal predictions share a group, which can leave others empty."""
    if groups < 1:
        raise ConfigError("Calibration needs at least one group.")
    risk = RiskSet(end, event, survival, landmark, window, competing)
    predicted = np.concatenate([risk.leaving, risk.staying])
    time = np.concatenate([risk.time, np.full(len(risk.stayers), np.inf)])
    case, other = (np.pad(flags, (0, len(risk.stayers))) for flags in (risk.event, risk.competing))
    group = np.searchsorted(np.sort(predicted), predicted) * groups // max(len(predicted), 1)
    totals = np.zeros((groups, len(GroupTotals._fields)))
    for k in np.unique(group):
        size = np.count_nonzero(them := group == k)
        estimate, variance, followed = _aalen_johansen(time[them], case[them], other[them])
        totals[k] = size, predicted[them].sum(), size * estimate, size**2 * variance, followed
    return GroupTotals._make(totals.T)


def pooled(totals: Floats) -> GroupTotals:
    """Adds the totals (sets, fields, groups) of data sets. A set counts in the groups for which it has an estimate."""
    return GroupTotals._make(np.where(np.isnan(totals).any(axis=1, keepdims=True), 0, totals).sum(axis=0))


def _aalen_johansen(time: Floats, event: Flags, competing: Flags) -> tuple[float, float, int]:
    """Returns 1 - the cause's cumulative incidence, its variance, and the number whose outcome is known.

    The time of a subject who survives the window is infinite.

    At each event time t, n are at risk, d have this cause and c another. With S the Kaplan-Meier curve of all causes,
    and C the running sum of S(t-) c / n, the estimate is R = S + C at the horizon. By the delta method, with
    A = R - C(t),

        var R = sum of (A^2 d + (S(t) - A)^2 c) / (n (n - d - c)) + S(t-)^2 d c / n^3.

    Where no other cause strikes, these are Kaplan-Meier's estimate and Greenwood's variance.
    """
    times, ended, at_risk = life_table(time, event | competing)
    others = np.bincount(np.searchsorted(times, time[competing]), minlength=len(times))
    cases, followed = ended - others, int((event | competing | np.isinf(time)).sum())
    free = np.cumprod(np.append(1.0, 1 - ended / at_risk))
    if free[-1] > 0 and not np.isinf(time).any():
        return np.nan, np.nan, followed
    if not event.any():  # S + C would miss 1 by rounding, and so lose the binomial interval
        return 1.0, 0.0, followed
    incidence = np.cumsum(free[:-1] * others / at_risk)
    if (estimate := float(free[-1] + incidence[-1])) == 0:
        return 0.0, 0.0, followed
    ahead = (estimate - incidence) / estimate  # A / R
    squares = ahead**2 * cases + (free[1:] / estimate - ahead) ** 2 * others
    variance = estimate**2 * (squares / (at_risk * np.maximum(at_risk - ended, 1))).sum()
    return estimate, variance + ((free[:-1] / at_risk) ** 2 * cases * others / at_risk).sum(), followed


def life_table(time: Floats, event: Flags) -> tuple[Floats, Integers, Integers]:
    """Returns the distinct event times, and the events and number at risk at each. Tied events precede censoring."""
    times, events = np.unique(time[event], return_counts=True)
    return times, events, len(time) - np.searchsorted(np.sort(time), times)


def _weight_above(keys: np.ndarray, weights: Floats, *bounds: tuple[np.ndarray, bool]) -> list[Floats]:
    """Sums the weights (n, sets) of the keys above each threshold, for each bound (thresholds, inclusive)."""
    order = np.argsort(keys, kind="stable")
    keys, tails = keys[order], np.zeros((len(keys) + 1, weights.shape[1]))
    np.cumsum(weights[order[::-1]], axis=0, out=tails[-2::-1][: len(keys)])
    return [tails[np.searchsorted(keys, at, side="left" if inclusive else "right")] for at, inclusive in bounds]


def _concordant(case_score: Floats, cases: Floats, control_score: Floats, controls: Floats) -> Floats:
    """Returns the weight of the pairs in which the control scores higher. A tie counts half."""
    above, from_ = _weight_above(control_score, controls, (case_score, False), (case_score, True))
    return (cases * (above + from_)).sum(axis=0) / 2


def _concordant_in_time(time: Floats, score: Floats, cases: Floats, controls: Floats) -> Floats:
    """Returns the weight of the concordant pairs in which the control's time is strictly the later, in O(n log n).

    Two ranks in time first differ at exactly one bit, where the later has a 1. Each bit therefore settles its own
    pairs with one sort, by the higher bits and then the score.
    """
    when, rank = (np.unique(each, return_inverse=True)[1] for each in (time, score))
    total, useful = np.zeros(cases.shape[1]), controls.any(axis=1)
    for bit in range(int(when.max(initial=0)).bit_length()):
        later = (when >> bit) & 1 == 1
        group, early, late = (when >> (bit + 1)) * len(time), np.flatnonzero(~later), np.flatnonzero(later & useful)
        keys, next_group = group + rank, group[early] + len(time)
        above, from_, beyond = _weight_above(
            keys[late], controls[late], (keys[early], False), (keys[early], True), (next_group, True)
        )
        total += (cases[early] * ((above + from_) / 2 - beyond)).sum(axis=0)
    return total
