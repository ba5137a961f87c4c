"""The design matrix, as the few products that solvers need."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gamformula.arrays import Floats, Integers, Rows
from gamformula.design.blocks import (
    Block,
    CodedBlock,
    DenseBlock,
    GroupBlock,
    IndicatorBlock,
    TimeBlock,
    sum_by,
)
from gamformula.design.grouped import Dummies, same_groups, sparse_columns, sparse_matrix
from gamformula.design.symmetric import Symmetric
from gamformula.lazy import cached_property
from gamformula.room import check_square, check_table
from gamformula.threads import one_thread

if TYPE_CHECKING:
    from scipy.sparse import csr_array

CHUNK_ROWS = 10_000
CHUNK_CELLS = 400_000
# Below this many cells, one dense product beats several coded ones.
SMALL_CELLS = 100_000
# A block narrower than this is smaller and faster written out.
CODED_WIDTH = 3
# Dummies at least this many are solved for through their diagonal block.
SWEPT_WIDTH = 100
# Beside the largest factor, no more columns of others than this are faster left dense.
DENSE_EFFECTS = 300
# Threads repay with so many dense columns, or so many of any kind beside the largest factor's.
THREADED_DENSE, THREADED_WIDTH = 200, 1_500
# Products of no more cells than this are too brief for threads to matter either way.
UNTHREADED_CELLS = 4_000
# See `symmetric_product`.
FEW_COLUMNS, LONG_COLUMN = 32, 3_000


def row_chunks(n_rows: int, width: int = 1) -> list[slice]:
    """Cut rows into runs whose `width` dense columns stay in the cache."""
    step = max(min(CHUNK_ROWS, CHUNK_CELLS // max(width, 1)), 2 * width, 1)
    return [slice(first, min(first + step, n_rows)) for first in range(0, max(n_rows, 1), step)]


def symmetric_product(weighted: Floats, values: Floats) -> Floats:
    """`weighted @ values.T`, where the rows of `weighted` are those of `values` times a weight.

    For a few long rows, one triangle by matrix-vector products takes half the time.
    """
    count, length = values.shape
    if count > FEW_COLUMNS or length < LONG_COLUMN:
        return weighted @ values.T
    result = np.empty((count, count))
    for row in range(count):
        result[row, : row + 1] = result[: row + 1, row] = weighted[: row + 1] @ values[row]
    return result


@dataclass(frozen=True, eq=False)
class Design:
    """A matrix X of `n_rows` by `width`, held as dense columns and coded blocks.

    Attributes
    ----------
    values : (k, n_rows)
        The dense columns, transposed.
    positions : (k,)
        Where they stand in X.
    coded
        Each coded block, with the positions of its columns.
    """

    values: Floats
    positions: Integers
    coded: tuple[tuple[Integers, CodedBlock], ...] = ()

    @classmethod
    def of_columns(cls, values: Floats) -> "Design":
        """Wrap dense columns, shape (width, n_rows)."""
        return cls(values, np.arange(len(values)))

    @classmethod
    def of_blocks(cls, blocks: Sequence[Block], n_rows: int) -> "Design":
        """Set blocks side by side. Dense columns are copied."""
        small = n_rows * sum(block.width for block in blocks) <= SMALL_CELLS
        narrow = SWEPT_WIDTH if small else CODED_WIDTH
        dense: list[Floats] = [np.empty((0, n_rows))]
        positions: list[int] = []
        coded = []
        first = 0
        for block in blocks:
            at = range(first, first + block.width)
            first += block.width
            if isinstance(block, DenseBlock):
                dense.append(block.values)
            elif block.width < narrow and not isinstance(block, TimeBlock | GroupBlock):
                dense.append(block.dense())
            else:
                coded += [(np.array(at), block)] if at else []
                continue
            positions += at
        values = np.concatenate(dense, out=np.empty((len(positions), n_rows)))
        return cls(values, np.array(positions, dtype=np.intp), tuple(coded))

    @property
    def n_rows(self) -> int:
        return int(self.values.shape[1])

    @property
    def eta_shape(self) -> tuple[int, ...]:
        """The shape of the linear predictor."""
        return (self.n_rows,)

    @property
    def has_several(self) -> bool:
        """Whether the linear predictor has an axis for several of them."""
        return len(self.eta_shape) > 1

    @cached_property
    def owners(self) -> Integers:
        """The number of each column's linear predictor."""
        return np.zeros(self.width, dtype=np.intp)

    @cached_property
    def width(self) -> int:
        return len(self.positions) + sum(len(at) for at, _ in self.coded)

    @cached_property
    def _swept(self) -> list[tuple[Integers, IndicatorBlock]]:
        """The blocks to eliminate first: the random effects, or else the large factors."""
        dummies = [(at, block) for at, block in self.coded if isinstance(block, IndicatorBlock)]
        random = [(at, block) for at, block in dummies if isinstance(block, GroupBlock)]
        widest = max(dummies, key=lambda pair: len(pair[0]), default=None)
        has_bar = any(block.of_bar for _, block in random)
        if widest is None or has_bar:
            return list(random)
        if isinstance(widest[1], GroupBlock):
            alike = [(at, block) for at, block in random if same_groups(block, widest[1])]
            rest = sum(len(at) for at, _ in random) - sum(len(at) for at, _ in alike)
            return list(alike if rest <= DENSE_EFFECTS else random)
        # Slopes by level may be nearly collinear with the levels, so they are left to QR.
        large = [
            (at, block)
            for at, block in dummies
            if len(at) >= SWEPT_WIDTH and block.scale is None and not isinstance(block, GroupBlock)
        ]
        rest = sum(len(at) for at, _ in large) - len(widest[0])
        if rest > DENSE_EFFECTS and not self.has_several:
            return large
        return [widest] if len(widest[0]) >= SWEPT_WIDTH else []

    @cached_property
    def _dummies(self) -> Dummies:
        return Dummies([block for _, block in self._swept])

    @cached_property
    def levels(self) -> Integers:
        """Positions of the dummies that are solved for without their square block."""
        return np.concatenate([self.positions[:0], *(at for at, _ in self._swept)])

    @cached_property
    def large_factor(self) -> Integers:
        """`levels`, where they are those of fixed factors."""
        is_random = any(isinstance(block, GroupBlock) for _, block in self._swept)
        return self.positions[:0] if is_random else self.levels

    @property
    def threads(self) -> AbstractContextManager[None]:
        """A context for work on this design, in which BLAS has threads only if they repay."""
        if self.width < THREADED_DENSE:
            return one_thread if self.n_rows * self.width > UNTHREADED_CELLS else nullcontext()
        blocks = [block for _, block in self._swept]
        widest = max(blocks, key=lambda block: block.width, default=None)
        rest = self.width - sum(b.width for b in blocks if widest and same_groups(b, widest))
        is_wide = len(self.positions) >= THREADED_DENSE or rest >= THREADED_WIDTH
        return nullcontext() if is_wide else one_thread

    @property
    def has_crossed_factors(self) -> bool:
        """Whether `large_factor` holds more than one factor."""
        return len(self._swept) > 1 and len(self.large_factor) > 0

    @property
    def plain_levels(self) -> Integers:
        """Those of `large_factor` that hold only zeros and ones."""
        scaled = [at for at, block in self._swept if block.scale is not None]
        return np.setdiff1d(self.large_factor, np.concatenate([self.positions[:0], *scaled]), True)

    @property
    def time_blocks(self) -> list[tuple[Integers, TimeBlock]]:
        """The blocks that carry a basis in time, with their positions."""
        return [(at, block) for at, block in self.coded if isinstance(block, TimeBlock)]

    def matvec(self, beta: Floats) -> Floats:
        """X @ beta."""
        if not self.coded:
            return beta @ self.values
        result = beta[self.positions] @ self.values
        for at, block in self.coded:
            result += block.matvec(beta[at])
        return result

    def rmatvec(self, values: Floats) -> Floats:
        """X.T @ values."""
        if not self.coded:
            return self.values @ values
        result = np.empty(self.width)
        result[self.positions] = self.values @ values
        for at, block in self.coded:
            result[at] = block.rmatvec(values)
        return result

    def flat(self) -> "Design":
        """The columns side by side, whatever linear predictors they belong to."""
        return self

    def scaled(self, factors: Floats) -> "Design":
        """The derivatives in the coefficients of what has these in the linear predictor."""
        coded = tuple((at, replace(b, scale=b.scaled(factors))) for at, b in self.coded)
        return Design(self.values * factors, self.positions, coded)

    def group_sums(self, weights: Floats, groups: Integers, n_groups: int) -> Floats:
        """Weighted column sums within each group, shape (width, n_groups)."""
        if self.coded:
            check_table(n_groups, self.width, "groups or times")
        result = np.empty((self.width, n_groups))
        weighted = np.empty(self.n_rows)
        for at, column in zip(self.positions, self.values, strict=True):
            result[at] = sum_by(groups, np.multiply(column, weights, out=weighted), n_groups)
        for at, block in self.coded:
            result[at] = block.group_sums(weights, groups, n_groups).T
        return result

    def sparse_sums(self, weights: Floats, groups: Integers, n_groups: int) -> "csr_array":
        """`group_sums` as a sparse matrix, for a design that has `levels`."""
        levels, shape = self.levels, (self.width, n_groups)
        marks = sparse_matrix(weights, np.arange(self.n_rows), groups, (self.n_rows, n_groups))
        own = (sparse_columns([block for _, block in self._swept]).T @ marks).tocoo()
        others = np.delete(np.arange(self.width), levels)
        sums = self.select(others).group_sums(weights, groups, n_groups)
        dense = sparse_matrix(sums, others[:, None], np.arange(n_groups), shape)
        return dense + sparse_matrix(own.data, levels[own.row], own.col, shape)

    def gram(self, weights: Floats) -> Symmetric:
        """X.T @ diag(weights) @ X."""
        if not self.coded and self.n_rows <= CHUNK_ROWS:
            return Symmetric(symmetric_product(self.values * weights, self.values))
        k = len(self.positions)
        dense = np.zeros((k, k))
        by_code = [np.zeros((k, block.n_codes)) for _, block in self.coded]
        for rows in row_chunks(self.n_rows, k):
            weighted = self.values[:, rows] * weights[rows]
            dense += symmetric_product(weighted, self.values[:, rows])
            for sums, (_, block) in zip(by_code, self.coded, strict=True):
                block.take(rows).add_by_code(weighted, sums)
        return self.with_coded_products(dense, by_code, weights)

    def with_coded_products(
        self, dense: Floats, by_code: Sequence[Floats], weights: Floats
    ) -> Symmetric:
        """Add the coded blocks' products with each other, and put every piece in its place."""
        if not self.coded:
            return Symmetric(dense)
        swept, eliminated = self.levels, {id(at) for at, _ in self._swept}
        others = np.delete(np.arange(self.width), swept)
        check_square(len(others), "The information matrix")
        inner, cross = np.empty((len(others),) * 2), np.empty((len(others), len(swept)))

        def put(left: Integers, right: Integers, block: Floats) -> None:
            if id(left) in eliminated:
                put(right, left, block.T)
            elif id(right) in eliminated:
                first = swept.searchsorted(right[0])
                at = slice(first, first + len(right))
                cross[others.searchsorted(left), at] = block
            else:
                i, j = others.searchsorted(left), others.searchsorted(right)
                inner[np.ix_(i, j)], inner[np.ix_(j, i)] = block, block.T

        put(self.positions, self.positions, dense)
        for number, (at, block) in enumerate(self.coded):
            put(self.positions, at, block.collapse(by_code[number]))
            if id(at) not in eliminated:
                scaled = block.scaled(block.weights_with(block, weights))
                own = sum_by(block.codes, block.scaled(scaled), block.n_codes)
                put(at, at, block.self_product(own))
            for earlier_at, earlier in self.coded[:number]:
                if not {id(at), id(earlier_at)} <= eliminated:
                    scaled = block.scaled(block.weights_with(earlier, weights))
                    sums = earlier.group_sums(scaled, block.codes, block.n_codes)
                    put(earlier_at, at, block.collapse(sums.T))
        if not len(swept):
            return Symmetric(inner)
        return Symmetric(inner, swept, self._dummies.gram(weights), cross.T)

    def take(self, rows: Rows) -> "Design":
        """Keep some rows. A slice copies nothing."""
        values = self.values[:, rows] if isinstance(rows, slice) else self.values.take(rows, axis=1)
        return Design(values, self.positions, tuple((at, b.take(rows)) for at, b in self.coded))

    def select(self, columns: Integers) -> "Design":
        """Keep the columns at these increasing positions."""
        wanted = np.zeros(self.width, dtype=bool)
        wanted[columns] = True
        renumbered = np.cumsum(wanted) - 1
        kept = wanted[self.positions]
        coded = tuple(
            (renumbered[at[wanted[at]]], block.select(np.flatnonzero(wanted[at])))
            for at, block in self.coded
            if wanted[at].any()
        )
        values = self.values if kept.all() else self.values[kept]
        return Design(values, renumbered[self.positions[kept]], coded)

    def replacing(self, columns: Integers, values: Floats) -> "Design":
        """Put dense `values`, shape (len(columns), n_rows), in place of those columns."""
        others = np.delete(np.arange(self.width), columns)
        rest = self.select(others)
        positions = np.concatenate([others[rest.positions], columns])
        order = positions.argsort()
        coded = tuple((others[at], block) for at, block in rest.coded)
        return Design(np.concatenate([rest.values, values])[order], positions[order], coded)

    def dense(self) -> Floats:
        """Write X out, shape (n_rows, width). The result may share memory: do not change it."""
        if not self.coded:
            return self.values.T
        check_table(self.n_rows, self.width)
        result = np.empty((self.width, self.n_rows))
        result[self.positions] = self.values
        for at, block in self.coded:
            result[at] = block.dense()
        return result.T

    def sparse(self) -> "csr_array":
        """X as a sparse matrix, which suits dummies."""
        dummies = [block for _, block in self.coded if isinstance(block, IndicatorBlock)]
        if dummies and sum(block.width for block in dummies) == self.width:
            return sparse_columns(dummies)
        values = self.dense()
        rows, columns = values.nonzero()
        return sparse_matrix(values[rows, columns], rows, columns, (self.n_rows, self.width))

    def dense_chunks(self) -> Iterator[tuple[slice, Floats]]:
        """Write X out a few rows at a time."""
        for rows in row_chunks(self.n_rows, self.width):
            yield rows, self.take(rows).dense()

    def matmat(self, matrix: Floats) -> Floats:
        """X @ matrix, shape (n_rows, k)."""
        result = self.values.T @ matrix[self.positions]
        for at, block in self.coded:
            for total, column in zip(result.T, matrix[at].T, strict=True):
                total += block.matvec(column)
        return result

    def squares_matvec(self, values: Floats) -> Floats:
        """(X * X) @ values."""
        result = values[self.positions] @ self.values**2
        for at, block in self.coded:
            if isinstance(block, IndicatorBlock):
                result += block.scaled(block.matvec(values[at]))
            elif values[at].any():
                result += values[at] @ block.dense() ** 2
        return result
