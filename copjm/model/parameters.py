"""A model's parameters: their values, their names, and their places in the unconstrained vector theta."""

from collections.abc import Callable, Mapping, Sequence
from enum import StrEnum
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from copjm.model.arrays import Floats
from copjm.model.covariance import Covariance

LOG_NO_HAZARD = -1e5  # finite, and small enough in size that a copula's terms keep their digits


class Role(StrEnum):
    """A role is what a block of parameters does in the model. They are listed in the order of the tables."""

    MARKER = "beta1"
    COVARIATE = "beta2"
    COVARIANCE = "D"
    ERROR = "sigma"
    ASSOCIATION = "gamma"
    BASELINE = "baseline"
    TAU = "eta"


OF_A_MARKER = (Role.MARKER, Role.ERROR)
OF_A_CAUSE = (Role.COVARIATE, Role.ASSOCIATION, Role.BASELINE, Role.TAU)
_THETA_ORDER = (Role.MARKER, Role.ERROR, Role.ASSOCIATION, Role.BASELINE, Role.TAU, Role.COVARIANCE, Role.COVARIATE)


def qualified(owner: str, name: str) -> str:
    """Prefixes a name with its cause or marker, as in death.gamma. One that has no name adds nothing."""
    return f"{owner}.{name}" if owner else name


class Parameter(NamedTuple):
    name: str
    role: Role
    term: str = ""  # the column of a model matrix that it multiplies
    positive: bool = False
    cause: str = ""  # the name of the cause that it belongs to, if that has one
    marker: str = ""  # the same for a marker

    def of(self, cause: str = "", marker: str = "") -> "Parameter":
        """Returns this parameter as that of a cause, a marker or both."""
        return self._replace(name=qualified(cause, qualified(marker, self.name)), cause=cause, marker=marker)


class Transform(NamedTuple):
    """A transform maps between a block's part of theta and its natural scale."""

    natural: Callable[[Floats], Floats]
    unconstrained: Callable[[Floats], Floats]
    jacobian: Callable[[Floats], Floats]  # of `natural`


IDENTITY = Transform(np.asarray, np.asarray, lambda theta: np.eye(len(theta)))
LOG = Transform(np.exp, np.log, lambda theta: np.diag(np.exp(theta)))


class MarkerParameters(NamedTuple):
    beta1: Floats  # (p,) the fixed effects
    ancillary: Floats  # those of the marker's family

    @property
    def sigma(self) -> Any:
        """The SD of a Gaussian marker's errors is its only ancillary parameter."""
        return self.ancillary[0]


class CauseParameters(NamedTuple):
    beta2: Floats  # (s,) log hazard ratios
    gamma: Floats  # (K,) one for each association
    baseline: Floats  # (A,) the baseline hazard's
    eta: Floats  # (linked markers, L) the coefficients of each r(t)
    # `baseline` as it is in theta. With a marker or a covariate far from 0, no float holds a fit's rates.
    alpha: Any = None


class Parameters(NamedTuple):
    """The values of a model's parameters, on the natural scale. `ModelSpec.draws` gives each a last axis of draws."""

    markers: tuple[MarkerParameters, ...]
    D: Floats  # (q, q) the covariance of all markers' random effects
    causes: tuple[CauseParameters, ...]

    @property
    def beta1(self) -> Floats:
        """The markers' fixed effects follow each other here."""
        return np.concatenate([each.beta1 for each in self.markers])


class Block(NamedTuple):
    """A block is a run of parameters with one role."""

    parameters: tuple[Parameter, ...]
    in_theta: slice
    in_values: slice


class ParameterBlocks:
    """The order of one model's parameters, in theta and among the values that the tables show.

    Each role has a part for each marker, or for each cause, with a transform of its own.
    """

    def __init__(
        self,
        parts: Mapping[Role, Sequence[tuple[Sequence[Parameter], Transform]]],
        covariance: Covariance,
        linked: Sequence[int],
    ) -> None:
        """`linked` counts, for each cause, the markers that have its copula."""
        self.covariance, self._linked = covariance, linked
        self.parameters = tuple(each for role in Role for part, _ in parts[role] for each in part)
        self.names, self.size = tuple(each.name for each in self.parameters), len(self.parameters)
        self.transforms = {role: [transform for _, transform in parts[role]] for role in Role}
        self._parts: dict[Role, list[Block]] = {}
        self._whole: dict[Role, Block] = {}
        sizes = {role: [len(part) for part, _ in parts[role]] for role in Role}
        for role in Role:
            in_theta, in_values = (
                list(accumulate(sizes[role], initial=sum(sum(sizes[each]) for each in order[: order.index(role)])))
                for order in (_THETA_ORDER, tuple(Role))
            )
            self._parts[role] = list(map(self._block, pairwise(in_theta), pairwise(in_values)))
            self._whole[role] = self._block((in_theta[0], in_theta[-1]), (in_values[0], in_values[-1]))
        self._each = [
            (role, *pair) for role in Role for pair in zip(self._parts[role], self.transforms[role], strict=True)
        ]
        # The places in theta of the logs of the random effects' SDs, each given the effects before it.
        self.log_sds = self[Role.COVARIANCE].in_theta.start + np.flatnonzero(np.equal(*covariance.in_theta))

    def _block(self, in_theta: tuple[int, int], in_values: tuple[int, int]) -> Block:
        return Block(self.parameters[slice(*in_values)], slice(*in_theta), slice(*in_values))

    def __getitem__(self, role: Role) -> Block:
        return self._whole[role]

    def part(self, role: Role, owner: int) -> Block:
        """Returns the part of a role that belongs to the marker, or to the cause, at this position."""
        return self._parts[role][owner]

    def own(self, role: Role, owner: int) -> slice:
        """Returns where `part` is in theta."""
        return self._parts[role][owner].in_theta

    def etas(self, cause: int) -> list[slice]:
        """Returns where the coefficients of r(t) are in theta, for each marker that has this cause's copula."""
        whole, linked = self.own(Role.TAU, cause), self._linked[cause]
        size = (whole.stop - whole.start) // (linked or 1)
        return [slice(whole.start + k * size, whole.start + (k + 1) * size) for k in range(linked)]

    def in_theta(self, place: int) -> Parameter:
        """Returns the parameter at a place in theta. D's entries mix there, so for them only the role holds."""
        return [each for role in _THETA_ORDER for each in self[role].parameters][place]

    def values(self, parameters: Parameters) -> Floats:
        (beta1, ancillary), D = zip(*parameters.markers, strict=True), parameters.D[self.covariance.in_values]
        beta2, gamma, baseline, eta, _ = zip(*parameters.causes, strict=True)
        return np.concatenate([*beta1, *beta2, D, *ancillary, *gamma, *baseline, *eta], axis=None, dtype=float)

    def from_values(self, values: Floats) -> Parameters:
        of = {role: [values[part.in_values] for part in parts] for role, parts in self._parts.items()}
        etas = [eta.reshape(n, len(eta) // (n or 1)) for eta, n in zip(of[Role.TAU], self._linked, strict=True)]
        return Parameters(
            tuple(map(MarkerParameters, of[Role.MARKER], of[Role.ERROR])),
            self.covariance.matrix(of[Role.COVARIANCE][0]),
            tuple(map(CauseParameters, of[Role.COVARIATE], of[Role.ASSOCIATION], of[Role.BASELINE], etas)),
        )

    def theta(self, parameters: Parameters) -> Floats:
        values, theta, alphas = self.values(parameters), np.empty(self.size), (each.alpha for each in parameters.causes)
        for role, part, transform in self._each:
            kept = next(alphas) if role is Role.BASELINE else None
            theta[part.in_theta] = transform.unconstrained(values[part.in_values]) if kept is None else kept
        return theta

    def natural(self, theta: Floats) -> Floats:
        """Returns the values that theta stands for."""
        with np.errstate(over="ignore"):
            return np.concatenate([transform.natural(theta[part.in_theta]) for _, part, transform in self._each])

    def from_theta(self, theta: Floats) -> Parameters:
        markers, D, causes = self.from_values(self.natural(theta))
        alphas = (theta[part.in_theta] for part in self._parts[Role.BASELINE])
        return Parameters(markers, D, tuple(each._replace(alpha=next(alphas)) for each in causes))

    def jacobian(self, theta: Floats) -> Floats:
        """Returns the derivatives of the values in theta."""
        slopes = self._reordering.copy()
        for _, part, transform in self._each:
            if transform is not IDENTITY:
                slopes[part.in_values, part.in_theta] = transform.jacobian(theta[part.in_theta])
        return slopes

    @cached_property
    def _reordering(self) -> Floats:
        return np.concatenate([np.eye(self.size)[self[role].in_theta] for role in Role])
