"""Makes a fit indifferent to the units and origins of the data's columns."""

from dataclasses import dataclass, replace

import numpy as np

from copjm.estimation.qr import qr_factor
from copjm.model.arrays import Floats
from copjm.model.hazard.baseline import Baseline
from copjm.model.matrices import ModelMatrices
from copjm.model.parameters import ParameterBlocks, Role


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

    @classmethod
    def of(cls, matrices: ModelMatrices) -> "Scaling":
        """The columns must be linearly independent."""
        x, x_map = _orthonormal(matrices.x)
        projection = x.T @ matrices.y / len(x)
        y, w_mean = matrices.y - x @ projection, matrices.w.mean(axis=0)
        w, w_map = _orthonormal(matrices.w - w_mean)
        z_size = np.sqrt(np.square(matrices.random.at(matrices.time)).mean(axis=0))
        working = replace(matrices, x=x, y=y, w=w)
        return cls(working, x_map @ projection, x_map, w_map, w_mean, float(np.sqrt(y @ y / len(y))), z_size)

    def units(self, blocks: ParameterBlocks) -> Floats:
        """For each entry of the working theta, a change that is large."""
        units, (rows, columns) = np.ones(blocks.size), blocks.covariance.in_theta
        units[blocks[Role.MARKER].in_theta], units[blocks[Role.ASSOCIATION].in_theta] = self.y_size, 1 / self.y_size
        units[blocks[Role.COVARIANCE].in_theta] = self.z_size[columns] / self.z_size[rows]
        return units

    def to_user(self, blocks: ParameterBlocks, baseline: Baseline) -> tuple[Floats, Floats]:
        """The user's theta is `matrix @ working theta + shift`."""
        matrix, shift = np.eye(blocks.size), np.zeros(blocks.size)
        marker, covariates = blocks[Role.MARKER].in_theta, blocks[Role.COVARIATE].in_theta
        matrix[marker, marker], shift[marker] = self.x_map, self.least_squares
        matrix[covariates, covariates] = self.w_map
        matrix[blocks[Role.BASELINE].in_theta, covariates] = np.outer(baseline.intercept, -self.w_mean @ self.w_map)
        return matrix, shift


def _orthonormal(columns: Floats) -> tuple[Floats, Floats]:
    if columns.shape[1] == 0:
        return columns, np.zeros((0, 0))
    inverse = np.linalg.inv(qr_factor(columns)) * np.sqrt(len(columns))
    return columns @ inverse, inverse
