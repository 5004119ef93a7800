"""Which quadrature rules each pass of a search takes, and when they are checked.

Far from the maximum a rough rule will do. Near it the counts are chosen, and they hold until the search has moved far.
"""

from copjm.estimation.quadratic import RUNAWAY, Quadratic
from copjm.estimation.quadrature_control import TOO_ROUGH, QuadratureControl
from copjm.model.arrays import Floats, Integers
from copjm.model.likelihood.marginal import Evaluation, Likelihood

STEEP_R = 3.0  # from a tau of 0.9, posteriors have cliffs
_BLIND_R = 5.0  # from a tau of 0.99, the rough rule leads away from the maximum
NEAR = 3.0  # the decrement below which the quadrature's error starts to matter
_FAR = 0.75  # in `units`: the nodes are checked again after moving this far
_IN_PASSING = 0.09  # the tolerance of a check that is to be made again after the next step
_CLEAR_GAIN = 10.0  # a step whose decrement is this many squared errors can be judged by another rule


class NodeSchedule:
    def __init__(self, control: QuadratureControl, units: Floats, borrowed: Evaluation | None) -> None:
        self.control, self._units = control, units
        self.checked_at = borrowed.theta if borrowed else None  # where the counts were last chosen
        self._chosen: Integers | int = borrowed.nodes if borrowed else 0
        self.trusted = borrowed is not None  # the passes since then have had those counts, and their full accuracy
        self.error, self._rough_checks, self._near_steps = 0.0, 0, 0

    @property
    def checked(self) -> bool:
        return self.checked_at is not None

    def is_due(self, point: Evaluation, local: Quadratic, steepest: float) -> bool:
        if not self.checked and steepest > _BLIND_R:
            return True
        if self.trusted or local.decrement >= NEAR:
            return False
        if not self.checked and self._near_steps < self.control.coarse_steps:
            return local.decrement < self.control.extrapolated or local.length >= RUNAWAY
        return self.checked_at is not point.theta or local.length < RUNAWAY

    def check(
        self, likelihood: Likelihood, point: Evaluation, local: Quadratic, steepest: float, stuck: bool
    ) -> Evaluation:
        """The same point with enough nodes."""
        control, whitening = self.control, local.whitening(self.control.largest_error)
        passing = local.length > _FAR and local.decrement > _IN_PASSING**2 and not stuck and not control.final
        tolerance = _IN_PASSING if passing else control.tolerance / (4 if stuck and self.trusted else 1)
        point, self.error = control.refine(likelihood, point, whitening, tolerance, self._chosen)
        self.checked_at, self._chosen, self.trusted = point.theta, point.nodes, not passing
        if self.error > TOO_ROUGH:  # with tau near 1 or -1 it seldom mends
            self._rough_checks += 2 if steepest > STEEP_R else 1
        return point

    @property
    def exhausted(self) -> bool:
        """Whether the integral cannot be made accurate."""
        return self._rough_checks >= self.control.patience

    def ask_for_a_last_check(self) -> None:
        self.control, self.trusted = self.control.at_a_steep_maximum(), False

    def leave(self, local: Quadratic) -> None:
        self._near_steps += local.decrement < NEAR

    def at(self, theta: Floats, local: Quadratic) -> tuple[Integers | int, bool]:
        """The counts, and whether they are trusted there. If not, a check is to come, and it needs the coarser ones."""
        if self.checked_at is None:
            return self.control.counts[0] if self._near_steps else self.control.rough, False
        if self.trusted and max(map(abs, ((theta - self.checked_at) / self._units).tolist())) < _FAR:
            return self._chosen, True
        gain_is_clear = local.decrement > self.error**2 * _CLEAR_GAIN
        return self.control.coarser(self._chosen) if gain_is_clear else self._chosen, False
