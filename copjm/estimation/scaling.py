"""Makes a fit indifferent to the units and origins of the data's columns."""

from dataclasses import dataclass, replace

import numpy as np

from copjm.estimation.qr import qr_factor
from copjm.model.matrices import Floats, ModelMatrices
from copjm.model.parameters import ParameterIndex, lower


@dataclass(frozen=True)
class Scaling:
    """The working sample has orthonormal x, centred orthonormal w, and the least-squares residual as y."""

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

    def units(self, index: ParameterIndex) -> Floats:
        """For each entry of the working theta, a change that is large."""
        units = np.ones(index.size)
        rows, columns = lower(index.effects)
        units[: index.sigma], units[index.gamma] = self.y_size, 1 / self.y_size
        units[index.covariance : index.beta2] = self.z_size[columns] / self.z_size[rows]
        return units

    def to_user(self, index: ParameterIndex) -> tuple[Floats, Floats]:
        """The user's theta is `matrix @ working theta + shift`."""
        matrix, shift = np.eye(index.size), np.zeros(index.size)
        matrix[: index.sigma, : index.sigma], shift[: index.sigma] = self.x_map, self.least_squares
        matrix[index.beta2 :, index.beta2 :] = self.w_map
        matrix[index.rates : index.eta, index.beta2 :] = -self.w_mean @ self.w_map
        return matrix, shift


def _orthonormal(columns: Floats) -> tuple[Floats, Floats]:
    if columns.shape[1] == 0:
        return columns, np.zeros((0, 0))
    inverse = np.linalg.inv(qr_factor(columns)) * np.sqrt(len(columns))
    return columns @ inverse, inverse
