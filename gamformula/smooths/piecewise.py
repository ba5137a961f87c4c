"""Piecewise polynomials: the one form in which every spline basis is held and evaluated."""

from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Floats
from gamformula.smooths.grids import locate

_CHUNK_CELLS = 24_000


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Several functions that are polynomials between the same breaks.

    The first and last pieces continue beyond the breaks.

    Attributes
    ----------
    breaks : (pieces + 1,)
    coefficients : (degree + 1, functions, pieces)
        Of increasing powers of the position in the piece, which runs from 0 to 1.
    """

    breaks: Floats
    coefficients: Floats

    @property
    def width(self) -> int:
        return int(self.coefficients.shape[1])

    def __call__(self, x: Floats) -> Floats:
        """Evaluate the functions, shape (functions, len(x))."""
        result = np.empty((self.width, len(x)))
        lengths = self.breaks[1:] - self.breaks[:-1]
        pieces = locate(self.breaks[1:-1], x)
        step = max(_CHUNK_CELLS // max(self.width, 1), 256)
        for first in range(0, len(x), step):
            part, piece = x[first : first + step], pieces[first : first + step]
            position = (part - self.breaks.take(piece)) / lengths.take(piece)
            total = self.coefficients[-1].take(piece, axis=1)
            for coefficient in self.coefficients[-2::-1]:
                total *= position
                total += coefficient.take(piece, axis=1)
            result[:, first : first + step] = total
        return result

    def combined(self, matrix: Floats) -> "Piecewise":
        """Form linear combinations: `matrix` has a row for each new function."""
        return Piecewise(self.breaks, matrix @ self.coefficients)

    def shifted(self, constants: Floats) -> "Piecewise":
        """Add a constant to each function."""
        coefficients = self.coefficients.copy()
        coefficients[0] += constants[:, None]
        return Piecewise(self.breaks, coefficients)

    def integral(self) -> "Piecewise":
        """Integrate from the middle break, so that a long end piece spoils no other's digits."""
        order, width, pieces = self.coefficients.shape
        result = np.zeros((order + 1, width, pieces))
        lengths = self.breaks[1:] - self.breaks[:-1]
        result[1:] = self.coefficients * (lengths / np.arange(1, order + 1)[:, None, None])
        rises, middle = result.sum(axis=0), pieces // 2
        result[0, :, middle + 1 :] = rises[:, middle:-1].cumsum(axis=1)
        result[0, :, :middle] = -rises[:, :middle][:, ::-1].cumsum(axis=1)[:, ::-1]
        return Piecewise(self.breaks, result)

    def orthonormal(self) -> "Piecewise":
        """Recombine the functions so that their integrated products form the identity matrix."""
        order, width, pieces = self.coefficients.shape
        root = np.linalg.cholesky(1 / (np.add.outer(np.arange(order), np.arange(order)) + 1)).T
        lengths = np.sqrt(self.breaks[1:] - self.breaks[:-1])
        rows = np.einsum("ij,jfp->ipf", root, self.coefficients * lengths).reshape(-1, width)
        turned = np.linalg.qr(rows)[0].reshape(order, pieces, width)
        coefficients = np.einsum("ij,jpf->ifp", np.linalg.inv(root), turned) / lengths
        return Piecewise(self.breaks, coefficients)

    def as_parabolas(self, edges: Floats) -> "Piecewise":
        """Approximate by the parabolas through the ends and the middle of each narrow bin."""
        at_edges, middle = self(edges), self((edges[:-1] + edges[1:]) / 2)
        left, right = at_edges[:, :-1], at_edges[:, 1:]
        bend = 2 * (left + right) - 4 * middle
        return Piecewise(edges, np.stack([left, right - left - bend, bend]))

    def with_straight_tails(self) -> "Piecewise":
        """Continue along the tangents beyond the first and last breaks."""
        order, width, pieces = self.coefficients.shape
        breaks, last = self.breaks, self.coefficients[:, :, -1]
        reach = breaks[-1] - breaks[0]
        extended = np.zeros((order, width, pieces + 2))
        extended[:, :, 1:-1] = self.coefficients
        extended[1, :, 0] = self.coefficients[1, :, 0] * (reach / (breaks[1] - breaks[0]))
        extended[0, :, 0] = self.coefficients[0, :, 0] - extended[1, :, 0]
        extended[0, :, -1] = last.sum(axis=0)
        extended[1, :, -1] = np.arange(order) @ last * (reach / (breaks[-1] - breaks[-2]))
        ends = np.concatenate([[breaks[0] - reach], breaks, [breaks[-1] + reach]])
        return Piecewise(ends, extended)


def powers(breaks: Floats, count: int, order: int) -> Floats:
    """Give the coefficients, `order` to a piece, of the first `count` powers of x."""
    coefficients = np.zeros((order, count, len(breaks) - 1))
    coefficients[0, 0] = 1.0
    for j in range(1, count):
        coefficients[:, j] = coefficients[:, j - 1] * breaks[:-1]
        coefficients[1:, j] += coefficients[:-1, j - 1] * (breaks[1:] - breaks[:-1])
    return coefficients


def b_splines(knots: Floats, degree: int) -> Piecewise:
    """Make the B-splines on sorted `knots`, between `knots[degree]` and `knots[-degree - 1]`."""
    count = len(knots) - degree - 1
    starts = degree + (knots[degree + 1 : count + 1] > knots[degree:count]).nonzero()[0]
    left, length = knots[starts], knots[starts + 1] - knots[starts]
    # The Cox-de Boor recursion, on the coefficients of the splines that are alive in each piece.
    alive = np.zeros((degree + 1, degree + 1, len(starts)))
    alive[0, 0] = 1.0
    near = knots[starts + np.arange(1 - degree, degree + 1)[:, None]]
    for step in range(1, degree + 1):
        low, high = near[degree - step : degree], near[degree : degree + step]
        share = alive[:, :step] / (high - low)
        rising = share * (left - low)
        rising[1:] += share[:-1] * length
        alive[:, :step] -= rising
        alive[:, 1 : step + 1] += rising
    coefficients = np.zeros((degree + 1, count, len(starts)))
    coefficients[:, starts + np.arange(-degree, 1)[:, None], np.arange(len(starts))] = alive
    return Piecewise(np.concatenate([left, knots[count : count + 1]]), coefficients)
