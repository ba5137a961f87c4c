"""The factorisation of an information matrix, and the covariances that come from it.

Nothing else knows whether a matrix is dense or has a large factor swept out.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from gamformula.arrays import Floats, Integers
from gamformula.design.matrix import Design, row_chunks
from gamformula.design.products import product
from gamformula.design.symmetric import Symmetric

# SciPy's LAPACK factors a larger matrix on threads of its own, which then compete with NumPy's.
WHOLE = 110
NULL_EIGENVALUE = 1e-11


@dataclass(frozen=True, eq=False)
class Covariance:
    """The matrix `root @ root.T + diag(swept)`.

    A root keeps the variance of a prediction accurate when the columns are nearly collinear. The
    diagonal part belongs to a large factor, whose square block is formed only by `dense`.
    """

    root: Floats
    swept: Floats | None = None

    @classmethod
    def of_matrix(cls, matrix: Floats) -> "Covariance":
        """Take the root of a positive semi-definite matrix."""
        scale = np.sqrt(np.abs(matrix.diagonal()))
        scale[scale == 0] = 1
        values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        return cls(scale[:, None] * vectors * np.sqrt(np.maximum(values, 0)))

    def __matmul__(self, values: Floats) -> Floats:
        result = self.root @ (self.root.T @ values)
        return result if self.swept is None else result + (self.swept * values.T).T

    def __mul__(self, factor: float) -> "Covariance":
        swept = None if self.swept is None else self.swept * factor
        return Covariance(self.root * factor**0.5, swept)

    def diagonal(self) -> Floats:
        """The variances."""
        squares: Floats = np.einsum("ij,ij->i", self.root, self.root)
        return squares if self.swept is None else squares + self.swept

    def dense(self) -> Floats:
        """The whole matrix."""
        matrix = self.root @ self.root.T
        if self.swept is not None:
            matrix[np.diag_indices_from(matrix)] += self.swept
        return matrix

    def factor(self) -> Floats:
        """A matrix F with V = F F', except among the levels of a large factor."""
        return self.root

    def select(self, positions: Integers) -> "Covariance":
        """The covariance of some of the parameters."""
        swept = None if self.swept is None else self.swept[positions]
        return Covariance(self.root[positions], swept)

    def mapped(self, outer: Callable[[Floats], Floats]) -> "Covariance":
        """The covariance after a linear map that does not mix the levels of a large factor."""
        return Covariance(outer(self.root), None if self.swept is None else outer(self.swept))

    def of_combinations(self, weights: Floats) -> Floats:
        """The covariance matrix of `weights @ parameters`."""
        spread = weights @ self.root
        matrix = spread @ spread.T
        return matrix if self.swept is None else matrix + (weights * self.swept) @ weights.T

    def of_rows(self, design: Design, centre: Floats | None = None) -> Floats:
        """The variance of each element of `(X - centre) @ beta`."""
        root = self.root[: design.width]
        shift = 0.0 if centre is None else centre @ root
        variance = np.empty(design.n_rows)
        for rows in row_chunks(design.n_rows, root.shape[1]):
            spread = design.take(rows).matmat(root) - shift
            variance[rows] = np.einsum("ij,ij->i", spread, spread)
        if self.swept is not None:
            swept = self.swept[: design.width]
            variance += design.squares_matvec(swept)
            if centre is not None:
                variance += centre**2 @ swept - 2 * design.matvec(centre * swept)
        return variance

    def trace(self, matrix: Symmetric) -> float:
        """tr(V M)."""
        total = np.vdot(self.root, matrix @ self.root)
        return float(total if self.swept is None else total + self.swept @ matrix.diagonal())

    def pair_traces(self, diagonals: Floats) -> Floats:
        """tr(V S_j V S_k) for each pair of diagonal matrices, given as rows."""
        root = self.root
        folded = np.array(
            [((root[row != 0].T * row[row != 0]) @ root[row != 0]).ravel() for row in diagonals]
        )
        traces = folded @ folded.T
        if self.swept is not None:
            traces += (diagonals * self.swept * (2 * self.diagonal() - self.swept)) @ diagonals.T
        return traces


@dataclass(frozen=True, eq=False)
class Inverse(Covariance):
    """The inverse of a factorised matrix, with the log-determinant of that matrix."""

    log_determinant: float = np.nan


def _schur_complement(matrix: Symmetric) -> tuple[Floats, Floats]:
    """Sweep out the diagonal block: what is left of the rest, and their regression on it."""
    slopes = matrix.cross / matrix.pivots[:, None]
    return matrix.inner - matrix.cross.T @ slopes, slopes


def _by_halves(matrix: Floats) -> Floats | None:
    half = len(matrix) // 2
    if (first := _inverse_root(matrix[:half, :half])) is None:
        return None
    cross = product(first.T, matrix[:half, half:])
    if (second := _inverse_root(matrix[half:, half:] - product(cross.T, cross))) is None:
        return None
    corner = -product(product(first, cross), second)
    return np.block([[first, corner], [np.zeros(cross.T.shape), second]])


def _inverse_root(matrix: Floats) -> Floats | None:
    if not len(matrix):
        return matrix
    if len(matrix) > WHOLE:
        return _by_halves(matrix)
    upper, failed = dpotrf(matrix)
    # Some builds of LAPACK let NaN through.
    if failed or not upper[-1, -1] < np.inf:
        return None
    root: Floats = dtrtri(upper, overwrite_c=True)[0]
    return root


def _log_determinant(inverse_root: Floats) -> float:
    return -2 * float(np.log(inverse_root.diagonal()).sum())


def invert(matrix: Symmetric) -> Inverse | None:
    """Invert by Cholesky's method; None if the matrix is not positive definite."""
    if not len(matrix.swept):
        root = _inverse_root(matrix.inner)
        return None if root is None else Inverse(root, None, _log_determinant(root))
    if not (matrix.pivots > 0).all():
        return None
    rest, slopes = _schur_complement(matrix)
    if (inner_root := _inverse_root(rest)) is None:
        return None
    root, swept = np.empty((len(matrix), len(rest))), np.zeros(len(matrix))
    root[matrix.others], root[matrix.swept] = inner_root, -slopes @ inner_root
    swept[matrix.swept] = 1 / matrix.pivots
    return Inverse(root, swept, _log_determinant(inner_root) + np.log(matrix.pivots).sum())


def invert_damped(matrix: Symmetric) -> tuple[Inverse, bool]:
    """Invert, adding to the diagonal if that is needed; also say whether it was."""
    if (inverse := invert(matrix)) is not None:
        return inverse, False
    size = np.abs(matrix.diagonal())
    size = np.maximum(size, 1e-30 * size.max() + 1e-300)
    for damping in 10.0 ** np.arange(-14, 7, 2):
        if (inverse := invert(matrix.plus_diagonal(damping * size))) is not None:
            return inverse, True
    return Inverse(np.full((len(matrix), 1), np.nan)), True


def null_space(matrix: Symmetric, magnitude: Floats) -> Floats:
    """A basis, in columns, of the directions without information. No level may be empty."""
    rest, slopes = _schur_complement(matrix) if len(matrix.swept) else (matrix.inner, None)
    others = matrix.others
    scale = np.sqrt(np.where(magnitude[others] > 0, magnitude[others], 1))
    values, vectors = np.linalg.eigh(np.nan_to_num(rest / np.outer(scale, scale)))
    directions = vectors[:, np.abs(values) < NULL_EIGENVALUE] / scale[:, None]
    basis = np.zeros((len(matrix), directions.shape[1]))
    basis[others] = directions
    if slopes is not None:
        basis[matrix.swept] = -slopes @ directions
    return basis


def square_root(matrix: Symmetric) -> Floats:
    """A matrix R such that R R' is this positive semi-definite one; not finite if that is not."""
    if not len(matrix.swept):
        inner = matrix.inner
        return Covariance.of_matrix(inner).root if np.isfinite(inner).all() else inner
    sizes, others = np.sqrt(matrix.pivots), matrix.others
    cross = matrix.cross / np.where(sizes > 0, sizes, np.inf)[:, None]
    root = np.zeros((len(matrix), len(matrix)))
    root[matrix.swept, matrix.swept], root[np.ix_(others, matrix.swept)] = sizes, cross.T
    root[np.ix_(others, others)] = square_root(Symmetric(matrix.inner - cross.T @ cross))
    return root


def inverse_form(matrix: Floats, vector: Floats, least: float = 1e-14) -> tuple[float, int]:
    """Give `vector @ pinv(matrix) @ vector` and the rank, whatever the scales of the elements."""
    if not (np.isfinite(matrix).all() and np.isfinite(vector).all()):
        return np.nan, len(vector)
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    kept = values > least * values.max(initial=0) * len(values)
    return float((((vector / scale) @ vectors[:, kept]) ** 2 / values[kept]).sum()), int(kept.sum())
