"""The parameters, in named blocks, and the unconstrained vector theta that is optimised."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from copjm.errors import FitError
from copjm.model.arrays import Floats, Integers

LOG_NO_HAZARD = -1e5  # finite, and small enough in size that a copula's terms keep their digits


class Role(StrEnum):
    """What a block does in the model, in the order of the tables. The value is its field in `Parameters`."""

    MARKER = "beta1"
    COVARIATE = "beta2"
    COVARIANCE = "D"
    ERROR = "sigma"
    ASSOCIATION = "gamma"
    BASELINE = "baseline"
    TAU = "eta"


class Parameter(NamedTuple):
    name: str
    role: Role
    term: str = ""  # the column of a model matrix that it multiplies
    positive: bool = False


class Transform(NamedTuple):
    """Between a block's part of theta and its natural scale."""

    natural: Callable[[Floats], Floats]
    unconstrained: Callable[[Floats], Floats]
    jacobian: Callable[[Floats], Floats]  # of `natural`


IDENTITY = Transform(np.asarray, np.asarray, lambda theta: np.eye(len(theta)))
LOG = Transform(np.exp, np.log, lambda theta: np.diag(np.exp(theta)))


class ParameterBlock(NamedTuple):
    parameters: tuple[Parameter, ...]
    transform: Transform
    in_theta: slice
    in_values: slice  # in the order of the tables


class ParameterIndex(NamedTuple):
    """Where each block starts in theta, for compiled code. The marker's coefficients start at 0."""

    sigma: int
    gamma: int
    baseline: int
    eta: int
    covariance: int
    beta2: int
    size: int
    effects: int  # q, the number of random effects


_THETA_ORDER = (Role.MARKER, Role.ERROR, Role.ASSOCIATION, Role.BASELINE, Role.TAU, Role.COVARIANCE, Role.COVARIATE)


@dataclass(frozen=True)
class Parameters:
    """Values on the natural scale."""

    beta1: Floats  # (p,) the marker's fixed effects
    beta2: Floats  # (s,) log hazard ratios
    D: Floats  # (q, q)
    sigma: float
    gamma: Floats  # (K,) one for each association
    baseline: Floats  # (A,) the baseline hazard's
    eta: Floats  # (L,) the coefficients of r(t)

    def values(self) -> Floats:
        covariances = self.D[covariance_order(len(self.D))]
        return np.concatenate([self.beta1, self.beta2, covariances, [self.sigma], self.gamma, self.baseline, self.eta])


class ParameterBlocks:
    """One model's parameters. `values` are on the natural scale, in the order of `parameters`."""

    def __init__(self, parameters: Iterable[Parameter], baseline: Transform) -> None:
        given = list(parameters)
        members = {role: tuple(each for each in given if each.role is role) for role in Role}
        transforms = {Role.COVARIANCE: _MODIFIED_CHOLESKY, Role.ERROR: LOG, Role.BASELINE: baseline}

        def slices(order: Sequence[Role]) -> dict[Role, slice]:
            stops = accumulate(len(members[role]) for role in order)
            return {role: slice(stop - len(members[role]), stop) for role, stop in zip(order, stops, strict=True)}

        in_theta, in_values = slices(_THETA_ORDER), slices(list(Role))
        self._blocks = {
            role: ParameterBlock(members[role], transforms.get(role, IDENTITY), in_theta[role], in_values[role])
            for role in Role
        }
        self.parameters = tuple(each for role in Role for each in members[role])
        self.names, self.size = tuple(each.name for each in self.parameters), len(given)
        self.index = ParameterIndex._make([*(s.stop for s in in_theta.values()), _side(len(members[Role.COVARIANCE]))])

    def __getitem__(self, role: Role) -> ParameterBlock:
        return self._blocks[role]

    def in_theta(self, place: int) -> Parameter:
        """The parameter at a place in theta. D's entries mix there, so for them only the role holds."""
        return [each for role in _THETA_ORDER for each in self[role].parameters][place]

    def theta(self, parameters: Parameters) -> Floats:
        values, blocks = parameters.values(), map(self.__getitem__, _THETA_ORDER)
        return np.concatenate([block.transform.unconstrained(values[block.in_values]) for block in blocks])

    def from_theta(self, theta: Floats) -> Parameters:
        return self.from_values(np.concatenate([b.transform.natural(theta[b.in_theta]) for b in self._blocks.values()]))

    def from_values(self, values: Floats) -> Parameters:
        beta1, beta2, covariances, (sigma,), *others = (values[block.in_values] for block in self._blocks.values())
        return Parameters(beta1, beta2, _symmetric(covariances), float(sigma), *others)

    def jacobian(self, theta: Floats) -> Floats:
        """The derivatives of the values in theta."""
        slopes = np.zeros((self.size, self.size))
        for block in self._blocks.values():
            slopes[block.in_values, block.in_theta] = block.transform.jacobian(theta[block.in_theta])
        return slopes


class ParameterDraws(NamedTuple):
    """One or several values of the parameters along a last axis, as the equations use them."""

    beta1: Floats
    beta2: Floats
    D: Floats
    sigma: Floats
    gamma: Floats
    alpha: Floats  # the coefficients of the log baseline hazard
    eta: Floats

    @classmethod
    def of(cls, values: Sequence[Parameters], baseline: Transform) -> "ParameterDraws":
        stacks = {role: np.array([getattr(each, role) for each in values], dtype=float) for role in Role}
        if not all(np.isfinite(stack).all() for stack in stacks.values()):
            raise FitError("The parameters are not all finite, so nothing can be computed from them.")
        with np.errstate(divide="ignore"):
            alpha = np.array([baseline.unconstrained(each) for each in stacks[Role.BASELINE]])
        stacks[Role.BASELINE] = np.maximum(alpha, LOG_NO_HAZARD)
        return cls._make(stack.T for stack in stacks.values())


@cache
def lower(size: int) -> tuple[Integers, Integers]:
    """The rows and columns of a lower triangle, in theta's order."""
    return np.tril_indices(size)


@cache
def covariance_order(size: int) -> tuple[Integers, Integers]:
    """The rows and columns of D's distinct entries: variances first, as the paper prints them."""
    rows, columns = np.triu_indices(size, 1)
    return np.concatenate([np.arange(size), rows]), np.concatenate([np.arange(size), columns])


def _side(entries: int) -> int:
    return math.isqrt(2 * entries)


def _symmetric(entries: Floats) -> Floats:
    rows, columns = covariance_order(q := _side(len(entries)))
    D = np.empty((q, q))
    D[rows, columns] = D[columns, rows] = entries
    return D


# The modified Cholesky form: T D T' = diag(s^2), with T unit lower triangular. theta holds T's lower triangle row by
# row, with log s in place of the diagonal.
def _cholesky_entries(covariances: Floats) -> Floats:
    root = np.linalg.cholesky(_symmetric(covariances))
    triangle = np.linalg.inv(root / root.diagonal())
    np.fill_diagonal(triangle, np.log(root.diagonal()))
    return triangle[lower(len(root))]


def _factors(theta: Floats) -> tuple[Floats, Floats, Floats]:
    """The inverse of T, s^2 and D."""
    triangle = np.zeros((q := _side(len(theta)), q))
    triangle[lower(q)] = theta
    variances = np.exp(2 * triangle.diagonal())
    np.fill_diagonal(triangle, 1.0)
    inverse = np.asarray(np.linalg.inv(triangle), dtype=float)
    return inverse, variances, (inverse * variances) @ inverse.T


def _covariance_jacobian(theta: Floats) -> Floats:
    inverse, variances, D = _factors(theta)
    halves = (
        inverse[:, row, None] * (variances[row] * inverse[:, row] if row == column else -D[column])
        for row, column in zip(*lower(len(D)), strict=True)
    )
    return np.column_stack([(half + half.T)[covariance_order(len(D))] for half in halves])


_MODIFIED_CHOLESKY = Transform(
    lambda theta: _factors(theta)[2][covariance_order(_side(len(theta)))], _cholesky_entries, _covariance_jacobian
)
