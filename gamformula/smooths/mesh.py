"""The points at which a smoother's curve is held, and how the rows are read off them.

Throughout, `x` has shape (variables, rows).
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.smooths.grids import distinct_of, locate, spread
from gamformula.smooths.thin_plate import Surface, interpolating_surface

# Up to this many distinct points, a local regression is computed at every one.
EXACT_POINTS = 500
_SURFACE_STEPS = 36
_BETWEEN = 200
_END_SHARE = 0.1


def _stencil(axes: tuple[Floats, ...], x: Floats) -> tuple[Integers, Floats]:
    """The corners of each row's cell in a lattice, and their shares: both (corners, rows)."""
    index, share = np.zeros((1, x.shape[1]), dtype=np.intp), np.ones((1, x.shape[1]))
    for axis, values in zip(axes, x, strict=True):
        cell = locate(axis[1:-1], values)
        along = (values - axis.take(cell)) / np.diff(axis).take(cell)
        index = index * len(axis) + cell
        index = np.vstack([index, index + 1])
        share = np.vstack([share * (1 - along), share * along])
    return index, share


@dataclass(frozen=True, eq=False)
class Tabulated:
    """Functions that are linear between the points of a lattice: `values` has a row for each."""

    axes: tuple[Floats, ...]
    values: Floats

    def __call__(self, x: Floats) -> Floats:
        index, share = _stencil(self.axes, x)
        return np.array([(values.take(index) * share).sum(axis=0) for values in self.values])


@dataclass(frozen=True, eq=False)
class Draped:
    """Functions known at scattered points, with a thin plate laid through them."""

    centre: Floats
    scale: Floats
    surface: Surface

    def __call__(self, x: Floats) -> Floats:
        return self.surface((x - self.centre) / self.scale)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Points, sorted by the first variable, and each row's place among them.

    Attributes
    ----------
    points : (variables, points)
    index, share : (corners, rows)
        The points around each row, and their shares. With no `share`, each row is at a point.
    axes
        Those of the lattice that the points form, if they form one.
    """

    points: Floats
    index: Integers
    share: Floats | None = None
    axes: tuple[Floats, ...] | None = None

    @classmethod
    def at_rows(cls, x: Floats) -> "Mesh":
        """Put a point at each distinct row."""
        order = x[0].argsort() if len(x) == 1 else np.lexsort(x[::-1])
        ordered = x[:, order]
        new = np.append(True, (ordered[:, 1:] != ordered[:, :-1]).any(axis=0))
        index = np.empty((1, len(order)), dtype=np.intp)
        index[0, order] = new.cumsum() - 1
        points = ordered[:, new]
        return cls(points, index, axes=(points[0],) if len(x) == 1 else None)

    @classmethod
    def on_lattice(cls, axes: tuple[Floats, ...], x: Floats) -> "Mesh":
        points = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1))
        return cls(points, *_stencil(axes, x), axes)

    @classmethod
    def under_surface(cls, x: Floats) -> "Mesh":
        """Place very many rows of two variables in a lattice that suits them."""
        return cls.on_lattice(tuple(spread(np.unique(v), _SURFACE_STEPS, 0.8) for v in x), x)

    @property
    def size(self) -> int:
        return int(self.points.shape[1])

    def between(self) -> Floats:
        """Points at which to fill in the curve of one variable with few values."""
        values = self.points[0]
        return np.setdiff1d(np.linspace(values[0], values[-1], _BETWEEN), values)

    def joined(self, more: Floats) -> "Mesh":
        """Add points to a mesh that is at the rows of one variable."""
        values = np.union1d(self.points[0], more)
        return Mesh(values[None], values.searchsorted(self.points[0])[self.index], axes=(values,))

    def thinned(self, count: int) -> tuple["Mesh", Integers]:
        """Keep about `count` of the points of one variable, and no rows; also say which."""
        if len(self.points) > 1:
            return self, np.arange(self.size)
        values = spread(self.points[0], count)
        thin = Mesh(values[None], self.index[:, :0], axes=(values,))
        return thin, self.points[0].searchsorted(values)

    def to_rows(self, values: Floats) -> Floats:
        """Read values at the points off at the rows."""
        if self.share is None:
            return values.take(self.index[0])
        return np.asarray(np.einsum("ij,ij->j", values.take(self.index), self.share))

    def to_points(self, values: Floats) -> Floats:
        """Share out each row's value among its points."""
        shared = values if self.share is None else (self.share * values).ravel()
        return np.asarray(np.bincount(self.index.ravel(), shared, self.size), dtype=float)

    def interpolant(self, values: Floats) -> Tabulated | Draped:
        """Make plain data that gives `values`, shape (functions, points), anywhere."""
        if self.axes is None:
            centre, scale = (f(self.points, axis=1, keepdims=True) for f in (np.mean, np.std))
            surface = interpolating_surface((self.points - centre) / scale, values)
            return Draped(centre, scale, surface)
        inside = Tabulated(self.axes, values)
        if len(self.axes) > 1:
            return inside
        # Extrapolate with the slope over the last tenth: that of the last step is too noisy.
        (axis,) = self.axes
        reach = _END_SHARE * (axis[-1] - axis[0]) * np.array([-1, 1])
        tails = 2 * values[:, [0, -1]] - inside((axis[[0, -1]] - reach)[None])
        axis = np.concatenate([[axis[0] + reach[0]], axis, [axis[-1] + reach[1]]])
        return Tabulated((axis,), np.column_stack([tails[:, 0], values, tails[:, 1]]))


def cells(x: Floats, count: int) -> Integers:
    """Number the rows by the cell that holds them, among at most about `count` occupied ones."""
    steps = round(count ** (1 / len(x)))
    places = [locate(spread(distinct_of(np.sort(values)), steps)[1:], values) for values in x]
    codes = reduce(lambda left, right: left * (steps + 1) + right, places)
    return np.asarray((np.bincount(codes) > 0).cumsum()[codes] - 1)
