"""Calls the kernel, in one thread or several, with the rules and the scratch space that it needs."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial
from threading import get_ident

import numpy as np

from copjm.model.compiler.tracing import Packed, kernel, lanes_of_zeros
from copjm.model.compiler.vector import Precision
from copjm.model.copulas import Copula
from copjm.model.likelihood.kernel.cliffs import CLIFF_FIELDS, grade_line
from copjm.model.likelihood.kernel.integration import evaluate_blocks
from copjm.model.likelihood.kernel.lanes import TermTable
from copjm.model.likelihood.kernel.records import WIDEST, Model, Rule, Rules, TermsWork, Work, second_derivative
from copjm.model.likelihood.kernel.rules import node_by_node, product_rule
from copjm.model.likelihood.terms import Sizes


class Integrator:
    """An integrator makes the passes of one model in one precision."""

    def __init__(self, model: Model, tables: list[TermTable], precision: Precision, effects: int, threads: int) -> None:
        self._model, self._precision, self._threads = Packed(model), precision, threads
        self._kernel, causes = kernel(evaluate_blocks, precision, effects), model.causes
        self._intervals = [each.formula for each in tables[-2 * causes : -causes]]
        longest = (max((each.first[1:] - each.first[:-1]).tolist()) for each in tables)
        slots = [2 ** count.bit_length() - 1 | 3 for count in longest]  # rounded up, so that workspaces are shared
        gradients = [0] * (1 + model.markers) + [len(each.place) for each in tables[-causes:]] + [0] * causes
        of_tables = tuple(zip([each.formula.sizes for each in tables], slots, gradients, strict=True))
        self._effects, self._sizes = effects, (precision, effects, max(model.place_in_phi.tolist()) + 1, of_tables)

    def run(self, task: Packed, even_from: float, by_node: bool, steep: bool) -> None:
        """Makes a packed `Pass`. Rules of `even_from` nodes are even, and graded towards cliffs if tau is `steep`."""
        counts = frozenset(task.records[0].wanted.tolist()) - {0}
        longest = max(counts, default=0)
        graders = self._graders if steep and longest >= even_from and not by_node else ()
        rules = _rules(counts, self._effects, even_from, by_node, graders)

        def share(thread: int) -> None:
            work = _workspace(get_ident(), longest | 63, *self._sizes)
            self._kernel(self._model, rules, work, task, thread, self._threads)

        others = [_pool(self._threads - 1).submit(share, thread) for thread in range(1, self._threads)]
        try:
            share(0)
        finally:  # even after an interrupt, the arrays must outlive the other threads' work
            for other in others:
                other.result()

    @cached_property
    def _graders(self) -> tuple[int, ...]:
        """A cliff is where it is in any family, and its table comes first in all, so one kernel serves them."""
        alike = (replace(each, copula=Copula()) for each in self._intervals)
        return tuple(kernel(grade_line, self._precision, each).address if each.families else 0 for each in alike)


@lru_cache(maxsize=256)
def _rules(counts: frozenset[int], effects: int, even_from: float, by_node: bool, graders: tuple[int, ...]) -> Packed:
    rules = []
    for count in counts:
        rule = product_rule(count, effects, even := count >= even_from, lean=even_from < np.inf)
        rules.append(
            Rule(count, *(node_by_node(*rule) if by_node else rule), np.array(graders if even else (), np.int64))
        )
    return Packed(Rules(Packed(*rules)))


@lru_cache(maxsize=64)
def _workspace(
    _thread: int, longest: int, precision: Precision, q: int, size: int, tables: tuple[tuple[Sizes, int, int], ...]
) -> Packed:
    """Each thread keeps its scratch space from one fit to the next, since fresh memory is slow to touch."""
    zeros, moments, of_tables = partial(lanes_of_zeros, precision=precision), size + q + 1, []
    for (predictors, _, _, prepared), slots, columns in tables:
        fields = second_derivative(0, predictors, predictors)
        inputs = zeros(slots, predictors), zeros(slots, prepared, fields)
        of_tables.append(TermsWork(*inputs, zeros(WIDEST, slots, fields), zeros(slots, fields), zeros(columns, slots)))
    of_line = zeros(q), zeros(WIDEST), zeros(longest, 2), zeros(CLIFF_FIELDS)
    sums = zeros(1), zeros(WIDEST, moments), zeros(moments, moments), zeros(size, size)
    return Packed(Work(Packed(*of_tables), zeros(size), *of_line, *sums))


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """The pool is kept between passes: a new thread shares its parent's core for longer than a pass takes."""
    return ThreadPoolExecutor(threads)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a forked process has none of those threads
