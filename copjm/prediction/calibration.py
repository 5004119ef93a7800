"""Predicted against observed survival over a window, in groups of subjects with like predictions."""

from typing import NamedTuple

import numpy as np

from copjm.errors import ConfigError
from copjm.model.arrays import Flags, Floats, Integers
from copjm.prediction.life_table import life_table
from copjm.prediction.metrics import ROUNDING, RiskSet

GROUPS = 5
_TAIL, _NORMAL_QUANTILE = 0.025, 1.959963984540054


class Calibration(NamedTuple):
    """One entry for each group that has subjects, from the lowest predicted survival to the highest."""

    predicted: Floats  # the mean
    observed: Floats  # Kaplan-Meier; NaN if the group's follow-up stops short of the horizon
    lower: Floats  # its 95% interval
    upper: Floats
    subjects: Integers
    group: Integers  # from 1


class GroupTotals(NamedTuple):
    """For each group, sums over its subjects. Those of independent data sets add up."""

    subjects: Floats
    predicted: Floats
    observed: Floats
    variance: Floats  # of `observed`, by Greenwood's formula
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
    end: Floats, event: Flags, survival: Floats, landmark: float, window: float, groups: int = GROUPS
) -> GroupTotals:
    """In groups of about equal size. Equal predictions share a group, which can leave others empty."""
    if groups < 1:
        raise ConfigError("Calibration needs at least one group.")
    risk = RiskSet(end, event, survival, landmark, window)
    predicted = np.concatenate([risk.leaving, risk.staying])
    time = np.concatenate([risk.time, np.full(len(risk.stayers), np.inf)])
    died = np.concatenate([risk.event, np.zeros(len(risk.stayers), dtype=bool)])
    group = np.searchsorted(np.sort(predicted), predicted) * groups // max(len(predicted), 1)
    horizon, totals = (landmark + window) * (1 - ROUNDING), np.zeros((groups, len(GroupTotals._fields)))
    for k in np.unique(group):
        size = np.count_nonzero(them := group == k)
        estimate, variance, followed = _kaplan_meier(time[them], died[them], horizon)
        totals[k] = size, predicted[them].sum(), size * estimate, size**2 * variance, followed
    return GroupTotals._make(totals.T)


def pooled(totals: Floats) -> GroupTotals:
    """Of data sets (sets, fields, groups). A set counts in the groups for which it has an estimate."""
    return GroupTotals._make(np.where(np.isnan(totals).any(axis=1, keepdims=True), 0, totals).sum(axis=0))


def _kaplan_meier(time: Floats, event: Flags, horizon: float) -> tuple[float, float, int]:
    _, deaths, at_risk = life_table(time, event)
    followed = int((event | (time >= horizon)).sum())
    if (estimate := float(np.prod(1 - deaths / at_risk))) == 0:
        return 0.0, 0.0, followed
    if not (time >= horizon).any():
        return np.nan, np.nan, followed
    return estimate, estimate**2 * (deaths / (at_risk * (at_risk - deaths))).sum(), followed
