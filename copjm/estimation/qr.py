"""The triangular factor R of a tall matrix's QR decomposition."""

from contextlib import suppress

import numpy as np

from copjm.model.arrays import Floats

_WELL_APART = 1e-3  # of its length, what the earlier columns must leave of each one


def qr_factor(columns: Floats) -> Floats:
    """With a diagonal of 0 or more. The cross-products give it ten times sooner, if no column is nearly redundant."""
    rows, size = columns.shape
    products = columns.T @ columns
    with suppress(np.linalg.LinAlgError):
        triangle = np.asarray(np.linalg.cholesky(products)).T
        if (triangle.diagonal() > _WELL_APART * np.sqrt(products.diagonal())).all():
            return triangle
    padded = columns if rows >= size else np.vstack([columns, np.zeros((size, size))])
    triangle = np.asarray(np.linalg.qr(padded, mode="r"))
    return triangle * np.where(triangle.diagonal() < 0, -1, 1)[:, None]
