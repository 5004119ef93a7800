"""Starting values, from the data alone."""

from dataclasses import replace

import numpy as np

from copjm.estimation.scaling import Scaling
from copjm.model.arrays import Floats, Integers
from copjm.model.covariance import inverse_root
from copjm.model.parameters import Role
from copjm.model.spec import Spec

_EM_STEPS = 3


def independence_start(scaling: Scaling, spec: Spec) -> Floats:
    """The working theta with no association: a rough mixed model beside a rough baseline hazard."""
    matrices = scaling.working
    D, variance = _variance_components(scaling)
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
    matrices = scaling.working
    z, firsts = np.asfortranarray(matrices.z), first_visits(matrices.subject)
    zz = np.add.reduceat(z.T[:, None] * z.T, firsts, axis=2)  # with the subjects last, as NumPy's inner loop
    zy = np.add.reduceat(z.T * matrices.y, firsts, axis=1)
    return rough_variances(zz, zy, scaling.y_size, scaling.z_size, len(z))


def first_visits(subject: Integers) -> Integers:
    """The first row of each subject who has one."""
    visits = np.bincount(subject)
    return (np.cumsum(visits) - visits)[visits > 0]


def rough_variances(zz: Floats, zy: Floats, y_size: float, z_size: Floats, visits: int) -> tuple[Floats, float]:
    """D and sigma^2, from each subject's Z'Z and Z'y, where y is the least-squares residual.

    It takes a few EM steps. They are slow to finish, but safe from any start.
    """
    variance = y_size**2 / 2
    D = np.diag(variance / z_size**2)
    for _ in range(_EM_STEPS):
        root = inverse_root(zz / variance + np.linalg.inv(D)[:, :, None])
        covariance = np.einsum("ikn,jkn->ijn", root, root)
        mean = np.einsum("ijn,jn->in", covariance, zy) / variance
        second = covariance + mean[:, None] * mean
        D = second.mean(axis=2)
        variance = y_size**2 + (np.vdot(second, zz) - 2 * np.vdot(mean, zy)) / visits
    return D, variance
