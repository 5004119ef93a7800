"""The parameters, in named blocks, and the unconstrained vector theta that is optimised."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from copjm.errors import FitError
from copjm.model.arrays import Floats
from copjm.model.covariance import Covariance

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
    diagonal: bool  # D is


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


class ParameterBlocks:
    """One model's parameters. `values` are on the natural scale, in the order of `parameters`."""

    def __init__(self, parameters: Iterable[Parameter], baseline: Transform, covariance: Covariance) -> None:
        given, self.covariance = list(parameters), covariance
        members = {role: tuple(each for each in given if each.role is role) for role in Role}
        cholesky = Transform(covariance.natural, covariance.unconstrained, covariance.jacobian)
        transforms = {Role.COVARIANCE: cholesky, Role.ERROR: LOG, Role.BASELINE: baseline}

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
        stops = (each.stop for each in in_theta.values())
        self.index = ParameterIndex._make([*stops, covariance.effects, covariance.diagonal])
        self.log_sds = self.index.covariance + np.flatnonzero(np.equal(*covariance.in_theta))  # their places in theta

    def __getitem__(self, role: Role) -> ParameterBlock:
        return self._blocks[role]

    def in_theta(self, place: int) -> Parameter:
        """The parameter at a place in theta. D's entries mix there, so for them only the role holds."""
        return [each for role in _THETA_ORDER for each in self[role].parameters][place]

    def values(self, parameters: Parameters) -> Floats:
        given = {role: getattr(parameters, role) for role in Role}
        return np.hstack([*(given | {Role.COVARIANCE: parameters.D[self.covariance.in_values]}).values()])

    def theta(self, parameters: Parameters) -> Floats:
        values, blocks = self.values(parameters), map(self.__getitem__, _THETA_ORDER)
        return np.concatenate([block.transform.unconstrained(values[block.in_values]) for block in blocks])

    def from_theta(self, theta: Floats) -> Parameters:
        return self.from_values(np.concatenate([b.transform.natural(theta[b.in_theta]) for b in self._blocks.values()]))

    def from_values(self, values: Floats) -> Parameters:
        beta1, beta2, covariances, (sigma,), *others = (values[block.in_values] for block in self._blocks.values())
        return Parameters(beta1, beta2, self.covariance.matrix(covariances), float(sigma), *others)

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
