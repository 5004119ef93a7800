"""When a replicate's test rejects, at the 5% level."""

import numpy as np
import pyarrow as pa
from scipy.special import chdtri, ndtri

from copjm.model.arrays import Flags, Floats

LEVEL = 0.05
_Z = float(ndtri(1 - LEVEL / 2))


def rejects_zero(estimates: Floats, errors: Floats) -> Flags:
    """The two-sided Wald test."""
    return np.abs(estimates) > _Z * errors


def rejects_independence(rows: pa.Table, test: str, df: int) -> Flags:
    """For each of the fits that has this test of tau(t) = 0."""
    return rows[test].drop_null().to_numpy() > chdtri(df, LEVEL)
