"""Thin-plate regression splines: Wood (2003), J. R. Statist. Soc. B 65, 95-114."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from math import comb, log

import numpy as np

from gamformula.arrays import Floats
from gamformula.smooths.grids import evenly_picked

MOST_KNOTS = 2000
_SAMPLE = 1000
_CHUNK_CELLS = 60_000


def default_order(n_variables: int) -> int:
    """The lowest order of derivative whose penalty gives a surface that looks smooth."""
    return (n_variables + 1) // 2 + 1


def n_polynomials(n_variables: int, order: int) -> int:
    """The number of functions that the penalty leaves free."""
    return comb(order + n_variables - 1, n_variables)


@dataclass(frozen=True, eq=False)
class Surface:
    """Functions of several variables: polynomials plus radial functions about knots.

    Attributes
    ----------
    knots : (variables, knots)
        Less `centre`, over `scale`.
    loadings : (functions, polynomials + knots)
    """

    centre: Floats
    scale: float
    order: int
    knots: Floats
    loadings: Floats

    def __call__(self, x: Floats) -> Floats:
        """Evaluate at `x`, shape (variables, rows), giving (functions, rows)."""
        x = (x - self.centre[:, None]) / self.scale
        free = monomials(x, self.order)
        result = self.loadings[:, : len(free)] @ free
        radial = np.ascontiguousarray(self.loadings[:, len(free) :])
        step = max(_CHUNK_CELLS // self.knots.shape[1], 32)
        for first in range(0, x.shape[1], step):
            result[:, first : first + step] += radial @ self.radial(x[:, first : first + step])
        return result

    @property
    def points(self) -> Floats:
        """The knots, in the variables' own units."""
        return self.centre[:, None] + self.scale * self.knots

    def combined(self, matrix: Floats) -> "Surface":
        """Form linear combinations: `matrix` has a row for each new function."""
        return replace(self, loadings=matrix @ self.loadings)

    def standardised(self, x: Floats, data: Floats) -> Floats:
        """Evaluate as mgcv does, with each function of unit size in the data.

        The first functions are taken to be the polynomials, which are about the data's mean.
        """
        sample = evenly_picked(data.T, _SAMPLE).T
        both = np.hstack([x, sample])
        values, free = self(both), monomials(both - data.mean(axis=1, keepdims=True), self.order)
        values[: len(free)] = free
        sizes = np.sqrt((values[:, x.shape[1] :] ** 2).mean(axis=1, keepdims=True))
        return np.asarray(values[:, : x.shape[1]] / sizes)

    def radial(self, x: Floats) -> Floats:
        """Evaluate the radial functions, shape (knots, rows), at shifted and scaled `x`."""
        squares = (self.knots[0, :, None] - x[0]) ** 2
        for knots, values in zip(self.knots[1:], x[1:], strict=True):
            squares += (knots[:, None] - values) ** 2
        power = self.order - len(x) / 2
        if len(x) % 2:
            return np.asarray(squares**power)
        # Take the log of the unscaled distance: the leading eigenvectors depend on its units.
        result = np.log(squares + 1e-300)
        result += 2 * log(self.scale)
        result *= squares if power == 1 else squares**power
        return np.asarray(result)


def surface(points: Floats, k: int, order: int) -> tuple[Surface, Surface]:
    """Make `k` functions from distinct `points`, shape (variables, points), polynomials first.

    The penalty is the sum of the squares of the other functions' coefficients. The second result
    has the same span, in the radial functions by which mgcv writes it.
    """
    if points.shape[1] > max(MOST_KNOTS, k):
        rng = np.random.default_rng(1)
        points = points[:, rng.choice(points.shape[1], max(MOST_KNOTS, k), replace=False)]
    centre, scale = points.mean(axis=1), float(np.ptp(points, axis=1).max())
    knots = (points - centre[:, None]) / scale
    bare = Surface(centre, scale, order, knots, np.empty((0, 0)))
    kernel, free = bare.radial(knots), monomials(knots, order)
    sign = (-1) ** (order + len(knots) // 2 + (len(knots) + 1) % 2)
    vectors = _admissible(_leading(lambda v: sign * v @ kernel, len(kernel), k), free)
    roughness, turn = np.linalg.eigh(vectors @ kernel @ vectors.T)
    # `radial` omits a constant factor that may be negative, so the signs mean nothing.
    roughness = np.maximum(abs(roughness), 1e-16 * abs(roughness).max())
    loadings = np.zeros((k, len(free) + len(kernel)))
    loadings[: len(free), : len(free)] = np.eye(len(free))
    loadings[len(free) :, len(free) :] = (turn / np.sqrt(roughness)).T @ vectors
    usual = np.pad(vectors, [(len(free), 0)] * 2)
    return replace(bare, loadings=loadings), replace(bare, loadings=usual)


def interpolating_surface(points: Floats, values: Floats) -> Surface:
    """Pass the least bent surfaces through `values`, shape (functions, points), in the plane."""
    bare = Surface(np.zeros(2), 1.0, 2, points, np.empty((0, 0)))
    free = monomials(points, 2)
    # A small ridge keeps the system solvable when two points nearly coincide.
    kernel = bare.radial(points) + 1e-11 * np.eye(points.shape[1])
    system = np.block([[np.zeros((3, 3)), free], [free.T, kernel]])
    return replace(bare, loadings=np.linalg.solve(system, np.pad(values, ((0, 0), (3, 0))).T).T)


def line_loadings(knots: Floats, k: int, order: int) -> Floats:
    """Weigh the radial functions about sorted `knots` of one variable: (k - order, knots)."""
    degree = 2 * order - 1
    rising = np.vander(knots, degree + 1, increasing=True).T
    binomials = np.array([(-1) ** j * comb(degree, j) for j in range(degree + 1)])
    falling = (-1) ** order * binomials[:, None] * rising[::-1]

    def times_kernel(vectors: Floats) -> Floats:
        # Expanding |x - knot| ** degree in powers turns the product into running sums.
        sums = (vectors[..., None, :] * rising).cumsum(axis=-1)
        return np.asarray(((2 * sums - sums[..., -1:]) * falling).sum(axis=-2))

    return _admissible(_leading(times_kernel, len(knots), k), rising[:order])


def monomials(x: Floats, order: int) -> Floats:
    """Multiply the variables, on the first axis, in every way of a degree below `order`."""
    factors = (combinations_with_replacement(range(len(x)), degree) for degree in range(order))
    return np.array([x[list(chosen)].prod(axis=0) for group in factors for chosen in group])


def _leading(times: Callable[[Floats], Floats], size: int, k: int) -> Floats:
    """Find the `k` eigenvectors, as rows, whose eigenvalues are greatest in size; those fall."""
    if size <= max(100, 3 * k):
        values, vectors = np.linalg.eigh(times(np.eye(size)))
        return vectors.T[np.sort(np.argsort(-abs(values))[:k])[::-1]]
    from scipy.sparse.linalg import LinearOperator, eigsh

    operator = LinearOperator((size, size), matvec=lambda v: times(v.ravel()), dtype=float)
    start = np.random.default_rng(1).normal(size=size)
    values, vectors = eigsh(operator, k, v0=start, tol=1e-10)
    return np.asarray(vectors.T[np.argsort(-values)])


def _admissible(vectors: Floats, polynomials: Floats) -> Floats:
    """Keep the combinations of `vectors` that are orthogonal to the polynomials."""
    # Reflecting from the last vector up gives the combinations that mgcv has.
    q = np.linalg.qr(vectors[::-1] @ polynomials.T, mode="complete")[0]
    return q[:, len(polynomials) :].T @ vectors[::-1]
