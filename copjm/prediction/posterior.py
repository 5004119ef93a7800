"""The posterior of the random effects, given the measurements up to a landmark and survival to it.

It is written in standard coordinates u, with b = mean + root u, in which f(b | y) is N(0, I):

    log posterior(u) = -u'u / 2 + log P(T > landmark | y, b) + constant

`root` is upper triangular, so a random slope varies along the last axis only.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from copjm.errors import ConfigError
from copjm.model.arrays import Floats, Integers, sum_by
from copjm.model.covariance import inverse_root
from copjm.model.likelihood.conditional import ConditionalLikelihood
from copjm.model.matrices import Matrices, histories
from copjm.model.parameters import ParameterDraws, Parameters
from copjm.model.spec import Spec, draws_of, with_copula
from copjm.prediction.next_visit import NextVisit, VisitTimes


def history_sizes(matrices: Matrices, subject: Integers) -> Integers:
    """Returns the most rows that a copy of each of these subjects takes: one for itself, and one for each visit."""
    return 1 + np.searchsorted(matrices.subject, subject, side="right") - np.searchsorted(matrices.subject, subject)


class Posterior:
    """For m histories, each censored at its landmark. Clouds of u or b have shape (q, m, points)."""

    def __init__(
        self, matrices: Matrices, spec: Spec, draws: Sequence[ParameterDraws], next_visit: NextVisit | None = None
    ) -> None:
        """`draws` are each cause's."""
        self.next_visit = next_visit  # None where there is never one
        self.matrices, self.spec, self.draws, self.landmark = matrices, spec, draws, matrices.end
        self.causes = [ConditionalLikelihood(*each) for each in zip(matrices.causes, spec.causes, draws, strict=True)]
        m, z, pair, errors = len(self), matrices.z, matrices.subject, self.causes[0].marginal_residuals
        variance, D = draws[0].sigma ** 2, draws[0].D
        zz = sum_by(pair, z[:, :, None] * z[:, None], m).transpose(1, 2, 0)
        zy = np.stack([sum_by(pair, column[:, None] * errors, m) for column in z.T]) / variance
        self._root = inverse_root(zz[..., None] / variance + np.linalg.inv(D.T).T[:, :, None])
        self._mean = np.einsum("ijmn,jmn->imn", self._root, np.einsum("kjmn,kmn->jmn", self._root, zy))
        # Roughly how many array entries one value of b takes: for an interval, and for each history.
        self.interval_cost = sum(1 if each.hazard.closed_form else 8 for each in self.causes)
        self.costs = (np.bincount(pair, minlength=m) + 1) * self.interval_cost

    @classmethod
    def of(
        cls,
        matrices: Matrices,
        spec: Spec,
        parameters: Parameters,
        subject: Integers,
        landmark: Floats,
        next_visit: NextVisit | None = None,
    ) -> "Posterior":
        """For pairs of a subject's position and a landmark."""
        subject, landmark = np.asarray(subject, dtype=np.int64), np.asarray(landmark, dtype=float)
        if subject.ndim != 1 or subject.shape != landmark.shape:
            raise ConfigError("A prediction needs one landmark for each subject.")
        if not ((subject >= 0) & (subject < matrices.subjects)).all():
            raise ConfigError(f"A subject's position must be between 0 and {matrices.subjects - 1}.")
        if not (np.isfinite(landmark) & (landmark >= 0)).all():
            raise ConfigError("A landmark must be a finite time, 0 or later.")
        return cls(histories(matrices, subject, landmark), spec, draws_of(spec, matrices, parameters), next_visit)

    def __len__(self) -> int:
        return len(self.landmark)

    def take(self, pairs: Integers) -> "Posterior":
        """`pairs` are in rising order."""
        if len(pairs) == len(self):
            return self
        return Posterior(histories(self.matrices, pairs, self.landmark[pairs]), self.spec, self.draws, self.next_visit)

    @cached_property
    def covering_visits(self) -> Integers:
        """The last visits, whose copulas reach past the landmark."""
        return np.flatnonzero((np.diff(self.matrices.subject, append=-1) != 0) & bool(with_copula(self.spec)))

    @cached_property
    def next_visits(self) -> VisitTimes:
        """When those copulas end. A history without one has no chance of it."""
        if self.next_visit is None or not len(visit := self.covering_visits):
            return VisitTimes(*np.zeros((2, len(self), 0)))
        coupled = self.matrices.subject[visit]
        found = self.next_visit.after(self.matrices.time[visit], self.landmark[coupled])
        times = np.repeat(self.landmark[:, None], found.times.shape[1], axis=1)
        chances = np.zeros_like(times)
        times[coupled], chances[coupled] = found
        return VisitTimes(times, chances)

    def effects(self, u: Floats) -> Floats:
        q = len(u)
        return np.stack([self._mean[i] + sum(self._root[i, j] * u[j] for j in range(i, q)) for i in range(q)])

    def log_density(self, u: Floats) -> Floats:
        """(m, points), up to a constant for each history and draw."""
        b = self.effects(u)
        return sum(each.log(b) for each in self.causes) - np.square(u).sum(axis=0) / 2

    def expansion(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        """For one draw and u of shape (m, q): the log density, its gradient, and minus its Hessian."""
        b = self.effects(u.T[:, :, None])
        by_cause = zip(*(each.log_with_derivatives(b) for each in self.causes), strict=True)
        value, gradient, hessian = (sum(parts[1:], parts[0]) for parts in by_cause)
        root = self._root[..., 0].transpose(2, 0, 1)
        curvature = np.eye(u.shape[1]) - root.mT @ hessian @ root
        return value - np.square(u).sum(axis=1) / 2, np.einsum("mij,mi->mj", root, gradient) - u, curvature
