"""Penalised spline bases in one variable, and the rotation that makes a penalty diagonal.

The bases are those of Wood (2017), Generalized Additive Models, chapter 5.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError
from gamformula.smooths.grids import evenly_picked, quantiles, spread, subdivided
from gamformula.smooths.piecewise import Piecewise, b_splines, powers
from gamformula.smooths.thin_plate import MOST_KNOTS, Surface, line_loadings

EVERY_VALUE_A_KNOT = 100
_KNOTS_BEYOND = 50
# A shrinkage basis gives its straight line this share of the least penalty of a bend.
SHRINKING = 0.1


@dataclass(frozen=True, eq=False)
class Spline:
    """A basis whose penalty is the sum of the squared coefficients after the first `n_free`.

    Attributes
    ----------
    functions
        The first is constant.
    grid
        Points between which the functions vary little.
    anchors
        The points whose values are the basis's parameters in a tensor product.
    cardinal
        Whether the anchors are its knots, and not equal steps.
    usual
        The functions in which mgcv writes it, if those are not cardinal ones.
    """

    functions: Piecewise
    n_free: int
    grid: Floats
    anchors: Floats
    cardinal: bool = True
    periodic: bool = False
    usual: Piecewise | Surface | None = None

    def parameters(self, functions: Piecewise, ordered: Floats) -> Floats:
        """Those by which mgcv writes the constant and these functions, learnt on sorted values."""
        if self.usual is None:
            return np.vstack([np.ones(len(self.anchors)), functions(self.anchors)])
        points = subdivided(self.grid, 4)
        if isinstance(self.usual, Piecewise):
            points = subdivided(self.usual.breaks, len(self.usual.coefficients))
            return written_in(self.usual(points), functions(points))
        return written_in(self.usual.standardised(points[None], ordered[None]), functions(points))


def written_in(usual: Floats, values: Floats) -> Floats:
    """Coefficients, in rows, that make the constant and some functions of the `usual` ones."""
    return np.asarray(
        np.linalg.lstsq(usual.T, np.vstack([np.ones(values.shape[1]), values]).T)[0].T
    )


def rotation(values: Floats, n_free: int, mass: Floats) -> tuple[Floats, Floats]:
    """Make functions orthonormal over some points and keep their penalty diagonal.

    This is the basis of Demmler and Reinsch: the free functions first, then the rest from the
    smoothest to the roughest.

    Parameters
    ----------
    values : (functions, points)
        The penalty is the sum of the squared coefficients after the first `n_free`.

    Returns
    -------
    matrix : (functions, functions)
        A row for each new function.
    penalty : (functions,)
        Its least positive entry is 1.
    """
    values = values * np.sqrt(mass / mass.sum())
    q, r = np.linalg.qr(values[:n_free].T)
    if (abs(r.diagonal()) <= 1e-10 * np.linalg.norm(values[:n_free], axis=1)).any():
        raise GamformulaError("the variables are collinear, or vary too little, for this smooth.")
    free = np.linalg.inv(r.T * np.sign(r.diagonal()))
    shared = values[n_free:] @ q * np.sign(r.diagonal())
    rough = values[n_free:] - shared @ free @ values[:n_free]
    turn, sizes, _ = np.linalg.svd(np.asarray(np.linalg.qr(rough.T, mode="r")).T)
    sizes = np.maximum(np.append(sizes, np.zeros(len(turn) - len(sizes))), 1e-12 * sizes[0])
    turn = turn.T / sizes[:, None]
    matrix = np.zeros((len(values), len(values)))
    matrix[:n_free, :n_free], matrix[n_free:, n_free:] = free, turn
    matrix[n_free:, :n_free] = -turn @ shared @ free
    return matrix, np.concatenate([np.zeros(n_free), (sizes[0] / sizes) ** 2])


def apart_from_free(parameters: Floats, n_free: int) -> tuple[Floats, Floats]:
    """Add unpenalised functions to later ones until their `parameters`, in rows, are orthogonal.

    Gives the matrix that does so, and the squared lengths of the unpenalised ones' parameters.
    """
    q, r = np.linalg.qr(parameters[:n_free].T)
    sizes, matrix = r.diagonal(), np.eye(len(parameters))
    matrix[:n_free, :n_free] = np.linalg.inv(r.T / sizes)
    matrix[n_free:, :n_free] = -(parameters[n_free:] @ q / sizes) @ matrix[:n_free, :n_free]
    return matrix, sizes**2


def least_roughness(parameters: Floats, penalty: Floats) -> float:
    """The least positive eigenvalue of a diagonal penalty, in the functions' `parameters`."""
    rough = penalty > 0
    free = np.linalg.qr(parameters[~rough].T)[0]
    scaled = parameters[rough] / np.sqrt(penalty[rough, None])
    return float(np.linalg.norm(scaled - scaled @ free @ free.T, 2) ** -2)


def spline_width(n_distinct: int, df: float) -> int:
    """About how many knots `smoothing_spline` takes."""
    most = max(_KNOTS_BEYOND, int(30 + 5 * df))
    return n_distinct if n_distinct <= EVERY_VALUE_A_KNOT else min(n_distinct, most)


def smoothing_spline(distinct: Floats, df: float) -> Spline:
    """Make the natural cubic splines with a knot at each value, or at enough of them for `df`."""
    return _natural(spread(distinct, spline_width(len(distinct), df)))


def cubic(distinct: Floats, k: int, orders: tuple[int, ...]) -> Spline:
    """Make the natural cubic splines on `k` quantiles of the distinct values."""
    return _natural(quantiles(distinct, k))


def cyclic(distinct: Floats, k: int, orders: tuple[int, ...]) -> Spline:
    """Make the cubic splines on `k` quantiles that join smoothly from the last to the first."""
    knots = quantiles(distinct, k)
    lengths = np.diff(knots)
    # The slope is periodic only if the second derivative integrates to zero, as the difference
    # of two hat functions of equal area does.
    hats = np.eye(k - 1) / (lengths + np.roll(lengths, 1))
    bends = hats[:-1] - hats[1:]
    bent = _broken_lines(knots, np.column_stack([bends, bends[:, 0]])).orthonormal()
    rough = bent.integral().integral()
    ends, line = rough(knots[[0, -1]]), powers(knots, 2, 4)
    tilt = (ends[:, 1] - ends[:, 0]) / (knots[-1] - knots[0])
    closed = rough.coefficients - tilt[:, None] * line[:, 1:]
    functions = Piecewise(knots, np.concatenate([line[:, :1], closed], axis=1))
    return Spline(functions, 1, knots, knots[:-1], periodic=True)


def p_spline(distinct: Floats, k: int, orders: tuple[int, ...]) -> Spline:
    """Make B-splines on equal steps, with a penalty on differences of their coefficients."""
    degree, margin = orders[0] + 1, (distinct[-1] - distinct[0]) / 1000
    step = (distinct[-1] - distinct[0] + 2 * margin) / (k - degree)
    return p_spline_on(distinct[0] - margin + step * np.arange(-degree, k + 1), distinct, orders)


def p_spline_on(knots: Floats, distinct: Floats, orders: tuple[int, ...]) -> Spline:
    """The same on given knots, the outer ones among them."""
    splines, differences = b_splines(knots, orders[0] + 1), orders[-1]
    k = splines.width
    free = np.vander(np.linspace(-1, 1, k), differences, increasing=True)
    q, r = np.linalg.qr(np.diff(np.eye(k), differences, axis=1))
    functions = splines.combined(np.concatenate([free.T, np.linalg.solve(r, q.T)]))
    return _evenly_anchored(functions, differences, distinct, splines.breaks, splines)


def thin_plate(distinct: Floats, k: int, orders: tuple[int, ...]) -> Spline:
    """Make the thin-plate regression splines of one variable."""
    order = orders[0]
    knots = evenly_picked(distinct, max(MOST_KNOTS, k))
    loadings = line_loadings(knots, k, order)
    usual = Surface(np.zeros(1), 1.0, order, knots[None], np.pad(loadings, [(order, 0)] * 2))
    steps = loadings.cumsum(axis=1)[:, :-1]
    if order == 1:
        # Beyond the data these curves are level, not tangent to their last short segment.
        knots = np.concatenate([[knots[0] - 1], knots, [knots[-1] + 1]])
        steps = np.pad(steps, ((0, 0), (1, 1)))
    penalised = Piecewise(knots, steps[None])
    for _ in range(order - 1):
        penalised = penalised.integral()
        penalised = penalised.shifted(-penalised.coefficients[0, :, 0])
    functions = _with_polynomials(penalised, order)
    even = np.linspace(distinct[0], distinct[-1], k)
    return _evenly_anchored(functions, order, distinct, even, usual)


BUILDERS: dict[str, Callable[[Floats, int, tuple[int, ...]], Spline]] = {
    "tp": thin_plate,
    "cr": cubic,
    "cc": cyclic,
    "ps": p_spline,
}


def _natural(knots: Floats) -> Spline:
    hats = _broken_lines(knots, np.eye(len(knots))[1:-1])
    return Spline(_with_polynomials(hats, 2), 2, knots, knots)


def _broken_lines(knots: Floats, heights: Floats) -> Piecewise:
    return Piecewise(knots, np.stack([heights[:, :-1], heights[:, 1:] - heights[:, :-1]]))


def _with_polynomials(derivatives: Piecewise, order: int) -> Piecewise:
    """Integrate the derivatives whose squares are penalised, and put first what they lose."""
    rough = derivatives.orthonormal()
    for _ in range(order):
        rough = rough.integral()
    free = powers(rough.breaks, order, len(rough.coefficients))
    return Piecewise(rough.breaks, np.concatenate([free, rough.coefficients], axis=1))


def _evenly_anchored(
    functions: Piecewise, n_free: int, distinct: Floats, steps: Floats, usual: Piecewise | Surface
) -> Spline:
    grid = np.union1d(steps, quantiles(distinct, functions.width))
    anchors = np.linspace(distinct[0], distinct[-1], functions.width)
    return Spline(functions, n_free, grid, anchors, cardinal=False, usual=usual)
