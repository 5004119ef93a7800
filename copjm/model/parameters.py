"""The parameters on their natural scale, and the unconstrained vector theta that is optimised.

D enters theta through the modified Cholesky form: with T unit lower triangular, the entries of T b are independent.
theta holds T's lower triangle row by row, with the log of each entry's SD in place of the diagonal.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from copjm.model.matrices import Floats, Integers


class ParameterIndex(NamedTuple):
    """Where each group starts in theta. The marker's coefficients start at 0."""

    sigma: int
    gamma: int
    rates: int
    eta: int
    covariance: int
    beta2: int
    size: int
    effects: int  # q, the number of random effects

    @classmethod
    def of(cls, marker_terms: int, hazard_terms: int, effects: int, pieces: int, basis: int) -> "ParameterIndex":
        eta = marker_terms + 2 + pieces
        beta2 = eta + basis + effects * (effects + 1) // 2
        return cls(
            marker_terms, marker_terms + 1, marker_terms + 2, eta, eta + basis, beta2, beta2 + hazard_terms, effects
        )

    @property
    def etas(self) -> slice:
        return slice(self.eta, self.covariance)


@dataclass(frozen=True)
class Parameters:
    beta1: Floats  # (p,) the marker's fixed effects
    beta2: Floats  # (s,) log hazard ratios
    D: Floats  # (q, q)
    sigma: float
    gamma: float
    rates: Floats  # (K,) the baseline hazard's pieces
    eta: Floats  # (L,) the coefficients of r(t)

    @property
    def index(self) -> ParameterIndex:
        return ParameterIndex.of(len(self.beta1), len(self.beta2), len(self.D), len(self.rates), len(self.eta))

    def theta(self) -> Floats:
        root = np.linalg.cholesky(self.D)
        sd = root.diagonal()
        triangle = np.linalg.inv(root / sd)
        np.fill_diagonal(triangle, np.log(sd))
        scalars = [np.log(self.sigma), self.gamma]
        return np.concatenate([self.beta1, scalars, np.log(self.rates), self.eta, triangle[lower(len(sd))], self.beta2])

    @classmethod
    def from_theta(cls, theta: Floats, index: ParameterIndex) -> "Parameters":
        columns, variances = _factors(theta, index)
        return cls(
            beta1=theta[: index.sigma],
            beta2=theta[index.beta2 :],
            D=(columns * variances) @ columns.T,
            sigma=float(np.exp(theta[index.sigma])),
            gamma=float(theta[index.gamma]),
            rates=np.exp(theta[index.rates : index.eta]),
            eta=theta[index.etas],
        )

    def values(self) -> Floats:
        """In the order of `parameter_names`."""
        covariances = self.D[_reported(len(self.D))]
        return np.concatenate([self.beta1, self.beta2, covariances, [self.sigma, self.gamma], self.rates, self.eta])

    @classmethod
    def from_values(cls, values: Floats, index: ParameterIndex) -> "Parameters":
        sizes = [index.sigma, index.size - index.beta2, index.beta2 - index.covariance, 2, index.eta - index.rates]
        beta1, beta2, covariances, (sigma, gamma), rates, eta = np.split(values, np.cumsum(sizes))
        rows, columns = _reported(index.effects)
        D = np.empty((index.effects, index.effects))
        D[rows, columns] = D[columns, rows] = covariances
        return cls(beta1, beta2, D, float(sigma), float(gamma), rates, eta)


def parameter_names(x_names: tuple[str, ...], w_names: tuple[str, ...], index: ParameterIndex) -> tuple[str, ...]:
    return (
        *(f"long.{name}" for name in x_names),
        *(f"surv.{name}" for name in w_names),
        *(f"D{row + 1}{column + 1}" for row, column in zip(*_reported(index.effects), strict=True)),
        "sigma",
        "gamma",
        *(f"lambda{k + 1}" for k in range(index.eta - index.rates)),
        *(f"eta{k + 1}" for k in range(index.covariance - index.eta)),
    )


def jacobian(theta: Floats, index: ParameterIndex) -> Floats:
    """The derivatives of `Parameters.values` in theta."""
    slopes = np.eye(index.size)
    for logged in (index.sigma, *range(index.rates, index.eta)):
        slopes[logged, logged] = np.exp(theta[logged])
    columns, variances = _factors(theta, index)
    D = (columns * variances) @ columns.T
    block = slice(index.covariance, index.beta2)
    for place, (row, column) in enumerate(zip(*lower(index.effects), strict=True), start=index.covariance):
        half = columns[:, row, None] * (variances[row] * columns[:, row] if row == column else -D[column])
        slopes[block, place] = (half + half.T)[_reported(index.effects)]
    return slopes[
        [
            *range(index.sigma),
            *range(index.beta2, index.size),
            *range(index.covariance, index.beta2),
            *range(index.sigma, index.covariance),
        ]
    ]


@cache
def lower(size: int) -> tuple[Integers, Integers]:
    """The rows and columns of a lower triangle, in theta's order."""
    return np.tril_indices(size)


@cache
def _reported(size: int) -> tuple[Integers, Integers]:
    """Variances first, as the paper prints them."""
    rows, columns = np.triu_indices(size, 1)
    return np.concatenate([np.arange(size), rows]), np.concatenate([np.arange(size), columns])


def _factors(theta: Floats, index: ParameterIndex) -> tuple[Floats, Floats]:
    """The inverse of T, and the variances of T b."""
    triangle = np.zeros((index.effects, index.effects))
    triangle[lower(index.effects)] = theta[index.covariance : index.beta2]
    variances = np.exp(2 * triangle.diagonal())
    np.fill_diagonal(triangle, 1.0)
    return np.asarray(np.linalg.inv(triangle), dtype=float), variances
