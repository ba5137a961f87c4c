"""Cholesky's method for dense matrices."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dtrtri

from gamformula.arrays import Floats


def _upper(matrix: Floats) -> Floats | None:
    upper: Floats
    upper, failed = dpotrf(matrix)
    # Some builds of LAPACK let NaN through.
    return None if failed or not upper[-1, -1] < np.inf else upper


def inverse_root(matrix: Floats) -> Floats | None:
    """The upper triangle R for which R R' is the inverse; None if that is not positive definite."""
    if not len(matrix):
        return matrix
    upper = _upper(matrix)
    return None if upper is None else dtrtri(upper, overwrite_c=True)[0]


def log_determinant(root: Floats) -> float:
    """Of the matrix whose `inverse_root` is given."""
    return -2 * float(np.log(root.diagonal()).sum())


def dense_inverse(matrix: Floats) -> tuple[Floats, float] | None:
    """The inverse and the log-determinant; None if the matrix is not positive definite."""
    if (upper := _upper(matrix.T)) is None:
        return None
    logs = -log_determinant(upper)
    half = dpotri(upper, overwrite_c=True)[0]
    inverse = half + half.T
    np.fill_diagonal(inverse, half.diagonal())
    return inverse, logs
