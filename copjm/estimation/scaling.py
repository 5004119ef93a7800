"""Makes a fit indifferent to the units and origins of the data's columns."""

from dataclasses import dataclass, replace

import numpy as np

from copjm.estimation.triangle import triangle_of
from copjm.model.parameters import Places, lower
from copjm.model.sample import Floats, Sample


@dataclass(frozen=True)
class Scaling:
    """The working sample has orthonormal x, centred orthonormal w, and the least-squares residual as y."""

    working: Sample
    least_squares: Floats  # (p,)
    x_map: Floats  # (p, p) working coefficients to the user's
    w_map: Floats  # (s, s)
    w_mean: Floats  # (s,)
    y_size: float  # root mean squares
    z_size: Floats  # (q,)

    @classmethod
    def of(cls, sample: Sample) -> "Scaling":
        """The columns must be linearly independent."""
        x, x_map = _orthonormal(sample.x)
        projection = x.T @ sample.y / len(x)
        y, w_mean = sample.y - x @ projection, sample.w.mean(axis=0)
        w, w_map = _orthonormal(sample.w - w_mean)
        z_size = np.sqrt(np.square(sample.random.at(sample.time)).mean(axis=0))
        working = replace(sample, x=x, y=y, w=w)
        return cls(working, x_map @ projection, x_map, w_map, w_mean, float(np.sqrt(y @ y / len(y))), z_size)

    def units(self, at: Places) -> Floats:
        """For each entry of the working theta, a change that is large."""
        units = np.ones(at.size)
        rows, columns = lower(at.effects)
        units[: at.sigma], units[at.gamma] = self.y_size, 1 / self.y_size
        units[at.covariance : at.beta2] = self.z_size[columns] / self.z_size[rows]
        return units

    def to_user(self, at: Places) -> tuple[Floats, Floats]:
        """The user's theta is `matrix @ working theta + shift`."""
        matrix, shift = np.eye(at.size), np.zeros(at.size)
        matrix[: at.sigma, : at.sigma], shift[: at.sigma] = self.x_map, self.least_squares
        matrix[at.beta2 :, at.beta2 :] = self.w_map
        matrix[at.rates : at.eta, at.beta2 :] = -self.w_mean @ self.w_map
        return matrix, shift


def _orthonormal(columns: Floats) -> tuple[Floats, Floats]:
    if columns.shape[1] == 0:
        return columns, np.zeros((0, 0))
    inverse = np.linalg.inv(triangle_of(columns)) * np.sqrt(len(columns))
    return columns @ inverse, inverse
