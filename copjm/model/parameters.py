"""The parameters, in named blocks, and the unconstrained vector theta that is optimised."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass, replace
from enum import StrEnum
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple, TypeVar

import numpy as np

from copjm.errors import FitError
from copjm.model.arrays import Floats, Integers
from copjm.model.covariance import Covariance

LOG_NO_HAZARD = -1e5  # finite, and small enough in size that a copula's terms keep their digits

_Key = TypeVar("_Key")


class Role(StrEnum):
    """What a block does in the model, in the order of the tables. The value is its field in `Parameters`."""

    MARKER = "beta1"
    COVARIATE = "beta2"
    COVARIANCE = "D"
    ERROR = "sigma"
    ASSOCIATION = "gamma"
    BASELINE = "baseline"
    TAU = "eta"


OF_A_CAUSE = (Role.COVARIATE, Role.ASSOCIATION, Role.BASELINE, Role.TAU)  # competing causes share the other blocks


class Parameter(NamedTuple):
    name: str
    role: Role
    term: str = ""  # the column of a model matrix that it multiplies
    positive: bool = False
    cause: str = ""  # whose it is, where causes are told apart; the name then starts with it


class Transform(NamedTuple):
    """Between a block's part of theta and its natural scale."""

    natural: Callable[[Floats], Floats]
    unconstrained: Callable[[Floats], Floats]
    jacobian: Callable[[Floats], Floats]  # of `natural`


IDENTITY = Transform(np.asarray, np.asarray, lambda theta: np.eye(len(theta)))
LOG = Transform(np.exp, np.log, lambda theta: np.diag(np.exp(theta)))


def _side_by_side(transforms: Sequence[Transform], sizes: Sequence[int]) -> Transform:
    if len(transforms) == 1:
        return transforms[0]
    parts = _slices(sizes, range(len(sizes))).values()

    def jacobian(theta: Floats) -> Floats:
        slopes = np.zeros((len(theta), len(theta)))
        for each, part in zip(transforms, parts, strict=True):
            slopes[part, part] = each.jacobian(theta[part])
        return slopes

    def joined(functions: list[Callable[[Floats], Floats]]) -> Callable[[Floats], Floats]:
        return lambda x: np.concatenate([each(x[part]) for each, part in zip(functions, parts, strict=True)])

    natural, unconstrained = [each.natural for each in transforms], [each.unconstrained for each in transforms]
    return Transform(joined(natural), joined(unconstrained), jacobian)


def _slices(sizes: Sequence[int], keys: Iterable[_Key], start: int = 0) -> dict[_Key, slice]:
    """End to end."""
    starts = accumulate(sizes, initial=start)
    return {key: slice(first, first + size) for key, first, size in zip(keys, starts, sizes, strict=False)}


class ParameterBlock(NamedTuple):
    parameters: tuple[Parameter, ...]
    transform: Transform
    in_theta: slice
    in_values: slice  # in the order of the tables


class ParameterIndex(NamedTuple):
    """Where one cause's part of each block starts in theta, for compiled code. The marker's starts at 0."""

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
    # A fit's `baseline` as it is in theta. With a marker or a covariate far from 0, no float holds the rates.
    alpha: Floats | None = None

    @classmethod
    def joined(cls, causes: Sequence["Parameters"]) -> "Parameters":
        """The inverse of `ParameterBlocks.split`."""
        own = {role.value: np.concatenate([getattr(each, role) for each in causes]) for role in OF_A_CAUSE}
        return replace(causes[0], alpha=None, **own)  # type: ignore[arg-type]


class ParameterBlocks:
    """One model's parameters. `values` are on the natural scale, in the order of `parameters`.

    Within a block, the causes follow each other. `baselines` has each one's transform, by its name.
    """

    def __init__(
        self, parameters: Iterable[Parameter], baselines: dict[str, Transform], covariance: Covariance
    ) -> None:
        given, self.covariance, self._baselines, self.causes = list(parameters), covariance, baselines, tuple(baselines)
        members = {role: tuple(each for each in given if each.role is role) for role in Role}
        in_theta, in_values = (_slices([len(members[r]) for r in order], order) for order in (_THETA_ORDER, list(Role)))
        sizes = {role: [sum(each.cause == name for each in members[role]) for name in baselines] for role in OF_A_CAUSE}
        self._own = {role: _slices(sizes[role], range(len(baselines)), in_theta[role].start) for role in OF_A_CAUSE}
        transforms = {
            Role.COVARIANCE: Transform(covariance.natural, covariance.unconstrained, covariance.jacobian),
            Role.ERROR: LOG,
            Role.BASELINE: _side_by_side(list(baselines.values()), sizes[Role.BASELINE]),
        }
        self._blocks = {
            role: ParameterBlock(members[role], transforms.get(role, IDENTITY), in_theta[role], in_values[role])
            for role in Role
        }
        self.parameters = tuple(each for role in Role for each in members[role])
        self.names, self.size = tuple(each.name for each in self.parameters), len(given)
        self.indices = tuple(
            ParameterIndex._make(
                [*(self.own(role, k).start for role in _THETA_ORDER[1:]), self.size, *astuple(covariance)]
            )
            for k in range(len(baselines))
        )
        self.index = self.indices[0]  # the first cause's parameters start their blocks
        self.log_sds = self.index.covariance + np.flatnonzero(np.equal(*covariance.in_theta))  # their places in theta

    def __getitem__(self, role: Role) -> ParameterBlock:
        return self._blocks[role]

    def own(self, role: Role, cause: int) -> slice:
        """Where one cause's part of a block is in theta. All of a shared block is each cause's."""
        return self._own[role][cause] if role in OF_A_CAUSE else self[role].in_theta

    def places(self, cause: int) -> Integers:
        """In theta, of that cause's own model: the marker's parameters, and its own."""
        return np.concatenate([np.arange(self.size)[self.own(role, cause)] for role in _THETA_ORDER])

    @cached_property
    def by_cause(self) -> tuple["ParameterBlocks", ...]:
        """Those of each cause's own model."""
        return tuple(
            ParameterBlocks(
                (each for each in self.parameters if each.cause in ("", name)), {name: own}, self.covariance
            )
            for name, own in self._baselines.items()
        )

    def split(self, parameters: Parameters) -> tuple[Parameters, ...]:
        """Those of each cause's own model."""
        if len(self.causes) == 1:
            return (parameters,)
        values, parts = self.values(parameters), []
        for name, blocks in zip(self.causes, self.by_cause, strict=True):
            own = blocks.from_values(values[[each.cause in ("", name) for each in self.parameters]])
            mine = [each.cause == name for each in self[Role.BASELINE].parameters]
            parts.append(own if parameters.alpha is None else replace(own, alpha=parameters.alpha[mine]))
        return tuple(parts)

    def in_theta(self, place: int) -> Parameter:
        """The parameter at a place in theta. D's entries mix there, so for them only the role holds."""
        return [each for role in _THETA_ORDER for each in self[role].parameters][place]

    def values(self, parameters: Parameters) -> Floats:
        given = {role: getattr(parameters, role) for role in Role}
        return np.hstack([*(given | {Role.COVARIANCE: parameters.D[self.covariance.in_values]}).values()])

    def theta(self, parameters: Parameters) -> Floats:
        values, theta = self.values(parameters), np.empty(self.size)
        for role, block in self._blocks.items():
            kept = parameters.alpha if role is Role.BASELINE else None
            theta[block.in_theta] = block.transform.unconstrained(values[block.in_values]) if kept is None else kept
        return theta

    def from_theta(self, theta: Floats) -> Parameters:
        with np.errstate(over="ignore"):
            values = np.concatenate([each.transform.natural(theta[each.in_theta]) for each in self._blocks.values()])
        return replace(self.from_values(values), alpha=theta[self[Role.BASELINE].in_theta])

    def from_values(self, values: Floats) -> Parameters:
        beta1, beta2, covariances, (sigma,), gamma, baseline, eta = (values[b.in_values] for b in self._blocks.values())
        return Parameters(beta1, beta2, self.covariance.matrix(covariances), float(sigma), gamma, baseline, eta)

    def jacobian(self, theta: Floats) -> Floats:
        """The derivatives of the values in theta."""
        slopes = self._reordering.copy()
        for block in (each for each in self._blocks.values() if each.transform is not IDENTITY):
            slopes[block.in_values, block.in_theta] = block.transform.jacobian(theta[block.in_theta])
        return slopes

    @cached_property
    def _reordering(self) -> Floats:
        """From theta's order to that of the values."""
        return np.concatenate([np.eye(self.size)[block.in_theta] for block in self._blocks.values()])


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
        with np.errstate(divide="ignore"):
            alpha = [baseline.unconstrained(each.baseline) if each.alpha is None else each.alpha for each in values]
        stacks[Role.BASELINE] = np.where(np.isneginf(alpha), LOG_NO_HAZARD, alpha)
        if not all(np.isfinite(stack).all() for stack in stacks.values()):
            raise FitError("The parameters are not all finite, so nothing can be computed from them.")
        return cls._make(stack.T for stack in stacks.values())
