"""The factorisation of an information matrix, and the covariances that come from it.

Nothing else knows whether a matrix is dense or has grouping factors swept out.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.cholesky import inverse_root, log_determinant
from gamformula.design.group_inverse import GroupInverse, SparseInverse, invert_groups
from gamformula.design.grouped import Downdated, Loadings, sparse_diagonal, sparse_matrix
from gamformula.design.matrix import Design, row_chunks
from gamformula.design.symmetric import Symmetric
from gamformula.room import check_square

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A root with no more entries than this is written out.
SMALL_ROOT = 1_000_000


def _times(swept: Floats | SparseInverse, values: Floats) -> Floats:
    return swept @ values if isinstance(swept, SparseInverse) else (swept * values.T).T


@dataclass(frozen=True, eq=False)
class Covariance:
    """The matrix `root @ root.T + swept`.

    A root keeps the variance of a prediction accurate when the columns are nearly collinear.
    `swept` belongs to the levels of grouping factors, whose square block is formed only by `dense`.
    An array there stands for a diagonal matrix.
    """

    root: Floats
    swept: Floats | SparseInverse | None = None

    @classmethod
    def of_matrix(cls, matrix: Floats) -> "Covariance":
        """Take the root of a positive semi-definite matrix."""
        scale = np.sqrt(np.abs(matrix.diagonal()))
        scale[scale == 0] = 1
        values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        return cls(scale[:, None] * vectors * np.sqrt(np.maximum(values, 0)))

    def __matmul__(self, values: Floats) -> Floats:
        result = self.root @ (self.root.T @ values)
        return result if self.swept is None else result + _times(self.swept, values)

    def __mul__(self, factor: float) -> "Covariance":
        swept = None if self.swept is None else self.swept * factor
        return Covariance(self.root * factor**0.5, swept)

    def diagonal(self) -> Floats:
        """The variances."""
        squares: Floats = np.einsum("ij,ij->i", self.root, self.root)
        if isinstance(self.swept, SparseInverse):
            return squares + self.swept.diagonal()
        return squares if self.swept is None else squares + self.swept

    def dense(self) -> Floats:
        """The whole matrix."""
        check_square(len(self.root), "The covariance matrix")
        matrix = self.root @ self.root.T
        if isinstance(self.swept, SparseInverse):
            matrix += self.swept.dense()
        elif self.swept is not None:
            matrix[np.diag_indices_from(matrix)] += self.swept
        return matrix

    def factor(self) -> Floats:
        """A matrix F with V = F F', except among the levels of grouping factors."""
        return self.root

    def full_factor(self) -> Floats:
        """A matrix F with V = F F'. With many groups it is large."""
        return self.root if self.swept is None else square_root(self.dense())

    def select(self, positions: Integers) -> "Covariance":
        """The covariance of some of the parameters."""
        if isinstance(self.swept, SparseInverse):
            return Covariance(self.root[positions], self.swept.select(positions))
        swept = None if self.swept is None else self.swept[positions]
        return Covariance(self.root[positions], swept)

    def mapped(
        self, root: Floats, kept: Integers, loadings: Loadings | None = None
    ) -> "Covariance":
        """The covariance after a linear map, which makes `root` of our `factor()`.

        The map multiplies the levels of groups by `loadings`, and moves every parameter to `kept`.
        """
        swept, size = self.swept, len(self.root)
        if swept is None:
            return Covariance(root)
        if not isinstance(swept, SparseInverse):
            if loadings is None or all(len(factor) == 1 for factor in loadings.factors):
                diagonal = np.zeros(len(root))
                diagonal[kept] = swept if loadings is None else loadings @ (loadings @ swept)
                return Covariance(root, diagonal)
            swept = SparseInverse.of_root(sparse_diagonal(np.sqrt(swept)))
        if loadings is not None:
            swept = swept.mapped(loadings.sparse(size))
        if len(root) != size:
            places, firsts = np.unique(kept, return_index=True)
            swept = swept.mapped(sparse_matrix(1.0, places, firsts, (len(root), size)))
        return Covariance(root, swept)

    def of_combinations(self, weights: Floats) -> Floats:
        """The covariance matrix of `weights @ parameters`."""
        spread = weights @ self.root
        matrix = spread @ spread.T
        return matrix if self.swept is None else matrix + weights @ _times(self.swept, weights.T)

    def of_rows(self, design: Design, centre: Floats | None = None) -> Floats:
        """The variance of each element of `(X - centre) @ beta`."""
        root = self.root[: design.width]
        shift = 0.0 if centre is None else centre @ root
        variance = np.empty(design.n_rows)
        for rows in row_chunks(design.n_rows, root.shape[1]):
            spread = design.take(rows).matmat(root) - shift
            variance[rows] = np.einsum("ij,ij->i", spread, spread)
        if self.swept is None:
            return variance
        if isinstance(self.swept, SparseInverse):
            swept = self.swept.select(np.arange(design.width))
            used = np.flatnonzero(np.diff(swept.root.indptr) + np.diff(swept.sides.indptr))
            variance += swept.select(used).mapped(design.select(used).sparse()).diagonal()
        else:
            variance += design.squares_matvec(self.swept[: design.width])
        if centre is not None:
            moved = _times(self.swept, np.pad(centre, (0, len(self.root) - design.width)))
            variance += centre @ moved[: design.width] - 2 * design.matvec(moved[: design.width])
        return variance

    def around(self, scores: "csr_array") -> "Covariance":
        """The sandwich V S S' V, for a sparse S with a row for each parameter."""
        swept = self.swept
        is_crossed = isinstance(swept, SparseInverse) and len(swept.middle) > 0
        if swept is None or is_crossed or np.prod(scores.shape) <= SMALL_ROOT:
            return Covariance(self @ scores.toarray())
        # V S is sparse but for a part of low rank, whose directions are set apart.
        if isinstance(swept, SparseInverse):
            local = swept.root @ (swept.root.T @ scores)
        else:
            local = sparse_diagonal(swept) @ scores
        shared = scores.T @ self.root
        directions = np.linalg.qr(shared)[0]
        along = local @ directions
        rows, columns = along.nonzero()
        sides = sparse_matrix(along[rows, columns], rows, columns, along.shape)
        rest = SparseInverse(local.tocsr(), sides, -np.eye(along.shape[1]))
        return Covariance(self.root @ (shared.T @ directions) + along, rest)

    def with_block(self, others: Integers, root: Floats) -> "Covariance":
        """Give the parameters that are not swept the covariance `root @ root.T`.

        The swept ones keep their distribution given those.
        """
        own = self.root[others]
        sizes = np.linalg.norm(own, axis=1, keepdims=True)
        sizes[sizes == 0] = 1
        if not np.isfinite(own).all():
            return self
        left, values, axes = np.linalg.svd(own / sizes)
        rank = np.count_nonzero(values > 1e-14)
        back = axes[:rank].T / values[:rank] @ left[:, :rank].T @ (root / sizes)
        return Covariance(self.root @ np.hstack([back, axes[rank:].T]), self.swept)

    def trace(self, matrix: Symmetric) -> float:
        """tr(V M)."""
        total = np.vdot(self.root, matrix @ self.root)
        if not isinstance(self.swept, SparseInverse):
            return float(total if self.swept is None else total + self.swept @ matrix.diagonal())
        if not len(matrix.swept):
            return float(total + np.vdot(self.swept.dense(), matrix.inner))
        swept, among = self.swept.select(matrix.swept), matrix.among
        if isinstance(among, Downdated):
            total -= np.vdot(among.sides * among.weights, swept @ among.sides)
            among = among.base
        listed = among.sparse().matrix.tocoo()
        return float(total + listed.data @ swept.entries(listed.row, listed.col))

    def pair_traces(self, diagonals: Floats) -> Floats:
        """tr(V S_j V S_k) for each pair of diagonal matrices, given as rows."""
        root = self.root
        folded = np.array(
            [((root[row != 0].T * row[row != 0]) @ root[row != 0]).ravel() for row in diagonals]
        )
        traces = folded @ folded.T
        if isinstance(self.swept, SparseInverse):
            scaled = [row[:, None] * root for row in diagonals]
            moved = [self.swept @ each for each in scaled]
            traces += 2 * np.array([[np.vdot(one, other) for one in scaled] for other in moved])
            traces += self.swept.pair_traces(diagonals)
        elif self.swept is not None:
            traces += (diagonals * self.swept * (2 * self.diagonal() - self.swept)) @ diagonals.T
        return traces


@dataclass(frozen=True, eq=False)
class Inverse(Covariance):
    """The inverse of a factorised matrix, with the log-determinant of that matrix."""

    log_determinant: float = np.nan

    def placed(self, positions: Integers, size: int) -> "Inverse":
        """The same within a larger matrix of zeros."""
        root = np.zeros((size, self.root.shape[1]))
        root[positions] = self.root
        return Inverse(root, self.mapped(root, positions).swept, self.log_determinant)


@dataclass(frozen=True, eq=False)
class Factorisation:
    """A matrix with its grouping factors eliminated.

    Attributes
    ----------
    groups
        The inverse of their own block.
    slopes
        The regression of the other columns on theirs.
    root
        A triangular root of the inverse of what that leaves of the other columns.
    """

    groups: GroupInverse
    slopes: Floats
    root: Floats

    @classmethod
    def of(cls, matrix: Symmetric) -> "Factorisation | None":
        """Factorise a matrix that has such factors; None if it is not positive definite."""
        if (groups := invert_groups(matrix.among)) is None:
            return None
        slopes = groups @ matrix.cross
        root = inverse_root(matrix.inner - matrix.cross.T @ slopes)
        return None if root is None else cls(groups, slopes, root)

    @property
    def log_determinant(self) -> float:
        """Of the whole matrix."""
        return self.groups.log_determinant + log_determinant(self.root)


def invert(matrix: Symmetric) -> Inverse | None:
    """Invert by Cholesky's method; None if the matrix is not positive definite."""
    inverse: Inverse | None = matrix.inverse or _inverted(matrix)
    matrix.inverse = inverse
    return inverse


def _inverted(matrix: Symmetric) -> Inverse | None:
    if not len(matrix.swept):
        root = inverse_root(matrix.inner)
        return None if root is None else Inverse(root, None, log_determinant(root))
    if (found := Factorisation.of(matrix)) is None:
        return None
    shared, width = found.groups.shared, len(found.root)
    root = np.zeros((len(matrix), width + (0 if shared is None else shared.shape[1])))
    root[matrix.others, :width] = found.root
    root[matrix.swept, :width] = found.slopes @ -found.root
    if shared is not None:
        root[matrix.swept, width:] = shared
    return Inverse(root, found.groups.placed(matrix.swept, len(matrix)), found.log_determinant)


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


def square_root(matrix: Floats) -> Floats:
    """A matrix R such that R R' is this positive semi-definite one; not finite if that is not."""
    return Covariance.of_matrix(matrix).root if np.isfinite(matrix).all() else matrix


def sparse_root(matrix: Symmetric) -> "csr_array":
    """`square_root` as a sparse matrix, which is small where the levels of groups do not meet."""
    among, others, size = matrix.among, matrix.others, len(matrix)
    if not (len(among) and matrix.has_one_factor):
        each = np.arange(size)
        return sparse_matrix(square_root(matrix.dense()), each[:, None], each, (size, size))
    sizes, shape = np.sqrt(among.diagonal()), (size, size)
    cross = matrix.cross / np.where(sizes > 0, sizes, np.inf)[:, None]
    rest = square_root(matrix.inner - cross.T @ cross)
    return (
        sparse_matrix(sizes, matrix.swept, matrix.swept, shape)
        + sparse_matrix(cross.T, others[:, None], matrix.swept, shape)
        + sparse_matrix(rest, others[:, None], others, shape)
    )


def inverse_form(matrix: Floats, vector: Floats, least: float = 1e-14) -> tuple[float, int]:
    """Give `vector @ pinv(matrix) @ vector` and the rank, whatever the scales of the elements."""
    if not (np.isfinite(matrix).all() and np.isfinite(vector).all()):
        return np.nan, len(vector)
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    kept = values > least * values.max(initial=0) * len(values)
    return float((((vector / scale) @ vectors[:, kept]) ** 2 / values[kept]).sum()), int(kept.sum())
