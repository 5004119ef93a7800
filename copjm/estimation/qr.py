"""The triangular factor R of a tall matrix's QR decomposition."""

import numpy as np
from scipy.linalg.lapack import dpotrf

from copjm.model.arrays import Floats

_WELL_APART = 1e-3  # of its length, what the earlier columns must leave of each one


def qr_factor(columns: Floats) -> Floats:
    """With a diagonal of 0 or more. The cross-products give it ten times sooner, if no column is nearly redundant."""
    rows, size = columns.shape
    products = columns.T @ columns
    triangle, fault = dpotrf(products) if size else (products, 0)
    if fault == 0 and (triangle.diagonal() > _WELL_APART * np.sqrt(products.diagonal())).all():
        return triangle
    padded = columns if rows >= size else np.vstack([columns, np.zeros((size, size))])
    triangle = np.asarray(np.linalg.qr(padded, mode="r"))
    return triangle * np.where(triangle.diagonal() < 0, -1, 1)[:, None]
