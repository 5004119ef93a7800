"""The likelihood of the subjects' follow-up, given their measurements and random effects:

    log f(T | y, b) = -H(origin, first visit) + sum over visits of the copula's term + event x log h(T)

b has shape (q, subjects, points), and with several draws of the parameters, point k goes with draw k. Competing
causes each have one of these, and their logs add up.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from copjm.model.arrays import Floats, Integers, sum_by
from copjm.model.chain_rule import Partials, chain_rule
from copjm.model.hazard.function import HazardIntegral
from copjm.model.likelihood.terms import log_terms
from copjm.model.matrices import Intervals, ModelMatrices
from copjm.model.parameters import LOG_NO_HAZARD, ParameterDraws
from copjm.model.spec import ModelSpec
from copjm.model.special import LARGEST_LOG_HAZARD


class _Group(NamedTuple):
    """Intervals whose terms have one form, sorted by subject."""

    subject: Integers
    cumulative: HazardIntegral
    visit: Integers | None = None  # whose copula covers each; None where there is no copula
    event: bool = False


class ConditionalLikelihood:
    def __init__(
        self, matrices: ModelMatrices, spec: ModelSpec, draws: ParameterDraws, r: Floats | None = None
    ) -> None:
        """`r` (visits, draws) takes the place of the model's own r(t)."""
        self.matrices, self.spec, self.draws = matrices, spec, draws
        self.hazard, self.z = spec.hazard(matrices), matrices.z
        self.r = spec.tau.at(matrices.time) @ draws.eta if r is None else r
        self.marginal_residuals = matrices.y[:, None] - matrices.x @ draws.beta1

    def log(self, b: Floats) -> Floats:
        """(subjects, points)."""
        total = np.zeros(b.shape[1:])
        for subject, cumulative, visit, event in self._groups:
            own = b[:, subject]
            total += sum_by(subject, self.terms(cumulative.log(self.draws, own), visit, own, event)[()], len(total))
        if len(subject := np.flatnonzero(self.matrices.event)):
            total[subject] += self.hazard.at(subject, self.matrices.end[subject]).log(self.draws, b[:, subject])
        return total

    def log_with_derivatives(self, b: Floats) -> tuple[Floats, Floats, Floats]:
        """For subjects with no event, at one point each: the value (n,), gradient (n, q) and Hessian (n, q, q) in b."""
        q, n, _ = b.shape
        value, gradient, hessian = np.zeros(n), np.zeros((n, q)), np.zeros((n, q, q))
        for subject, cumulative, visit, event in self._groups:
            own = b[:, subject]
            inputs = [cumulative.log_with_derivatives(self.draws, own)]
            if visit is not None:
                inputs.append({(k,): self.z[visit, k, None] / -self.draws.sigma for k in range(q)})
            terms = self.terms(inputs[0][()], visit, own, event, derivatives=True)
            in_b = chain_rule(terms, inputs)
            columns = [terms[()], *(in_b[i,] for i in range(q)), *(in_b[min(ij), max(ij)] for ij in np.ndindex(q, q))]
            sums = sum_by(subject, np.hstack(columns), n)
            value, gradient = value + sums[:, 0], gradient + sums[:, 1 : q + 1]
            hessian += sums[:, q + 1 :].reshape(n, q, q)
        return value, gradient, hessian

    def terms(
        self, log_h: Floats, visit: Integers | None, b: Floats, event: bool = False, derivatives: bool = False
    ) -> Partials[Floats]:
        """Of intervals that start at these visits, with derivatives as in `log_terms`. log_h may have leading axes."""
        if visit is None:
            return dict.fromkeys([(), (0,), (0, 0)], -np.exp(np.minimum(log_h, LARGEST_LOG_HAZARD)))
        log_h, residual = np.maximum(log_h, LOG_NO_HAZARD), self.errors(visit, b)
        return log_terms(self.spec.copula, log_h, residual, self.r[visit], event=event, derivatives=derivatives)

    def errors(self, visit: Integers, b: Floats) -> Floats:
        """The standardised residuals at these visits."""
        shared = sum(self.z[visit, k, None] * b[k] for k in range(len(b)))
        return (self.marginal_residuals[visit] - shared) / self.draws.sigma

    @cached_property
    def _groups(self) -> list[_Group]:
        matrices, over, groups = self.matrices, self.hazard.over, []
        intervals, coupled = Intervals.of(matrices), not self.spec.copula.independent
        origin, uncovered = self.spec.origin(matrices), intervals.uncovered if coupled else matrices.end
        if len(subject := np.flatnonzero(uncovered > origin)):
            groups.append(_Group(subject, over(subject, origin[subject], uncovered[subject])))
        for event in (False, True) if coupled else ():
            if len(visit := np.flatnonzero((intervals.stop > matrices.time) & (intervals.ends_in_event == event))):
                subject = matrices.subject[visit]
                groups.append(_Group(subject, over(subject, matrices.time[visit], intervals.stop[visit]), visit, event))
        return groups
