"""Predicted against observed survival over a window, in groups of subjects with like predictions."""

from typing import NamedTuple

import numpy as np

from copjm.errors import ConfigError
from copjm.model.arrays import Flags, Floats, Integers
from copjm.prediction.life_table import life_table
from copjm.prediction.metrics import RiskSet

GROUPS = 5
_TAIL, _NORMAL_QUANTILE = 0.025, 1.959963984540054


class Calibration(NamedTuple):
    """One entry for each group that has subjects, from the lowest predicted survival to the highest."""

    predicted: Floats  # the mean
    observed: Floats  # Kaplan-Meier, or 1 - Aalen-Johansen; NaN if the group's follow-up stops short of the horizon
    lower: Floats  # its 95% interval
    upper: Floats
    subjects: Integers
    group: Integers  # from 1


class GroupTotals(NamedTuple):
    """For each group, sums over its subjects. Those of independent data sets add up."""

    subjects: Floats
    predicted: Floats
    observed: Floats
    variance: Floats  # of `observed`, by the delta method
    followed: Floats  # the subjects whose outcome is known

    def calibration(self) -> Calibration:
        """With an interval on the log-log scale, or the binomial one where the estimate is 0 or 1."""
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
    """In groups of about equal size. Equal predictions share a group, which can leave others empty.

    With `competing`, what is predicted and observed is 1 - the cumulative incidence of the cause that `event` marks.
    """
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
    """Of data sets (sets, fields, groups). A set counts in the groups for which it has an estimate."""
    return GroupTotals._make(np.where(np.isnan(totals).any(axis=1, keepdims=True), 0, totals).sum(axis=0))


def _aalen_johansen(time: Floats, event: Flags, competing: Flags) -> tuple[float, float, int]:
    """1 - the cause's cumulative incidence, its variance, and the number whose outcome is known.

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
