"""The block of a symmetric matrix that belongs to the levels of grouping factors.

It has three forms: a small block for each group; a sparse matrix, for nested and crossed factors;
and either of those less a matrix of low rank, for likelihoods that compare the groups' risks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import IndicatorBlock, sum_by
from gamformula.lazy import cached_property

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Several factors with no more columns than this in all make one dense block.
ONE_BLOCK = 150


def sparse_matrix(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> "csr_array":
    """A sparse matrix from its entries. Those in the same place add."""
    from scipy.sparse import csr_array

    values, rows, columns = (part.ravel() for part in np.broadcast_arrays(values, rows, columns))
    return csr_array((values.astype(float, copy=False), (rows, columns)), shape=shape)


def sparse_diagonal(values: Floats) -> "csr_array":
    """A diagonal matrix."""
    each = np.arange(len(values))
    return sparse_matrix(values, each, each, (len(values), len(values)))


@dataclass(frozen=True, eq=False)
class Loadings:
    """The linear map from independent, standardised effects to correlated ones.

    Each term has k effects in each of its `n_groups` groups, held one effect after another from its
    position in `starts`. Its k by k matrix in `factors` multiplies every group's effects.
    """

    starts: tuple[int, ...]
    n_groups: tuple[int, ...]
    factors: tuple[Floats, ...]

    def __iter__(self) -> Iterator[tuple[slice, int, Floats]]:
        for start, count, factor in zip(self.starts, self.n_groups, self.factors, strict=True):
            yield slice(start, start + count * len(factor)), count, factor

    def with_factors(self, factors: Sequence[Floats]) -> "Loadings":
        """The map for the same terms with other matrices."""
        return Loadings(self.starts, self.n_groups, tuple(factors))

    def transposed(self) -> "Loadings":
        """The transpose."""
        return self.with_factors([factor.T for factor in self.factors])

    def __matmul__(self, values: Floats) -> Floats:
        """Map a vector, or each column of a matrix. Positions of no term stay as they are."""
        given, result, done = values.T, np.empty(values.T.shape), 0
        for span, count, factor in self:
            shape = (*values.shape[1:], len(factor), count)
            own, target = given[..., span].reshape(shape), result[..., span].reshape(shape)
            (np.multiply if len(factor) == 1 else np.matmul)(factor, own, out=target)
            result[..., done : span.start], done = given[..., done : span.start], span.stop
        result[..., done:] = given[..., done:]
        return result.T

    def products(self, left: Floats, right: Floats) -> list[Floats]:
        """For each term, sum over its groups, and over any columns, the products of two effects."""
        sums = []
        for span, count, factor in self:
            shape = (left[0].size, len(factor), count)
            one, other = (side[span].T.reshape(shape) for side in (left, right))
            sums.append((one @ other.swapaxes(1, 2)).sum(axis=0))
        return sums

    def sparse(self, size: int) -> "csr_array":
        """The map as a matrix."""
        untouched, entries = np.ones(size, dtype=bool), []
        for span, count, factor in self:
            at = np.arange(span.start, span.stop).reshape(len(factor), count)
            entries.append(np.broadcast_arrays(factor[..., None], at[:, None], at))
            untouched[span] = False
        rest = np.flatnonzero(untouched)
        entries.append(np.broadcast_arrays(1.0, rest, rest))
        values, rows, columns = (np.concatenate(part, None) for part in zip(*entries, strict=True))
        return sparse_matrix(values, rows, columns, (size, size))


@dataclass(frozen=True, eq=False)
class Blocks:
    """A block for each of m groups. `values[i, j, g]` stands at `i * m + g`, `j * m + g`."""

    values: Floats

    def __len__(self) -> int:
        return len(self.values) * int(self.values.shape[2])

    def __add__(self, other: "Grouped") -> "Grouped":
        if isinstance(other, Blocks) and other.values.shape == self.values.shape:
            return Blocks(self.values + other.values)
        return self.sparse() + other

    def __mul__(self, factor: float) -> "Blocks":
        return Blocks(self.values * factor)

    def __matmul__(self, values: Floats) -> Floats:
        k, _, m = self.values.shape
        if k == 1:
            return np.asarray(values.T * self.values[0, 0]).T
        if m == 1:
            return self.values[..., 0] @ values
        shaped = values.T.reshape(values[0].size, k, m)
        result: Floats = np.einsum("ijg,pjg->pig", self.values, shaped)
        return result.reshape(values.T.shape).T

    def diagonal(self) -> Floats:
        """The diagonal."""
        return self.values.diagonal().T.ravel()

    def sparse(self) -> "Sparse":
        """The same matrix in the sparse form."""
        at = np.arange(len(self)).reshape(self.values.shape[1:])
        matrix = sparse_matrix(self.values, at[:, None], at, (len(self), len(self)))
        return Sparse(matrix, np.zeros(len(self), dtype=np.intp))

    def dense(self) -> Floats:
        """The whole matrix."""
        at, result = np.arange(len(self)).reshape(self.values.shape[1:]), np.zeros((len(self),) * 2)
        result[at[:, None], at] = self.values
        return result

    def select(self, kept: Integers) -> "Blocks | Sparse":
        """Keep the rows and columns at these increasing positions."""
        if len(kept) == len(self):
            return self
        if len(self.values) == 1:
            return Blocks(self.values[..., kept])
        return self.sparse().select(kept)

    def plus_diagonal(self, values: Floats) -> "Blocks":
        """Add a diagonal matrix."""
        result, each = self.values.copy(), np.arange(len(self.values))
        result[each, each] += values.reshape(self.values.shape[1:])
        return Blocks(result)

    def entries(self, rows: Integers, columns: Integers) -> Floats:
        """The entries at these pairs of positions, each pair within one block."""
        k, _, m = self.values.shape
        return self.values.ravel().take(rows if k == 1 else rows // m * (k * m) + columns)

    def _within(self, loadings: Loadings) -> Floats:
        """The matrix by which `loadings` multiplies each block."""
        k, _, m = self.values.shape
        result = np.eye(k)
        for span, count, factor in loadings:
            at = slice(span.start // m, span.stop // m)
            result[at, at] = factor if count == m else np.kron(factor, np.eye(count))
        return result

    def transformed(self, loadings: Loadings) -> "Blocks":
        """L' A L."""
        within, (k, _, m) = self._within(loadings).T, self.values.shape
        if m == 1:
            return Blocks((within @ self.values[..., 0] @ within.T)[..., None])
        return Blocks(within @ (within @ self.values.reshape(k, k * m)).reshape(k, k, m))

    def term_traces(self, loadings: Loadings, other: "Blocks | Sparse") -> list[Floats]:
        """For each term, sum its groups' blocks on the diagonal of A L V, where V is `other`."""
        assert isinstance(other, Blocks)
        k, _, m = self.values.shape
        right = self._within(loadings) @ other.values.reshape(k, k * m)
        whole = self.values.reshape(k, k * m) @ right.reshape(k, k, m).swapaxes(1, 2).reshape(-1, k)
        sums = []
        for span, count, factor in loadings:
            at, shape = slice(span.start // m, span.stop // m), (len(factor), count // m)
            sums.append(np.einsum("igjg->ij", whole[at, at].reshape(*shape, *shape)))
        return sums


@dataclass(frozen=True, eq=False)
class Sparse:
    """A sparse matrix. `owners` numbers the grouping factor of each column."""

    matrix: "csr_array"
    owners: Integers

    def __len__(self) -> int:
        return len(self.owners)

    def __add__(self, other: "Grouped") -> "Grouped":
        if isinstance(other, Downdated):
            return other + self
        return replace(self, matrix=self.matrix + other.sparse().matrix)

    def __mul__(self, factor: float) -> "Sparse":
        return replace(self, matrix=self.matrix * factor)

    def __matmul__(self, values: Floats) -> Floats:
        return np.asarray(self.matrix @ values)

    def diagonal(self) -> Floats:
        """The diagonal."""
        return np.asarray(self.matrix.diagonal())

    def sparse(self) -> "Sparse":
        """This matrix."""
        return self

    def dense(self) -> Floats:
        """The whole matrix."""
        return np.asarray(self.matrix.toarray())

    def select(self, kept: Integers) -> "Sparse":
        """Keep the rows and columns at these increasing positions."""
        if len(kept) == len(self):
            return self
        return Sparse(self.matrix[kept][:, kept], self.owners[kept])

    def plus_diagonal(self, values: Floats) -> "Sparse":
        """Add a diagonal matrix."""
        return replace(self, matrix=self.matrix + sparse_diagonal(values))

    def entries(self, rows: Integers, columns: Integers) -> Floats:
        """The entries at these pairs of positions."""
        return np.asarray(self.matrix[rows, columns]).ravel()

    def transformed(self, loadings: Loadings) -> "Sparse":
        """L' A L."""
        right = loadings.sparse(len(self))
        return replace(self, matrix=right.T.tocsr() @ self.matrix @ right)

    def term_traces(self, loadings: Loadings, other: "Blocks | Sparse") -> list[Floats]:
        """For each term, sum its groups' blocks on the diagonal of A L V, where V is `other`."""
        left, sums = self.matrix @ loadings.sparse(len(self)), []
        for span, count, _ in loadings:
            effects = [slice(first, first + count) for first in range(span.start, span.stop, count)]
            rows = [other.sparse().matrix[j] for j in effects]
            sums.append(np.array([[left[i].multiply(j).sum() for j in rows] for i in effects]))
        return sums


@dataclass(frozen=True, eq=False)
class Downdated:
    """The matrix `base - sides @ diag(weights) @ sides.T`, where `sides` has few columns."""

    base: "Blocks | Sparse"
    sides: Floats
    weights: Floats

    def __len__(self) -> int:
        return len(self.base)

    def __add__(self, other: "Grouped") -> "Downdated":
        if isinstance(other, Downdated):
            sides = np.hstack([self.sides, other.sides])
            return Downdated(self.base, sides, np.append(self.weights, other.weights)) + other.base
        total = self.base + other
        assert not isinstance(total, Downdated)
        return replace(self, base=total)

    def __mul__(self, factor: float) -> "Downdated":
        return Downdated(self.base * factor, self.sides, self.weights * factor)

    def __matmul__(self, values: Floats) -> Floats:
        return self.base @ values - self.sides @ (values.T @ self.sides * self.weights).T

    def diagonal(self) -> Floats:
        """The diagonal."""
        return self.base.diagonal() - self.sides**2 @ self.weights

    def dense(self) -> Floats:
        """The whole matrix."""
        return self.base.dense() - self.sides * self.weights @ self.sides.T

    def select(self, kept: Integers) -> "Downdated":
        """Keep the rows and columns at these increasing positions."""
        return Downdated(self.base.select(kept), self.sides[kept], self.weights)

    def plus_diagonal(self, values: Floats) -> "Downdated":
        """Add a diagonal matrix."""
        return replace(self, base=self.base.plus_diagonal(values))

    def transformed(self, loadings: Loadings) -> "Downdated":
        """L' A L."""
        sides = loadings.transposed() @ self.sides
        return Downdated(self.base.transformed(loadings), sides, self.weights)


Grouped: TypeAlias = Blocks | Sparse | Downdated


def same_groups(one: IndicatorBlock, other: IndicatorBlock) -> bool:
    """Whether two blocks of dummies mark the same groups."""
    same_codes = one.codes is other.codes or np.array_equal(one.codes, other.codes)
    return same_codes and np.array_equal(one.levels, other.levels)


def sparse_columns(blocks: Sequence[IndicatorBlock]) -> "csr_array":
    """Blocks of dummies side by side, shape (rows, columns)."""
    entries, first, n_rows = [], 0, len(blocks[0].codes)
    for block in blocks:
        column = block.expand(np.arange(1.0, block.width + 1)).astype(np.intp).take(block.codes)
        rows = np.flatnonzero(column)
        entries.append((block.scaled(np.ones(n_rows))[rows], rows, column[rows] - 1 + first))
        first += block.width
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse_matrix(values, rows, columns, (n_rows, first))


@dataclass(frozen=True, eq=False)
class Dummies:
    """Blocks of dummies side by side: a matrix Z."""

    blocks: Sequence[IndicatorBlock]

    @cached_property
    def _owners(self) -> list[int]:
        """For each block, the first with the same groups."""
        return [
            next(j for j, other in enumerate(self.blocks) if other is b or same_groups(b, other))
            for b in self.blocks
        ]

    @cached_property
    def _size(self) -> int:
        return sum(block.width for block in self.blocks)

    @cached_property
    def _places(self) -> list[Integers]:
        """The column of each code of each block. Codes without one share a spare, last column."""
        places, first = [], 0
        for block in self.blocks:
            place = np.full(block.n_levels, self._size)
            place[block.levels] = np.arange(first, first + block.width)
            places.append(place)
            first += block.width
        return places

    def _lower(self) -> Iterator[tuple[int, int, IndicatorBlock, IndicatorBlock]]:
        for i, left in enumerate(self.blocks):
            for j, right in enumerate(self.blocks[: i + 1]):
                yield i, j, left, right

    @cached_property
    def _pattern(self) -> tuple[Integers, "csr_array"]:
        """Number the cells of a triangle of Z'Z: that of each product, and of each entry."""
        size, places, keys = self._size, self._places, []
        for i, j, left, right in self._lower():
            alike = self._owners[i] == self._owners[j]
            one, other = (left.levels, right.levels) if alike else (left.codes, right.codes)
            keys.append(places[i].take(one) * (size + 1) + places[j].take(other))
        distinct, cells = np.unique(np.concatenate(keys), return_inverse=True)
        rows, columns = np.divmod(distinct, size + 1)
        kept = np.flatnonzero((rows < size) & (columns < size))
        mirrored = kept[rows[kept] != columns[kept]]
        at = np.append(rows[kept], columns[mirrored]), np.append(columns[kept], rows[mirrored])
        numbers = sparse_matrix(np.append(kept, mirrored), *at, (size, size))
        numbers.data = numbers.data.astype(np.intp)
        return cells, numbers

    def gram(self, weights: Floats) -> Blocks | Sparse:
        """Z' diag(weights) Z."""
        if any(self._owners) and self._size <= ONE_BLOCK:
            return self._one_block(weights)
        products = []
        for i, j, left, right in self._lower():
            weighted = left.scaled(left.weights_with(right, weights))
            alike = self._owners[i] == self._owners[j]
            products.append(right.rmatvec(weighted) if alike else right.scaled(weighted))
        if not any(self._owners):
            values = np.empty((len(self.blocks), len(self.blocks), self.blocks[0].width))
            for (i, j, *_), sums in zip(self._lower(), products, strict=True):
                values[i, j] = values[j, i] = sums
            return Blocks(values)
        cells, numbers = self._pattern
        entries = np.bincount(cells, np.concatenate(products)).take(numbers.data)
        matrix = type(numbers)((entries, numbers.indices, numbers.indptr), shape=numbers.shape)
        return Sparse(matrix, np.repeat(self._owners, [block.width for block in self.blocks]))

    def _one_block(self, weights: Floats) -> Blocks:
        size = self._size
        whole = np.zeros((size + 1) ** 2)
        for left, rows in zip(self.blocks, self._places, strict=True):
            starts = rows.take(left.codes) * (size + 1)
            for right, columns in zip(self.blocks, self._places, strict=True):
                weighted = left.scaled(left.weights_with(right, weights))
                cells = starts + columns.take(right.codes)
                whole += sum_by(cells, right.scaled(weighted), len(whole))
        return Blocks(whole.reshape(size + 1, size + 1)[:size, :size, None].copy())
