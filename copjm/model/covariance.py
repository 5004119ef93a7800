"""D, the covariance of the random effects: its free entries, and their unconstrained form.

That is the modified Cholesky form, T D T' = diag(s^2), with T unit lower triangular. s_k is the SD of effect k given
those before it. theta holds T's lower triangle row by row, with log s in place of the diagonal. A diagonal D has T = I.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from copjm.model.arrays import Floats, Integers


@dataclass(frozen=True)
class Covariance:
    effects: int
    diagonal: bool = False

    @cached_property
    def in_theta(self) -> tuple[Integers, Integers]:
        """The rows and columns of T's entries."""
        return self.in_values if self.diagonal else np.tril_indices(self.effects)

    @cached_property
    def in_values(self) -> tuple[Integers, Integers]:
        """The rows and columns of D's entries: variances first, as the paper prints them."""
        each, (rows, columns) = np.arange(self.effects), np.triu_indices(0 if self.diagonal else self.effects, 1)
        return np.concatenate([each, rows]), np.concatenate([each, columns])

    def matrix(self, values: Floats) -> Floats:
        (rows, columns), D = self.in_values, np.zeros((self.effects, self.effects))
        D[rows, columns] = D[columns, rows] = values
        return D

    def unconstrained(self, values: Floats) -> Floats:
        root = np.linalg.cholesky(self.matrix(values))
        triangle = np.linalg.inv(root / root.diagonal())
        np.fill_diagonal(triangle, np.log(root.diagonal()))
        return triangle[self.in_theta]

    def natural(self, theta: Floats) -> Floats:
        return self._factors(theta)[2][self.in_values]

    def jacobian(self, theta: Floats) -> Floats:
        inverse, variances, D = self._factors(theta)
        (rows, columns), (i, j) = self.in_theta, self.in_values
        # An entry of theta changes D by a b' + b a'.
        b = np.where(rows == columns, variances[rows] * (a := inverse[:, rows]), -D[:, columns])
        return a[i] * b[j] + a[j] * b[i]

    def _factors(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """The inverse of T, s^2 and D."""
        triangle = np.zeros((self.effects, self.effects))
        triangle[self.in_theta] = theta
        variances = np.exp(2 * triangle.diagonal())
        np.fill_diagonal(triangle, 1.0)
        inverse = np.asarray(np.linalg.inv(triangle), dtype=float)
        return inverse, variances, (inverse * variances) @ inverse.T


def inverse_root(precision: Floats) -> Floats:
    """The upper triangular R with R R' = precision^-1. The matrices are the first two axes: LAPACK is slow on many."""
    q, lower, root = len(precision), np.zeros_like(precision), np.zeros_like(precision)
    for i in range(q):
        for j in range(i + 1):
            rest = precision[i, j] - sum(lower[i, k] * lower[j, k] for k in range(j))
            lower[i, j] = np.sqrt(rest) if i == j else rest / lower[j, j]
        root[i, i] = 1 / lower[i, i]
        for j in range(i):
            root[j, i] = -sum(lower[i, k] * root[j, k] for k in range(j, i)) * root[i, i]
    return root
