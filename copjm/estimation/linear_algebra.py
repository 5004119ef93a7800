"""Factorises the small dense matrices of a fit. LAPACK is called directly: NumPy's checks take longer than the work."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from copjm.model.arrays import Flags, Floats, Integers

_WELL_APART = 1e-3  # of its length, what the earlier columns must leave of each one


def cholesky(matrix: Floats) -> Floats | None:
    """Returns the lower triangular factor, or None unless the matrix is positive definite."""
    lower, fault = dpotrf(matrix, lower=True)
    return None if fault or not lower[-1, -1] > 0 else lower  # some builds of LAPACK let a NaN pass


def whitening_of(matrix: Floats) -> Floats:
    """Returns the lower triangular W with W'W = matrix^-1, or raises LinAlgError if there is none."""
    if not len(matrix):
        return np.zeros((0, 0))
    if (lower := cholesky(matrix)) is None:
        raise np.linalg.LinAlgError("it is not positive definite")
    return dtrtri(lower, lower=True, overwrite_c=True)[0]


def turned_over(information: Floats, least: float = 0.0, least_share: float = 1e-9) -> Floats:
    """Makes symmetric matrices positive definite, so that a Newton step leads uphill.

    Each eigenvalue becomes its size, and at least `least` and `least_share` of the largest.
    """
    sizes, axes = np.linalg.eigh(information)
    sizes = np.abs(sizes)
    sizes = np.maximum(sizes, np.maximum(least, least_share * sizes.max(axis=-1, keepdims=True)))
    return (axes * sizes[..., None, :]) @ axes.mT


def qr_factor(columns: Floats) -> Floats:
    """Returns the R of a QR decomposition, with a diagonal of 0 or more."""
    rows, size = columns.shape
    padded = columns if rows >= size else np.vstack([columns, np.zeros((size, size))])
    triangle = np.asarray(np.linalg.qr(padded, mode="r"))
    return triangle * np.where(triangle.diagonal() < 0, -1, 1)[:, None]


def quick_inverse_factor(products: Floats) -> Floats | None:
    """Returns R^-1 from the cross-products, ten times sooner than QR, or None if a column is too nearly redundant."""
    try:
        inverse = whitening_of(products).T
    except np.linalg.LinAlgError:
        return None
    lengths = zip(products.diagonal().tolist(), inverse.diagonal().tolist(), strict=True)
    return inverse if all(squares * each * each < _WELL_APART**-2 for squares, each in lengths) else None


def orthonormal(columns: Floats, varies: Flags | None = None) -> tuple[Floats, Floats]:
    """Returns orthonormal columns and the map to them. Those that are constant in time stay so."""
    if varies is None or not varies.any():
        mixing = orthonormalising(columns, np.arange(columns.shape[1]))
    else:
        mixing = orthonormalising(columns, order := varies.argsort(kind="stable"))[:, order.argsort()]
    return columns @ mixing, mixing


def orthonormalising(columns: Floats, order: Integers) -> Floats:
    """Returns the map to orthonormal columns in this order, each of which mixes with those before it."""
    inverse = quick_inverse_factor((columns.T @ columns)[order[:, None], order])
    mixing = np.empty((len(order), len(order)))
    mixing[order] = np.linalg.inv(qr_factor(columns[:, order])) if inverse is None else inverse
    return mixing * len(columns) ** 0.5
