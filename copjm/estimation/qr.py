"""The triangular factor R of a tall matrix's QR decomposition."""

import numpy as np

from copjm.model.arrays import Floats
from copjm.model.dense import whitening_of

_WELL_APART = 1e-3  # of its length, what the earlier columns must leave of each one


def qr_factor(columns: Floats) -> Floats:
    """With a diagonal of 0 or more."""
    rows, size = columns.shape
    padded = columns if rows >= size else np.vstack([columns, np.zeros((size, size))])
    triangle = np.asarray(np.linalg.qr(padded, mode="r"))
    return triangle * np.where(triangle.diagonal() < 0, -1, 1)[:, None]


def quick_inverse_factor(products: Floats) -> Floats | None:
    """R^-1 from the cross-products, ten times sooner. None if a column is nearly redundant: they then lose too much."""
    try:
        inverse = whitening_of(products).T
    except np.linalg.LinAlgError:
        return None
    lengths = zip(products.diagonal().tolist(), inverse.diagonal().tolist(), strict=True)
    return inverse if all(squares * each * each < _WELL_APART**-2 for squares, each in lengths) else None
