"""Makes a fit indifferent to the units and origins of the data's columns, and gives it starting values."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from copjm.estimation.linear_algebra import orthonormal, orthonormalising
from copjm.model.arrays import Floats, block_diagonal
from copjm.model.covariance import normal_posterior
from copjm.model.likelihood.kernel.layout import Centring, LaneLayout
from copjm.model.matrices import CauseMatrices, MarkerMatrices, ModelMatrices
from copjm.model.parameters import ParameterBlocks, Role
from copjm.model.spec import ModelSpec

_WIDEST_LEVEL = 1e6  # a spread further below the level is rounding error
_WIDEST_SINGLE_LEVEL = 100.0  # of an association, relative to its spread
_LARGEST_SINGLE_SIZE = 1e5  # of y and z, and of their inverses
_MOST_SINGLE_ROUNDINGS = 3e5


class _MarkerScaling(NamedTuple):
    """A marker's working matrices have orthonormal x, and the least-squares residual as y."""

    working: MarkerMatrices
    x_map: Floats  # (p, p) from working coefficients to the user's
    least_squares: Floats  # (p,) working coefficients
    y_size: float  # root mean squares
    z_size: Floats  # (q,)

    @classmethod
    def of(cls, marker: MarkerMatrices) -> "_MarkerScaling":
        # The kernel has least to do for constant columns, and most for those in the time integral. They must not mix.
        within = (marker.subject[1:] == marker.subject[:-1]).astype(float)
        change = (within @ (marker.x[1:] != marker.x[:-1]) > 0).astype(int)
        if mean := marker.mean:
            change[mean.varies] = 2
        x = marker.x @ (x_map := orthonormalising(marker.x, order := change.argsort(kind="stable")))
        y = marker.y - x @ (least_squares := x.T @ marker.y / len(x))
        mean = mean and replace(mean, mixing=x_map, varies=mean.varies[order])
        working = marker.with_columns(x=x, y=y, mean=mean, constant=change.tolist().count(0))
        z_size = np.array([z @ z / len(y) for z in marker.z.T]) ** 0.5
        return cls(working, x_map, least_squares, float(y @ y / len(y)) ** 0.5, z_size)


class _CauseScaling(NamedTuple):
    """A cause's working matrices have centred orthonormal w, and its associations are centred at the events."""

    working: CauseMatrices
    w_map: Floats  # (s, s)
    in_baseline: tuple[Floats, Floats]  # (A, s) and (A, K): what beta2 and gamma add to the alphas, for the centring
    levels: Floats  # (K,) the mean of what each association multiplies
    link_size: Floats  # (K,) its spread


@dataclass(frozen=True)
class Scaling:
    """Maps between the user's data and parameters, and the working ones on which a fit is made."""

    working: ModelMatrices
    markers: tuple[_MarkerScaling, ...]
    causes: tuple[_CauseScaling, ...]
    centring: Centring
    effect_size: Floats  # (q,) for each random effect, the size at which it would explain all of its marker's residual

    @classmethod
    def of(cls, matrices: ModelMatrices, spec: ModelSpec) -> "Scaling":
        """Scales matrices whose columns are linearly independent."""
        markers, causes = tuple(map(_MarkerScaling.of, matrices.markers)), []
        matrices = replace(matrices, markers=tuple(each.working for each in markers))
        shift = np.concatenate([each.least_squares for each in markers])
        effect_size = np.concatenate([each.y_size / each.z_size for each in markers])
        for k, (own, cause) in enumerate(zip(matrices.causes, spec.causes, strict=True)):
            link_size = np.array([markers[each.marker].y_size for each in cause.associations])
            levels = np.zeros(len(link_size))
            if any(each.with_mean for each in cause.associations):
                hazard, subject = spec.hazard(matrices, k), np.flatnonzero(own.event)
                means = hazard.x(subject, matrices.end[subject]) @ shift
                spread = np.square(hazard.z(matrices.end[subject]) * effect_size).mean(axis=0).max(axis=1)
                levels, link_size = means.mean(axis=0), np.sqrt(means.var(axis=0) + spread)
                link_size = np.maximum(link_size, np.abs(levels) / _WIDEST_LEVEL) + (link_size + np.abs(levels) == 0)
            w_mean = np.add.reduce(own.w) / len(own.w)
            w, w_map = orthonormal(own.w - w_mean, own.w_varies)
            intercept = -np.concatenate([cause.baseline.intercept] * (len(own.strata) or 1))[:, None]
            in_baseline = intercept * (w_mean @ w_map), intercept * levels
            causes.append(_CauseScaling(replace(own, w=w), w_map, in_baseline, levels, link_size))
        working = replace(matrices, causes=tuple(each.working for each in causes))
        return cls(working, markers, tuple(causes), Centring(shift, [each.levels for each in causes]), effect_size)

    @property
    def suits_single_precision(self) -> bool:
        """Tells whether the squares of derivatives stay in its range, and the hazard's centring leaves enough digits.

        Every measurement has the same rounding of log sigma, so that adds up: at the limit, to 0.02 in the likelihood.
        """
        if sum(len(own.working.y) * (1 + abs(math.log(own.y_size))) for own in self.markers) > _MOST_SINGLE_ROUNDINGS:
            return False
        sizes = [size for own in self.markers for size in (own.y_size, *own.z_size.tolist())]
        links = (pair for own in self.causes for pair in zip(own.levels, own.link_size, strict=True))
        centred = all(abs(level) < _WIDEST_SINGLE_LEVEL * size for level, size in links)
        return centred and min(sizes) > 1 / _LARGEST_SINGLE_SIZE and max(sizes) < _LARGEST_SINGLE_SIZE

    def units(self, blocks: ParameterBlocks) -> Floats:
        """Returns, for each entry of the working theta, a change that is large."""
        units, (rows, columns) = np.ones(blocks.size), blocks.covariance.in_theta
        for k, marker in enumerate(self.markers):
            units[blocks.own(Role.MARKER, k)] = marker.y_size
        for k, cause in enumerate(self.causes):
            units[blocks.own(Role.ASSOCIATION, k)] = 1 / cause.link_size
        units[blocks[Role.COVARIANCE].in_theta] = self.effect_size[rows] / self.effect_size[columns]
        return units

    def to_user(self, blocks: ParameterBlocks) -> tuple[Floats, Floats]:
        """Returns the matrix and the shift with which the user's theta is `matrix @ working theta + shift`."""
        matrix, shift = np.eye(blocks.size), np.zeros(blocks.size)
        for k, marker in enumerate(self.markers):
            betas = blocks.own(Role.MARKER, k)
            matrix[betas, betas], shift[betas] = marker.x_map, marker.x_map @ marker.least_squares
        for k, own in enumerate(self.causes):
            covariates, gammas, alphas = (blocks.own(r, k) for r in (Role.COVARIATE, Role.ASSOCIATION, Role.BASELINE))
            matrix[covariates, covariates] = own.w_map
            matrix[alphas, covariates], matrix[alphas, gammas] = own.in_baseline
        return matrix, shift

    def start(self, layout: LaneLayout, spec: ModelSpec) -> Floats:
        """Returns a working theta with a rough mixed model of each marker, rough baselines, and no association."""
        matrices, blocks = self.working, spec.blocks(self.working)
        theta, covariance, of_markers = np.zeros(blocks.size), blocks.covariance, []
        for k, marker in enumerate(self.markers):
            D, variance = rough_variances(layout.z_products(k), len(marker.working.y), marker.y_size, marker.z_size)
            theta[blocks.own(Role.ERROR, k)] = math.log(variance) / 2
            of_markers.append(D)
        entries = block_diagonal(*of_markers)[covariance.in_values]
        theta[blocks[Role.COVARIANCE].in_theta] = covariance.unconstrained(entries)
        theta[blocks[Role.BASELINE].in_theta] = np.concatenate(
            [
                cause.baseline.start(matrices.entry_times[them], matrices.end[them], own.event[them])
                for cause, own in zip(spec.causes, matrices.causes, strict=True)
                for them in own.in_strata()
            ]
        )
        return theta


def rough_variances(products: Floats, visits: int, y_size: float, z_size: Floats) -> tuple[Floats, float]:
    """Guesses one marker's D and sigma^2 by a few EM steps, which are slow to finish, but safe from any start.

    y is the least-squares residual, and `products` (q, q + 1, n) has Z_i'[Z_i y_i] of the subjects with a measurement.
    With the posterior's mean m_i and second moment S_i, a step is

        D = mean_i S_i,    N sigma^2 = y'y + sum_i (tr(S_i Z_i'Z_i) - 2 m_i'Z_i'y_i)
    """
    D, variance, zz, zy = np.diag(y_size**2 / 2 / z_size**2), y_size**2 / 2, products[:, :-1], products[:, -1]
    for _ in range(2 if len(z_size) <= 2 else 3):  # with more effects, a closer start saves passes
        mean, root = normal_posterior(zz / variance + np.linalg.inv(D)[..., None], zy / variance)
        second = np.einsum("ikn,jkn->ijn", root, root) + mean * mean[:, None]
        D = np.add.reduce(second, 2) / zy.shape[1]
        variance = y_size**2 + (np.vdot(second, zz) - 2 * np.vdot(mean, zy)) / visits
    return D, float(variance)
