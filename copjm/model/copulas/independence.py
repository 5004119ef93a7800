"""No dependence beyond the random effects: the regular joint model."""

import numpy as np

from copjm.model.arrays import Floats
from copjm.model.copulas.family import Family
from copjm.model.jets import Jet


def _draw(rng: np.random.Generator, r: Floats, _df: float) -> tuple[Floats, Floats]:
    return rng.standard_exponential(r.shape), rng.standard_normal(r.shape)


FAMILY = Family(
    label="none (independence)",
    functions=lambda _df: {},
    link=lambda r, _table: (r, r),
    log_survival=lambda log_h, _residual, _link, _table: -log_h.exp(),
    log_density=lambda log_h, _residual, _link, _table: Jet(0.0),
    draw=_draw,
)
