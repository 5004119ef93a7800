"""Makes a fit indifferent to the units and origins of the data's columns."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from copjm.estimation.qr import qr_factor
from copjm.model.arrays import Flags, Floats
from copjm.model.likelihood.layout import Centring
from copjm.model.matrices import Matrices, ModelMatrices, joined_matrices
from copjm.model.parameters import ParameterBlocks, Role
from copjm.model.spec import ModelSpec, Spec

_WIDEST_LEVEL = 1e6  # a spread further below the level is rounding error


class _HazardScaling(NamedTuple):
    """One cause's."""

    working: ModelMatrices
    w_map: Floats  # (s, s)
    w_mean: Floats  # (s,)
    centring: Centring  # gives the hazard back the marker's mean, less its average at the events
    link_size: Floats  # (K,) of what each association multiplies

    @classmethod
    def of(
        cls, matrices: ModelMatrices, spec: ModelSpec, shift: Floats, y_size: float, z_size: Floats
    ) -> "_HazardScaling":
        """The marker's matrices are the working ones already."""
        w_mean, links = matrices.w.mean(axis=0), len(spec.associations)
        w, w_map = orthonormal(matrices.w - w_mean, matrices.w_varies)
        working, levels, link_size = replace(matrices, w=w), np.zeros(links), np.full(links, y_size)
        if any(each.with_mean for each in spec.associations):
            hazard, subject = spec.hazard(working), np.flatnonzero(matrices.event)
            means = hazard.x(subject, matrices.end[subject]) @ shift
            spread = np.square(hazard.z(matrices.end[subject]) * y_size / z_size).mean(axis=0).max(axis=1)
            levels, link_size = means.mean(axis=0), np.sqrt(means.var(axis=0) + spread)
            link_size = np.maximum(link_size, np.abs(levels) / _WIDEST_LEVEL) + (link_size + np.abs(levels) == 0)
        return cls(working, w_map, w_mean, Centring(shift, levels), link_size)


@dataclass(frozen=True)
class Scaling:
    """The working matrices have orthonormal x, centred orthonormal w, and the least-squares residual as y."""

    working: Matrices
    least_squares: Floats  # (p,)
    x_map: Floats  # (p, p) working coefficients to the user's
    y_size: float  # root mean squares
    z_size: Floats  # (q,)
    causes: tuple[_HazardScaling, ...]

    @classmethod
    def of(cls, matrices: Matrices, spec: Spec) -> "Scaling":
        """The columns must be linearly independent."""
        varies = [each.mean.varies for each in matrices.causes if each.mean]
        x, x_map = orthonormal(matrices.x, np.any(varies, axis=0) if varies else None)
        projection = x.T @ matrices.y / len(x)
        y = matrices.y - x @ projection
        y_size, z_size = float(np.sqrt(y @ y / len(y))), np.sqrt((matrices.z.T @ matrices.z).diagonal() / len(y))
        marker = (replace(m, x=x, y=y, mean=m.mean and replace(m.mean, mixing=x_map)) for m in matrices.causes)
        causes = [
            _HazardScaling.of(*each, projection, y_size, z_size) for each in zip(marker, spec.causes, strict=True)
        ]
        working = joined_matrices([each.working for each in causes])
        return cls(working, x_map @ projection, x_map, y_size, z_size, tuple(causes))

    def units(self, blocks: ParameterBlocks) -> Floats:
        """For each entry of the working theta, a change that is large."""
        units, (rows, columns) = np.ones(blocks.size), blocks.covariance.in_theta
        units[blocks[Role.MARKER].in_theta] = self.y_size
        units[blocks[Role.ASSOCIATION].in_theta] = 1 / np.concatenate([each.link_size for each in self.causes])
        units[blocks[Role.COVARIANCE].in_theta] = self.z_size[columns] / self.z_size[rows]
        return units

    def to_user(self, blocks: ParameterBlocks, spec: Spec) -> tuple[Floats, Floats]:
        """The user's theta is `matrix @ working theta + shift`."""
        matrix, shift, marker = np.eye(blocks.size), np.zeros(blocks.size), blocks[Role.MARKER].in_theta
        matrix[marker, marker], shift[marker] = self.x_map, self.least_squares
        for k, own in enumerate(self.causes):
            covariates, gammas, alphas = (blocks.own(r, k) for r in (Role.COVARIATE, Role.ASSOCIATION, Role.BASELINE))
            intercept = np.concatenate([spec.causes[k].baseline.intercept] * (len(own.working.strata) or 1))[:, None]
            matrix[covariates, covariates] = own.w_map
            matrix[alphas, covariates] = intercept * (-own.w_mean @ own.w_map)
            matrix[alphas, gammas] = intercept * -own.centring.levels
        return matrix, shift


def orthonormal(columns: Floats, varies: Flags | None = None) -> tuple[Floats, Floats]:
    """A column mixes with those before it. So the constant ones go first, and stay out of the time integral."""
    if columns.shape[1] == 0:
        return columns, np.zeros((0, 0))
    if varies is not None and varies.any():
        order = np.argsort(varies, kind="stable")
        back, (ordered, inverse) = np.argsort(order), orthonormal(columns[:, order])
        return ordered[:, back], inverse[np.ix_(back, back)]
    inverse = np.linalg.inv(qr_factor(columns)) * np.sqrt(len(columns))
    return columns @ inverse, inverse
