"""The joint log-likelihood by adaptive Gauss-Hermite quadrature, with its analytic gradient and Hessian."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, lru_cache
from threading import get_ident

import numpy as np

from copjm.model.arrays import Floats, Integers
from copjm.model.compiled import Unchecked
from copjm.model.dense import add_up
from copjm.model.hazard.lanes import HazardSizes, HazardWork
from copjm.model.likelihood.chain import PREDICTORS
from copjm.model.likelihood.cliffs import CLIFF_FIELDS, quantile_table
from copjm.model.likelihood.kernel import loglik_kernel
from copjm.model.likelihood.layout import LaneLayout
from copjm.model.likelihood.packing import Packed
from copjm.model.likelihood.quadrature import product_rule
from copjm.model.likelihood.records import CauseWork, Nodes, Output, Work
from copjm.model.likelihood.terms import TERM_FIELDS, VISIT_FIELDS
from copjm.model.parameters import ParameterIndex, Role
from copjm.model.simd.lanes import lane_zeros
from copjm.model.simd.vector import LANES
from copjm.model.spec import Spec

_MOST_SETTLING_PASSES = 20
_BLOCKS_A_THREAD = 64  # with fewer, starting the thread costs more than it saves
_Results = tuple[Nodes, Output, Floats]  # what a pass fills: the last fields of an `Evaluation`
_Plan = tuple[tuple[Floats, Floats, bool], Packed[CauseWork], Work]  # for one thread and one count of nodes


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
    totals: Floats  # (blocks, P + 1, P + 1) each block's Hessian, bordered by its gradient and log-likelihood
    _layout: LaneLayout

    @property
    def finite(self) -> bool:
        return math.isfinite(self.loglik + np.add.reduce(self.hessian, None))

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
    rule's panels are halved `halvings` times.
    """

    def __init__(
        self,
        layout: LaneLayout,
        spec: Spec,
        weights: Floats | None = None,
        threads: int = 1,
        even_from: float = np.inf,
        halvings: int = 0,
    ) -> None:
        self.spec, self.blocks = spec, spec.blocks(layout.matrices)
        self._layout, self._even_from = layout, even_from
        models = layout.models(spec, np.ones(layout.matrices.subjects) if weights is None else weights, halvings)
        self._models, self._threads = Packed(models), max(min(threads, layout.lanes.blocks // _BLOCKS_A_THREAD), 1)
        self._sizes = tuple(each.hazard.sizes(each.data.first_slot) for each in models)
        self._node_by_node = any(each.hazard.intercept_varies for each in models)
        # Covariates that never change need no scores at the nodes, and they come last in theta.
        changing = any(each.w_varies.any() for each in layout.matrices.causes)
        self._kernel, self._plans = Unchecked(loglik_kernel), dict[tuple[int, int], _Plan]()
        self._scored = self.blocks.size if changing else self.blocks.index.beta2

    def evaluate(
        self, theta: Floats, nodes: int | Integers, after: Evaluation | None = None, hold: bool = False
    ) -> Evaluation:
        """With nodes on the posterior that `after` found, or on f(b | y). `hold` keeps them just where they were."""
        q, size, blocks = self.blocks.index.effects, self.blocks.size, self._layout.lanes.blocks
        adapted, posterior = np.empty((blocks, q, q + 1, LANES)), np.empty((blocks, q, q + 1, LANES))
        if after is None:
            anchor, placed = np.zeros_like(adapted) + np.eye(q, q + 1)[:, :, None], np.empty_like(adapted)
        elif hold:
            anchor, placed, _ = after.positions
        else:
            anchor, placed = after.positions.adapted, np.empty_like(adapted)
        output = Output(np.empty((blocks, LANES)), np.empty((blocks, size, LANES)), posterior)
        nodes = nodes if isinstance(nodes, np.ndarray) else np.full(blocks, nodes)
        totals = np.empty((blocks, size + 1, size + 1))
        return self._pass(theta, nodes, nodes, (Nodes(anchor, placed, adapted), output, totals), follow=not hold)

    def with_nodes(self, point: Evaluation, nodes: Integers) -> Evaluation:
        """The same point under other node counts. Only the blocks whose count changes are evaluated again."""
        (_, placed, adapted), (loglik, scores, posterior) = point.positions, point.lanes
        positions = Nodes(adapted, placed.copy(), adapted.copy())
        results = positions, Output(loglik.copy(), scores.copy(), posterior.copy()), point.totals.copy()
        return self._pass(point.theta, nodes, nodes * (nodes != point.nodes), results, True)

    def r_range(self, theta: Floats, cause: int) -> tuple[float, float]:
        """The lowest and highest of a cause's r(t) at a visit, and 0."""
        functions = self._layout.causes[cause].tau_functions(self.spec.causes[cause].tau)[1]
        r = theta[self.blocks.own(Role.TAU, cause)] @ functions
        return float(r.min(initial=0)), float(r.max(initial=0))

    def steepest(self, theta: Floats) -> float:
        """The largest |r(t)| of any cause at a visit."""
        return float(np.abs([self.r_range(theta, k) for k in range(len(self.spec.causes))]).max())

    def _pass(self, theta: Floats, nodes: Integers, wanted: Integers, results: _Results, follow: bool) -> Evaluation:
        """`wanted` is the node count of each block that is to be evaluated, and 0 for the others."""
        theta, counts, others = np.ascontiguousarray(theta, float), wanted.astype(np.int64, copy=False), []
        for thread in range(1, self._threads):
            others.append(_pool(self._threads - 1).submit(self._run, thread, theta, counts, results, follow))
        self._run(0, theta, counts, results, follow)
        for other in others:
            other.result()
        gradient, hessian = np.zeros(size := self.blocks.size), np.zeros((size, size))
        return Evaluation(
            theta, nodes, add_up(results[2], gradient, hessian), gradient, hessian, *results, self._layout
        )

    def _run(self, thread: int, theta: Floats, wanted: Integers, results: _Results, follow: bool) -> None:
        share, models, identity = (thread, self._threads), self._models.arguments, get_ident()
        for count in set(wanted.tolist()) - {0}:
            rule, spaces, work = self._plans.get((identity, count)) or self._plan(identity, count)
            self._kernel(wanted, share, theta, self._scored, *rule, follow, models, spaces.arguments, work, *results)

    def _plan(self, identity: int, count: int) -> _Plan:
        index, even = self.blocks.index, count >= self._even_from
        rule = *product_rule(count, index.effects, even, self._even_from < np.inf), even and not self._node_by_node
        spaces = _work(identity, index, self._sizes, 1 if self._node_by_node else count)
        return self._plans.setdefault((identity, count), (rule, *spaces))

    def settled(self, theta: Floats, nodes: int | Integers, tolerance: float = 1e-7) -> Evaluation:
        """Moves the nodes until no subject's log-likelihood changes by more than the tolerance."""
        point = self.evaluate(theta, nodes)
        for _ in range(_MOST_SETTLING_PASSES):
            previous, point = point, self.evaluate(theta, nodes, point)
            if not np.abs(point.subject_logliks - previous.subject_logliks).max() > tolerance:
                break
        return point


@lru_cache(maxsize=64)
def _work(
    _thread: int, index: ParameterIndex, sizes: tuple[HazardSizes, ...], m: int
) -> tuple[Packed[CauseWork], Work]:
    """Each thread keeps its own from one fit to the next, since fresh memory is slow to touch."""
    q, size = index.effects, index.size
    return Packed([_cause_work(each, m) for each in sizes]), Work(
        zz=lane_zeros(q + 1, q + 1),
        xz=lane_zeros(index.sigma, q + 1),
        precision=lane_zeros(q + 1),
        b=lane_zeros(q),
        moments=lane_zeros(q + 1, q + 1),
        square=lane_zeros(q, q),
        affine=lane_zeros(q, q + 1),
        gradient=lane_zeros(size),
        hessian=lane_zeros(size, size),
        jacobian=lane_zeros(size),
        along=lane_zeros(size),
        centre=lane_zeros(1),
        cliff=lane_zeros(CLIFF_FIELDS),
        quantiles=quantile_table(),
        standard=lane_zeros(m),
        log_weights=lane_zeros(m),
        intercept=lane_zeros(m),
        value=lane_zeros(m),
        scores=lane_zeros(m, size),
        weighted=lane_zeros(m),
    )


def _cause_work(sizes: HazardSizes, m: int) -> CauseWork:
    slots = sizes.slots
    return CauseWork(
        hazard=HazardWork.of(sizes),
        log_risk=lane_zeros(1),
        kappa=lane_zeros(1),
        residual=lane_zeros(slots),
        on_line=lane_zeros(slots, 2),
        visits=lane_zeros(slots, VISIT_FIELDS),
        slopes=lane_zeros(slots, 4, PREDICTORS),
        linear=lane_zeros(slots, PREDICTORS, PREDICTORS),
        mixed=lane_zeros(slots, sizes.entries, PREDICTORS),
        terms=lane_zeros(slots, m, TERM_FIELDS),
    )


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """Kept between passes: a new thread shares its parent's core for longer than a pass takes."""
    return ThreadPoolExecutor(threads)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a forked process has none of those threads
