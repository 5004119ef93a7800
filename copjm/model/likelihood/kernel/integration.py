"""One pass over the quadrature nodes, for the log-likelihood with its gradient and Hessian.

A subject's likelihood is the integral over b of exp(sum of its terms). With the nodes held still and weighted by that
integrand, Louis's (1982) identity gives

    score = mean(score given b),    Hessian = mean(Hessian given b) + variance(score given b)

An interval's first predictor is the one that is not linear. It is l = log H, where H is a sum of parts h:

    gradient(l) = sum gradient(h) / H,    Hessian(l) = sum Hessian(h) / H - gradient(l) gradient(l)'
"""

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np

from copjm.model.compiler.tracing import call, loop, total, totals, when
from copjm.model.compiler.vector import SINGLE, Vector, current
from copjm.model.hazard.time_rule import LOG_EMPTY
from copjm.model.likelihood.kernel.nodes import adapt_nodes, matrix_at, place_nodes
from copjm.model.likelihood.kernel.records import WIDEST, Model, Pass, Rule, Rules, Work, second_derivative
from copjm.model.likelihood.kernel.slots import Columns, Slots
from copjm.model.markers.gaussian import LOG_ROOT_TWO_PI

_HEAVIEST = 8.0  # the log of the largest weight; past it, the sums are scaled down
# Single precision will do while terms that largely cancel stay below this size. The Hessian is a difference of two
# moments, which magnifies their rounding about as much again.
_LARGEST_IN_SINGLE = 4000.0


def evaluate_blocks(effects: int, model: Model, rules: Rules, work: Work, task: Pass, first: int, step: int) -> None:
    """This kernel evaluates every `step`th block, under the rule that it wants.

    The log-likelihood of a block is NaN where a derivative is not finite, or where the precision is too low.
    """
    for block in loop(first, task.wanted.shape[0], step):
        for rule in (rules.each[k] for k in loop(rules.each.count)):
            with when(task.wanted[block] == rule.nodes):
                _Block(effects, model, rule, work, task, block).evaluate()


class _Block:
    """This integrates the terms of one block of subjects."""

    def __init__(self, effects: int, model: Model, rule: Rule, work: Work, task: Pass, block: Any) -> None:
        self.effects, self.model, self.rule, self.work, self.task, self.block = effects, model, rule, work, task, block
        self.parameters, self.first_cause = work.phi.shape[0], 1 + model.markers
        self.summed = self.first_cause + model.causes  # the tables before the parts

    def table(self, position: Any) -> Slots:
        return Slots(self.model.terms[position], self.work.terms[position], self.work, self.block)

    def tables(self, *bounds: Any) -> Iterator[Slots]:
        return map(self.table, loop(*bounds))

    def integrals(self) -> Iterator["_Integral"]:
        for k in loop(self.first_cause, self.summed):
            yield _Integral(self.table(k), self.table(k + self.model.causes))

    def evaluate(self) -> None:
        model, work, task, every = self.model, self.work, self.task, self.model.terms.count
        for array in (work.phi, work.moments, work.curvature):
            array.scale(0)
        for i in loop(task.theta.shape[0]):
            work.phi[model.place_in_phi[i]] += model.multiplier[i, self.block] * task.theta[i]
        for slots in self.tables(every):
            slots.start()
        work.top[0], task.totals[self.block, task.totals.shape[1] - 1] = -math.inf, math.nan
        size = place_nodes(self.effects, self.table(0), self.tables(1, self.first_cause), task)
        with when(_is_precise(size)):
            for line in loop(self.rule.lines.shape[0]):
                self.add_line(self.rule.lines[line])
            for slots in self.tables(every):
                slots.add_curvature(slots.columns, slots.columns)
            adapt_nodes(self.effects, work, task, self.block)
            with when(_is_precise(abs(work.top[0]))):
                self.store()

    def add_line(self, line: Any) -> None:
        work, rule, q, m = self.work, self.rule, self.effects, self.rule.axis.shape[0]
        centre, placed = [line[k] for k in range(q)], matrix_at(self.task.placed[self.block], q)
        for k, b in enumerate(placed @ np.array([*centre, 1.0])):
            work.b[k] = b
        work.intercepts[0] = work.b[0]
        for k in loop(2 * m):
            work.axis.flat()[k] = rule.axis.flat()[k]
        for integral in self.integrals():
            integral.start_line()
        work.cliff.scale(0)
        for cause in loop(rule.graders.shape[0]):
            with when(rule.graders[cause] > 0):
                slots = self.table(self.first_cause + cause)
                call(rule.graders[cause], slots.terms, slots.own, work, rule, self.task, self.block)
        runs = (m + (WIDEST - 1)) // WIDEST
        for run in loop(runs):
            start, stop = run * m // runs, (run + 1) * m // runs
            for node in loop(start, stop):
                work.intercepts[node - start] = work.b[0] + placed[0, 0] * work.axis[node, 0]
            for slots in self.tables(self.summed):
                slots.evaluate(stop - start)
            for nodes in range(1, WIDEST + 1):  # each sum over slots waits for its last term, so several run at once
                with when(stop - start == nodes):
                    self.add_nodes([work.axis[start + node] for node in range(nodes)], centre, line[q])
        for integral in self.integrals():
            integral.end_line()

    def add_nodes(self, axis: list[Any], centre: list[Vector], log_weight: Vector) -> None:
        """Adds a few evaluated nodes of one line to the weighted sums."""
        work, nodes = self.work, len(axis)
        for node, along in enumerate(axis):
            work.nodes[node].scale(0)
            for k, coordinate in enumerate([centre[0] + along[0], *centre[1:], 1.0]):
                work.nodes[node, self.parameters + k] = coordinate

        def add_scores(slots: Slots) -> list[Vector]:
            slots.add_scores(slots.columns, nodes)
            return slots.over_slots(slots.present, 0, nodes)

        values = totals(map(add_scores, self.tables(self.summed)), nodes)
        for integral in self.integrals():
            integral.intervals.add_scores(integral.gradient, nodes)
        weights = self.weights([value + along[1] + log_weight for value, along in zip(values, axis, strict=True)])
        for slots in self.tables(self.summed):
            slots.add_to_sums(weights)
        for i in loop(work.nodes.shape[1]):
            weighted = [weight * work.nodes[node, i] for node, weight in enumerate(weights)]
            for j in loop(i + 1):
                work.moments[i, j] += sum(each * work.nodes[node, j] for node, each in enumerate(weighted))

    def weights(self, logs: list[Any]) -> list[Vector]:
        """Returns exp(logs - top), where the top is first raised if that would be large."""
        work, top = self.work, self.work.top[0]
        highest = reduce(Vector.at_least, logs, top)
        with when((highest > top + _HEAVIEST).any()):
            factor, work.top[0] = (top - highest).exp(), highest
            for slots in self.tables(self.model.terms.count):
                slots.sums.scale(factor)
            work.moments.scale(factor)
            work.curvature.scale(factor)
        return [(each - work.top[0]).exp() for each in logs]

    def store(self) -> None:
        """Applies Louis's identity, and spreads the derivatives in phi over theta."""
        model, work, block, last = self.model, self.work, self.block, self.parameters + self.effects
        volume, means, hessian = work.moments[last, last], work.moments[last], work.curvature
        inverse, weight, size = 1 / volume, model.weight[block], self.task.theta.shape[0]
        for i in loop(self.parameters):
            means[i] *= inverse
            for j in loop(i + 1):
                second = (work.moments[i, j] + hessian[i, j] + hessian[j, i]) * inverse
                hessian[i, j] = hessian[j, i] = second - means[i] * means[j]
        scores, sums = self.task.scores[block], self.task.totals[block]
        for i in loop(size):
            multiplier, place = model.multiplier[i, block], model.place_in_phi[i]
            scores[i] = score = multiplier * means[place]
            sums[size * (size + 1) // 2 + i] = weight * score
            for j in loop(i + 1):
                both = weight * multiplier * model.multiplier[j, block]
                sums[i * (i + 1) // 2 + j] = both * hessian[place, model.place_in_phi[j]]
        for k in range(self.effects):
            volume *= self.task.placed[block, k, k]
        scores[size] = loglik = work.top[0] + volume.log() + self.effects * LOG_ROOT_TWO_PI
        unless_infinite = total(hessian[i, i] - hessian[i, i] for i in loop(self.parameters))
        sums[sums.shape[0] - 1] = weight * loglik + unless_infinite


class _Integral:
    """This sums the parts h of each interval's H. `start_line` replaces each log h by h / H, for `end_line`."""

    def __init__(self, intervals: Slots, parts: Slots) -> None:
        self.intervals, self.parts, self.results = intervals, parts, parts.own.results[0]
        self.gradient = Columns(intervals.own.gradient, parts.columns.place, None)

    def parts_of(self, slot: Any) -> tuple[Any, Any]:
        first = self.intervals.terms.first_part.shifted(self.intervals.first + slot)
        return first[0] - self.parts.first, first[1] - self.parts.first

    def start_line(self) -> None:
        """Sets each interval's l and its gradient."""
        intervals, parts, results = self.intervals, self.parts, self.results
        parts.evaluate(1)
        for slot in loop(intervals.count):
            low, high = self.parts_of(slot)

            def log_of(part: Any) -> Any:
                return (parts.present[part] > 0).where(results[part, 0], LOG_EMPTY)

            top = total(map(log_of, loop(low, high)), Vector.at_least, LOG_EMPTY)
            intervals.own.linear[slot, 0] = top * intervals.present[slot]
            with when(high - low == 1):
                results[low, 0] = 1.0
            with when(high - low > 1):
                for part in loop(low, high):
                    results[part, 0] = (log_of(part) - top).exp()
                whole = total(results[part, 0] for part in loop(low, high))
                intervals.own.linear[slot, 0] += whole.log() * intervals.present[slot]
                inverse = 1 / whole
                for part in loop(low, high):
                    results[part, 0] *= inverse
            for column in loop(parts.columns.count):
                slope, rows = 1 + parts.columns.predictor[column], parts.columns.rows[column]
                terms = (results[part, 0] * results[part, slope] * rows[part] for part in loop(low, high))
                self.gradient.rows[column, slot] = total(terms)

    def end_line(self) -> None:
        """Takes the line's sums of the derivatives in l into the Hessian, while l's gradient still holds."""
        intervals, sums, results = self.intervals, self.intervals.sums, self.results
        of_interval, of_part = intervals.terms.predictors, self.parts.terms.predictors
        for slot in loop(intervals.count):
            slope = sums[slot, 1]
            sums[slot, second_derivative(0, 0, of_interval)] -= slope
            for part in loop(*self.parts_of(slot)):
                weight, own, own_sums = slope * results[part, 0], results[part], self.parts.own.sums[part]
                for k in loop(1 + of_part, own.shape[0]):
                    own_sums[k] += weight * own[k]
        intervals.add_curvature(self.gradient, self.gradient)
        intervals.add_curvature(self.gradient, intervals.columns)
        for slot in loop(intervals.count):
            sums[slot, 1] = 0.0
            for v in loop(of_interval):
                sums[slot, second_derivative(0, v, of_interval)] = 0.0


def _is_precise(size: Vector) -> Any:
    return (~(size > (_LARGEST_IN_SINGLE if current.precision is SINGLE else math.inf))).all()
