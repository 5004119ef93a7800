"""The same terms as the kernel's, at given values of the random effects, for predictions and residuals.

    log f(T | y, b) = the sum over causes and intervals of the terms in terms.py

b has shape (q, subjects, points). With several draws of the parameters, point k goes with draw k.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement
from typing import Annotated, Any, NamedTuple

import numpy as np

from copjm.model.arrays import Floats, Integers, sum_by
from copjm.model.compiler.tables import FunctionTable, KernelTables, packed_tables
from copjm.model.compiler.tracing import Lanes2, Packed, Reals1, kernel, lanes_of_zeros, loop
from copjm.model.compiler.vector import DOUBLE, LANES
from copjm.model.copulas import Copula
from copjm.model.covariance import normal_posterior
from copjm.model.hazard.function import HazardIntegral
from copjm.model.jets import Jet, Partials, chain_rule
from copjm.model.likelihood.terms import Case, Intervals, copula_functions, copula_link, copula_term, follow_up
from copjm.model.matrices import ModelMatrices
from copjm.model.parameters import LOG_NO_HAZARD, Parameters
from copjm.model.spec import ModelSpec
from copjm.model.special import LARGEST_LOG_HAZARD


class Linked(NamedTuple):
    """This is what a copula sees of one marker at a visit."""

    score: Any  # the normal score of its error
    r: Any
    measured: Any = 1.0  # 0 where it was not


class ConditionalLikelihood:
    def __init__(
        self, matrices: ModelMatrices, spec: ModelSpec, draws: Parameters, r: Sequence[Floats] | None = None
    ) -> None:
        """`r` has, for each cause, r(t) with shape (linked markers, visits, draws), in place of the model's own."""
        self.matrices, self.spec, self.draws = matrices, spec, draws
        self.hazards = [spec.hazard(matrices, k) for k in range(len(spec.causes))]
        self.visits = [matrices.visits(cause.linked) for cause in spec.causes]
        bases = (cause.tau.at(visits.time) for cause, visits in zip(spec.causes, self.visits, strict=True))
        self.r = r or [
            basis @ own.eta if own.eta.size else own.eta for basis, own in zip(bases, draws.causes, strict=True)
        ]
        self.fixed_parts = [marker.x @ own.beta1 for marker, own in zip(matrices.markers, draws.markers, strict=True)]

    def given_measurements(self) -> tuple[Floats, Floats]:
        """Returns the mean (q, subjects, draws) of f(b | y) for Gaussian markers, and its triangular root."""
        matrices, n = self.matrices, self.matrices.subjects
        precision = np.linalg.inv(self.draws.D.T).T[:, :, None].repeat(n, axis=2)
        score = np.empty(precision.shape[1:])
        for k, (marker, own, effects) in enumerate(
            zip(matrices.markers, self.draws.markers, matrices.in_b, strict=True)
        ):
            z, residuals = marker.z, (marker.y[:, None] - self.fixed_parts[k]) / own.sigma**2
            products = sum_by(marker.subject, z[:, :, None] * z[:, None], n).transpose(1, 2, 0)
            precision[effects, effects] += products[..., None] / own.sigma**2
            score[effects] = [sum_by(marker.subject, column[:, None] * residuals, n) for column in z.T]
        return normal_posterior(precision, score)

    def log(self, b: Floats) -> Floats:
        """Returns the log-likelihood, with shape (subjects, points)."""
        return sum((sum_by(subject, term, b.shape[1]) for subject, term in self._terms(b)), np.zeros(b.shape[1:]))

    def log_with_derivatives(self, b: Floats) -> tuple[Floats, Floats, Floats]:
        """Returns the value (n,), gradient (n, q) and Hessian (n, q, q) in b, at one point for each subject."""
        q, n, _ = b.shape
        keys = [(), *np.ndindex(q), *(tuple(sorted(pair)) for pair in np.ndindex(q, q))]
        sums = np.zeros((n, len(keys)))
        for subject, term in self._terms([Jet(each, {(k,): np.ones((n, 1))}) for k, each in enumerate(b)]):
            sums += sum_by(subject, np.hstack(np.broadcast_arrays(*(term.partial(*key) for key in keys))), n)
        return sums[:, 0], sums[:, 1 : q + 1], sums[:, q + 1 :].reshape(n, q, q)

    def scores(self, marker: int, rows: Integers, b: Any) -> Any:
        """Returns the normal scores of these measurements' errors. b has a row for each of them."""
        matrices, family = self.matrices.markers[marker], self.spec.markers[marker].family
        own = enumerate(b[self.matrices.in_b[marker]])
        mean = sum((effect * matrices.z[rows, k, None] for k, effect in own), self.fixed_parts[marker][rows])
        ancillary = family.transform.unconstrained(self.draws.markers[marker].ancillary)
        return family.normal_score(matrices.y[rows, None], mean, *ancillary)

    def copula_terms(self, cause: int, log_h: Any, visit: Integers, b: Any, event: bool = False) -> Any:
        """Returns the terms of intervals that start at these of a cause's `visits`. log_h may have leading axes."""
        spec, linked = self.spec.causes[cause], []
        for marker, rows, r in zip(spec.linked, self.visits[cause].measurement[:, visit], self.r[cause], strict=True):
            score = self.scores(marker, rows, b) if (rows >= 0).any() else b[0] * 0.0
            linked.append(Linked(score, r[visit], rows[:, None] >= 0))
        if not isinstance(log_h, Jet):
            return log_terms(spec.copula, np.maximum(log_h, LOG_NO_HAZARD), *linked, event=event)[()]
        values = (each._replace(score=each.score.value) for each in linked)
        terms = log_terms(spec.copula, np.maximum(log_h.value, LOG_NO_HAZARD), *values, event=event, derivatives=True)
        inputs = {0: log_h.partials} | {1 + 2 * k: each.score.partials for k, each in enumerate(linked)}
        return Jet(terms[()], chain_rule(terms, inputs))

    def _terms(self, b: Any) -> Iterator[tuple[Integers, Any]]:
        for cause, case, intervals, cumulative in self._integrals:
            own = [effect[intervals.subject] for effect in b]
            log_h = cumulative.log(self.draws, own)
            if case == Case.UNCOVERED:
                value = getattr(log_h, "value", log_h)
                yield intervals.subject, -np.exp(log_h - np.maximum(value - LARGEST_LOG_HAZARD, 0))
            elif case == Case.EVENT:
                yield intervals.subject, log_h
            else:
                yield intervals.subject, self.copula_terms(cause, log_h, intervals.visit, own, case == Case.FATAL)

    @cached_property
    def _integrals(self) -> list[tuple[int, Case, Intervals, HazardIntegral]]:
        origin = self.spec.origin(self.matrices)
        return [
            (k, case, each, hazard.at(each.subject, each.stop) if case == Case.EVENT else hazard.over(*each[:3]))
            for k, hazard in enumerate(self.hazards)
            for case, each in follow_up(self.visits[k], origin, hazard.covariates.event).items()
            if len(each.subject)
        ]


def log_terms(
    copula: Copula, log_h: Floats, *markers: Linked, event: bool = False, derivatives: bool = False
) -> Partials:
    """Returns log P(U > u | v), or with `event` log c(u, v) - H, in the shape of `log_h`, under the key ().

    The derivatives are in log H (0), and in each marker's score (1, 3, ...) and r (2, 4, ...).
    """
    keys, rows = _keys(len(markers), derivatives), -(-log_h.size // LANES)
    sources, case = (
        [log_h, *(each for marker in markers for each in marker[:2])],
        Case.FATAL if event else Case.SURVIVED,
    )
    if len(markers) > 1:
        sources += [each.measured for each in markers]
    inputs, outputs = lanes_of_zeros(len(sources), rows), lanes_of_zeros(len(keys), rows)
    for target, source in zip(inputs, sources, strict=True):
        target.ravel()[: log_h.size].reshape(log_h.shape)[...] = source
    compiled = kernel(_fill_terms, DOUBLE, copula.without_df, len(markers), case, derivatives)
    compiled(Packed(_Flat(inputs, outputs, _tables(copula), np.array([copula.df_or_nan]))))
    return {key: output.ravel()[: log_h.size].reshape(log_h.shape) for key, output in zip(keys, outputs, strict=True)}


def _keys(markers: int, derivatives: bool) -> list[tuple[int, ...]]:
    variables = range(1 + 2 * markers)
    return [key for order in range(3 if derivatives else 1) for key in combinations_with_replacement(variables, order)]


@lru_cache(maxsize=32)
def _tables(copula: Copula) -> Packed:
    return packed_tables(copula_functions(copula.without_df, copula.df_or_nan), DOUBLE)


class _Flat(NamedTuple):
    inputs: Lanes2  # log H, each marker's score and r, and then, for several, whether each was measured
    outputs: Lanes2
    tables: Annotated[Any, FunctionTable]
    df: Reals1


def _fill_terms(copula: Copula, markers: int, case: Case, derivatives: bool, flat: _Flat) -> None:
    table, variables = KernelTables(copula_functions(copula, math.nan), flat.tables, flat.df[0]), 1 + 2 * markers
    for row in loop(flat.inputs.shape[1]):
        log_h, *others = (Jet(flat.inputs[k, row], {(k,): 1.0} if derivatives else {}) for k in range(variables))
        measured = [flat.inputs[variables + k, row] for k in range(markers if markers > 1 else 0)]
        term = copula_term(copula, case, log_h, others[::2], copula_link(copula, others[1::2], measured, table), table)
        for k, key in enumerate(_keys(markers, derivatives)):
            flat.outputs[k, row] = term.partial(*key)
