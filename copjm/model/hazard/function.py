"""The log hazard, the cumulative hazard over intervals, and its inverse.

Random effects b have shape (q, intervals, points), or are a list of q jets of shape (intervals, points).
With several draws of the parameters, point k goes with draw k.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from copjm.errors import ConfigError
from copjm.model.arrays import Floats, Integers
from copjm.model.hazard.associations import Association
from copjm.model.hazard.baseline import Baseline, dense
from copjm.model.hazard.time_rule import LOG_EMPTY, POINTS, Panels, TimeRule
from copjm.model.jets import Jet
from copjm.model.matrices import ModelMatrices, RandomDesign
from copjm.model.parameters import Parameters
from copjm.model.paths import CovariateIntervals, Path, graded_edges
from copjm.model.special import log_exprel, log_exprel_derivatives

_MOST_STEPS = 300
_INVERSE_TOLERANCE = 1e-11  # in the log of the cumulative hazard


def log_part(rest: Any, products: Sequence[Any], rises: Sequence[Any], log_exprel_of: Any) -> Any:
    """Returns the log of the hazard's integral over one part of a time rule, for arrays, jets or a kernel's vectors:

        weight x h(start) x exprel(log h(stop) - log h(start)),    exprel(x) = (e^x - 1) / x

    That is exact where log h is a straight line. `products` are the associations' terms of log h(start), `rises` are
    their changes over the part, and `rest` is the log weight with the other terms.
    """
    total = rest + sum(products[1:], products[0]) if products else rest
    return total + log_exprel_of(sum(rises[1:], rises[0])) if rises else total


class Hazard:
    """One cause's hazard for the subjects of some model matrices, whose measurements and follow-up play no part.

    The rows x_k(t) and z_k(t) of an association span all markers' columns, and are 0 outside its own marker's.
    """

    def __init__(
        self, baseline: Baseline, associations: tuple[Association, ...], matrices: ModelMatrices, cause: int
    ) -> None:
        self.baseline, self.associations, self.matrices, self.cause = baseline, associations, matrices, cause
        self.covariates, markers = matrices.causes[cause], [matrices.markers[each.marker] for each in associations]
        self.intercept = np.tile(baseline.intercept, len(self.covariates.strata) or 1)  # through the strata
        self.in_b = [matrices.in_b[each.marker] for each in associations]
        self.in_beta = [matrices.in_beta[each.marker] for each in associations]
        self._z: list[Path] = []
        self._x: dict[int, Path] = {}  # for the associations that have fixed effects
        at_one, at_two = ends = np.zeros((2, len(associations), matrices.effects))
        for k, (each, marker) in enumerate(zip(associations, markers, strict=True)):
            path, ends[:, k, self.in_b[k]] = _random_path(marker.random, each)
            self._z.append(path)
            if each.with_mean:
                assert marker.mean is not None, "the design was made without the marker's mean"
                self._x[k] = each.of(marker.mean.path(marker.random.last_visit))

        paths = [*self._z, *self._x.values()]
        breaks = {id(each): each for each in (self.covariates.intervals, *(path.breaks for path in paths)) if each}
        self._breaks = reduce(CovariateIntervals.joined, breaks.values()) if breaks else None
        self.knots = np.array(sorted({*baseline.knots, *(t for path in paths for t in path.knots if t > 0)}), float)
        self._singular = baseline.singular or any(path.degree == np.inf for path in paths)
        # Where log h is a straight line between the knots, a panel's integral has a closed form.
        straight = all(path.degree <= 1 and not path.knots and not path.varies[0] for path in self._z)
        self.closed_form = baseline.stepwise and straight and not any(path.varies.any() for path in self._x.values())
        self.z_slope = np.where(self.closed_form, at_two - at_one, 0.0)  # (K, q) along a part of the time rule
        self._z_at_zero = at_one - self.z_slope
        # The first random effect leaves the time integral under each association that gives it a constant factor.
        moves = [path.varies[0] and each.marker == 0 for path, each in zip(self._z, associations, strict=True)]
        self.intercept_varies, self.z_intercept = any(moves), np.where(moves, 0.0, at_one[:, 0])

    def a(self, subject: Integers, times: Floats) -> tuple[Integers, Floats]:
        """Returns the baseline's `rows`, with the columns counted through the strata."""
        column, band = self.baseline.rows(times)
        stratum = self.covariates.stratum
        return column if stratum is None else column + stratum[subject] * len(self.baseline.intercept), band

    def dense_a(self, subject: Integers, times: Floats) -> Floats:
        return dense(*self.a(subject, times), len(self.intercept))

    def w(self, subject: Integers, times: Floats) -> Floats:
        """Returns the covariates, with shape (times, s)."""
        intervals = self.covariates.intervals
        return self.covariates.w[intervals.holding(subject, times) if intervals else subject]

    def x(self, subject: Integers, times: Floats) -> Floats:
        """Returns each x_k(t), with shape (times, K, p). p is 0 where no association has fixed effects."""
        rows = np.zeros((len(times), len(self._z), self.matrices.in_beta[-1].stop if self._x else 0))
        for k, path in self._x.items():
            rows[:, k, self.in_beta[k]] = path.at(subject, times)
        return rows

    def z(self, times: Floats) -> Floats:
        """Returns each z_k(t), with shape (times, K, q)."""
        if self.closed_form:  # much quicker than the formulas, with time as NumPy's inner loop
            return (self._z_at_zero[..., None] + self.z_slope[..., None] * times).transpose(2, 0, 1)
        rows, anyone = np.zeros((len(times), *self.z_slope.shape)), np.zeros(len(times), dtype=np.int64)
        for k, path in enumerate(self._z):
            rows[:, k, self.in_b[k]] = path.at(anyone, times)
        return rows

    def time_rule(self, subject: Integers, start: Floats, stop: Floats, panels: Panels | None = None) -> TimeRule:
        """Returns the rule for these intervals, on a fit's panels or else on fine ones."""
        edges, last_visit = self.knots, max(marker.random.last_visit for marker in self.matrices.markers)
        if not self.closed_form:
            edges = panels.edges(edges) if panels else np.union1d(edges, graded_edges(last_visit))
        if self._breaks is None:
            rule = TimeRule.of_panels(start, stop, edges)
        else:
            rule = TimeRule.of_subjects(subject, start, stop, edges, self._breaks)
        if panels and not self.closed_form:
            rule = panels.points(rule, edges, self._singular)
        elif not self.closed_form:
            near_zero = (rule.stop <= edges[0]) & self.baseline.singular
            rule = rule.gauss_legendre(np.where(near_zero, 2 * POINTS, POINTS), near_zero)
        return self._without_gaps(rule)

    def point_rule(self, times: Floats) -> TimeRule:
        return self._without_gaps(TimeRule.of_points(times))

    def _without_gaps(self, rule: TimeRule) -> TimeRule:
        for low, high in self.baseline.gaps:
            rule.log_weight[(rule.stop > low) & (rule.stop <= high)] = LOG_EMPTY
        return rule

    def at(self, subject: Integers, times: Floats) -> "HazardIntegral":
        """Returns the hazard itself at these times."""
        return HazardIntegral(self, subject, self.point_rule(times))

    def over(self, subject: Integers, start: Floats, stop: Floats) -> "HazardIntegral":
        """Returns the cumulative hazard H over the intervals (start, stop], which may be empty."""
        return HazardIntegral(self, subject, self.time_rule(subject, start, stop))

    def log_risk(self, subject: Integers, draws: Parameters) -> Floats:
        """Returns w'beta2, or 0 where that changes with time and so is inside the integral."""
        if self.covariates.intervals:
            return np.zeros((len(subject), 1))
        # einsum, not BLAS: a drawn data set must not depend on the number of threads.
        return np.einsum("ns,sd->nd", self.covariates.w, draws.causes[self.cause].beta2)[subject]

    def inverse(
        self, subject: Integers, start: Floats, stop: Floats, log_target: Floats, draws: Parameters, b: Floats
    ) -> Floats:
        """Returns the time in (start, stop] at which H from `start` reaches its target, for one value of b each.

        It is Newton's method on log H against log(time - start), inside a bracket.
        """
        low, high, time = start, stop, stop
        earliest, excess = np.nextafter(start, np.inf), np.full(len(start), np.inf)
        log_target = log_target - self.log_risk(subject, draws)[:, 0]
        for _ in range(_MOST_STEPS):
            log_h = self.over(subject, start, time).log_without_risk(draws, b)[:, 0]
            previous, excess = excess, log_h - log_target
            low, high = np.where(excess < 0, time, low), np.where(excess < 0, high, time)
            done = (np.abs(excess) < _INVERSE_TOLERANCE) | (high - low <= 4 * np.spacing(high))
            if done.all():
                return time
            log_rate = self.at(subject, time).log_without_risk(draws, b)[:, 0]
            with np.errstate(all="ignore"):
                guess = start + (time - start) * np.exp(-excess * np.exp(log_h - log_rate) / (time - start))
            # Where a hazard is too steep for the time rule, Newton's steps are tiny: bisect unless they gain.
            trusted = (guess > low) & (guess < high) & (np.abs(excess) < np.abs(previous) / 2)
            time = np.where(done, time, np.maximum(np.where(trusted, guess, (low + high) / 2), earliest))
        raise ConfigError("No event time can be drawn from so extreme a hazard. Check gamma, D and the study's end.")


@lru_cache(maxsize=32)
def _random_path(random: RandomDesign, association: Association) -> tuple[Path, Floats]:
    """Returns z_k(t), and its rows at the times 1 and 2. All of a study's replicates share them."""
    path = association.of(random.path())
    return path, path.at(np.zeros(2, dtype=np.int64), np.array([1.0, 2.0]))


class HazardIntegral:
    """The sums of a time rule's parts, for fixed intervals, at any parameters and random effects."""

    def __init__(self, hazard: Hazard, subject: Integers, rule: TimeRule) -> None:
        self._hazard, self._subject, self._rule, self.parts = hazard, subject, rule, len(rule.interval)
        self._interval = slice(None) if self.parts == len(subject) else rule.interval
        self._known: tuple[Parameters, Floats] | None = None
        self._z, self._width = hazard.z(rule.start), (rule.stop - rule.start)[:, None]

    def log(self, draws: Parameters, b: Any) -> Any:
        """Returns log H, with shape (intervals, points)."""
        return self.log_without_risk(draws, b) + self._hazard.log_risk(self._subject, draws)

    def log_without_risk(self, draws: Parameters, b: Any) -> Any:
        """Returns log H less the hazard's `log_risk`."""
        hazard, gamma, interval = self._hazard, draws.causes[self._hazard.cause].gamma, self._interval
        pairs = [(k, i) for k, own in enumerate(hazard.in_b) for i in range(own.start, own.stop)]
        tilts = {(k, i): (b[i] * gamma[k])[interval] for k, i in pairs}
        products = [tilt * self._z[:, k, i, None] for (k, i), tilt in tilts.items()]
        slopes = hazard.z_slope * self._width.any()
        rises = [tilt * (slopes[key] * self._width) for key, tilt in tilts.items() if slopes[key]]
        # With no association, b still gives the result its shape and its kind.
        parts = log_part(self._free_of_b(draws), products or [b[0][interval] * 0.0], rises, _log_exprel)
        if self.parts == len(self._subject):
            return parts
        first = np.flatnonzero(np.diff(self._rule.interval, prepend=-1))
        if isinstance(parts, Jet):
            top = np.maximum.reduceat(parts.value, first)
            return (parts - top[interval]).exp().map(lambda each: np.add.reduceat(each, first)).log() + top
        top = np.maximum.reduceat(parts, first)
        return top + np.log(np.add.reduceat(np.exp(parts - top[interval]), first))

    def _free_of_b(self, draws: Parameters) -> Floats:
        """Returns each part's log weight with the terms of log h that lack b. It is kept while the draws stay."""
        if self._known is None or self._known[0] is not draws:
            hazard, own, where = (
                self._hazard,
                draws.causes[self._hazard.cause],
                (self._subject[self._interval], self._rule.stop),
            )
            column, band = hazard.a(*where)
            total = self._rule.log_weight[:, None] + sum(
                a[:, None] * own.alpha[column + k] for k, a in enumerate(band.T)
            )
            if hazard.covariates.intervals:
                total += np.einsum("ps,sd->pd", hazard.w(*where), own.beta2)
            if any(each.with_mean for each in hazard.associations):
                total += np.einsum("pkj,kjd->pd", hazard.x(*where), own.gamma[:, None] * draws.beta1)
            self._known = draws, total
        return self._known[1]


def _log_exprel(x: Any) -> Any:
    return x.chain(log_exprel(x.value), *log_exprel_derivatives(x.value)) if isinstance(x, Jet) else log_exprel(x)
