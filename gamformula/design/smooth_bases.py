"""The learnt bases of smooth terms, each of which turns variables into blocks of columns.

No basis holds a constant column: the term adds one where it needs it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import islice
from typing import Protocol

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import BinnedBlock, Block, DenseBlock, TableBlock, sum_by
from gamformula.design.matrix import row_chunks
from gamformula.smooths.grids import distinct_of, evenly_picked, locate, spread, subdivided
from gamformula.smooths.penalised import Spline, rotation, written_in
from gamformula.smooths.piecewise import Piecewise
from gamformula.smooths.thin_plate import Surface, n_polynomials

# Up to this many cells, the columns of a smooth are written out.
DENSE_CELLS = 400_000
_LEAST_BINS, _MOST_BINS, _BINS_PER_DF = 400, 3000, 24
_FINE_BINS = 8000


class Basis(Protocol):
    """Functions of numeric variables, the unpenalised ones first."""

    @property
    def penalties(self) -> Floats:
        """The diagonals of the penalties, shape (penalties, functions)."""

    def blocks(self, x: Sequence[Floats]) -> list[Block]:
        """Evaluate the functions."""


@dataclass(frozen=True, eq=False)
class Axis:
    """A variable's shift and scale, and the ends of its period if it has one."""

    centre: float
    scale: float
    period: Floats | None = None

    @classmethod
    def of(cls, ordered: Floats) -> "Axis":
        """Put the median of sorted values at zero, and their range at one."""
        return cls(float(ordered[len(ordered) // 2]), float(ordered[-1] - ordered[0]))

    def __call__(self, x: Floats) -> Floats:
        x = x - self.centre
        x /= self.scale
        if self.period is not None:
            low, high = self.period
            outside = (x < low) | (x > high)
            x[outside] = low + (x[outside] - low) % (high - low)
        return x

    def around(self, spline: Spline) -> "Axis":
        """Take on the period of a spline, if it has one."""
        return replace(self, period=spline.functions.breaks[[0, -1]]) if spline.periodic else self


@dataclass(frozen=True, eq=False)
class Lines:
    """The variables themselves: the linear part of a smooth that has no basis."""

    penalties: Floats

    def blocks(self, x: Sequence[Floats]) -> list[Block]:
        return [DenseBlock(np.array(x))]


@dataclass(frozen=True, eq=False)
class CurveBasis:
    """Splines in one variable.

    For many rows with many values it has the `edges` of bins. The basis is then, in fitting and in
    prediction alike, the parabolas that follow the splines through each bin.
    """

    axis: Axis
    functions: Piecewise
    penalties: Floats
    edges: Floats | None = None

    @classmethod
    def of(
        cls, spline: Spline, axis: Axis, ordered: Floats, distinct: Floats, df: float, fixed: bool
    ) -> "CurveBasis":
        """Rotate a spline to suit sorted values, already on `axis`, and up to `df` of detail."""
        points = np.union1d(spread(distinct, _LEAST_BINS), spline.grid)
        cuts = ordered.searchsorted((points[:-1] + points[1:]) / 2)
        # The small constant stops functions that are nonzero only in gaps from being scaled up.
        mass = np.diff(cuts, prepend=0, append=len(ordered)) + 1e-6
        functions = spline.functions.with_straight_tails()
        matrix, penalty = rotation(functions(points), spline.n_free, mass)
        functions = functions.combined(matrix[1:])
        penalties = np.empty((0, functions.width)) if fixed else penalty[None, 1:]
        bins, edges = int(np.clip(_BINS_PER_DF * df, _LEAST_BINS, _MOST_BINS)), None
        if len(ordered) * functions.width > DENSE_CELLS and len(distinct) > bins:
            inner = subdivided(spline.grid, max((bins - 150) // len(spline.grid), 4))
            edges = np.union1d(inner, np.append(spread(distinct, 150), functions.breaks[[0, -1]]))
        return cls(axis.around(spline), functions, penalties, edges)

    def combined(self, matrix: Floats) -> "CurveBasis":
        """Form linear combinations that leave the penalties as they are."""
        return replace(self, functions=self.functions.combined(matrix))

    @classmethod
    def line(cls, axis: Axis) -> "CurveBasis":
        rising = Piecewise(np.array([0.0, 1.0]), np.array([[[0.0]], [[1.0]]]))
        return cls(axis, rising, np.empty((0, 1)))

    def blocks(self, x: Sequence[Floats]) -> list[Block]:
        values = self.axis(x[0])
        functions = self.functions
        small = len(values) * functions.width <= DENSE_CELLS or functions.width == 1
        if self.edges is not None:
            functions = functions.as_parabolas(self.edges)
        if small:
            return [DenseBlock(functions(values))]
        block: TableBlock
        if self.edges is not None:
            block = _binned(functions, values)
        elif len(distinct := distinct_of(np.sort(values))) <= _FINE_BINS:
            table = np.ascontiguousarray(functions(distinct).T)
            block = TableBlock(codes=locate(distinct[1:], values), table=table)
        else:
            # Very many new rows for a small fit: bins so narrow that they leave no visible error.
            fine = subdivided(functions.breaks, _FINE_BINS // len(functions.breaks))
            block = _binned(functions.as_parabolas(fine), values)
        penalised = self.penalties.any(axis=0)
        free = DenseBlock(block.select(np.flatnonzero(~penalised)).dense())
        return [free, block.select(np.flatnonzero(penalised))] if penalised.any() else [free]


def _binned(parabolas: Piecewise, values: Floats) -> BinnedBlock:
    edges = parabolas.breaks
    codes = locate(edges[1:-1], values)
    position = values - edges.take(codes)
    position /= np.diff(edges).take(codes)
    size = len(edges) - 1
    mean = sum_by(codes, position, size) / np.maximum(np.bincount(codes, minlength=size), 1)
    position -= mean.take(codes)
    level, slope, bend = parabolas.coefficients
    return BinnedBlock(
        codes=codes,
        remainder=position,
        table=np.ascontiguousarray((level + mean * (slope + mean * bend)).T),
        slopes=np.ascontiguousarray((slope + 2 * mean * bend).T),
        bends=np.ascontiguousarray(bend.T),
    )


@dataclass(frozen=True, eq=False)
class SurfaceBasis:
    """Thin-plate regression splines in several variables."""

    functions: Surface
    penalties: Floats

    @classmethod
    def of(cls, functions: Surface, fixed: bool) -> "SurfaceBasis":
        """Rotate the functions to suit their knots, and drop the constant."""
        knots, k = functions.points, len(functions.loadings)
        n_free = n_polynomials(len(knots), functions.order)
        matrix, penalty = rotation(functions(knots), n_free, np.ones(knots.shape[1]))
        penalties = np.empty((0, k - 1)) if fixed else penalty[None, 1:]
        return cls(functions.combined(matrix[1:]), penalties)

    def combined(self, matrix: Floats) -> "SurfaceBasis":
        """As for a curve."""
        return replace(self, functions=self.functions.combined(matrix))

    def parameters(self, usual: Surface, data: Floats) -> Floats:
        """As `Spline.parameters`, given the second result of `surface`."""
        points = evenly_picked(usual.points.T, 10 * len(usual.loadings)).T
        return written_in(usual.standardised(points, data), self.functions(points))

    def blocks(self, x: Sequence[Floats]) -> list[Block]:
        return [DenseBlock(self.functions(np.array(x)))]


@dataclass(frozen=True, eq=False)
class Margin:
    """One variable's part in a tensor product: functions that are orthonormal at its anchors."""

    axis: Axis
    functions: Piecewise
    penalty: Floats

    n_variables = 1

    def __call__(self, x: Sequence[Floats]) -> Floats:
        return self.functions(self.axis(x[0]))

    @classmethod
    def of(cls, spline: Spline, axis: Axis, centred_on: Floats | None) -> "Margin":
        """Rotate a spline. With `centred_on`, keep the functions that sum to zero there."""
        functions, n_free = spline.functions.with_straight_tails(), spline.n_free
        anchors = spline.anchors
        if centred_on is not None:
            functions = functions.shifted(-functions(centred_on).mean(axis=1))
            functions, n_free = functions.combined(np.eye(functions.width)[1:]), n_free - 1
            if not spline.cardinal:
                anchors = np.linspace(anchors[0], anchors[-1], len(anchors) - 1)
        matrix, penalty = rotation(functions(anchors), n_free, np.ones(len(anchors)))
        return cls(axis.around(spline), functions.combined(matrix), penalty)


@dataclass(frozen=True, eq=False)
class SurfaceMargin:
    """The part of several variables together. `means` are taken from the surface's functions."""

    surface: Surface
    means: Floats
    penalty: Floats

    @classmethod
    def of(
        cls, basis: SurfaceBasis, parameters: Floats, centred_on: Floats | None
    ) -> "SurfaceMargin":
        """Make the functions' `parameters` orthonormal. With `centred_on` there is no constant."""
        penalty = np.append(0, basis.penalties)
        each, shift = np.eye(len(penalty))[:, 1:], -np.eye(1, len(penalty))[0]
        if centred_on is not None:
            penalty, each, shift = penalty[1:], each[1:], basis.functions(centred_on).mean(axis=1)
        own = each @ parameters[1:] - shift[:, None] * parameters[0]
        units = np.diag(np.where(penalty > 0, penalty, 1) ** -0.5)
        count, n_free = own.shape[1], int((penalty == 0).sum())
        matrix, penalty = rotation(units @ own * count**0.5, n_free, np.ones(count))
        return cls(basis.functions.combined(matrix @ units @ each), matrix @ units @ shift, penalty)

    @property
    def n_variables(self) -> int:
        return len(self.surface.knots)

    def __call__(self, x: Sequence[Floats]) -> Floats:
        return self.surface(np.array(x)) - self.means[:, None]


def level_contrasts(count: int) -> Floats:
    """The constant and Helmert's contrasts, in rows: orthogonal, and each of mean square one."""
    rows = np.arange(count)
    matrix = np.diag(rows) - np.tri(count, k=-1)
    matrix[0] = 1
    return np.asarray(matrix / np.sqrt((matrix**2).mean(axis=1, keepdims=True)))


@dataclass(frozen=True, eq=False)
class LevelMargin:
    """A factor's part, as a random effect. Its variable holds the codes of the levels."""

    penalty: Floats

    n_variables = 1

    def __call__(self, x: Sequence[Floats]) -> Floats:
        return level_contrasts(len(self.penalty))[:, x[0].astype(np.intp)]


AnyMargin = Margin | SurfaceMargin | LevelMargin


@dataclass(frozen=True, eq=False)
class TensorBasis:
    """Products of a function from each margin. `chosen` picks and orders them.

    `mixing` has a column for each of the first few, which is added to the others in those amounts.
    """

    margins: tuple[AnyMargin, ...]
    chosen: Integers
    penalties: Floats
    mixing: Floats | None = None

    def combined(self, matrix: Floats) -> "TensorBasis":
        """As for a curve."""
        n_free = int((~self.penalties.any(axis=0)).sum())
        return replace(self, mixing=(matrix - np.eye(len(matrix)))[:, :n_free])

    @classmethod
    def of(
        cls, margins: Sequence[AnyMargin], fixed: Sequence[bool], constant: bool
    ) -> "TensorBasis":
        """Multiply out the margins. With `constant`, the first product is one, and is dropped."""
        grids = np.meshgrid(*(margin.penalty for margin in margins), indexing="ij")
        penalties = np.reshape(grids, (len(margins), -1))[~np.array(fixed)]
        chosen = penalties.any(axis=0).argsort(kind="stable")
        chosen = chosen[chosen != 0] if constant else chosen
        return cls(tuple(margins), chosen, penalties[:, chosen])

    def blocks(self, x: Sequence[Floats]) -> list[Block]:
        result = np.empty((len(self.chosen), len(x[0])))
        for rows in row_chunks(len(x[0]), len(self.chosen)):
            values = (variable[rows] for variable in x)
            parts = [margin([*islice(values, margin.n_variables)]) for margin in self.margins]
            result[:, rows] = reduce(_row_products, parts)[self.chosen]
        if self.mixing is not None:
            result += self.mixing @ result[: self.mixing.shape[1]]
        return [DenseBlock(result)]


def _row_products(left: Floats, right: Floats) -> Floats:
    return (left[:, None] * right).reshape(len(left) * len(right), -1)
