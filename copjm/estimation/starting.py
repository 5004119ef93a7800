"""Starting values, from the data alone."""

from dataclasses import replace

import numpy as np

from copjm.estimation.scaling import Scaling
from copjm.model.arrays import Floats
from copjm.model.spec import ModelSpec

_EM_STEPS = 3


def independence_start(scaling: Scaling, spec: ModelSpec) -> Floats:
    """The working theta with no association: a rough mixed model beside a rough baseline hazard."""
    matrices, (D, variance) = scaling.working, _variance_components(scaling)
    blocks = spec.blocks(matrices)
    entry, end, event = matrices.entry_times, matrices.end, matrices.event
    alphas = [spec.baseline.start(entry[them], end[them], event[them]) for them in matrices.in_strata()]
    baseline = spec.baseline.transform.natural(np.concatenate(alphas))
    zeros = blocks.from_values(np.zeros(blocks.size))
    return blocks.theta(replace(zeros, D=D, sigma=np.sqrt(variance), baseline=baseline))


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
