"""Blocks of design columns: dense ones, and coded ones that cost a vector whatever their width.

Matrices of columns are held transposed, shape (columns, rows), so that each column is contiguous.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gamformula.arrays import Floats, Integers, Rows


def sum_by(codes: Integers, values: Floats, size: int) -> Floats:
    """Sum `values`, shape (n,) or (k, n), within each of `size` codes."""
    sums = np.zeros((*values.shape[:-1], size))
    for total, column in zip(np.atleast_2d(sums), np.atleast_2d(values), strict=True):
        np.add.at(total, codes, column.astype(float, copy=False))
    return sums


@dataclass(frozen=True, eq=False)
class DenseBlock:
    """Columns held as they are: `values` has shape (width, rows)."""

    values: Floats

    @property
    def width(self) -> int:
        return len(self.values)


@dataclass(frozen=True, eq=False, kw_only=True)
class CodedBlock(ABC):
    """Columns whose i-th row is row `codes[i]` of a small table, times `scale[i]` if given.

    `predictor` numbers the linear predictor that they belong to, where there are several.
    """

    codes: Integers
    scale: Floats | None = None
    predictor: int = 0

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of columns."""

    @property
    @abstractmethod
    def n_codes(self) -> int:
        """The number of rows of the table."""

    @abstractmethod
    def expand(self, beta: Floats) -> Floats:
        """Multiply the table by `beta`: one value for each code."""

    @abstractmethod
    def collapse(self, by_code: Floats) -> Floats:
        """Multiply an array of shape (..., n_codes) by the table."""

    @abstractmethod
    def self_product(self, by_code: Floats) -> Floats:
        """table.T @ diag(by_code) @ table."""

    @abstractmethod
    def select(self, columns: Integers) -> Self:
        """Keep some columns."""

    @abstractmethod
    def _unscaled(self) -> Floats: ...

    def scaled(self, values: Floats) -> Floats:
        """Multiply by the rows' scale."""
        return values if self.scale is None else values * self.scale

    def dense(self) -> Floats:
        """Write the columns out, shape (width, rows)."""
        return self.scaled(self._unscaled())

    def take(self, rows: Rows) -> Self:
        """Keep some rows."""
        scale = None if self.scale is None else self.scale[rows]
        return replace(self, codes=self.codes[rows], scale=scale)

    def matvec(self, beta: Floats) -> Floats:
        """X @ beta."""
        return self.scaled(self.expand(beta).take(self.codes))

    def rmatvec(self, values: Floats) -> Floats:
        """X.T @ values."""
        return self.collapse(sum_by(self.codes, self.scaled(values), self.n_codes))

    def add_by_code(self, columns: Floats, sums: Floats) -> None:
        """Add each of some columns, times the scale, to its sums by code."""
        for total, column in zip(sums, self.scaled(columns), strict=True):
            np.add.at(total, self.codes, column)

    def weights_with(self, other: "CodedBlock", weights: Floats) -> Floats:
        """The weights of our products with another block: see `SeveralPredictors`."""
        return weights if weights.ndim == 1 else weights[self.predictor, other.predictor]

    def group_sums(self, weights: Floats, groups: Integers, n_groups: int) -> Floats:
        """Weighted column sums within each group, shape (n_groups, width)."""
        size = n_groups * self.n_codes
        if self.width * (len(groups) + n_groups) < size:
            return sum_by(groups, self._unscaled() * self.scaled(weights), n_groups).T
        cells = sum_by(groups * self.n_codes + self.codes, self.scaled(weights), size)
        return self.collapse(cells.reshape(n_groups, self.n_codes))


@dataclass(frozen=True, eq=False, kw_only=True)
class IndicatorBlock(CodedBlock):
    """Dummy columns: column j marks the rows whose code is `levels[j]`. No table is held."""

    n_levels: int
    levels: Integers

    @property
    def width(self) -> int:
        return len(self.levels)

    @property
    def n_codes(self) -> int:
        return self.n_levels

    def expand(self, beta: Floats) -> Floats:
        by_code = np.zeros(self.n_levels)
        by_code[self.levels] = beta
        return by_code

    def collapse(self, by_code: Floats) -> Floats:
        return by_code[..., self.levels]

    def self_product(self, by_code: Floats) -> Floats:
        return np.diag(by_code[self.levels])

    def select(self, columns: Integers) -> Self:
        return replace(self, levels=self.levels[columns])

    def _unscaled(self) -> Floats:
        return np.asarray(self.codes == self.levels[:, None], dtype=float)


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupBlock(IndicatorBlock):
    """The dummies of a random effect. Its last code marks a new group, which has no column.

    A penalty keeps such columns from being aliased, so those of all terms are eliminated together.
    `of_bar` says that they must be, however few they are.
    """

    of_bar: bool = False

    def expand(self, beta: Floats) -> Floats:
        return np.append(beta, 0) if self.width == self.n_levels - 1 else super().expand(beta)

    def collapse(self, by_code: Floats) -> Floats:
        return by_code[..., :-1] if self.width == self.n_levels - 1 else super().collapse(by_code)


@dataclass(frozen=True, eq=False, kw_only=True)
class TableBlock(CodedBlock):
    """Columns looked up in `table`, shape (codes, width): contrasts, or a basis."""

    table: Floats

    @property
    def width(self) -> int:
        return int(self.table.shape[1])

    @property
    def n_codes(self) -> int:
        return len(self.table)

    def expand(self, beta: Floats) -> Floats:
        return self.table @ beta

    def collapse(self, by_code: Floats) -> Floats:
        return by_code @ self.table

    def self_product(self, by_code: Floats) -> Floats:
        return (self.table.T * by_code) @ self.table

    def select(self, columns: Integers) -> Self:
        return replace(self, table=self.table[:, columns])

    def _unscaled(self) -> Floats:
        return self.table.T[:, self.codes]


@dataclass(frozen=True, eq=False, kw_only=True)
class BinnedBlock(TableBlock):
    """A smooth basis on narrow bins: a row is `table + d * slopes + d**2 * bends`, d its remainder.

    Products with a vector use the whole expansion, so the estimate is that of the unbinned basis.
    The information reads `table` alone, which should be the basis at each bin's mean.
    """

    remainder: Floats
    slopes: Floats
    bends: Floats

    def select(self, columns: Integers) -> Self:
        narrowed = super().select(columns)
        return replace(narrowed, slopes=self.slopes[:, columns], bends=self.bends[:, columns])

    def take(self, rows: Rows) -> Self:
        return replace(super().take(rows), remainder=self.remainder[rows])

    def _horner(self, value: Floats, slope: Floats, bend: Floats) -> Floats:
        result = bend.take(self.codes, axis=-1)
        for coefficient in (slope, value):
            result *= self.remainder
            result += coefficient.take(self.codes, axis=-1)
        return result

    def _unscaled(self) -> Floats:
        return self._horner(self.table.T, self.slopes.T, self.bends.T)

    def matvec(self, beta: Floats) -> Floats:
        return self.scaled(self._horner(self.table @ beta, self.slopes @ beta, self.bends @ beta))

    def rmatvec(self, values: Floats) -> Floats:
        values = self.scaled(values)
        total = sum_by(self.codes, values, self.n_codes) @ self.table
        for coefficients in (self.slopes, self.bends):
            values = values * self.remainder
            total += sum_by(self.codes, values, self.n_codes) @ coefficients
        return total


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeBlock(TableBlock):
    """A covariate, `scale`, times a basis in time: `table[j]` is the basis at `times[j]`.

    As ordinary columns, each row stands at its own time. A likelihood over risk sets reads the
    table at the time of each risk set instead.
    """

    times: Floats


Block = DenseBlock | CodedBlock


def zero_block(width: int, n_rows: int) -> IndicatorBlock:
    """Columns of zeros, which cost one vector."""
    return IndicatorBlock(codes=np.full(n_rows, width), n_levels=width + 1, levels=np.arange(width))
