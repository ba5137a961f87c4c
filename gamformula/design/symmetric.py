"""Symmetric matrices in which the columns of one large factor form a diagonal block."""

from dataclasses import dataclass, field, replace

import numpy as np

from gamformula.arrays import Floats, Integers

_NO_POSITIONS = np.empty(0, dtype=np.intp)


@dataclass(eq=False, slots=True)
class Symmetric:
    """A symmetric matrix. The columns at `swept` meet each other on the diagonal only.

    Attributes
    ----------
    inner : (q, q)
        The block of the other columns. With nothing swept, it is the whole matrix.
    swept : (m,)
        Increasing positions of the diagonal block.
    pivots : (m,)
        The diagonal of that block.
    cross : (m, q)
        The swept columns against the others.
    """

    inner: Floats
    swept: Integers = field(default_factory=lambda: _NO_POSITIONS)
    pivots: Floats = field(default_factory=lambda: np.empty(0))
    cross: Floats = field(default_factory=lambda: np.empty((0, 0)))

    def __len__(self) -> int:
        return len(self.inner) + len(self.swept)

    @property
    def others(self) -> Integers:
        """Positions of the columns of `inner`."""
        return np.delete(np.arange(len(self)), self.swept)

    def __add__(self, other: "Symmetric") -> "Symmetric":
        if not np.array_equal(self.swept, other.swept):
            return Symmetric(self.dense() + other.dense())
        inner, cross = self.inner + other.inner, self.cross + other.cross
        return Symmetric(inner, self.swept, self.pivots + other.pivots, cross)

    def __mul__(self, factor: float) -> "Symmetric":
        return Symmetric(self.inner * factor, self.swept, self.pivots * factor, self.cross * factor)

    def __matmul__(self, values: Floats) -> Floats:
        """Multiply a vector, or a matrix with one row for each of our columns."""
        if not len(self.swept):
            return self.inner @ values
        others = self.others
        result = np.empty(values.shape)
        result[others] = self.inner @ values[others] + self.cross.T @ values[self.swept]
        result[self.swept] = self.cross @ values[others] + (self.pivots * values[self.swept].T).T
        return result

    def diagonal(self) -> Floats:
        """The diagonal of the whole matrix."""
        if not len(self.swept):
            return self.inner.diagonal()
        result = np.empty(len(self))
        result[self.others], result[self.swept] = self.inner.diagonal(), self.pivots
        return result

    def dense(self) -> Floats:
        """The whole matrix."""
        if not len(self.swept):
            return self.inner
        others, result = self.others, np.diag(self.diagonal())
        result[np.ix_(others, others)] = self.inner
        result[np.ix_(self.swept, others)] = self.cross
        result[np.ix_(others, self.swept)] = self.cross.T
        return result

    def select(self, columns: Integers) -> "Symmetric":
        """Keep the rows and columns at these increasing positions."""
        if not len(self.swept):
            return Symmetric(self.inner[np.ix_(columns, columns)])
        kept, kept_swept = np.isin(self.others, columns), np.isin(self.swept, columns)
        return Symmetric(
            self.inner[np.ix_(kept, kept)],
            np.searchsorted(columns, self.swept[kept_swept]),
            self.pivots[kept_swept],
            self.cross[np.ix_(kept_swept, kept)],
        )

    def empty_levels(self) -> Integers:
        """Positions of the large factor's columns that have nothing on the diagonal."""
        return self.swept[self.pivots <= 0]

    def level_means(self, columns: Integers) -> Floats:
        """The regression of some other columns on the large factor, shape (levels, columns)."""
        pivots = np.where(self.pivots > 0, self.pivots, np.inf)
        return self.cross[:, self.others.searchsorted(columns)] / pivots[:, None]

    def plus_diagonal(self, values: Floats) -> "Symmetric":
        """Add a diagonal matrix."""
        if not len(self.swept):
            return Symmetric(self.inner + np.diag(values))
        inner = self.inner + np.diag(values[self.others])
        return replace(self, inner=inner, pivots=self.pivots + values[self.swept])

    def bordered(self, border: Floats, corner: Floats) -> "Symmetric":
        """Append k columns: `border`, shape (k, len(self)), meets ours; `corner` is their own."""
        near = border[:, self.others]
        inner = np.block([[self.inner, near.T], [near, corner]])
        if not len(self.swept):
            return Symmetric(inner)
        return replace(self, inner=inner, cross=np.hstack([self.cross, border[:, self.swept].T]))
