"""Makes a fit indifferent to the units and origins of the data's columns, and gives it starting values."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from copjm.model.arrays import Flags, Floats, Integers
from copjm.model.dense import whitening_of
from copjm.model.likelihood.filling import changing_columns
from copjm.model.likelihood.layout import Centring, LaneLayout
from copjm.model.matrices import Matrices, ModelMatrices, joined_matrices
from copjm.model.parameters import ParameterBlocks, Role
from copjm.model.rough_variances import rough_variances
from copjm.model.spec import ModelSpec, Spec

_WIDEST_LEVEL = 1e6  # a spread further below the level is rounding error
_WIDEST_SINGLE_LEVEL = 100.0  # of an association, relative to its spread
_LARGEST_SINGLE_SIZE = 1e5  # of y and z, and of their inverses
_MOST_SINGLE_ROUNDINGS = 3e5
_WELL_APART = 1e-3  # of its length, what the earlier columns must leave of each one


class _HazardScaling(NamedTuple):
    """One cause's."""

    working: ModelMatrices
    w_map: Floats  # (s, s)
    in_baseline: tuple[Floats, Floats]  # (A, s) and (A, K): what beta2 and gamma add to the alphas, for the centring
    centring: Centring  # gives the hazard back the marker's mean, less its average at the events
    link_size: Floats  # (K,) of what each association multiplies

    @classmethod
    def of(
        cls, matrices: ModelMatrices, spec: ModelSpec, shift: Floats, y_size: float, z_size: Floats
    ) -> "_HazardScaling":
        """The marker's matrices are the working ones already."""
        w_mean, links = np.add.reduce(matrices.w) / len(matrices.w), len(spec.associations)
        w, w_map = orthonormal(matrices.w - w_mean, matrices.w_varies)
        working, levels, link_size = matrices.with_columns(w=w), np.zeros(links), np.full(links, y_size)
        if any(each.with_mean for each in spec.associations):
            hazard, subject = spec.hazard(working), np.flatnonzero(matrices.event)
            means = hazard.x(subject, matrices.end[subject]) @ shift
            spread = np.square(hazard.z(matrices.end[subject]) * y_size / z_size).mean(axis=0).max(axis=1)
            levels, link_size = means.mean(axis=0), np.sqrt(means.var(axis=0) + spread)
            link_size = np.maximum(link_size, np.abs(levels) / _WIDEST_LEVEL) + (link_size + np.abs(levels) == 0)
        intercept = -np.concatenate([spec.baseline.intercept] * (len(matrices.strata) or 1))[:, None]
        in_baseline = intercept * (w_mean @ w_map), intercept * levels
        return cls(working, w_map, in_baseline, Centring(shift, levels), link_size)


@dataclass(frozen=True)
class Scaling:
    """The working matrices have orthonormal x, centred orthonormal w, and the least-squares residual as y."""

    working: Matrices
    least_squares: Floats  # (p,)
    x_map: Floats  # (p, p) working coefficients to the user's
    constant: int  # so many of the first working columns never change within a subject
    y_size: float  # root mean squares
    z_size: Floats  # (q,)
    causes: tuple[_HazardScaling, ...]

    @classmethod
    def of(cls, matrices: Matrices, spec: Spec) -> "Scaling":
        """The columns must be linearly independent."""
        # The kernel has least to do for constant columns, and most for those in the time integral. They must not mix.
        change = changing_columns(matrices.subject, matrices.x).astype(int)
        for mean in (each.mean for each in matrices.causes if each.mean):
            change[mean.varies] = 2
        x = matrices.x @ (x_map := _orthonormalising(matrices.x, order := change.argsort(kind="stable")))
        projection = x.T @ matrices.y / len(x)
        y = matrices.y - x @ projection
        y_size, z_size = float(y @ y / len(y)) ** 0.5, np.array([z @ z / len(y) for z in matrices.z.T]) ** 0.5
        marker = (
            m.with_columns(x=x, y=y, mean=m.mean and replace(m.mean, mixing=x_map, varies=m.mean.varies[order]))
            for m in matrices.causes
        )
        causes = [
            _HazardScaling.of(*each, projection, y_size, z_size) for each in zip(marker, spec.causes, strict=True)
        ]
        working = joined_matrices([each.working for each in causes])
        return cls(working, x_map @ projection, x_map, change.tolist().count(0), y_size, z_size, tuple(causes))

    @property
    def suits_single_precision(self) -> bool:
        """Whether the squares of derivatives stay in its range, and the hazard's centring leaves enough digits.

        Every measurement has the same rounding of log sigma, so that adds up: at the limit, to 0.02 in the likelihood.
        """
        if len(self.working.y) * (1 + abs(math.log(self.y_size))) > _MOST_SINGLE_ROUNDINGS:
            return False
        sizes = [self.y_size, *self.z_size.tolist()]
        links = (pair for own in self.causes for pair in zip(own.centring.levels, own.link_size, strict=True))
        centred = all(abs(level) < _WIDEST_SINGLE_LEVEL * size for level, size in links)
        return centred and min(sizes) > 1 / _LARGEST_SINGLE_SIZE and max(sizes) < _LARGEST_SINGLE_SIZE

    def units(self, blocks: ParameterBlocks) -> Floats:
        """For each entry of the working theta, a change that is large."""
        units, (rows, columns) = np.ones(blocks.size), blocks.covariance.in_theta
        units[blocks[Role.MARKER].in_theta] = self.y_size
        units[blocks[Role.ASSOCIATION].in_theta] = 1 / np.concatenate([each.link_size for each in self.causes])
        units[blocks[Role.COVARIANCE].in_theta] = self.z_size[columns] / self.z_size[rows]
        return units

    def to_user(self, blocks: ParameterBlocks) -> tuple[Floats, Floats]:
        """The user's theta is `matrix @ working theta + shift`."""
        matrix, shift, marker = np.eye(blocks.size), np.zeros(blocks.size), blocks[Role.MARKER].in_theta
        matrix[marker, marker], shift[marker] = self.x_map, self.least_squares
        for k, own in enumerate(self.causes):
            covariates, gammas, alphas = (blocks.own(r, k) for r in (Role.COVARIATE, Role.ASSOCIATION, Role.BASELINE))
            matrix[covariates, covariates] = own.w_map
            matrix[alphas, covariates], matrix[alphas, gammas] = own.in_baseline
        return matrix, shift


def orthonormal(columns: Floats, varies: Flags | None = None) -> tuple[Floats, Floats]:
    """With the map to them. Columns that are constant in time stay so, and stay out of the time integral."""
    if varies is None or not varies.any():
        mixing = _orthonormalising(columns, np.arange(columns.shape[1]))
    else:
        mixing = _orthonormalising(columns, order := varies.argsort(kind="stable"))[:, order.argsort()]
    return columns @ mixing, mixing


def _orthonormalising(columns: Floats, order: Integers) -> Floats:
    """The map to orthonormal columns in this order, each of which mixes with those before it."""
    inverse = quick_inverse_factor((columns.T @ columns)[order[:, None], order])
    mixing = np.empty((len(order), len(order)))
    mixing[order] = np.linalg.inv(qr_factor(columns[:, order])) if inverse is None else inverse
    return mixing * len(columns) ** 0.5


def independence_start(scaling: Scaling, layout: LaneLayout, spec: Spec) -> Floats:
    """The working theta with no association: a rough mixed model beside a rough baseline hazard."""
    matrices = scaling.working
    D, variance = rough_variances(layout.z_products, len(matrices.y), scaling.y_size, scaling.z_size)
    blocks = spec.blocks(matrices)
    alphas = [
        cause.baseline.start(own.entry_times[them], own.end[them], own.event[them])
        for cause, own in zip(spec.causes, matrices.causes, strict=True)
        for them in own.in_strata()
    ]
    theta, covariance = np.zeros(blocks.size), blocks.covariance
    theta[blocks[Role.COVARIANCE].in_theta] = covariance.unconstrained(D[covariance.in_values])
    theta[blocks.index.sigma], theta[blocks[Role.BASELINE].in_theta] = np.log(variance) / 2, np.concatenate(alphas)
    return theta


def qr_factor(columns: Floats) -> Floats:
    """With a diagonal of 0 or more."""
    rows, size = columns.shape
    padded = columns if rows >= size else np.vstack([columns, np.zeros((size, size))])
    triangle = np.asarray(np.linalg.qr(padded, mode="r"))
    return triangle * np.where(triangle.diagonal() < 0, -1, 1)[:, None]


def quick_inverse_factor(products: Floats) -> Floats | None:
    """R^-1 from the cross-products, ten times sooner. None if a column is nearly redundant: they then lose too much."""
    try:
        inverse = whitening_of(products).T
    except np.linalg.LinAlgError:
        return None
    lengths = zip(products.diagonal().tolist(), inverse.diagonal().tolist(), strict=True)
    return inverse if all(squares * each * each < _WELL_APART**-2 for squares, each in lengths) else None
