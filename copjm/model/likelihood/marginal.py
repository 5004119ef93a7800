"""The joint log-likelihood by adaptive Gauss-Hermite quadrature, with its analytic gradient and Hessian."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from threading import get_ident

import numpy as np

from copjm.model.arrays import Floats, Integers
from copjm.model.compiled import Unchecked
from copjm.model.dense import add_up
from copjm.model.likelihood.kernel import loglik_kernel
from copjm.model.likelihood.layout import LaneLayout
from copjm.model.likelihood.packing import Packed
from copjm.model.likelihood.quadrature import product_rule
from copjm.model.likelihood.records import CauseWork, Nodes, Output, Work
from copjm.model.likelihood.workspace import workspace
from copjm.model.parameters import Role
from copjm.model.simd.vector import LANES
from copjm.model.spec import Spec

_MOST_SETTLING_PASSES = 20
SUBJECTS_A_THREAD = 512  # with fewer, starting the thread costs more than it saves
_Results = tuple[Nodes, Output, Floats]  # what a pass fills: the last fields of an `Evaluation`
_Plan = tuple[tuple[Floats, Floats, bool], Packed[CauseWork], Work]  # for one thread, count of nodes and precision


@dataclass(slots=True)
class Evaluation:
    """One pass. Totals are weighted; values for each subject are not."""

    theta: Floats
    nodes: Integers  # (blocks,) how many each block of subjects has, for each random effect
    loglik: float
    gradient: Floats
    hessian: Floats
    positions: Nodes
    lanes: Output
    totals: Floats  # (blocks, any) each block's Hessian, packed, its gradient and its log-likelihood
    _layout: LaneLayout
    single: bool = False  # whether it took single precision for the blocks that allow it, as the passes after it will

    @property
    def finite(self) -> bool:
        """The kernel gives no log-likelihood where a derivative is not finite."""
        return math.isfinite(self.loglik)

    @property
    def subject_logliks(self) -> Floats:
        return self._layout.lanes.contributions(self.lanes.loglik)

    @property
    def subject_scores(self) -> Floats:
        """(n, P)."""
        return self._layout.lanes.contributions(self.lanes.scores)

    @property
    def posterior(self) -> tuple[Floats, Floats]:
        """The mean (n, q) and covariance (n, q, q) of each subject's random effects."""
        moments = self._layout.lanes.by_subject(self.lanes.posterior)
        return moments[:, :, -1], moments[:, :, :-1]


class Likelihood:
    """Of one model for one data set.

    Rules are Gauss-Hermite products. With `even_from` they are lean, and from that many nodes evenly spaced. The time
    rule's panels are halved `halvings` times. With `single`, passes take single precision where it will do.
    """

    def __init__(
        self,
        layout: LaneLayout,
        spec: Spec,
        weights: Floats | None = None,
        threads: int = 1,
        even_from: float = np.inf,
        halvings: int = 0,
        single: bool = False,
    ) -> None:
        self.spec, self.blocks = spec, spec.blocks(layout.matrices)
        self._layout, self._even_from = layout, even_from
        self._single = single and all(each.copula.family.smooth for each in spec.causes)
        self._models_in = partial(layout.models, spec, weights, halvings)
        models = self._models_in(self._single)
        self._packed = {self._single: Packed(models)}
        self._threads = max(min(threads, layout.lanes.blocks * LANES // SUBJECTS_A_THREAD), 1)
        self._sizes = tuple(each.hazard.sizes(each.first_slot) for each in models)
        self._node_by_node = any(each.hazard.intercept_varies for each in models)
        # Covariates that never change need no scores at the nodes, and they come last in theta.
        changing = any(each.w_varies.any() for each in layout.matrices.causes)
        self._scored = self.blocks.size if changing else self.blocks.index.beta2
        self._plans: dict[tuple[int, int, bool], _Plan] = {}

    def evaluate(
        self, theta: Floats, nodes: int | Integers, after: Evaluation | None = None, hold: bool = False
    ) -> Evaluation:
        """With nodes on the posterior that `after` found, or on f(b | y). `hold` keeps them just where they were."""
        q, size, blocks = self.blocks.index.effects, self.blocks.size, self._layout.lanes.blocks
        adapted, posterior = np.empty(shape := (blocks, q, q + 1, LANES)), np.empty(shape)
        if after is None:
            anchor, placed = _first_anchor(q)[None].repeat(blocks, axis=0), np.empty(shape)
        elif hold:
            anchor, placed, _ = after.positions
        else:
            anchor, placed = after.positions.adapted, np.empty(shape)
        output = Output(np.empty((blocks, LANES)), np.empty((blocks, size, LANES)), posterior)
        nodes = nodes if isinstance(nodes, np.ndarray) else np.array([nodes]).repeat(blocks)
        totals = np.empty((blocks, (size + 1) * (size + 2) // 2))
        results, single = (Nodes(anchor, placed, adapted), output, totals), after is None or after.single
        return self._pass(theta, nodes, nodes, results, not hold, single and self._single)

    def in_double(self, point: Evaluation) -> Evaluation:
        """The same pass again, for where single precision is too rough."""
        return self.evaluate(point.theta, point.nodes, replace(point, single=False), hold=True)

    def with_nodes(self, point: Evaluation, nodes: Integers) -> Evaluation:
        """The same point under other node counts. Only the blocks whose count changes are evaluated again."""
        if nodes.tolist() == point.nodes.tolist():
            return point
        (_, placed, adapted), (loglik, scores, posterior) = point.positions, point.lanes
        positions = Nodes(adapted, placed.copy(), adapted.copy())
        results = positions, Output(loglik.copy(), scores.copy(), posterior.copy()), point.totals.copy()
        return self._pass(point.theta, nodes, nodes * (nodes != point.nodes), results, True, point.single)

    def r_range(self, theta: Floats, cause: int) -> tuple[float, float]:
        """The lowest and highest of a cause's r(t) at a visit, and 0."""
        functions = self._layout.causes[cause].tau_functions(self.spec.causes[cause].tau)[1]
        r = theta[self.blocks.own(Role.TAU, cause)] @ functions
        return float(r.min(initial=0)), float(r.max(initial=0))

    def steepest(self, theta: Floats) -> float:
        """The largest |r(t)| of any cause at a visit."""
        return float(np.abs([self.r_range(theta, k) for k in range(len(self.spec.causes))]).max())

    def _pass(
        self, theta: Floats, nodes: Integers, wanted: Integers, results: _Results, follow: bool, single: bool
    ) -> Evaluation:
        """`wanted` is the node count of each block that is to be evaluated, and 0 for the others."""
        theta, wanted, totals = np.ascontiguousarray(theta, float), wanted.astype(np.int64, copy=False), results[2]
        self._fill(theta, wanted, results, follow, single)
        gradient, hessian = np.empty(size := len(theta)), np.empty((size, size))
        if not math.isfinite(loglik := add_up(totals, gradient, hessian)) and single:
            self._fill(theta, wanted * ~np.isfinite(totals[:, -1]), results, follow, False)
            loglik = add_up(totals, gradient, hessian)
        return Evaluation(theta, nodes, loglik, gradient, hessian, *results, self._layout, single)

    def _fill(self, theta: Floats, wanted: Integers, results: _Results, follow: bool, single: bool) -> None:
        if single not in self._packed:
            self._packed[single] = Packed(self._models_in(single))
        others = []
        for thread in range(1, self._threads):
            others.append(_pool(self._threads - 1).submit(self._run, thread, theta, wanted, results, follow, single))
        self._run(0, theta, wanted, results, follow, single)
        for other in others:
            other.result()

    def _run(self, thread: int, theta: Floats, wanted: Integers, results: _Results, follow: bool, single: bool) -> None:
        share, packed, identity = (thread, self._threads), self._packed[single], get_ident()
        kernel, models = _kernel_for(packed.kinds), packed.arguments
        for count in set(wanted.tolist()) - {0}:
            rule, spaces, work = self._plans.get((identity, count, single)) or self._plan(identity, count, single)
            kernel(wanted, share, theta, self._scored, *rule, follow, models, spaces.arguments, work, *results)

    def _plan(self, identity: int, count: int, single: bool) -> _Plan:
        index, even = self.blocks.index, count >= self._even_from
        rule = *product_rule(count, index.effects, even, self._even_from < np.inf), even and not self._node_by_node
        at_once = 1 if self._node_by_node else count
        spaces = workspace(identity, index, self._layout.marker.columns, self._sizes, at_once, single)
        return self._plans.setdefault((identity, count, single), (rule, *spaces))

    def settled(self, theta: Floats, nodes: int | Integers, tolerance: float = 1e-7) -> Evaluation:
        """Moves the nodes until no subject's log-likelihood changes by more than the tolerance."""
        point = self.evaluate(theta, nodes)
        for _ in range(_MOST_SETTLING_PASSES):
            previous, point = point, self.evaluate(theta, nodes, point)
            if not np.abs(point.subject_logliks - previous.subject_logliks).max() > tolerance:
                break
        return point


@cache
def _first_anchor(effects: int) -> Floats:
    return np.eye(effects, effects + 1)[:, :, None].repeat(LANES, axis=2)


@cache
def _kernel_for(_kinds: str) -> Unchecked:
    """The types of the models' arrays settle those of all other arguments."""
    return Unchecked(loglik_kernel)


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """Kept between passes: a new thread shares its parent's core for longer than a pass takes."""
    return ThreadPoolExecutor(threads)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a forked process has none of those threads
