"""The log hazard, the cumulative hazard over intervals, and its inverse.

Random effects b have shape (q, intervals, points). With several draws of the parameters, point k goes with draw k.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from copjm.errors import ConfigError
from copjm.model.arrays import Floats, Integers
from copjm.model.chain_rule import Partials
from copjm.model.hazard.baseline import Baseline
from copjm.model.hazard.time_rule import TimeRule, graded_edges
from copjm.model.matrices import RandomDesign
from copjm.model.parameters import ParameterDraws
from copjm.model.special import log_exprel, log_exprel_derivatives

_MOST_STEPS = 300
_INVERSE_TOLERANCE = 1e-11  # in the log of the cumulative hazard


class Hazard:
    """Of the subjects whose covariates are the rows of w. `designs` has each association's z_k(t)."""

    def __init__(self, baseline: Baseline, designs: Sequence[RandomDesign], w: Floats) -> None:
        self.baseline, self.w, self._designs = baseline, w, designs
        self.knots = np.unique([*baseline.knots, *(t for design in designs for t in design.knots if t > 0)])
        # Where log h is a straight line between the knots, a panel's integral has a closed form.
        self.closed_form = baseline.stepwise and all(design.linear for design in designs)
        self._edges = self.knots if self.closed_form else np.union1d(self.knots, graded_edges(designs[0].last_visit))
        at_one, at_two = np.stack([design.at(np.array([1.0, 2.0])) for design in designs], axis=1)
        assert (at_one[:, 0] == at_two[:, 0]).all(), "the random intercept's factor must leave the time integral"
        self.z_intercept = at_one[:, :1]  # (K, 1) what multiplies the random intercept
        self.z_slope = np.where(self.closed_form, at_two - at_one, 0.0)  # (K, q) along a part of the time rule
        self._z_at_zero = at_one - self.z_slope

    def z(self, times: Floats) -> Floats:
        """(times, K, q)."""
        if self.closed_form:  # much quicker than the formulas, with time as NumPy's inner loop
            return (self._z_at_zero[..., None] + self.z_slope[..., None] * times).transpose(2, 0, 1)
        return np.stack([design.at(times) for design in self._designs], axis=1)

    def time_rule(self, start: Floats, stop: Floats) -> TimeRule:
        panels = TimeRule.of_panels(start, stop, self._edges)
        return panels if self.closed_form else panels.gauss_legendre()

    def at(self, subject: Integers, times: Floats) -> "HazardIntegral":
        """The hazard itself, as a rule of one point with a weight of 1."""
        rows, times = np.arange(len(times) + 1), times[:, None]
        return HazardIntegral(self, subject, TimeRule(rows, rows[:-1], times, times, np.zeros_like(times)))

    def over(self, subject: Integers, start: Floats, stop: Floats) -> "HazardIntegral":
        """The cumulative hazard H over the intervals (start, stop], which may be empty."""
        return HazardIntegral(self, subject, self.time_rule(start[:, None], stop[:, None]))

    def log_risk(self, subject: Integers, draws: ParameterDraws) -> Floats:
        # einsum, not BLAS: a drawn data set must not depend on the number of threads.
        return np.einsum("ns,sd->nd", self.w, draws.beta2)[subject]

    def inverse(
        self, subject: Integers, start: Floats, stop: Floats, log_target: Floats, draws: ParameterDraws, b: Floats
    ) -> Floats:
        """The time in (start, stop] at which H from `start` reaches its target, for one value of b each.

        It is Newton's method on log H against log(time - start), inside a bracket.
        """
        low, high, time = start, stop, stop
        earliest, excess = np.nextafter(start, np.inf), np.full(len(start), np.inf)
        log_target = log_target - self.log_risk(subject, draws)[:, 0]
        for _ in range(_MOST_STEPS):
            log_h = self.over(subject, start, time).log_without_risk(draws, b)[0][:, 0]
            previous, excess = excess, log_h - log_target
            low, high = np.where(excess < 0, time, low), np.where(excess < 0, high, time)
            done = (np.abs(excess) < _INVERSE_TOLERANCE) | (high - low <= 4 * np.spacing(high))
            if done.all():
                return time
            log_rate = self.at(subject, time).log_without_risk(draws, b)[0][:, 0]
            with np.errstate(all="ignore"):
                guess = start + (time - start) * np.exp(-excess * np.exp(log_h - log_rate) / (time - start))
            # Where a hazard is too steep for the time rule, Newton's steps are tiny: bisect unless they gain.
            trusted = (guess > low) & (guess < high) & (np.abs(excess) < np.abs(previous) / 2)
            time = np.where(done, time, np.maximum(np.where(trusted, guess, (low + high) / 2), earliest))
        raise ConfigError("No event time can be drawn from so extreme a hazard. Check gamma, D and the study's end.")


class HazardIntegral:
    """For fixed intervals, at any parameters and random effects:

    H = sum over parts of weight x h(start) x exprel(log h(stop) - log h(start)),   exprel(x) = (e^x - 1) / x
    """

    def __init__(self, hazard: Hazard, subject: Integers, rule: TimeRule) -> None:
        self._hazard, self._subject, self._log_weight = hazard, subject, rule.log_weight
        self.parts, self._first, self._width = len(rule.row), rule.first[:-1], rule.stop - rule.start
        self._row = slice(None) if self.parts == len(subject) else rule.row
        self._column, self._a = hazard.baseline.rows(rule.stop[:, 0])
        self._z, self._sloping = hazard.z(rule.start[:, 0]), hazard.z_slope.any() and self._width.any()

    def log(self, draws: ParameterDraws, b: Floats) -> Floats:
        """(intervals, points)."""
        return self.log_without_risk(draws, b)[0] + self._hazard.log_risk(self._subject, draws)

    def log_with_derivatives(self, draws: ParameterDraws, b: Floats) -> Partials[Floats]:
        """In b: the mean and the covariance of sum_k gamma_k z_k(t), with time weighted by the hazard."""
        log, shares = self.log_without_risk(draws, b)
        shares = shares / self._sum(shares)[self._row]
        rise = (self._hazard.z_slope.T @ draws.gamma)[:, None] * self._width  # (q, parts, points)
        slope, bend = log_exprel_derivatives((rise * b[:, self._row]).sum(axis=0))
        loading = np.einsum("pkq,kn->qpn", self._z, draws.gamma) + rise * slope
        partials: Partials[Floats] = {(): log + self._hazard.log_risk(self._subject, draws)}
        for i in range(len(b)):
            partials[i,] = self._sum(shares * loading[i])
            loading[i] -= partials[i,][self._row]
        for i, j in combinations_with_replacement(range(len(b)), 2):
            partials[i, j] = self._sum(shares * (loading[i] * loading[j] + rise[i] * rise[j] * bend))
        return partials

    def log_without_risk(self, draws: ParameterDraws, b: Floats) -> tuple[Floats, Floats]:
        """log H less w'beta2, and each part's size relative to its interval's largest."""
        baseline = sum(a[:, None] * draws.alpha[self._column + k] for k, a in enumerate(self._a.T))
        tilts = {(k, i): (draws.gamma[k] * b[i])[self._row] for k, i in np.ndindex(self._z.shape[1:])}
        parts = self._log_weight + baseline + sum(tilt * self._z[:, k, i, None] for (k, i), tilt in tilts.items())
        if self._sloping:
            slopes = self._hazard.z_slope
            rises = [tilt * (slopes[key] * self._width) for key, tilt in tilts.items() if slopes[key]]
            parts += log_exprel(sum(rises[1:], rises[0]))
        if self.parts == len(self._first):
            return parts, np.ones((self.parts, 1))
        top = np.maximum.reduceat(parts, self._first)
        shares = np.exp(parts - top[self._row])
        return top + np.log(self._sum(shares)), shares

    def _sum(self, parts: Floats) -> Floats:
        return parts if self.parts == len(self._first) else np.add.reduceat(parts, self._first)
