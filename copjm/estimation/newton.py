"""Damped Newton steps on the log-likelihood, moving the quadrature nodes between them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from copjm.estimation.fit import Status
from copjm.estimation.node_schedule import NEAR, STEEP_R, NodeSchedule
from copjm.estimation.penalty import Penalties
from copjm.estimation.quadratic import RUNAWAY, Quadratic
from copjm.estimation.quadrature_control import TOO_ROUGH, QuadratureControl
from copjm.model.arrays import Floats
from copjm.model.likelihood.marginal import Evaluation, Likelihood
from copjm.model.parameters import Role
from copjm.model.simd.vector import LANES
from copjm.model.tau import r_of

LARGEST_R = r_of(0.999)  # the copula is then all but singular
_LARGEST_R_UNDER_A_PRIOR = r_of(0.9999)  # which puts a maximum somewhere; further out, no rule finds it
_MOST_STEPS = 80
_MOST_HALVINGS = 8
_LONGEST_STEP = 2.0  # in `units`
_DAMPING = 0.35  # far from the maximum Newton overshoots, by about this times sqrt(decrement / subjects)
_IDLE_GAIN, _MOST_IDLE_STEPS = 0.01, 3  # steps that need help and gain less than this follow the rule's error
# Near a variance v of 0 the likelihood is quadratic in v. Newton's step in log(v) / 2 is -1/4 if that quadratic peaks
# at 0, and nears -1/2 as the peak moves below 0. These steps put it below -3v, and the decrement keeps v in its reach.
_FADING_STEPS, _FADING_DECREMENT = (-0.55, -0.4), 0.1
_LEAST_IN_SINGLE = 1e-4  # information for each subject, in `units`. Rounding could hide a flatter direction.


class Near(NamedTuple):
    """Where the first, rough steps of a search lead. A like model can start there."""

    theta: Floats
    point: Evaluation  # the last pass on the way


@dataclass(frozen=True)
class NewtonResult:
    point: Evaluation  # the last pass
    step: Floats  # from there to the maximum
    status: Status
    passes: int
    quadrature_error: float = 0.0  # in standard errors
    fading: int | None = None  # the random effect whose variance, given those before it, heads for 0
    near: Near | None = None

    @property
    def theta(self) -> Floats:
        """At convergence the last step is so short that it needs no pass to confirm it."""
        return self.point.theta + self.step if self.status is Status.CONVERGED else self.point.theta

    @property
    def loglik(self) -> float:
        point, step = self.point, self.theta - self.point.theta
        return float(point.loglik + step @ (point.gradient + point.hessian @ step / 2))


def maximise(
    likelihood: Likelihood,
    point: Evaluation,
    units: Floats,
    control: QuadratureControl,
    penalty: Penalties | None,
    borrowed: bool = False,
) -> NewtonResult:
    """From a first pass. `units` gives, for each entry of theta, a change that is large.

    A `borrowed` pass comes from a fit to much the same data: its nodes will do, but it cannot end the search.
    """
    if not point.finite:
        return NewtonResult(point, np.zeros(len(units)), Status.NOT_CONVERGED, 1)
    return _Search(likelihood, point, units, control, borrowed).run(penalty)


def approach(likelihood: Likelihood, point: Evaluation, units: Floats, control: QuadratureControl) -> Near | None:
    """The `near` of `maximise` with no penalty, and no more work than that."""
    return _Search(likelihood, point, units, control, False).run(None, only_near=True).near if point.finite else None


def is_too_steep(result: NewtonResult, likelihood: Likelihood) -> bool:
    """Whether a search may have failed because tau came near 1 or -1, where the integrands have cliffs."""
    if result.status is Status.CONVERGED or result.fading is not None or not result.point.finite:
        return False
    return likelihood.steepest(result.point.theta) > STEEP_R


class _Search:
    """The state of Newton's method between steps."""

    def __init__(
        self, likelihood: Likelihood, point: Evaluation, units: Floats, control: QuadratureControl, borrowed: bool
    ) -> None:
        self._likelihood, self._point, self._units, self._borrowed = likelihood, point, units, borrowed
        self._nodes = NodeSchedule(control, units, point if borrowed else None)
        self._passes, self._reach, self._idle_steps, self._stalls = 1, _LONGEST_STEP, 0, 0
        self._last_step: tuple[Evaluation, Evaluation] | None = None  # if it was whole, and under one rule
        self._near: Near | None = None
        self._subjects = len(point.nodes) * LANES  # near enough
        causes = enumerate(likelihood.spec.causes)
        self._taus = [(k, own.copula.family, likelihood.blocks.own(Role.TAU, k)) for k, own in causes if own.tau.size]
        self._largest_r = _LARGEST_R_UNDER_A_PRIOR if control.second else LARGEST_R
        self._stuck = control.second  # shorter steps do not help, so the fault may lie with the nodes

    def run(self, penalty: Penalties | None, only_near: bool = False) -> NewtonResult:
        nodes = self._nodes
        for steps in range(_MOST_STEPS):
            if penalty is not None:
                penalty.update(self._point)
            local, (past_a_cliff, steepest) = Quadratic(self._point, self._units, penalty), self._r_extremes()
            if self._point.single and local.least_pivot**2 < _LEAST_IN_SINGLE * self._subjects:
                self._point, self._last_step = self._likelihood.in_double(self._point), None
                if not self._point.finite:
                    break
                local = Quadratic(self._point, self._units, penalty)
            gentle = steepest <= STEEP_R
            if self._near is None and (local.decrement < NEAR or self._stuck or not gentle):
                is_safe = local.definite and local.length < _LONGEST_STEP / 2
                self._near = Near(self._point.theta + local.step * self._units * is_safe, self._point)
                if only_near:
                    break
            if steepest > self._largest_r and nodes.checked and self._steepens(local):
                return self._result(local.step, Status.BOUNDARY)
            if nodes.checked and (effect := self._fading_effect(local)) is not None:
                return replace(self._result(local.step, Status.BOUNDARY), fading=effect)
            if self._is_hopeless(local, past_a_cliff):
                break
            if self._stuck or nodes.is_due(self._point, local, steepest):
                self._point = nodes.check(self._likelihood, self._point, local, steepest, self._stuck)
                self._passes, self._reach, self._idle_steps, self._stuck = self._passes + 1, _LONGEST_STEP, 0, False
                if nodes.exhausted or not self._point.finite:
                    break
            elif (steps or not self._borrowed) and (status := self._verdict(local, gentle and penalty is None)):
                if nodes.error > TOO_ROUGH:
                    break
                if status is not Status.CONVERGED or gentle or nodes.control.final or not nodes.control.adaptive:
                    return self._result(local.step if local.definite else local.worst, status)
                nodes.ask_for_a_last_check()
            elif not self._line_search(local):
                break
        return self._result(local.step, Status.NOT_CONVERGED)

    def _verdict(self, local: Quadratic, extrapolable: bool) -> Status | None:
        """A converged pass gets the Hessian of the maximum, where the last step tells what that is."""
        control, point = self._nodes.control, self._point
        is_close = extrapolable and self._nodes.trusted and local.verdict(control.extrapolated) is Status.CONVERGED
        if is_close and self._last_step and (gain := local.extrapolated(*self._last_step)) is not None:
            self._point = replace(point, hessian=point.hessian + gain)
            return Status.CONVERGED
        return local.verdict(control.near_enough(self._nodes.error))

    def _result(self, step: Floats, status: Status) -> NewtonResult:
        return NewtonResult(self._point, step * self._units, status, self._passes, self._nodes.error, near=self._near)

    def _r_extremes(self) -> tuple[bool, float]:
        """Whether some sign x r is below its family's `cliff_r`, and a bound on the largest |r|."""
        likelihood, theta, past_a_cliff, steepest = self._likelihood, self._point.theta, False, 0.0
        for k, family, etas in self._taus:
            size = max(map(abs, theta[etas].tolist()))
            if size >= min(STEEP_R, -family.cliff_r):  # else the coefficients, which bound a B-spline, will do
                lowest, highest = sorted(family.sign * r for r in likelihood.r_range(theta, k))
                past_a_cliff, size = past_a_cliff or lowest < family.cliff_r, max(-lowest, highest)
            steepest = max(steepest, size)
        return past_a_cliff, steepest

    def _steepens(self, local: Quadratic) -> bool:
        """Whether the step starts by raising the largest |tau|. If not, the last one went past a maximum."""
        thetas = (self._point.theta + share * (local.step * self._units) for share in (0, 0.01))
        now, then = map(self._likelihood.steepest, thetas)
        return then >= now

    def _fading_effect(self, local: Quadratic) -> int | None:
        """Each step towards a singular D costs as much as the last, and gains a third as much."""
        if not local.definite or local.decrement > _FADING_DECREMENT or local.length < RUNAWAY or self._passes == 1:
            return None
        log_sds = self._likelihood.blocks.log_sds
        fading = np.flatnonzero(local.step[log_sds] == local.step[log_sds].clip(*_FADING_STEPS))
        settled = np.abs(np.delete(local.step, log_sds[fading])).max() < RUNAWAY
        return int(fading[-1]) if len(fading) and settled else None

    def _is_hopeless(self, local: Quadratic, past_a_cliff: bool) -> bool:
        """Whether the curvature at the nodes is not the integral's, or the steps follow the finest rule's error."""
        control = self._nodes.control
        if self._stalls >= control.patience or (past_a_cliff and (self._stuck or local.decrement < NEAR)):
            return True
        return self._stuck and control.final and self._nodes.error > control.tolerance

    def _line_search(self, local: Quadratic) -> bool:
        """Halves the step until it gains. Returns False when none does, and the nodes are not to blame."""
        point, step, length = self._point, local.step * self._units, local.length
        if local.decrement > NEAR and not self._borrowed:
            length /= 1 + _DAMPING * (local.decrement / self._subjects) ** 0.5
        self._nodes.leave(local)
        for halving in range(_MOST_HALVINGS):
            theta = point.theta + step * (min(self._reach, length) / local.length if length else 1.0)
            counts, trusted = self._nodes.at(theta, local)
            trial, self._passes = self._likelihood.evaluate(theta, counts, point), self._passes + 1
            if local.improved_by(trial):
                self._nodes.trusted = trusted
                self._move_to(trial, local, halved=halving > 0)
                return True
            self._reach = min(self._reach, length) / 2
            self._stuck = halving == 2 and self._nodes.checked_at is not point.theta
            if self._stuck:
                return True
        return False

    def _move_to(self, trial: Evaluation, local: Quadratic, halved: bool) -> None:
        point, self._point = self._point, trial
        alike = (self._passes > 2 or not self._borrowed) and trial.nodes.tolist() == point.nodes.tolist()
        self._last_step = (point, trial) if alike and not halved else None
        self._reach = min(self._reach * (1 if halved else 2), _LONGEST_STEP)
        if (halved or not local.definite) and self._nodes.checked:
            self._idle_steps += local.value_at(trial) - local.value < _IDLE_GAIN
            self._stuck = self._idle_steps == _MOST_IDLE_STEPS
            self._stalls += self._stuck
