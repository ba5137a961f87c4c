"""The inverse of the block that belongs to grouping factors, without its square of entries.

The factor with most columns is eliminated through its small blocks. What that leaves of a factor
in which it is nested is again in small blocks, and what it leaves of a crossed factor is dense.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.cholesky import dense_inverse, inverse_root, log_determinant
from gamformula.design.grouped import (
    ONE_BLOCK,
    Blocks,
    Downdated,
    Grouped,
    Loadings,
    Sparse,
    sparse_diagonal,
    sparse_matrix,
)
from gamformula.errors import GamformulaError
from gamformula.lazy import cached_property
from gamformula.room import check_room

if TYPE_CHECKING:
    from scipy.sparse import csr_array

LARGEST_BLOCK = 1_000
LARGEST_DENSE = 12_000
# How many products of two entries are listed at once.
PAIRS = 50_000
SHORT_ROW = 40
NEAR_BOUNDARY = 1e-3


def _nothing(n_rows: int) -> "csr_array":
    empty = np.empty(0, dtype=np.intp)
    return sparse_matrix(empty, empty, empty, (n_rows, 0))


def _runs(starts: Integers, counts: Integers) -> Integers:
    """The positions from each start onwards, as many as its count."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


def _has_short_rows(matrix: "csr_array") -> bool:
    """Whether listing the pairs of entries within rows beats a product of matrices."""
    counts = np.diff(matrix.indptr).astype(float)
    return bool(counts @ counts < SHORT_ROW * matrix.nnz)


def _pairs(matrix: "csr_array") -> Iterator[tuple[Integers, Integers, Floats]]:
    """List each pair of entries within a row once, for batches of rows that have as many.

    Gives the rows; and, with a column for each row, the pairs' cells in a square matrix and their
    products. Those of an entry with itself are halved.
    """
    counts, width = np.diff(matrix.indptr), matrix.shape[1]
    for count in (np.flatnonzero(np.bincount(counts)[1:]) + 1).tolist():
        alike, (i, j) = np.flatnonzero(counts == count), np.triu_indices(count)
        for rows in np.array_split(alike, min(1 + len(alike) * len(i) // PAIRS, len(alike))):
            at = matrix.indptr[rows] + np.arange(count)[:, None]
            places, values = matrix.indices.take(at).astype(np.intp), matrix.data.take(at)
            cells, products = (places * width)[i], values[i]
            cells += places[j]
            products *= values[j]
            products[i == j] /= 2
            yield rows, cells, products


def _dense_gram(matrix: "csr_array") -> Floats:
    """M'M, written out."""
    if not _has_short_rows(matrix):
        return np.asarray((matrix.T.tocsr() @ matrix).toarray())
    half = np.zeros((matrix.shape[1],) * 2)
    for _, cells, products in _pairs(matrix):
        np.add.at(half.ravel(), cells.ravel(), products.ravel())
    return half + half.T


@dataclass(frozen=True, eq=False)
class SparseInverse:
    """The matrix `root @ root.T + sides @ middle @ sides.T`. Only `middle` is dense."""

    root: "csr_array"
    sides: "csr_array"
    middle: Floats

    @classmethod
    def of_root(cls, root: "csr_array") -> "SparseInverse":
        """The matrix `root @ root.T`."""
        return cls(root, _nothing(root.shape[0]), np.empty((0, 0)))

    def __matmul__(self, values: Floats) -> Floats:
        result: Floats = self.root @ (self.root.T @ values)
        if len(self.middle):
            result += self.sides @ (self.middle @ (self.sides.T @ values))
        return result

    def __mul__(self, factor: float) -> "SparseInverse":
        return SparseInverse(self.root * factor**0.5, self.sides, self.middle * factor)

    def mapped(self, matrix: "csr_array") -> "SparseInverse":
        """M V M', for a sparse M."""
        return SparseInverse(matrix @ self.root, matrix @ self.sides, self.middle)

    def select(self, positions: Integers) -> "SparseInverse":
        """Keep some rows and columns."""
        return SparseInverse(self.root[positions], self.sides[positions], self.middle)

    def dense(self) -> Floats:
        """The whole matrix."""
        shared = self.sides @ (self.sides @ self.middle).T
        return np.asarray((self.root @ self.root.T).toarray() + shared)

    def diagonal(self) -> Floats:
        """The diagonal."""
        return self._diagonal.copy()

    @cached_property
    def _diagonal(self) -> Floats:
        each = np.arange(self.root.shape[0])
        owners = np.repeat(each, np.diff(self.root.indptr))
        found = np.bincount(owners, self.root.data**2, len(each)).astype(float)
        if not _has_short_rows(self.sides):
            return found + self._shared(each, each)
        flat = self.middle.ravel("K")
        for rows, cells, products in _pairs(self.sides):
            found[rows] += 2 * np.einsum("ij,ij->j", flat.take(cells), products)
        return found

    def entries(self, rows: Integers, columns: Integers) -> Floats:
        """The entries at these pairs of positions."""
        own = self.root[rows].multiply(self.root[columns]).sum(axis=1)
        return np.asarray(own).ravel() + self._shared(rows, columns)

    def _shared(self, rows: Integers, columns: Integers) -> Floats:
        """The same, of the part that has `middle`."""
        found = np.zeros(len(rows))
        if not len(self.middle) or not len(rows):
            return found
        starts, values, places = self.sides.indptr, self.sides.data, self.sides.indices
        counts, flat = np.diff(starts).astype(np.intp), self.middle.ravel()
        work = np.cumsum(counts[rows] * counts[columns])
        cuts = work.searchsorted(np.arange(PAIRS, work[-1], PAIRS))
        for some in np.split(np.arange(len(rows)), np.unique(cuts)):
            i, j = rows[some], columns[some]
            if not len(some):
                continue
            left, pair = _runs(starts[i], counts[i]), np.repeat(np.arange(len(some)), counts[i])
            distinct, back = np.unique(i, return_inverse=True)
            if counts[distinct].sum() * len(self.middle) < 20 * (counts[i] @ counts[j]):
                # Rows with many entries are cheaper multiplied out.
                right, pair = _runs(starts[j], counts[j]), np.repeat(np.arange(len(j)), counts[j])
                products = (self.sides[distinct] @ self.middle)[back[pair], places[right]]
                found[some] += np.bincount(pair, products * values[right], len(some))
                continue
            repeats = counts[j][pair]
            right = _runs(starts[j][pair], repeats)
            cells = np.repeat(places[left].astype(np.intp) * len(self.middle), repeats)
            products = flat.take(cells + places.take(right)) * values.take(right)
            products *= np.repeat(values[left], repeats)
            found[some] += np.bincount(np.repeat(pair, repeats), products, len(some))
        return found

    def block_sums(self, span: slice, n_groups: int) -> Floats:
        """Sum the blocks on the diagonal of one term, whose effects stand one after another."""
        effects = [slice(at, at + n_groups) for at in range(span.start, span.stop, n_groups)]
        if len(effects) == 1:
            return self._diagonal[span].sum().reshape(1, 1)
        roots, sides = ([part[rows] for rows in effects] for part in (self.root, self.sides))
        sums = np.array([[left.multiply(right).sum() for right in roots] for left in roots])
        for i, j in np.ndindex(sums.shape if len(self.middle) else (0, 0)):
            sums[i, j] += np.vdot((sides[i].T.tocsr() @ sides[j]).toarray(), self.middle)
        return sums

    def pair_traces(self, diagonals: Floats) -> Floats:
        """tr(V S_j V S_k) for each pair of diagonal matrices, given as rows."""
        traces, folded = np.zeros((len(diagonals), len(diagonals))), []
        for j, row in enumerate(diagonals):
            root, sides = (sparse_diagonal(row) @ part for part in (self.root, self.sides))
            shared = (self.sides.T @ sides) @ self.middle
            folded.append((self.root.T @ root, self.root.T @ sides, shared))
            for k, (own, mixed, dense) in enumerate(folded):
                total = own.multiply(folded[j][0]).sum() + np.vdot(dense.T, shared)
                total += 2 * (mixed.T @ folded[j][1]).multiply(self.middle).sum()
                traces[j, k] = traces[k, j] = total
        return traces


@dataclass(frozen=True, eq=False)
class GroupInverse:
    """The inverse `local + shared @ shared.T`, and the log-determinant of what it inverts."""

    local: Blocks | SparseInverse
    log_determinant: float
    shared: Floats | None = None

    def __matmul__(self, values: Floats) -> Floats:
        result = self.local @ values
        return result if self.shared is None else result + self.shared @ (self.shared.T @ values)

    def where(self, pattern: Blocks | Sparse) -> Blocks | Sparse:
        """The entries of the inverse at the places where `pattern` has entries."""
        if isinstance(self.local, Blocks):
            return self.local
        pattern = pattern.sparse()
        listed = pattern.matrix.tocoo()
        rows, columns = (at[listed.row <= listed.col] for at in (listed.row, listed.col))
        values = self.local.entries(rows, columns) * np.where(rows == columns, 0.5, 1)
        half = sparse_matrix(values, rows, columns, pattern.matrix.shape)
        return replace(pattern, matrix=half + half.T)

    def term_traces(self, gram: Blocks | Sparse, loadings: Loadings) -> list[Floats]:
        """Half the derivative of the log-determinant of L' G L + I, in each term's factor."""
        diagonal = gram.diagonal()
        if isinstance(self.local, Blocks) or any(
            np.linalg.norm(factor, -2) ** 2 * diagonal[span].mean() < NEAR_BOUNDARY
            for span, _, factor in loadings
        ):
            return gram.term_traces(loadings, self.where(gram))
        # L' G L V = I - V needs fewer entries of V, but only a factor of full rank divides out.
        return [
            np.linalg.solve(f.T, count * np.eye(len(f)) - self.local.block_sums(span, count))
            for span, count, f in loadings
        ]

    def placed(self, positions: Integers, size: int) -> Floats | SparseInverse:
        """The local part within a larger matrix of zeros; its diagonal alone, if that is all."""
        local = self.local
        if isinstance(local, SparseInverse):
            shape = (size, len(positions))
            return local.mapped(sparse_matrix(1.0, positions, np.arange(len(positions)), shape))
        if len(local.values) == 1:
            diagonal = np.zeros(size)
            diagonal[positions] = local.values[0, 0]
            return diagonal
        lower = np.linalg.cholesky(local.values.transpose(2, 0, 1)).transpose(1, 2, 0)
        at = np.arange(len(local)).reshape(lower.shape[1:])
        i, j = np.tril_indices(len(lower))
        root = sparse_matrix(lower[i, j], positions[at[i]], at[j], (size, len(local)))
        return SparseInverse.of_root(root)


def _invert_blocks(values: Floats) -> GroupInverse | None:
    if values.shape[2] == 1 and len(values) > 1:
        found = dense_inverse(values[..., 0])
        return found and GroupInverse(Blocks(found[0][..., None]), found[1])
    # Gauss-Jordan elimination, in every group at once.
    inverse, logs = values.copy(), 0.0
    for j in range(len(values)):
        pivots = inverse[j, j].copy()
        if not (pivots > 0).all():
            return None
        logs += float(np.log(pivots).sum())
        if len(values) > 1:
            row, others = inverse[j] / pivots, [i for i in range(len(values)) if i != j]
            for i in others:
                inverse[i] -= inverse[i, j] * row
            inverse[j], inverse[:, j] = row, row
        inverse[j, j] = -1 / pivots
    return GroupInverse(Blocks(-inverse), logs)


def _root_by_components(matrix: "csr_array", labels: Integers) -> tuple["csr_array", float] | None:
    """A root of the inverse of a matrix whose columns meet only those with the same label."""
    sizes, order = np.bincount(labels), labels.argsort(kind="stable")
    firsts, entries, logs = np.cumsum(sizes) - sizes, [], 0.0
    for size in np.unique(sizes):
        at = order[firsts[sizes == size, None] + np.arange(size)]
        rows, columns = np.broadcast_arrays(at[:, :, None], at[:, None, :])
        blocks = np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)
        if not (blocks[:, 0, 0] > 0).all():
            return None
        try:
            lower = np.sqrt(blocks) if size == 1 else np.linalg.cholesky(blocks)
        except np.linalg.LinAlgError:
            return None
        logs += 2 * float(np.log(lower.diagonal(axis1=1, axis2=2)).sum())
        if not np.isfinite(logs):
            return None
        i, j = np.tril_indices(size)
        inverses = 1 / lower if size == 1 else np.linalg.inv(lower)
        entries.append((inverses[:, i, j].ravel(), at[:, j].ravel(), at[:, i].ravel()))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse_matrix(values, rows, columns, matrix.shape), logs


def _invert_whole(
    matrix: "csr_array", taken: "csr_array | None" = None
) -> tuple[SparseInverse, float] | None:
    """Invert `matrix`, less `taken.T @ taken`, as a dense one."""
    size = matrix.shape[0]
    if size > LARGEST_DENSE:
        raise GamformulaError(
            f"The levels of crossed factors are too many: {size:,} are left beside those of the "
            f"largest factor, and the limit is {LARGEST_DENSE:,}. Drop a term, or merge groups."
        )
    check_room(
        4.0 * size**2, f"{size:,} levels of crossed factors", "Drop a term, or merge groups."
    )
    whole = matrix.toarray()
    if taken is not None:
        whole -= _dense_gram(taken)
    found = dense_inverse(whole)
    return found and (
        SparseInverse(_nothing(size), sparse_diagonal(np.ones(size)), found[0]),
        found[1],
    )


def _eliminate(matrix: "csr_array", owners: Integers) -> tuple[SparseInverse, float] | None:
    from scipy.sparse import hstack, vstack
    from scipy.sparse.csgraph import connected_components

    is_first = owners == np.bincount(owners).argmax()
    first, rest = np.flatnonzero(is_first), np.flatnonzero(~is_first)
    top = matrix[first] if len(rest) else matrix
    own = top[:, first] if len(rest) else matrix
    if own.nnz > len(first) * LARGEST_BLOCK:
        return _invert_whole(matrix)
    labels = connected_components(own, connection="strong")[1]
    if np.bincount(labels).max() > min(LARGEST_BLOCK, len(first) / 2):
        return _invert_whole(matrix)
    if (found := _root_by_components(own, labels)) is None:
        return None
    root, logs = found
    if not len(rest):
        return SparseInverse.of_root(root), logs
    whitened = root.T.tocsr() @ top[:, rest]
    corner, counts = matrix[rest][:, rest], np.diff(whitened.indptr).astype(float)
    if counts @ counts > len(rest) ** 2 / 4 and len(rest) > ONE_BLOCK:
        later = _invert_whole(corner, whitened)
    else:
        later = _eliminate(corner - whitened.T.tocsr() @ whitened, owners[rest])
    if later is None:
        return None
    back = np.argsort(np.concatenate([first, rest]))
    carried = later[0].mapped(
        vstack([-(root @ whitened), sparse_diagonal(np.ones(len(rest)))], format="csr")[back]
    )
    placed = sparse_matrix(1.0, first, np.arange(len(first)), (len(owners), len(first))) @ root
    return replace(carried, root=hstack([placed, carried.root], format="csr")), logs + later[1]


def invert_groups(among: Grouped) -> GroupInverse | None:
    """Invert; None if the matrix is not positive definite."""
    if isinstance(among, Blocks):
        return _invert_blocks(among.values)
    if not isinstance(among, Downdated):
        found = _eliminate(among.matrix, among.owners)
        return found and GroupInverse(*found)
    # Woodbury's identity.
    if (base := invert_groups(among.base)) is None:
        return None
    sides = among.sides * np.sqrt(among.weights)
    solved = base @ sides
    if (root := inverse_root(np.eye(len(among.weights)) - sides.T @ solved)) is None:
        return None
    return GroupInverse(base.local, base.log_determinant + log_determinant(root), solved @ root)
