"""The joint log-likelihood by adaptive quadrature over the random effects, with its gradient and Hessian."""

import math
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from copjm.model.arrays import Floats, Integers
from copjm.model.compiler.tracing import Packed
from copjm.model.compiler.vector import DOUBLE, LANES, SINGLE
from copjm.model.likelihood.kernel.calling import Integrator
from copjm.model.likelihood.kernel.cliffs import GENTLE_R
from copjm.model.likelihood.kernel.lanes import SubjectLanes
from copjm.model.likelihood.kernel.layout import LaneLayout
from copjm.model.likelihood.kernel.records import Pass
from copjm.model.parameters import Role
from copjm.model.spec import ModelSpec

_MOST_SETTLING_PASSES = 20
_STEEPEST_IN_SINGLE = 6.0  # in r: past a tau of 0.995, the copula magnifies rounding too much
SUBJECTS_A_THREAD = 512  # with fewer, starting the thread costs more than it saves


@dataclass(slots=True)
class Evaluation:
    """An evaluation is the result of one pass. Totals are weighted, and values for each subject are not."""

    theta: Floats
    nodes: Integers  # (blocks,) the count that names each block's rule
    loglik: float
    gradient: Floats
    hessian: Floats
    packed: Packed  # its `blocks`, as the kernel reads them
    lanes: SubjectLanes
    single: bool = False  # whether it took single precision for the blocks that allow it, as the passes after it will

    @property
    def blocks(self) -> Pass:
        """This has what each block of subjects gave."""
        return self.packed.records[0]

    @property
    def finite(self) -> bool:
        """The kernel gives no log-likelihood where a derivative is not finite."""
        return math.isfinite(self.loglik)

    @property
    def subject_logliks(self) -> Floats:
        return self.lanes.contributions(self.blocks.scores[:, -1])

    @property
    def subject_scores(self) -> Floats:
        return self.lanes.contributions(self.blocks.scores[:, :-1])

    @property
    def posterior(self) -> tuple[Floats, Floats]:
        """These are the mean (n, q) and covariance (n, q, q) of each subject's random effects."""
        moments = self.lanes.by_subject(self.blocks.posterior)
        return moments[:, :, -1], moments[:, :, :-1]


class Likelihood:
    """This is the likelihood of one model for one data set.

    Rules are Gauss-Hermite products. With `even_from` they are lean, and from that many nodes evenly spaced. The time
    rule's panels are halved `halvings` times. With `single`, passes take single precision where it will do.
    """

    def __init__(
        self,
        layout: LaneLayout,
        spec: ModelSpec,
        weights: Floats | None = None,
        threads: int = 1,
        even_from: float = np.inf,
        halvings: int = 0,
        single: bool = False,
    ) -> None:
        self.spec, self.blocks, self.effects = spec, spec.blocks(layout.matrices), layout.matrices.effects
        self._layout, self._even_from = layout, even_from
        self._single = single and all(each.copula.family.smooth for each in spec.causes)
        self._threads = max(min(threads, layout.lanes.blocks * LANES // SUBJECTS_A_THREAD), 1)
        self._node_by_node = any(each.intercept_varies for each in layout.hazards)
        self._model_in = partial(layout.model, spec, weights, halvings)
        self._integrators: dict[bool, Integrator] = {}

    def evaluate(
        self, theta: Floats, nodes: int | Integers, after: Evaluation | None = None, hold: bool = False
    ) -> Evaluation:
        """Makes a pass with nodes on the posterior that `after` found, or on f(b | y). `hold` leaves them in place."""
        q, size, blocks = self.effects, self.blocks.size, self._layout.lanes.blocks
        placed, adapted, posterior = np.empty((3, blocks, q, q + 1, LANES))
        if after is None:
            anchor = np.eye(q, q + 1)[:, :, None] + np.zeros_like(placed)
        elif hold:
            anchor, placed = after.blocks.anchor, after.blocks.placed
        else:
            anchor = after.blocks.adapted
        nodes = nodes.astype(np.int64, copy=False) if isinstance(nodes, np.ndarray) else np.full(blocks, nodes)
        results = np.empty((blocks, size + 1, LANES)), np.empty((blocks, (size + 1) * (size + 2) // 2))
        task = Pass(np.array(theta, float), nodes, not (after and hold), anchor, placed, adapted, posterior, *results)
        return self._pass(task, nodes, self._single and (after is None or after.single))

    def in_double(self, point: Evaluation) -> Evaluation:
        """Makes the same pass again, for where single precision is too rough."""
        return self.evaluate(point.theta, point.nodes, replace(point, single=False), hold=True)

    def with_nodes(self, point: Evaluation, nodes: Integers) -> Evaluation:
        """Returns the same point under other rules. Only the blocks whose rule changes are evaluated again."""
        if nodes.tolist() == point.nodes.tolist():
            return point
        wanted, results = (nodes * (nodes != point.nodes)).astype(np.int64), map(np.ndarray.copy, point.blocks[-5:])
        return self._pass(Pass(point.theta, wanted, True, point.blocks.adapted, *results), nodes, point.single)

    def settled(self, theta: Floats, nodes: int | Integers, tolerance: float = 1e-7) -> Evaluation:
        """Moves the nodes until no subject's log-likelihood changes by more than the tolerance."""
        point = self.evaluate(theta, nodes)
        for _ in range(_MOST_SETTLING_PASSES):
            previous, point = point, self.evaluate(theta, nodes, point)
            if not np.abs(point.subject_logliks - previous.subject_logliks).max() > tolerance:
                break
        return point

    def r_range(self, theta: Floats, cause: int) -> tuple[float, float]:
        """Returns the lowest and highest of 0 and of a cause's r(t) at the visits, over its linked markers."""
        functions = self._layout.tau_functions(self.spec.causes[cause])
        r = np.array([functions @ theta[etas] for etas in self.blocks.etas(cause)])
        return float(r.min(initial=0)), float(r.max(initial=0))

    def steepest(self, theta: Floats) -> float:
        """Returns the largest |r(t)| of any cause at a visit."""
        return float(np.abs([self.r_range(theta, k) for k in range(len(self.spec.causes))]).max())

    def _pass(self, task: Pass, nodes: Integers, single: bool) -> Evaluation:
        shapes = (blocks := self._layout.lanes.blocks,), (self.blocks.size,), (blocks, self.effects)
        if (nodes.shape, task.theta.shape, task.anchor.shape[:2]) != shapes:  # the kernel would not check
            raise ValueError("The counts of nodes, theta or the earlier pass are not this likelihood's.")
        # The coefficients bound a B-spline, and are quicker to look at.
        bound = max(map(abs, task.theta[self.blocks[Role.TAU].in_theta].tolist()), default=0)
        in_single = single and not (bound > _STEEPEST_IN_SINGLE and self.steepest(task.theta) > _STEEPEST_IN_SINGLE)
        self._fill(packed := Packed(task), in_single, bound > GENTLE_R)
        # einsum gives no warning of the numbers that a block with no log-likelihood leaves unset.
        if not math.isfinite((sums := np.einsum("bk->k", task.totals))[-1]) and in_single:
            rest = task._replace(wanted=task.wanted * ~np.isfinite(task.totals[:, -1]))
            self._fill(Packed(rest), False, bound > GENTLE_R)
            sums = np.einsum("bk->k", task.totals)
        gradient, hessian = sums[-1 - len(task.theta) : -1], sums.take(_unpacking(len(task.theta)))
        return Evaluation(task.theta, nodes, float(sums[-1]), gradient, hessian, packed, self._layout.lanes, single)

    def _fill(self, task: Packed, single: bool, steep: bool) -> None:
        if single not in self._integrators:
            precision = SINGLE if single else DOUBLE
            self._integrators[single] = Integrator(*self._model_in(precision), precision, self.effects, self._threads)
        self._integrators[single].run(task, self._even_from, self._node_by_node, steep)


@cache
def _unpacking(size: int) -> Integers:
    """Returns the place of each entry of a symmetric matrix in its lower triangle, laid out by rows."""
    low, high = np.sort(np.indices((size, size)), axis=0)
    return high * (high + 1) // 2 + low
