"""Starting values, from the data alone."""

import numpy as np

from copjm.estimation.identification import events_by_piece
from copjm.estimation.scaling import Scaling
from copjm.model.matrices import Floats
from copjm.model.parameters import Parameters

_EM_STEPS = 3


def independence_start(scaling: Scaling, cuts: tuple[float, ...]) -> Floats:
    """The working theta with no association: a rough mixed model, and each piece's events over its exposure."""
    matrices = scaling.working
    edges = np.array([0, *cuts, np.inf])
    exposure = np.diff(np.minimum(matrices.end[:, None], edges).sum(axis=0))
    D, variance = _variance_components(scaling)
    return Parameters(
        beta1=np.zeros(matrices.x.shape[1]),
        beta2=np.zeros(matrices.w.shape[1]),
        D=D,
        sigma=np.sqrt(variance),
        gamma=0.0,
        rates=events_by_piece(matrices, cuts) / exposure,
        eta=np.zeros(0),
    ).theta()


def _variance_components(scaling: Scaling) -> tuple[Floats, float]:
    """A few EM steps on the least-squares residuals. They are slow to finish, but safe from any start."""
    matrices = scaling.working
    z, firsts = matrices.random.at(matrices.time), np.flatnonzero(np.diff(matrices.subject, prepend=-1))
    zz, zy = np.add.reduceat(z[:, :, None] * z[:, None, :], firsts), np.add.reduceat(z * matrices.y[:, None], firsts)
    variance = scaling.y_size**2 / 2
    D = np.diag(variance / scaling.z_size**2)
    for _ in range(_EM_STEPS):
        covariance = np.linalg.inv(zz / variance + np.linalg.inv(D))
        mean = np.einsum("nij,nj->ni", covariance, zy) / variance
        second = covariance + mean[:, :, None] * mean[:, None, :]
        D = second.mean(axis=0)
        variance = scaling.y_size**2 + (np.vdot(second, zz) - 2 * np.vdot(mean, zy)) / len(z)
    return D, variance
