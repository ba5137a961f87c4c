"""Local polynomial regression: tricube weights on nearest neighbours, or a Gaussian kernel.

With many distinct values, the rows are shared out among the points of a lattice, the regression
is done there, and the result is interpolated. Time and memory are then linear in the rows.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.errors import GamformulaError
from gamformula.smooths.grids import quantiles, spread
from gamformula.smooths.mesh import EXACT_POINTS, Mesh
from gamformula.smooths.scatterplot import WINDOW_CELLS, BuiltIn, Scatterplot, Weighted, Windows
from gamformula.smooths.thin_plate import monomials, n_polynomials

# The Gaussian kernel is cut off at this many standard deviations, where it is 2e-11.
_GAUSSIAN_REACH = 7.0


@dataclass(frozen=True)
class LocalRegression(BuiltIn):
    """Cleveland's loess, without robustness steps: `span` is the share of rows in each window."""

    span: float = 0.5
    degree: int = 1

    def on(self, x: Floats) -> Scatterplot:
        n_rows, mesh = x.shape[1], Mesh.at_rows(x)
        count = min(int(n_rows * self.span + 1e-5), n_rows)
        if count <= n_polynomials(len(x), self.degree + 1):
            raise GamformulaError(f"span = {self.span:g} puts {count} rows in a window. Raise it.")
        widen = np.sqrt(max(self.span, 1))
        if len(x) > 1:
            mesh = mesh if mesh.size <= EXACT_POINTS else Mesh.under_surface(x)
            scale = np.array([[_trimmed_spread(values)] for values in x])
            counts = mesh.to_points(np.ones(n_rows))
            radius = widen * _radius_in_plane(mesh.points / scale, counts, count)
            return _LocalFit(x, mesh, scale, radius, _tricube, self.degree)
        ordered, steps = np.sort(x[0]), int(max(200, 20 / self.span))

        def reach(targets: Floats) -> Floats:
            return np.asarray(widen * _radius_on_line(ordered, targets, count))

        if mesh.size > max(EXACT_POINTS, 2 * steps):
            axis = np.union1d(spread(mesh.points[0], steps), quantiles(ordered, steps))
            mesh = Mesh.on_lattice((axis,), x)
        else:
            mesh = _filled_in(mesh, reach, self.degree)
        return _LocalFit(x, mesh, np.ones((1, 1)), reach(mesh.points[0]), _tricube, self.degree)


@dataclass(frozen=True)
class Kernel(BuiltIn):
    """The Nadaraya-Watson mean under a Gaussian kernel whose standard deviation is `bandwidth`."""

    bandwidth: float

    def on(self, x: Floats) -> Scatterplot:
        mesh = Mesh.at_rows(x)
        values = mesh.points[0]

        def reach(targets: Floats) -> Floats:
            return np.full(len(targets), _GAUSSIAN_REACH * self.bandwidth)

        step = min(self.bandwidth / 12, (values[-1] - values[0]) / 400)
        if mesh.size <= EXACT_POINTS:
            mesh = _filled_in(mesh, reach, 0)
        elif np.diff(values).min() < step:
            occupied = np.unique((values - values[0]) // step)
            axis = np.unique(values[0] + step * np.append(occupied, occupied + 1))
            mesh = Mesh.on_lattice((axis,), x)
        return _LocalFit(x, mesh, np.ones((1, 1)), reach(mesh.points[0]), _gaussian, 0)


def _tricube(squares: Floats) -> Floats:
    base = np.maximum(1 - squares * np.sqrt(squares), 0)
    return np.asarray(base * base * base)


def _gaussian(squares: Floats) -> Floats:
    return np.asarray(np.exp(-0.5 * _GAUSSIAN_REACH**2 * np.minimum(squares, 1)) * (squares <= 1))


def _trimmed_spread(values: Floats) -> float:
    """The standard deviation without a tenth at each end, by which loess scales a variable."""
    cut = int(np.ceil(len(values) / 10))
    middle = np.sort(values)[cut : len(values) - cut]
    return float((middle if middle[0] < middle[-1] else values).std())


def _radius_on_line(ordered: Floats, targets: Floats, count: int) -> Floats:
    """The distance from each target to its `count`-th nearest value."""
    lows, highs = ordered[: len(ordered) - count + 1], ordered[count - 1 :]
    after = (lows + (highs - lows) / 2).searchsorted(targets)
    runs = np.clip([after - 1, after], 0, len(lows) - 1)
    return np.asarray(np.maximum(targets - lows[runs], highs[runs] - targets).min(axis=0))


def _radius_in_plane(points: Floats, counts: Floats, count: int) -> Floats:
    squares = ((points[:, :, None] - points[:, None]) ** 2).sum(axis=0)
    order, each = squares.argsort(axis=1), np.arange(len(counts))
    enough = (counts[order].cumsum(axis=1) >= count * (1 - 1e-12)).argmax(axis=1)
    return np.asarray(np.sqrt(squares[each, order[each, enough]]))


def _filled_in(mesh: Mesh, reach: Callable[[Floats], Floats], degree: int) -> Mesh:
    """Add points between the values, wherever the window has enough of them to be sound."""
    values, more = mesh.points[0], mesh.between()
    inner = 0.95 * reach(more)
    held = values.searchsorted(more + inner) - values.searchsorted(more - inner)
    return mesh.joined(more[held > degree + 1])


@dataclass(eq=False)
class _LocalFit(Scatterplot):
    """`radius` is that of each point's window, in units of `scale`."""

    x: Floats
    mesh: Mesh
    scale: Floats
    radius: Floats
    shape: Callable[[Floats], Floats]
    degree: int

    def __post_init__(self) -> None:
        mesh = self.mesh
        counts = mesh.to_points(np.ones(self.x.shape[1]))
        self.sources = counts.nonzero()[0]
        places = mesh.points[:, self.sources]
        if mesh.share is not None:
            # Place each cell's rows at their mean, not at its mesh point, which would bias slopes.
            sums = np.array([mesh.to_points(values - values[0]) for values in self.x])
            places = self.x[:, :1] + sums[:, self.sources] / counts[self.sources]
            order = places[0].argsort()
            self.sources, places = self.sources[order], places[:, order]
        self.around_points = self._windows(places, slice(None))

    def _bounds(self, sources: Floats, which: slice) -> tuple[Integers, Integers]:
        centres, reach = self.mesh.points[0, which], self.radius[which] * self.scale[0]
        first = sources[0].searchsorted(centres - reach)
        return first, sources[0].searchsorted(centres + reach, side="right") - first

    def _windows(self, sources: Floats, which: slice) -> Windows:
        """The windows of some of the mesh's points, among sources sorted by the first variable."""
        first, lengths = self._bounds(sources, which)
        along = np.arange(max(lengths.max(), 1))
        members = np.minimum(first[:, None] + along, sources.shape[1] - 1)
        # A window of no width holds only rows that are tied with its centre.
        radius = self.radius[which, None]
        gaps = sources[:, members] - self.mesh.points[:, which, None]
        gaps /= self.scale[:, :, None] * np.where(radius > 0, radius, 1)
        squares = (gaps**2).sum(axis=0)
        kernel = self.shape(squares) * (along < lengths[:, None]) * ((radius > 0) | (squares == 0))
        # Where every neighbour lies on the very edge of the window, they count alike.
        bare = ~kernel.any(axis=1)
        kernel[bare] = (squares[bare] <= 1 + 1e-9) & (along < lengths[bare, None])
        return Windows(members, kernel, monomials(gaps, self.degree + 1))

    def weighted(self, weights: Floats) -> Weighted:
        from scipy.sparse import csr_array

        mesh, windows = self.mesh, self.around_points
        totals, members = mesh.to_points(weights), self.sources[windows.members]
        hat = windows.kernel * _influence(windows.terms, windows.kernel * totals[members])
        starts = np.arange(mesh.size + 1) * hat.shape[1]
        matrix = csr_array((hat.ravel(), members.ravel(), starts), shape=(mesh.size, mesh.size))
        return Weighted(
            lambda y: matrix @ mesh.to_points(weights * y),
            lambda: float(matrix.diagonal() @ totals),
        )

    def condensed(self) -> tuple[Scatterplot, Integers] | None:
        mesh = self.mesh
        if mesh.share is None:
            return None
        small = copy(self)
        small.x = mesh.points[:, self.sources]
        small.mesh = replace(mesh, index=self.sources[None], share=None)
        nearest = np.take_along_axis(mesh.index, mesh.share.argmax(axis=0)[None], axis=0)
        order = self.sources.argsort()
        return small, order[self.sources[order].searchsorted(nearest[0])]

    def by_windows(self, fit: Callable[[Windows], Floats]) -> Floats:
        order = self.x[0].argsort()
        sources = self.x[:, order]
        step = max(WINDOW_CELLS // int(self._bounds(sources, slice(None))[1].max()), 1)
        fits = []
        for first in range(0, self.mesh.size, step):
            found = self._windows(sources, slice(first, first + step))
            fits.append(fit(Windows(order[found.members], found.kernel, found.terms)))
        return np.concatenate(fits)


def _influence(terms: Floats, mass: Floats) -> Floats:
    """What a unit of weight at each member adds to the fit at the centre of its window.

    The terms are made orthonormal in turn; one that a window cannot support is left out.
    """
    done: list[tuple[Floats, Floats]] = []
    result = np.zeros(mass.shape)
    for number, term in enumerate(terms):
        at_centre = np.full((len(mass), 1), float(number == 0))
        weighted = mass * term
        size = np.einsum("ij,ij->i", weighted, term)
        for earlier, earlier_at_centre in done:
            shared = np.einsum("ij,ij->i", weighted, earlier)[:, None]
            term, at_centre = term - shared * earlier, at_centre - shared * earlier_at_centre
        left = np.einsum("ij,ij,ij->i", mass, term, term)
        unit = np.where(left > 1e-12 * size, left, np.inf)[:, None] ** -0.5
        done.append((term * unit, at_centre * unit))
        result += done[-1][0] * done[-1][1]
    return result
