"""Searches for the maximum of a joint likelihood, and recognises the ways in which there can be none.

`Newton` takes the steps, and a `NodeSchedule` chooses the quadrature rule of each pass over the subjects.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from copjm.estimation.fit import Status
from copjm.estimation.newton import Newton, Point, Quadratic
from copjm.estimation.penalties import PenaltyMatrix
from copjm.estimation.quadrature import NEAR, RUNAWAY, STEEP_R, TOO_ROUGH, NodeSchedule, QuadratureControl
from copjm.model.arrays import Floats
from copjm.model.compiler.vector import LANES
from copjm.model.likelihood.marginal import Evaluation, Likelihood
from copjm.model.parameters import Role
from copjm.model.tau import r_of

LARGEST_R = r_of(0.999)  # the copula is then all but singular
_LARGEST_R_UNDER_A_PRIOR = r_of(0.9999)  # which puts a maximum somewhere; further out, no rule finds it
_DAMPING = 0.35  # far from the maximum Newton overshoots, by about this times sqrt(decrement / subjects)
_QUADRATURE_NOISE = 1.0  # a fall in the log-likelihood that moving the nodes could cause
_FLAT = 1e-6  # the decrement of a step that gains nothing
# Near a variance v of 0 the likelihood is quadratic in v. Newton's step in log(v) / 2 is -1/4 if that quadratic peaks
# at 0, and nears -1/2 as the peak moves below 0. These steps put it below -3v, and the decrement keeps v in its reach.
_FADING_STEPS, _FADING_DECREMENT = (-0.55, -0.4), 0.1
_LEAST_IN_SINGLE = 1e-4  # information for each subject, in units. Rounding could hide a flatter direction.


class RoughMaximum(NamedTuple):
    """The first, rough steps of a search lead to this theta, where a similar model can start."""

    theta: Floats
    point: Evaluation  # the last pass on the way


@dataclass(frozen=True)
class SearchResult:
    point: Evaluation  # the last pass
    step: Floats  # from there to the maximum
    status: Status
    passes: int
    quadrature_error: float = 0.0  # in standard errors
    fading: int | None = None  # the random effect whose variance, given those before it, heads for 0
    rough: RoughMaximum | None = None

    @property
    def theta(self) -> Floats:
        """At convergence the last step is so short that it needs no pass to confirm it."""
        return self.point.theta + self.step if self.status is Status.CONVERGED else self.point.theta

    @property
    def loglik(self) -> float:
        point, step = self.point, self.theta - self.point.theta
        return float(point.loglik + step @ (point.gradient + point.hessian @ step / 2))

    def is_too_steep(self, likelihood: Likelihood) -> bool:
        """Tells whether the search may have failed because tau came near 1 or -1, where the integrands have cliffs."""
        if self.status is Status.CONVERGED or self.fading is not None or not self.point.finite:
            return False
        return likelihood.steepest(self.point.theta) > STEEP_R


class JointSearch(Newton[Evaluation]):
    """Starts from a first pass. `units` gives, for each entry of theta, a change that is large.

    A `borrowed` pass comes from a fit to much the same data: its nodes will do, but it cannot end the search.
    """

    longest_step, most_halvings = 2.0, 8

    def __init__(
        self,
        likelihood: Likelihood,
        point: Evaluation,
        units: Floats,
        control: QuadratureControl,
        penalty: PenaltyMatrix | None = None,
        borrowed: bool = False,
    ) -> None:
        super().__init__(point, units)
        self._likelihood, self._penalty, self._borrowed = likelihood, penalty, borrowed
        self._nodes, self._passes = NodeSchedule(control, units, point if borrowed else None), 1
        self._before: Evaluation | None = None  # the start of the last step, if that was whole and under one rule
        self._rough: RoughMaximum | None = None
        self._fading: int | None = None
        self._stops_when_rough, self._steepest = False, 0.0
        self._subjects = len(point.nodes) * LANES  # near enough
        causes = enumerate(likelihood.spec.causes)
        self._taus = [(k, own.copula.family, likelihood.blocks.own(Role.TAU, k)) for k, own in causes if own.linked]

    def maximum(self) -> SearchResult:
        if not self.point.finite:
            return SearchResult(self.point, np.zeros(len(self.units)), Status.NOT_CONVERGED, 1)
        status, local = self.run()
        step = local.flattest_direction() if status is Status.SINGULAR else local.step
        return SearchResult(self.point, step, status, self._passes, self._nodes.error, self._fading, self._rough)

    def rough_maximum(self) -> RoughMaximum | None:
        """Returns the `rough` of `maximum`, and stops the search there."""
        self._stops_when_rough = True
        return self.maximum().rough

    def _penalised(self, point: Evaluation) -> Point:
        return point if self._penalty is None else self._penalty.charged(point)

    def _approximation(self) -> Quadratic:
        if self._penalty is not None:
            self._penalty.update(self.point)
        local = Quadratic(self._penalised(self.point), self.units)
        if self.point.single and local.least_pivot**2 < _LEAST_IN_SINGLE * self._subjects:
            self.point, self._before = self._likelihood.in_double(self.point), None
            return Quadratic(self._penalised(self.point), self.units) if self.point.finite else local
        return local

    def _verdict(self, local: Quadratic) -> Status | None:
        nodes, (past_a_cliff, self._steepest) = self._nodes, self._r_extremes()
        gentle, control = self._steepest <= STEEP_R, nodes.control
        if not self.point.finite:
            return Status.NOT_CONVERGED
        if self._rough is None and (local.decrement < NEAR or nodes.suspect or not gentle):
            is_safe = local.definite and local.length < self.longest_step / 2
            self._rough = RoughMaximum(self.point.theta + local.step * is_safe, self.point)
            if self._stops_when_rough:
                return Status.NOT_CONVERGED
        if nodes.checked and self._heads_for_a_boundary(local):
            return Status.BOUNDARY
        # Past a cliff, the curvature at the nodes is not the integral's.
        if nodes.is_hopeless or (past_a_cliff and (nodes.suspect or local.decrement < NEAR)):
            return Status.NOT_CONVERGED
        if nodes.is_due(self.point, local, self._steepest) or (self._borrowed and self._passes == 1):
            return None
        if (status := self._stationary(local, gentle and self._penalty is None)) and nodes.error > TOO_ROUGH:
            return Status.NOT_CONVERGED
        if status is Status.CONVERGED and not gentle and control.adaptive and not control.final:
            nodes.ask_for_a_last_check()
            return None
        return status

    def _stationary(self, local: Quadratic, extrapolable: bool) -> Status | None:
        """Tells which kind of stationary point this is, if any. A maximum may get the Hessian that is extrapolated."""
        if not local.definite or local.length >= RUNAWAY:
            return None if local.decrement >= _FLAT else Status.BOUNDARY if local.definite else Status.SINGULAR
        control = self._nodes.control
        is_close = extrapolable and self._nodes.trusted and local.decrement < control.extrapolated
        if is_close and self._before and (gain := local.extrapolated(self._before)) is not None:
            self.point = replace(self.point, hessian=self.point.hessian + gain)
            return Status.CONVERGED
        return Status.CONVERGED if local.decrement < control.near_enough(self._nodes.error) else None

    def _advance(self, local: Quadratic, length: float) -> bool:
        """Checks the nodes if that is due, and else takes a damped step."""
        if self._nodes.is_due(self.point, local, self._steepest):
            self.point = self._nodes.check(self._likelihood, self.point, local, self._steepest)
            self._passes, self._reach = self._passes + 1, self.longest_step
            return self.point.finite and not self._nodes.exhausted
        if local.decrement > NEAR and not self._borrowed:
            length /= 1 + _DAMPING * (local.decrement / self._subjects) ** 0.5
        self._nodes.note_departure(local)
        return super()._advance(local, length)

    def _take(self, theta: Floats, local: Quadratic, halvings: int) -> bool:
        nodes, point = self._nodes, self.point
        counts, trusted = nodes.counts_at(theta, local)
        trial, self._passes = self._likelihood.evaluate(theta, counts, point), self._passes + 1
        if not local.improved_by(penalised := self._penalised(trial), _QUADRATURE_NOISE):
            nodes.suspect = halvings == 2 and nodes.checked_at is not point.theta
            return nodes.suspect
        alike = (self._passes > 2 or not self._borrowed) and trial.nodes.tolist() == point.nodes.tolist()
        self.point, self._before, nodes.trusted = trial, point if alike and not halvings else None, trusted
        if halvings or not local.definite:
            nodes.note_awkward_step(penalised.loglik - local.point.loglik)
        return True

    def _r_extremes(self) -> tuple[bool, float]:
        """Returns whether some sign x r is below its family's `cliff_r`, and a bound on the largest |r|."""
        likelihood, theta, past_a_cliff, steepest = self._likelihood, self.point.theta, False, 0.0
        for k, family, etas in self._taus:
            size = max(map(abs, theta[etas].tolist()))
            if size >= min(STEEP_R, -family.cliff_r):  # else the coefficients, which bound a B-spline, will do
                lowest, highest = sorted(family.sign * r for r in likelihood.r_range(theta, k))
                past_a_cliff, size = past_a_cliff or lowest < family.cliff_r, max(-lowest, highest)
            steepest = max(steepest, size)
        return past_a_cliff, steepest

    def _heads_for_a_boundary(self, local: Quadratic) -> bool:
        """Tells whether an extreme tau still grows, or a variance fades to 0."""
        if self._steepest > (_LARGEST_R_UNDER_A_PRIOR if self._nodes.control.second else LARGEST_R):
            theta, steepest = self.point.theta, self._likelihood.steepest
            if steepest(theta + 0.01 * local.step) >= steepest(theta):  # else the last step went past a maximum
                return True
        # Each step towards a singular D costs as much as the last and gains a third as much, so it is foreseen.
        if not local.definite or local.decrement > _FADING_DECREMENT or local.length < RUNAWAY or self._passes == 1:
            return False
        log_sds, step = self._likelihood.blocks.log_sds, local.step / self.units
        fading = np.flatnonzero(step[log_sds] == step[log_sds].clip(*_FADING_STEPS))
        if len(fading) and np.abs(np.delete(step, log_sds[fading])).max() < RUNAWAY:
            self._fading = int(fading[-1])
        return self._fading is not None
