"""The log hazard, the cumulative hazard over intervals, and its inverse.

Random effects b have shape (q, intervals, points). With several draws of the parameters, point k goes with draw k.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import combinations_with_replacement

import numpy as np

from copjm.errors import ConfigError
from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.chain_rule import Partials
from copjm.model.hazard.associations import Association
from copjm.model.hazard.baseline import Baseline, dense
from copjm.model.hazard.time_rule import LOG_EMPTY, POINTS, Panels, TimeRule
from copjm.model.matrices import ModelMatrices, RandomDesign
from copjm.model.parameters import ParameterDraws
from copjm.model.paths import Path, graded_edges
from copjm.model.special import log_exprel, log_exprel_derivatives

_NO_COLUMNS = np.zeros(0, dtype=bool)
_MOST_STEPS = 300
_INVERSE_TOLERANCE = 1e-11  # in the log of the cumulative hazard


class Hazard:
    """Of the subjects in some model matrices. Their measurements and follow-up play no part."""

    def __init__(self, baseline: Baseline, associations: Sequence[Association], matrices: ModelMatrices) -> None:
        self.baseline, self.matrices, random = baseline, matrices, matrices.random
        self._z, (at_one, at_two) = _random_paths(random, tuple(associations))
        self.intercept = np.tile(baseline.intercept, len(matrices.strata) or 1)  # through the strata
        self._x: dict[int, Path] = {}  # by association, for those that have fixed effects
        self._breaks = matrices.stretches
        if any(each.with_mean for each in associations):
            assert matrices.mean is not None, "the design was made without the marker's mean"
            mean = matrices.mean.path(matrices.stretches, random.last_visit)
            self._x = {k: each.of(mean) for k, each in enumerate(associations) if each.with_mean}
            self._breaks = mean.breaks
        paths = [*self._z, *self._x.values()]
        self.knots = np.array(sorted({*baseline.knots, *(t for path in paths for t in path.knots if t > 0)}), float)
        self.x_varies: Flags = reduce(
            np.logical_or, [path.varies for path in self._x.values()] or [_NO_COLUMNS]
        )  # (p,)
        self.intercept_varies = any(path.varies[0] for path in self._z)
        # Where log h is a straight line between the knots, a panel's integral has a closed form.
        straight = all(path.degree <= 1 and not path.knots for path in self._z) and not self.intercept_varies
        self.closed_form = baseline.stepwise and straight and not self.x_varies.any()
        self._singular = baseline.singular or any(path.degree == np.inf for path in paths)
        # (K, 1) the part of the random intercept's factor that leaves the time integral
        self.z_intercept = at_one[:, :1] * [[not path.varies[0]] for path in self._z]
        self.z_slope = np.where(self.closed_form, at_two - at_one, 0.0)  # (K, q) along a part of the time rule
        self._z_at_zero = at_one - self.z_slope

    def a(self, subject: Integers, times: Floats) -> tuple[Integers, Floats]:
        """As `Baseline.rows`, with the columns counted through the strata."""
        column, band = self.baseline.rows(times)
        stratum = self.matrices.stratum
        return column if stratum is None else column + stratum[subject] * len(self.baseline.intercept), band

    def dense_a(self, subject: Integers, times: Floats) -> Floats:
        return dense(*self.a(subject, times), len(self.intercept))

    def w(self, subject: Integers, times: Floats) -> Floats:
        """(times, s)."""
        stretches = self.matrices.stretches
        return self.matrices.w[subject if stretches is None else stretches.holding(subject, times)]

    def x(self, subject: Integers, times: Floats) -> Floats:
        """(times, K, p), with p = 0 where no association has fixed effects."""
        rows = np.zeros((len(times), len(self._z), len(self.x_varies)))
        for k, path in self._x.items():
            rows[:, k] = path.at(subject, times)
        return rows

    def z(self, times: Floats) -> Floats:
        """(times, K, q)."""
        if self.closed_form:  # much quicker than the formulas, with time as NumPy's inner loop
            return (self._z_at_zero[..., None] + self.z_slope[..., None] * times).transpose(2, 0, 1)
        return _rows_of(self._z, times)

    def time_rule(self, subject: Integers, start: Floats, stop: Floats, panels: Panels | None = None) -> TimeRule:
        """For intervals of shape (rows, columns), on a fit's panels or else on fine ones."""
        edges = self.knots
        if not self.closed_form:
            edges = panels.edges(edges) if panels else np.union1d(edges, graded_edges(self._z[0].last_visit))
        if self._breaks is None:
            rule = TimeRule.of_panels(start, stop, edges)
        else:
            rule = TimeRule.of_stretches(subject, start, stop, edges, self._breaks)
        if panels and not self.closed_form:
            rule = panels.points(rule, edges, self._singular)
        elif not self.closed_form:
            near_zero = (rule.stop[:, 0] <= edges[0]) & self.baseline.singular
            rule = rule.gauss_legendre(np.where(near_zero, 2 * POINTS, POINTS), near_zero)
        return self._without_gaps(rule)

    def at(self, subject: Integers, times: Floats) -> "HazardIntegral":
        """The hazard itself, as a rule of one point with a weight of 1."""
        rows, times = np.arange(len(times) + 1), times[:, None]
        rule = TimeRule(rows, rows[:-1], times, times, np.zeros_like(times))
        return HazardIntegral(self, subject, self._without_gaps(rule))

    def over(self, subject: Integers, start: Floats, stop: Floats) -> "HazardIntegral":
        """The cumulative hazard H over the intervals (start, stop], which may be empty."""
        return HazardIntegral(self, subject, self.time_rule(subject[:, None], start[:, None], stop[:, None]))

    def log_risk(self, subject: Integers, draws: ParameterDraws) -> Floats:
        """w'beta2, unless that changes with time: it is then inside the integral."""
        if self.matrices.stretches is not None:
            return np.zeros((len(subject), 1))
        # einsum, not BLAS: a drawn data set must not depend on the number of threads.
        return np.einsum("ns,sd->nd", self.matrices.w, draws.beta2)[subject]

    def _without_gaps(self, rule: TimeRule) -> TimeRule:
        for low, high in self.baseline.gaps:
            rule.log_weight[(rule.stop > low) & (rule.stop <= high)] = LOG_EMPTY
        return rule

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


@lru_cache(maxsize=32)
def _random_paths(random: RandomDesign, associations: tuple[Association, ...]) -> tuple[list[Path], Floats]:
    """Each z_k(t), and their rows at the times 1 and 2. All of a study's replicates share them."""
    paths = [each.of(random.path()) for each in associations]
    return paths, _rows_of(paths, np.array([1.0, 2.0]))


def _rows_of(paths: list[Path], times: Floats) -> Floats:
    anyone = np.zeros(len(times), dtype=np.int64)
    return np.stack([path.at(anyone, times) for path in paths], axis=1)


class HazardIntegral:
    """For fixed intervals, at any parameters and random effects:

    H = sum over parts of weight x h(start) x exprel(log h(stop) - log h(start)),   exprel(x) = (e^x - 1) / x
    """

    def __init__(self, hazard: Hazard, subject: Integers, rule: TimeRule) -> None:
        self._hazard, self._subject, self._log_weight = hazard, subject, rule.log_weight
        self.parts, self._first, self._width = len(rule.row), rule.first[:-1], rule.stop - rule.start
        self._row = slice(None) if self.parts == len(subject) else rule.row
        self._owner, self._stop = subject[self._row], rule.stop[:, 0]
        self._known: tuple[ParameterDraws, Floats] | None = None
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
        """log H less `log_risk`, and each part's size relative to its interval's largest."""
        tilts = {(k, i): (draws.gamma[k] * b[i])[self._row] for k, i in np.ndindex(self._z.shape[1:])}
        parts = self._free_of_b(draws) + sum(tilt * self._z[:, k, i, None] for (k, i), tilt in tilts.items())
        if self._sloping:
            slopes = self._hazard.z_slope
            rises = [tilt * (slopes[key] * self._width) for key, tilt in tilts.items() if slopes[key]]
            parts += log_exprel(sum(rises[1:], rises[0]))
        if self.parts == len(self._first):
            return parts, np.ones((self.parts, 1))
        top = np.maximum.reduceat(parts, self._first)
        shares = np.exp(parts - top[self._row])
        return top + np.log(self._sum(shares)), shares

    def _free_of_b(self, draws: ParameterDraws) -> Floats:
        """Each part's log weight and the other terms of log h, kept while the draws stay the same."""
        if self._known is None or self._known[0] is not draws:
            hazard, where = self._hazard, (self._owner, self._stop)
            column, band = hazard.a(*where)
            total = self._log_weight + sum(a[:, None] * draws.alpha[column + k] for k, a in enumerate(band.T))
            if hazard.matrices.stretches is not None:
                total += np.einsum("ps,sd->pd", hazard.w(*where), draws.beta2)
            if len(hazard.x_varies):
                total += np.einsum("pkj,kjd->pd", hazard.x(*where), draws.gamma[:, None] * draws.beta1)
            self._known = draws, total
        return self._known[1]

    def _sum(self, parts: Floats) -> Floats:
        return parts if self.parts == len(self._first) else np.add.reduceat(parts, self._first)
