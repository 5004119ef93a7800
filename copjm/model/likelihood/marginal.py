"""The joint log-likelihood by adaptive quadrature over the random effects, with its gradient and Hessian."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial
from threading import get_ident

import numpy as np

from copjm.model.arrays import Floats, Integers
from copjm.model.compiler.tracing import Packed, kernel, lanes_of_zeros
from copjm.model.compiler.vector import DOUBLE, LANES, SINGLE, Precision
from copjm.model.likelihood.kernel.cliffs import CLIFF_FIELDS, GENTLE_R, grade_line
from copjm.model.likelihood.kernel.integration import evaluate_blocks
from copjm.model.likelihood.kernel.lanes import SubjectLanes, Table
from copjm.model.likelihood.kernel.layout import LaneLayout
from copjm.model.likelihood.kernel.records import WIDEST, Model, Pass, Rule, TermsWork, Work, field
from copjm.model.likelihood.kernel.rules import node_by_node, product_rule
from copjm.model.likelihood.terms import Formula
from copjm.model.parameters import Role
from copjm.model.spec import ModelSpec

_MOST_SETTLING_PASSES = 20
_STEEPEST_IN_SINGLE = 6.0  # in r: past a tau of 0.995, the copula magnifies rounding too much
SUBJECTS_A_THREAD = 512  # with fewer, starting the thread costs more than it saves
_NO_GRADERS = np.zeros(0, np.int64)


@dataclass(slots=True)
class Evaluation:
    """An evaluation is the result of one pass. Totals are weighted, and values for each subject are not."""

    theta: Floats
    nodes: Integers  # (blocks,) the count that names each block's rule
    loglik: float
    gradient: Floats
    hessian: Floats
    blocks: Pass  # what each block of subjects gave
    lanes: SubjectLanes
    single: bool = False  # whether it took single precision for the blocks that allow it, as the passes after it will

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
        self._integrators: dict[bool, _Integrator] = {}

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
        task = Pass(np.array(theta, float), nodes, not hold, _NO_GRADERS, anchor, placed, adapted, posterior, *results)
        return self._pass(task, nodes, self._single and (after is None or after.single))

    def in_double(self, point: Evaluation) -> Evaluation:
        """Makes the same pass again, for where single precision is too rough."""
        return self.evaluate(point.theta, point.nodes, replace(point, single=False), hold=True)

    def with_nodes(self, point: Evaluation, nodes: Integers) -> Evaluation:
        """Returns the same point under other rules. Only the blocks whose rule changes are evaluated again."""
        if nodes.tolist() == point.nodes.tolist():
            return point
        wanted, results = (nodes * (nodes != point.nodes)).astype(np.int64), (each.copy() for each in point.blocks[-5:])
        return self._pass(
            Pass(point.theta, wanted, True, _NO_GRADERS, point.blocks.adapted, *results), nodes, point.single
        )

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
        if nodes.shape != (self._layout.lanes.blocks,) or task.theta.shape != (self.blocks.size,):
            raise ValueError("The counts of nodes, or theta, are not this likelihood's.")  # the kernel would not check
        # The coefficients bound a B-spline, and are quicker to look at.
        bound = max(map(abs, task.theta[self.blocks[Role.TAU].in_theta].tolist()), default=0)
        in_single = single and not (bound > _STEEPEST_IN_SINGLE and self.steepest(task.theta) > _STEEPEST_IN_SINGLE)
        self._fill(task, in_single, bound > GENTLE_R)
        if not math.isfinite((sums := _summed(task.totals))[-1]) and in_single:
            self._fill(task._replace(wanted=task.wanted * ~np.isfinite(task.totals[:, -1])), False, bound > GENTLE_R)
            sums = _summed(task.totals)
        size = len(task.theta)
        gradient, hessian = sums[-1 - size : -1], sums.take(_unpacking(size))
        return Evaluation(task.theta, nodes, float(sums[-1]), gradient, hessian, task, self._layout.lanes, single)

    def _fill(self, task: Pass, single: bool, steep: bool) -> None:
        if single not in self._integrators:
            precision = SINGLE if single else DOUBLE
            self._integrators[single] = _Integrator(*self._model_in(precision), precision, self.effects, self._threads)
        integrator = self._integrators[single]
        for count in set(task.wanted.tolist()) - {0}:
            even = count >= self._even_from
            rule = _rule(count, self.effects, even, self._even_from < np.inf, self._node_by_node)
            graded = even and steep and not self._node_by_node
            integrator.run(*rule, task._replace(graders=integrator.graders) if graded else task)


class _Integrator:
    """An integrator calls the kernel for one model in one precision, with scratch space for each thread."""

    def __init__(self, model: Model, tables: list[Table], precision: Precision, effects: int, threads: int) -> None:
        self._model, self._precision, self._threads = Packed(model), precision, threads
        self._kernel, causes = kernel(evaluate_blocks, precision, effects), model.causes
        self._intervals = [each.formula for each in tables[-2 * causes : -causes]]
        slots = [max((each.first[1:] - each.first[:-1]).tolist()) | 3 for each in tables]  # rounded up, to be shared
        gradients = [0] * (1 + model.markers) + [len(each.place) for each in tables[-causes:]] + [0] * causes
        of_tables = tuple(zip([each.formula for each in tables], slots, gradients, strict=True))
        self._sizes = precision, effects, int(model.local.max()) + 1, of_tables

    @cached_property
    def graders(self) -> Integers:
        return np.array([kernel(grade_line, self._precision, f).address if f.families else 0 for f in self._intervals])

    def run(self, rule: Packed, length: int, task: Pass) -> None:
        packed = Packed(task)

        def share(thread: int) -> None:
            self._kernel(
                self._model, rule, _workspace(get_ident(), length, *self._sizes), packed, thread, self._threads
            )

        others = [_pool(self._threads - 1).submit(share, thread) for thread in range(1, self._threads)]
        try:
            share(0)
        finally:  # even after an interrupt, the arrays must outlive the other threads' work
            for other in others:
                other.result()


def _summed(totals: Floats) -> Floats:
    with np.errstate(invalid="ignore", over="ignore"):  # a block that has no log-likelihood leaves the rest unset
        return np.add.reduce(totals)


@cache
def _unpacking(size: int) -> Integers:
    """Returns the place of each entry of a symmetric matrix in its lower triangle, laid out by rows."""
    low, high = np.sort(np.indices((size, size)), axis=0)
    return high * (high + 1) // 2 + low


@lru_cache(maxsize=64)
def _rule(count: int, effects: int, even: bool, lean: bool, by_node: bool) -> tuple[Packed, int]:
    """Returns a rule, and the number of nodes on each of its lines."""
    lines, axis = product_rule(count, effects, even, lean)
    rule = Rule(count, *(node_by_node(lines, axis) if by_node else (lines, axis)))
    return Packed(rule), len(rule.axis)


@lru_cache(maxsize=64)
def _workspace(
    _thread: int,
    length: int,
    precision: Precision,
    q: int,
    parameters: int,
    tables: tuple[tuple[Formula, int, int], ...],
) -> Packed:
    """Each thread keeps its scratch space from one fit to the next, since fresh memory is slow to touch."""
    zeros, size, of_tables = partial(lanes_of_zeros, precision=precision), parameters + q + 1, []
    for formula, slots, columns in tables:
        predictors, _, _, prepared = formula.sizes
        fields = field(0, predictors, predictors)
        shapes = (
            (slots, predictors),
            (slots, prepared, fields),
            (WIDEST, slots, fields),
            (slots, fields),
            (columns, slots),
        )
        of_tables.append(TermsWork._make(zeros(*shape) for shape in shapes))
    others = (
        (parameters,),
        (q,),
        (WIDEST,),
        (length, 2),
        (CLIFF_FIELDS,),
        (1,),
        (WIDEST, size),
        (size, size),
        (parameters, parameters),
    )
    return Packed(Work(Packed(*of_tables), *(zeros(*shape) for shape in others)))


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """The pool is kept between passes: a new thread shares its parent's core for longer than a pass takes."""
    return ThreadPoolExecutor(threads)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a forked process has none of those threads
