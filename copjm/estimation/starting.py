"""Starting values, from the data alone."""

import numpy as np

from copjm.estimation.scaling import Scaling
from copjm.model.arrays import Floats
from copjm.model.likelihood.layout import LaneLayout
from copjm.model.parameters import Role
from copjm.model.rough_variances import rough_variances
from copjm.model.spec import Spec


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
