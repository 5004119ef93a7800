"""The kernel's scratch space."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from copjm.model.arrays import Floats
from copjm.model.hazard.lanes import HazardSizes, HazardWork
from copjm.model.likelihood.chain import PREDICTORS
from copjm.model.likelihood.cliffs import CLIFF_FIELDS, quantile_table
from copjm.model.likelihood.packing import Packed
from copjm.model.likelihood.records import CauseWork, Work
from copjm.model.likelihood.terms import TERM_FIELDS, VISIT_FIELDS
from copjm.model.parameters import ParameterIndex
from copjm.model.simd.lanes import lane_zeros


@lru_cache(maxsize=64)
def workspace(
    _thread: int, index: ParameterIndex, columns: int, sizes: tuple[HazardSizes, ...], m: int, single: bool
) -> tuple[Packed[CauseWork], Work]:
    """Each thread keeps its own from one fit to the next, since fresh memory is slow to touch."""
    q, size, zeros = index.effects, index.size, partial(lane_zeros, real=np.float32 if single else np.float64)
    return Packed([_cause_work(each, m, zeros) for each in sizes]), Work(
        zz=zeros(q + 1, q + 1),
        xz=zeros(columns, q + 1),
        beta=zeros(columns),
        precision=zeros(q + 1),
        b=zeros(q),
        moments=zeros(q + 1, q + 1),
        square=zeros(q, q),
        affine=zeros(q, q + 1),
        gradient=zeros(size),
        hessian=zeros(size, size),
        jacobian=zeros(size),
        along=zeros(size),
        centre=zeros(1),
        cliff=zeros(CLIFF_FIELDS),
        quantiles=quantile_table(single),
        standard=zeros(m),
        log_weights=zeros(m),
        intercept=zeros(m),
        value=zeros(m),
        scores=zeros(m, size),
        weighted=zeros(m),
    )


def _cause_work(sizes: HazardSizes, m: int, zeros: Callable[..., Floats]) -> CauseWork:
    slots = sizes.slots
    return CauseWork(
        hazard=HazardWork.of(sizes, zeros),
        log_risk=zeros(1),
        kappa=zeros(1),
        residual=zeros(slots),
        on_line=zeros(slots, 2),
        visits=zeros(slots, VISIT_FIELDS),
        slopes=zeros(slots, 4, PREDICTORS),
        linear=zeros(slots, PREDICTORS, PREDICTORS),
        mixed=zeros(slots, sizes.entries, PREDICTORS),
        terms=zeros(slots, m, TERM_FIELDS),
    )
