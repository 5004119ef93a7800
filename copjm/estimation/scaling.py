"""Makes a fit indifferent to the units and origins of the data's columns."""

from dataclasses import dataclass, replace

import numpy as np

from copjm.estimation.qr import qr_factor
from copjm.model.arrays import Flags, Floats
from copjm.model.hazard.baseline import Baseline
from copjm.model.likelihood.layout import Centring
from copjm.model.matrices import ModelMatrices
from copjm.model.parameters import ParameterBlocks, Role
from copjm.model.spec import ModelSpec

_WIDEST_LEVEL = 1e6  # a spread further below the level is rounding error


@dataclass(frozen=True)
class Scaling:
    """The working matrices have orthonormal x, centred orthonormal w, and the least-squares residual as y."""

    working: ModelMatrices
    least_squares: Floats  # (p,)
    x_map: Floats  # (p, p) working coefficients to the user's
    w_map: Floats  # (s, s)
    w_mean: Floats  # (s,)
    y_size: float  # root mean squares
    z_size: Floats  # (q,)
    centring: Centring  # gives the hazard back the marker's mean, less its average at the events
    link_size: Floats  # (K,) of what each association multiplies

    @classmethod
    def of(cls, matrices: ModelMatrices, spec: ModelSpec) -> "Scaling":
        """The columns must be linearly independent."""
        x, x_map = _orthonormal(matrices.x, matrices.mean.varies if matrices.mean else None)
        projection = x.T @ matrices.y / len(x)
        y, w_mean = matrices.y - x @ projection, matrices.w.mean(axis=0)
        w, w_map = _orthonormal(matrices.w - w_mean, matrices.w_varies)
        z_size = np.sqrt((matrices.z.T @ matrices.z).diagonal() / len(y))
        working = replace(matrices, x=x, y=y, w=w, mean=matrices.mean and replace(matrices.mean, mixing=x_map))
        y_size, links = float(np.sqrt(y @ y / len(y))), len(spec.associations)
        levels, link_size = np.zeros(links), np.full(links, y_size)
        if any(each.with_mean for each in spec.associations):
            hazard, subject = spec.hazard(working), np.flatnonzero(matrices.event)
            means = hazard.x(subject, matrices.end[subject]) @ projection
            spread = np.square(hazard.z(matrices.end[subject]) * y_size / z_size).mean(axis=0).max(axis=1)
            levels, link_size = means.mean(axis=0), np.sqrt(means.var(axis=0) + spread)
            link_size = np.maximum(link_size, np.abs(levels) / _WIDEST_LEVEL) + (link_size + np.abs(levels) == 0)
        centring = Centring(projection, levels)
        return cls(working, x_map @ projection, x_map, w_map, w_mean, y_size, z_size, centring, link_size)

    def units(self, blocks: ParameterBlocks) -> Floats:
        """For each entry of the working theta, a change that is large."""
        units, (rows, columns) = np.ones(blocks.size), blocks.covariance.in_theta
        units[blocks[Role.MARKER].in_theta], units[blocks[Role.ASSOCIATION].in_theta] = self.y_size, 1 / self.link_size
        units[blocks[Role.COVARIANCE].in_theta] = self.z_size[columns] / self.z_size[rows]
        return units

    def to_user(self, blocks: ParameterBlocks, baseline: Baseline) -> tuple[Floats, Floats]:
        """The user's theta is `matrix @ working theta + shift`."""
        matrix, shift = np.eye(blocks.size), np.zeros(blocks.size)
        marker, covariates = blocks[Role.MARKER].in_theta, blocks[Role.COVARIATE].in_theta
        matrix[marker, marker], shift[marker] = self.x_map, self.least_squares
        matrix[covariates, covariates] = self.w_map
        alphas, intercept = (
            blocks[Role.BASELINE].in_theta,
            np.concatenate([baseline.intercept] * (len(self.working.strata) or 1))[:, None],
        )
        matrix[alphas, covariates] = intercept * (-self.w_mean @ self.w_map)
        matrix[alphas, blocks[Role.ASSOCIATION].in_theta] = intercept * -self.centring.levels
        return matrix, shift


def _orthonormal(columns: Floats, varies: Flags | None) -> tuple[Floats, Floats]:
    """A column mixes with those before it. So the constant ones go first, and stay out of the time integral."""
    if columns.shape[1] == 0:
        return columns, np.zeros((0, 0))
    if varies is not None and varies.any():
        order = np.argsort(varies, kind="stable")
        back, (ordered, inverse) = np.argsort(order), _orthonormal(columns[:, order], None)
        return ordered[:, back], inverse[np.ix_(back, back)]
    inverse = np.linalg.inv(qr_factor(columns)) * np.sqrt(len(columns))
    return columns @ inverse, inverse
