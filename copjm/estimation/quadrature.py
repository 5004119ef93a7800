"""Decides how many quadrature nodes each subject needs, and when a search checks that.

Most posteriors are nearly Gaussian, but a subject with one or two visits and an early event can need ten times the
nodes. Those subjects are also the cheapest, so each block of like subjects takes finer rules until two in a row agree.
Far from the maximum a rough rule will do. Near it the counts are chosen, and they hold until the search has moved far.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from copjm.estimation.newton import Quadratic
from copjm.model.arrays import Floats, Integers
from copjm.model.likelihood.differences import Differences
from copjm.model.likelihood.marginal import Evaluation, Likelihood

_COUNTS = (3, 4, 6, 9, 13, 20, 32, 54, 90, 150, 250, 500, 1000, 2000)
_LADDER, _EVEN_FROM = np.array(_COUNTS), 13
# For each of 1 to 4 random effects: the fewest nodes, the most, and the most while the error is large.
_COUNTS_OF_A_REPLICATE = ((4, 54, 250), (3, 32, 54), (3, 9, 9), (3, 6, 6))
_COUNTS_OF_ONE_ANALYSIS = ((9, 250, 250), (6, 90, 150), (4, 20, 32), (4, 9, 13))
_MOST_OF_A_SECOND_SEARCH = (2000, 1000, 32, 13)
ROUGH_COUNT = _COUNTS[0]  # far from the maximum

# Errors are measured in standard errors of the estimates. These count as one of them:
_IN_THE_LOGLIK = 5.0
_IN_A_STANDARD_ERROR = 8.0  # relative to its size
NOTABLE_ERROR = 0.05  # an error that a fit is cautioned for
TOO_ROUGH = 0.25  # an error that no fit may end with
_PATIENCE = 8  # of a second search
_STEEP_DECREMENT = 1e-4  # at most, however large the quadrature's error
STEEP_R = 3.0  # from a tau of 0.9, posteriors have cliffs
_BLIND_R = 5.0  # from a tau of 0.99, the rough rule leads away from the maximum
NEAR = 3.0  # the decrement below which the quadrature's error starts to matter
_AT_A_MAXIMUM = 0.1  # the decrement below which a search is taken to have one within reach
RUNAWAY = 0.2  # in Newton's units: a step this long that gains nothing is on its way to infinity
_NO_GAIN, _MOST_STEPS_WITHOUT_GAIN = 0.01, 3  # in the log-likelihood
_FAR = 0.75  # in Newton's units: the nodes are checked again after moving this far
_IN_PASSING = 0.09  # the tolerance of a check that is to be made again after the next step
_CLEAR_GAIN = 10.0  # a step whose decrement is this many squared errors can be judged by another rule


@dataclass(frozen=True)
class QuadratureControl:
    counts: tuple[int, ...]  # node counts for each random effect
    tolerance: float  # on the difference between two rules; the finer one is kept
    decrement: float  # Newton stops at this squared distance from the maximum, in standard errors
    patience: int  # how often the finest rules may disagree badly before the fit is given up
    even_from: float  # rules of this many nodes are evenly spaced
    reserve: int = 0  # the most nodes while the error is above `large_error`
    large_error: float = TOO_ROUGH
    last_resort: int = 0  # the same at a steep maximum
    in_a_standard_error: float = _IN_A_STANDARD_ERROR
    largest_error: float = 3.0  # in Newton's units: a noisy curvature near 0 must not make every error look huge
    final: bool = False  # whether this is the last check of a steep maximum
    second: bool = False  # whether this search carries on where one gave up
    extrapolated: float = 0.0  # the decrement to stop at, where the Hessian's last change is known
    coarse_steps: int = 0  # near the maximum, on the first of `counts`, before any finer rule is paid for
    coarse_score_test: bool = False

    @classmethod
    @cache
    def of(cls, effects: int, replicate: bool, nodes: int | None) -> "QuadratureControl":
        """Returns the control of a replicate or of a single analysis, with a fixed count of `nodes` if one is given."""
        limits = (0.03, 1e-3, 2) if replicate else (0.003, 1e-7, 4)
        if nodes:
            return cls((nodes,), *limits, np.inf)
        fewest, most, reserve = (_COUNTS_OF_A_REPLICATE if replicate else _COUNTS_OF_ONE_ANALYSIS)[effects - 1]
        counts, last_resort = tuple(m for m in _COUNTS if fewest <= m <= most), _COUNTS_OF_ONE_ANALYSIS[effects - 1][-1]
        control = cls(counts, *limits, _EVEN_FROM, reserve, TOO_ROUGH if replicate else NOTABLE_ERROR, last_resort)
        if replicate:
            return replace(control, extrapolated=0.005)
        # A last step of 0.01 standard errors needs no pass after it. With three effects a fine pass is dear.
        dear = effects >= 3
        return replace(control, coarse_steps=3, extrapolated=3e-3 if dear else 1e-4, coarse_score_test=dear)

    @property
    def adaptive(self) -> bool:
        return len(self.counts) > 1

    @cached_property
    def near_a_maximum(self) -> "QuadratureControl":
        """Has one more rule in reserve. It would be wasted on the many searches that have no maximum to find."""
        finer = (m for m in _COUNTS if self.reserve < m <= self.last_resort)
        return replace(self, reserve=next(finer, self.reserve))

    def at_a_steep_maximum(self) -> "QuadratureControl":
        """Across a cliff the Hessian is a small difference of large terms, and settles long after the estimates.

        It also changes fast with theta, so the last pass must be close to the maximum.
        """
        return replace(self, reserve=self.last_resort, in_a_standard_error=1.0, largest_error=100.0, final=True)

    def for_a_second_search(self, effects: int) -> "QuadratureControl":
        """Where a maximum is known to exist, far finer rules are worth their cost."""
        most = _MOST_OF_A_SECOND_SEARCH[effects - 1]
        counts = tuple(m for m in _COUNTS if self.counts[0] <= m <= most)
        return replace(self, counts=counts, reserve=most, last_resort=most, patience=_PATIENCE, second=True)

    def near_enough(self, error: float) -> float:
        """Returns the decrement to stop at. Steps shorter than the quadrature's error are noise."""
        decrement = error**2 if error > self.tolerance else self.decrement
        return min(decrement, _STEEP_DECREMENT) if self.final else decrement

    def coarser(self, nodes: Integers | int) -> Integers | int:
        """Returns the counts that these are checked against."""
        return _LADDER[_LADDER.searchsorted(nodes) - 1] if self.adaptive else nodes

    def for_a_score_test(self, nodes: Integers) -> Integers | int:
        """Returns the counts for a score test, given those of the fit with no copula."""
        return self.coarser(nodes) if self.coarse_score_test else nodes

    def refine(
        self, likelihood: Likelihood, point: Evaluation, whitening: Floats, tolerance: float, least: Integers | int
    ) -> tuple[Evaluation, float]:
        """Returns the same point with enough nodes, and a bound on its error.

        `whitening` turns scores to standard errors. No block gets fewer nodes than it has, or than `least`.
        """
        if not self.adaptive:
            return likelihood.evaluate(point.theta, self.counts[0], point), 0.0
        counts, allowed = _LADDER[_COUNTS.index(self.counts[0]) :], tolerance**2
        level = np.maximum(counts.searchsorted(np.maximum(point.nodes, least)), 1)
        coarse = likelihood.with_nodes(point, counts[level - 1])
        point = likelihood.with_nodes(coarse, counts[level])
        covariance = whitening.T @ whitening
        # A standard error's relative change is V_p' (change in the Hessian) V_p / (2 V_pp).
        columns = covariance / np.sqrt(2 * self.in_a_standard_error * covariance.diagonal())
        found = Differences(len(level), whitening, columns, _IN_THE_LOGLIK)
        while math.isfinite(total := found.update(point, coarse)):
            open_shares = found.shares * (
                point.nodes < (self.reserve if total > self.large_error**2 else self.counts[-1])
            )
            # Where the finest rule leaves a large error, there is no use in chasing a small one elsewhere.
            if (mendable := sum(listed := open_shares.tolist())) <= max(allowed, total / 4):
                break
            least_share = min(max(listed), min(2 * mendable, 8 * allowed) / len(listed))
            level += open_shares >= least_share
            coarse, point = point, likelihood.with_nodes(point, counts[level])
        return point, total**0.5


def time_rule_error(coarse: Likelihood, fine: Likelihood, point: Evaluation, covariance: Floats) -> float:
    """Returns what the finer rule over time changes, in standard errors. Both share their nodes, so a few will do."""
    before = coarse.evaluate(point.theta, ROUGH_COUNT, point)
    after = fine.evaluate(point.theta, ROUGH_COUNT, before, hold=True)
    score, loglik = after.gradient - before.gradient, (after.loglik - before.loglik) / _IN_THE_LOGLIK
    return float(np.sqrt(score @ covariance @ score + loglik**2))


class NodeSchedule:
    """Chooses the rule of each pass of one search, and tells when the rule's error is to be checked."""

    def __init__(self, control: QuadratureControl, units: Floats, borrowed: Evaluation | None) -> None:
        self.control, self._units = control, units
        self.checked_at = borrowed.theta if borrowed else None  # where the counts were last chosen
        self._chosen: Integers | int = borrowed.nodes if borrowed else 0
        self.trusted = borrowed is not None  # the passes since then have had those counts, and their full accuracy
        self.suspect = control.second  # shorter steps do not help, so the fault may lie with the nodes
        self._widened = False
        self.error, self._rough_checks, self._near_steps, self._steps_without_gain, self._stalls = 0.0, 0, 0, 0, 0

    @property
    def checked(self) -> bool:
        return self.checked_at is not None

    @property
    def exhausted(self) -> bool:
        """Tells whether the finest rules have disagreed badly too often."""
        return self._rough_checks >= self.control.patience

    @property
    def is_hopeless(self) -> bool:
        """Tells whether the steps only follow the finest rule's error."""
        control = self.control
        return self._stalls >= control.patience or (self.suspect and control.final and self.error > control.tolerance)

    def is_due(self, point: Evaluation, local: Quadratic, steepest: float) -> bool:
        """Tells whether the rule must be checked before the search goes on."""
        if self.suspect or (not self.checked and steepest > _BLIND_R):
            return True
        if self.trusted or local.decrement >= NEAR:
            return False
        if not self.checked and self._near_steps < self.control.coarse_steps:
            return local.decrement < self.control.extrapolated or local.length >= RUNAWAY
        return self.checked_at is not point.theta or local.length < RUNAWAY

    def check(self, likelihood: Likelihood, point: Evaluation, local: Quadratic, steepest: float) -> Evaluation:
        """Returns the same point with enough nodes."""
        near = local.definite and local.length < _FAR and local.decrement < _AT_A_MAXIMUM
        if near and self.checked and not self._widened:
            self.control, self._widened = self.control.near_a_maximum, True
        control, whitening = self.control, local.whitening(self.control.largest_error)
        passing = local.length > _FAR and local.decrement > _IN_PASSING**2 and not self.suspect and not control.final
        tolerance = _IN_PASSING if passing else control.tolerance / (4 if self.suspect and self.trusted else 1)
        point, self.error = control.refine(likelihood, point, whitening, tolerance, self._chosen)
        self.checked_at, self._chosen, self.trusted = point.theta, point.nodes, not passing
        self.suspect, self._steps_without_gain = False, 0
        if self.error > TOO_ROUGH:  # with tau near 1 or -1 it seldom mends
            self._rough_checks += 2 if steepest > STEEP_R else 1
        return point

    def ask_for_a_last_check(self) -> None:
        self.control, self.trusted = self.control.at_a_steep_maximum(), False

    def note_departure(self, local: Quadratic) -> None:
        """Counts the steps that start near the maximum."""
        self._near_steps += local.decrement < NEAR

    def note_awkward_step(self, gain: float) -> None:
        """Suspects the nodes after several steps that were halved or lacked curvature, and gained next to nothing."""
        if self.checked:
            self._steps_without_gain += gain < _NO_GAIN
            self.suspect = self._steps_without_gain == _MOST_STEPS_WITHOUT_GAIN
            self._stalls += self.suspect

    def counts_at(self, theta: Floats, local: Quadratic) -> tuple[Integers | int, bool]:
        """Returns the counts for a trial, and whether they are trusted. If not, the coming check needs coarser ones."""
        if self.checked_at is None:
            return self.control.counts[0] if self._near_steps else ROUGH_COUNT, False
        if self.trusted and max(map(abs, ((theta - self.checked_at) / self._units).tolist())) < _FAR:
            return self._chosen, True
        gain_is_clear = local.decrement > self.error**2 * _CLEAR_GAIN
        return self.control.coarser(self._chosen) if gain_is_clear else self._chosen, False
