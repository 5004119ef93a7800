"""Starting values, from the data alone."""

from dataclasses import replace

import numpy as np

from copjm.estimation.scaling import Scaling
from copjm.model.arrays import Floats
from copjm.model.covariance import inverse_root
from copjm.model.parameters import Role
from copjm.model.spec import Spec

_EM_STEPS = 3


def independence_start(scaling: Scaling, spec: Spec) -> Floats:
    """The working theta with no association: a rough mixed model beside a rough baseline hazard."""
    matrices, (D, variance) = scaling.working, _variance_components(scaling)
    blocks = spec.blocks(matrices)
    alphas = [
        cause.baseline.start(own.entry_times[them], own.end[them], own.event[them])
        for cause, own in zip(spec.causes, matrices.causes, strict=True)
        for them in own.in_strata()
    ]
    baseline = blocks[Role.BASELINE].transform.natural(np.concatenate(alphas))
    zeros = blocks.from_values(np.zeros(blocks.size))
    return blocks.theta(replace(zeros, D=D, sigma=np.sqrt(variance), baseline=baseline))


def _variance_components(scaling: Scaling) -> tuple[Floats, float]:
    """A few EM steps on the least-squares residuals. They are slow to finish, but safe from any start."""
    matrices = scaling.working
    z, visits = np.asfortranarray(matrices.z), np.bincount(matrices.subject)
    firsts = (np.cumsum(visits) - visits)[visits > 0]
    zz = np.add.reduceat(z.T[:, None] * z.T, firsts, axis=2)  # with the subjects last, as NumPy's inner loop
    zy, variance = np.add.reduceat(z.T * matrices.y, firsts, axis=1), scaling.y_size**2 / 2
    D = np.diag(variance / scaling.z_size**2)
    for _ in range(_EM_STEPS):
        root = inverse_root(zz / variance + np.linalg.inv(D)[:, :, None])
        covariance = np.einsum("ikn,jkn->ijn", root, root)
        mean = np.einsum("ijn,jn->in", covariance, zy) / variance
        second = covariance + mean[:, None] * mean
        D = second.mean(axis=2)
        variance = scaling.y_size**2 + (np.vdot(second, zz) - 2 * np.vdot(mean, zy)) / len(z)
    return D, variance
