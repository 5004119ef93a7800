"""D, the covariance of the random effects: its free entries, and their unconstrained form.

That is the modified Cholesky form, T D T' = diag(s^2), with T unit lower triangular. s_k is the SD of effect k given
those before it. theta holds T's lower triangle row by row, with log s in place of the diagonal.
Between independent groups of effects, T and D are both 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from copjm.model.arrays import Floats, Integers

CovarianceForm = Literal["full", "diagonal", "blocks"]  # in the last, the markers' effects are independent


@dataclass(frozen=True)
class Covariance:
    group: tuple[int, ...]  # of each effect; those in different groups are independent

    @classmethod
    def of(cls, form: CovarianceForm, sizes: Sequence[int]) -> "Covariance":
        """`sizes` counts each marker's random effects."""
        groups = {"full": [sum(sizes)], "diagonal": [1] * sum(sizes), "blocks": sizes}[form]
        return cls(tuple(k for k, size in enumerate(groups) for _ in range(size)))

    @property
    def effects(self) -> int:
        return len(self.group)

    @cached_property
    def in_theta(self) -> tuple[Integers, Integers]:
        """These are the rows and columns of T's entries."""
        rows, columns = np.tril(np.equal.outer(self.group, self.group)).nonzero()
        return rows, columns

    @cached_property
    def in_values(self) -> tuple[Integers, Integers]:
        """These are the rows and columns of D's entries, with the variances first, as the paper prints them."""
        each, (rows, columns) = np.arange(self.effects), np.triu(np.equal.outer(self.group, self.group), 1).nonzero()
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
        """Returns the inverse of T, s^2 and D."""
        triangle = np.zeros((self.effects, self.effects))
        triangle[self.in_theta] = theta
        variances = np.exp(2 * triangle.diagonal())
        np.fill_diagonal(triangle, 1.0)
        inverse = np.asarray(np.linalg.inv(triangle), dtype=float)
        return inverse, variances, (inverse * variances) @ inverse.T


def normal_posterior(precision: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the mean and `inverse_root` of the normal whose log density is score'b - b' precision b / 2.

    The effects are the first axes. Further axes may follow, or the entries may be a kernel's vectors.
    """
    root, q = inverse_root(precision), len(score)
    whitened = [sum(root[i, j] * score[i] for i in range(j + 1)) for j in range(q)]
    return np.array([sum(root[i, j] * whitened[j] for j in range(i, q)) for i in range(q)]), root


def inverse_root(precision: np.ndarray) -> np.ndarray:
    """Returns the upper triangular R with R R' = precision^-1, over the first two axes. LAPACK is slow on many."""
    q, lower, root = len(precision), np.zeros_like(precision), np.zeros_like(precision)
    for i in range(q):
        for j in range(i + 1):
            rest = precision[i, j] - sum(lower[i, k] * lower[j, k] for k in range(j))
            lower[i, j] = np.sqrt(rest) if i == j else rest / lower[j, j]
        root[i, i] = 1 / lower[i, i]
        for j in range(i):
            root[j, i] = -sum(lower[i, k] * root[j, k] for k in range(j, i)) * root[i, i]
    return root
