"""One block's slots in a table of terms: their values at the nodes, and the chain rule from predictors to parameters.

With D a term's derivatives in its predictors, and g_u the row of predictor u:

    score = sum_u D_u g_u,    Hessian = sum_uv D_uv g_u g_v'

The rows are free of b, so D_uv is summed over the nodes before they multiply it.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from copjm.model.compiler.tables import KernelTables, Stage, StageEnds
from copjm.model.compiler.tracing import call, loop, total, totals, when
from copjm.model.jets import Jet
from copjm.model.likelihood.kernel.records import Terms, TermsWork, Work, second_derivative
from copjm.model.likelihood.terms import Formula, Inputs


class Columns(NamedTuple):
    """Columns are what multiplies some parameters in a block's slots."""

    rows: Any  # (columns, slots)
    place: Any
    predictor: Any  # None where all add to the first

    @property
    def count(self) -> Any:
        return self.place.shape[0]

    def predictor_of(self, column: Any) -> Any:
        return 0 if self.predictor is None else self.predictor[column]


class Slots:
    def __init__(self, terms: Terms, own: TermsWork, work: Work, block: Any) -> None:
        self.terms, self.own, self.work, self.block = terms, own, work, block
        self.first = terms.first[block]
        self.count = terms.first[block + 1] - self.first
        self.data, self.loadings = terms.data.shifted(self.first), terms.loadings.shifted(self.first)
        self.present, self.sums = self.data[0], own.sums.head(self.count)
        self.columns = Columns(terms.rows.shifted(self.first), terms.place, terms.predictor)

    def start(self) -> None:
        """Works out what is free of b, and clears the sums."""
        linear, (rows, place, predictor) = self.own.linear.head(self.count), self.columns
        linear.scale(0)
        self.sums.scale(0)
        for column in loop(self.columns.count):
            u, parameter = predictor[column], self.work.phi[place[column]]
            for slot in loop(self.count):
                linear[slot, u] += parameter * rows[column, slot]
        self.evaluate(0)

    def evaluate(self, nodes: Any) -> None:
        call(self.terms.evaluate, self.terms, self.own, self.work, self.block, nodes)

    def over_slots(self, rows: Any, which: Any, nodes: int) -> list[Any]:
        """Returns, for each node, the sum over the slots of one field times a row."""
        results = [self.own.results[node].shifted(which) for node in range(nodes)]
        return totals(([each[slot, 0] * rows[slot] for each in results] for slot in loop(self.count)), nodes)

    def add_scores(self, columns: Columns, nodes: int) -> None:
        for column in loop(columns.count):
            place = columns.place[column]
            for node, score in enumerate(
                self.over_slots(columns.rows[column], 1 + columns.predictor_of(column), nodes)
            ):
                self.work.nodes[node, place] += score

    def add_to_sums(self, weights: Sequence[Any]) -> None:
        sums, results = self.sums.flat(), [self.own.results[node].flat() for node in range(len(weights))]
        for k in loop(sums.shape[0]):
            sums[k] = sum((weight * each[k] for weight, each in zip(weights, results, strict=True)), sums[k])

    def add_curvature(self, left: Columns, right: Columns) -> None:
        """Multiplies the summed second derivatives by each pair of columns. The left ones have earlier predictors."""
        for i in loop(left.count):
            for j in loop(i if left is right else 0, right.count):
                field = second_derivative(left.predictor_of(i), right.predictor_of(j), self.terms.predictors)
                bends, first, second = self.sums.shifted(field), left.rows[i], right.rows[j]
                bend = total(bends[slot, 0] * first[slot] * second[slot] for slot in loop(self.count))
                self.work.curvature[left.place[i], right.place[j]] += bend
                if left is right:
                    with when(i == j):  # `curvature` will have its transpose added
                        self.work.curvature[left.place[i], left.place[i]] -= bend * 0.5

    def table(self, formula: Formula) -> KernelTables:
        return KernelTables(formula.functions(math.nan), self.terms.tables, self.terms.df[0])

    def inputs(self, formula: Formula) -> Iterator[tuple[Any, Inputs, list[Any]]]:
        """Loops over the slots, with each one's inputs where b0 is 0 and its random parts' slopes in b0."""
        sizes, loadings, b, table = formula.sizes, self.loadings, self.work.b, self.table(formula)
        for slot in loop(self.count):
            predictors = [Jet.variable(self.own.linear[slot, u], u) for u in range(sizes.predictors)]
            data, parts = [self.data[1 + k, slot] for k in range(sizes.data)], range(sizes.random)
            random = totals(([loadings[j, i, slot] * b[i] for j in parts] for i in loop(1, b.shape[0])), sizes.random)
            yield slot, Inputs(predictors, random, data, table), [loadings[j, 0, slot] for j in parts]


def at_intercept(inputs: Inputs, slopes: Sequence[Any], intercept: Any) -> Inputs:
    return inputs._replace(random=[rest + slope * intercept for rest, slope in zip(inputs.random, slopes, strict=True)])


def evaluate_terms(formula: Formula, terms: Terms, own: TermsWork, work: Work, block: int, nodes: int) -> None:
    """This kernel puts a formula's fields at so many nodes in `results`. Given no nodes, it prepares the block."""
    slots, count = Slots(terms, own, work, block), formula.sizes.predictors
    fields: dict[tuple[int, ...], int] = {(): 0, **{(u,): 1 + u for u in range(count)}}
    fields |= {(u, v): second_derivative(u, v, count) for v in range(count) for u in range(v + 1)}
    with when(nodes == 0):
        for slot, inputs, _ in slots.inputs(formula):
            for k, jet in enumerate(prepared := formula.prepare(inputs)):
                for key in ((), *jet.partials):
                    own.prepared[slot, k, fields[key]] = jet.partial(*key)

    def evaluate(case: int, slot: Any, inputs: Inputs, slopes: list[Any]) -> None:
        for stage in range(formula.stages + 1):
            for node in loop(nodes):
                results, kept = own.results[node, slot], (own.prepared[slot, k] for k in range(len(prepared)))
                jets = [
                    Jet(at[0], {key: at[fields[key]] for key in jet.partials})
                    for at, jet in zip(kept, prepared, strict=True)
                ]
                table = Stage(inputs.table, results, stage, last=stage == formula.stages)
                with suppress(StageEnds):
                    term = formula.term(
                        case, at_intercept(inputs, slopes, work.intercepts[node])._replace(prepared=jets, table=table)
                    )
                    for key, place in fields.items():
                        results[place] = term.partial(*key)
            if not table.ended:
                return

    with when(nodes > 0):
        for slot, inputs, slopes in slots.inputs(formula):
            for case in formula.cases:
                with when(terms.case[slots.first + slot] == int(case)):
                    evaluate(case, slot, inputs, slopes)
