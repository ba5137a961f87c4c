"""Symmetric matrices in which the columns of grouping factors form a sparse block."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.grouped import Blocks, Grouped, Loadings
from gamformula.room import check_square

_NO_POSITIONS = np.empty(0, dtype=np.intp)
_NO_GROUPS = Blocks(np.empty((1, 1, 0)))


@dataclass(eq=False, slots=True)
class Symmetric:
    """A symmetric matrix. The columns at `swept` seldom meet each other, and are eliminated first.

    Attributes
    ----------
    inner : (q, q)
        The block of the other columns. With nothing swept, it is the whole matrix.
    swept : (m,)
        Increasing positions of the levels of large factors, or of random effects.
    among
        Their own block.
    cross : (m, q)
        The swept columns against the others.
    inverse
        Where the solvers keep its inverse, once they have it.
    """

    inner: Floats
    swept: Integers = field(default_factory=lambda: _NO_POSITIONS)
    among: Grouped = _NO_GROUPS
    cross: Floats = field(default_factory=lambda: np.empty((0, 0)))
    inverse: Any = field(default=None, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.inner) + len(self.swept)

    @property
    def others(self) -> Integers:
        """Positions of the columns of `inner`."""
        if not len(self.swept) or self.swept[0] == len(self.inner):
            return np.arange(len(self.inner))
        return np.delete(np.arange(len(self)), self.swept)

    @property
    def has_one_factor(self) -> bool:
        """Whether the swept levels never meet, so that their block is diagonal."""
        return isinstance(self.among, Blocks) and len(self.among.values) == 1

    def __add__(self, other: "Symmetric") -> "Symmetric":
        if not (len(self.swept) and np.array_equal(self.swept, other.swept)):
            return Symmetric(self.dense() + other.dense())
        inner, cross = self.inner + other.inner, self.cross + other.cross
        return Symmetric(inner, self.swept, self.among + other.among, cross)

    def __mul__(self, factor: float) -> "Symmetric":
        return Symmetric(self.inner * factor, self.swept, self.among * factor, self.cross * factor)

    def __matmul__(self, values: Floats) -> Floats:
        """Multiply a vector, or a matrix with one row for each of our columns."""
        if not len(self.swept):
            return self.inner @ values
        others, levels = self.others, values[self.swept]
        result = np.empty(values.shape)
        result[others] = self.inner @ values[others] + self.cross.T @ levels
        result[self.swept] = self.cross @ values[others] + self.among @ levels
        return result

    def diagonal(self) -> Floats:
        """The diagonal of the whole matrix."""
        if not len(self.swept):
            return self.inner.diagonal()
        result = np.empty(len(self))
        result[self.others], result[self.swept] = self.inner.diagonal(), self.among.diagonal()
        return result

    def dense(self) -> Floats:
        """The whole matrix."""
        if not len(self.swept):
            return self.inner
        check_square(len(self), "The information matrix")
        others, result = self.others, np.empty((len(self), len(self)))
        result[np.ix_(self.swept, self.swept)] = self.among.dense()
        result[np.ix_(others, others)] = self.inner
        result[np.ix_(self.swept, others)] = self.cross
        result[np.ix_(others, self.swept)] = self.cross.T
        return result

    def select(self, columns: Integers) -> "Symmetric":
        """Keep the rows and columns at these increasing positions."""
        if not len(self.swept):
            return Symmetric(self.inner[np.ix_(columns, columns)])
        wanted = np.zeros(len(self), dtype=bool)
        wanted[columns] = True
        kept, levels = wanted[self.others], np.flatnonzero(wanted[self.swept])
        if not len(levels):
            return Symmetric(self.inner[np.ix_(kept, kept)])
        return Symmetric(
            self.inner[np.ix_(kept, kept)],
            np.searchsorted(columns, self.swept[levels]),
            self.among.select(levels),
            self.cross[np.ix_(levels, kept)],
        )

    def plus_diagonal(self, values: Floats) -> "Symmetric":
        """Add a diagonal matrix."""
        if not len(self.swept):
            return Symmetric(self.inner + np.diag(values))
        inner = self.inner + np.diag(values[self.others])
        return replace(self, inner=inner, among=self.among.plus_diagonal(values[self.swept]))

    def transformed(self, loadings: Loadings) -> "Symmetric":
        """The matrix in standardised effects. `loadings` counts positions among the swept ones."""
        cross = loadings.transposed() @ self.cross
        return replace(self, among=self.among.transformed(loadings), cross=cross)

    def bordered(self, border: Floats, corner: Floats) -> "Symmetric":
        """Append k columns: `border`, shape (k, len(self)), meets ours; `corner` is their own."""
        near = border[:, self.others]
        inner = np.block([[self.inner, near.T], [near, corner]])
        if not len(self.swept):
            return Symmetric(inner)
        return replace(self, inner=inner, cross=np.hstack([self.cross, border[:, self.swept].T]))
