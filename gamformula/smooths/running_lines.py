"""Running lines and the supersmoother, both by running sums in O(n).

The supersmoother is that of Friedman (1984), A variable span smoother, Stanford report LCS 5.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.errors import GamformulaError
from gamformula.lazy import cached_property
from gamformula.smooths.grids import spread
from gamformula.smooths.mesh import Mesh
from gamformula.smooths.scatterplot import (
    WINDOW_CELLS,
    Apply,
    BuiltIn,
    Scatterplot,
    Weighted,
    Windows,
)

_SPANS = (0.05, 0.2, 0.5)
# Up to this many rows, local likelihood has a window for every row.
_EVERY_WINDOW = 1000


@dataclass(frozen=True)
class RunningLines(BuiltIn):
    """A line through `floor(n * span / 2)` neighbours on each side; ties share their mean fit."""

    span: float = 0.5

    def on(self, x: Floats) -> Scatterplot:
        half = int(x.shape[1] * self.span / 2 + 1e-9)
        if half < 2:
            raise GamformulaError(
                f"span = {self.span:g} gives fewer than two neighbours on each side. Raise it."
            )
        return _Running(_Sorted(x), half)


@dataclass(frozen=True)
class SuperSmoother(BuiltIn):
    """Running lines whose span is chosen at each point by local cross-validation."""

    chooses_span = True

    def on(self, x: Floats) -> Scatterplot:
        return _Super(_Sorted(x))


class _Sorted:
    """Rows in the order of x, ties in their given order."""

    def __init__(self, x: Floats) -> None:
        self.mesh, self.order = Mesh.at_rows(x), x[0].argsort(kind="stable")
        ordered = x[0, self.order]
        self.x = (ordered - ordered[len(ordered) // 2]) / (ordered[-1] - ordered[0])
        self.codes = self.mesh.index[0, self.order]
        self.counts = np.bincount(self.codes)

    def shared(self, fits: Floats, weights: Floats | None = None) -> Floats:
        """Average over ties: a value for each point of the mesh."""
        if len(self.counts) == len(fits):
            return fits
        if weights is None:
            return np.bincount(self.codes, fits) / self.counts
        return np.bincount(self.codes, fits * weights) / np.bincount(self.codes, weights)

    def around(self, half: int) -> tuple[Integers, Integers]:
        """The first row of each window and the one after its last, with fewer at the ends."""
        position = np.arange(len(self.x))
        return np.maximum(position - half, 0), np.minimum(position + half + 1, len(position))

    def of_one_size(self, span: float) -> tuple[Integers, Integers]:
        """The same, with the windows at the ends moved inward and not cut."""
        n_rows = len(self.x)
        half = max(int(span * n_rows / 2 + 0.5), 2)
        size = min(2 * half + 1, n_rows)
        first = np.clip(np.arange(n_rows) - half, 0, n_rows - size)
        return first, first + size


def _totals(values: Floats) -> Floats:
    """Running sums that start from the middle, so that an outlier at one end costs no digits."""
    middle, totals = len(values) // 2, np.zeros(len(values) + 1)
    values[middle:].cumsum(out=totals[middle + 1 :])
    totals[:middle] = -values[:middle][::-1].cumsum()[::-1]
    return totals


class _Lines:
    """Weighted least squares lines in windows of sorted rows."""

    def __init__(self, x: Floats, weights: Floats, window: tuple[Integers, Integers]) -> None:
        self.x, self.weights, (self.first, self.last) = x, weights, window
        self.total = np.maximum(self._sums(weights), weights)
        self.mean = self._sums(weights * x) / self.total
        squares = _totals(weights * x * x)
        low, high = squares.take(self.first), squares.take(self.last)
        scatter = high - low - self.total * self.mean**2
        sloped = (scatter > 1e-13 * (abs(low) + abs(high))) & (x[self.first] < x[self.last - 1])
        self.lever = (x - self.mean) / np.where(sloped, scatter, np.inf)

    def _sums(self, values: Floats) -> Floats:
        totals = _totals(values)
        return totals.take(self.last) - totals.take(self.first)

    def __call__(self, y: Floats) -> Floats:
        weighted = self.weights * y
        level = self._sums(weighted)
        return level / self.total + self.lever * (self._sums(weighted * self.x) - self.mean * level)

    @cached_property
    def leverage(self) -> Floats:
        return self.weights * (1 / self.total + self.lever * (self.x - self.mean))


@dataclass(eq=False)
class _Running(Scatterplot):
    rows: _Sorted
    half: int

    def __post_init__(self) -> None:
        self.mesh = self.rows.mesh

    def weighted(self, weights: Floats) -> Weighted:
        rows = self.rows
        lines = _Lines(rows.x, weights[rows.order], rows.around(self.half))

        def trace() -> float:
            # A row's fit is the mean of those of its ties, whose windows hold only some of them.
            ends = rows.counts.cumsum()[rows.codes]
            first = np.maximum(lines.first, ends - rows.counts[rows.codes])
            totals = _totals(lines.weights)
            tied = totals[np.minimum(lines.last, ends)] - totals[first]
            return float(rows.shared(lines.leverage * tied / lines.weights).sum())

        return Weighted(lambda y: rows.shared(lines(y[rows.order])), trace)

    def by_windows(self, fit: Callable[[Windows], Floats]) -> Floats:
        rows, values = self.rows, self.mesh.points[0]
        centres = np.arange(len(rows.x))
        if len(centres) > _EVERY_WINDOW:
            steps = max(200, 5 * len(centres) // self.half)
            marked = values.searchsorted(spread(values, steps))
            middles = (rows.counts.cumsum() - rows.counts // 2 - 1)[marked]
            centres = np.union1d(middles, centres[:: max(len(centres) // steps, 1)])
        along = np.arange(-min(self.half, len(rows.x)), min(self.half, len(rows.x)) + 1)
        fits = []
        for part in np.array_split(
            centres, min(len(centres), 1 + len(centres) * len(along) // WINDOW_CELLS)
        ):
            wanted = part[:, None] + along
            members = np.clip(wanted, 0, len(rows.x) - 1)
            gaps = rows.x[members] - rows.x[part, None]
            terms = np.array([np.ones(gaps.shape), gaps])
            fits.append(fit(Windows(rows.order[members], (members == wanted) * 1.0, terms)))
        known, codes = np.unique(rows.codes[centres], return_inverse=True)
        means = np.bincount(codes, np.concatenate(fits)) / np.bincount(codes)
        return np.interp(values, values[known], means)


@dataclass(eq=False)
class _Super(Scatterplot):
    """`spans`, if given, are those to use at each sorted row."""

    rows: _Sorted
    spans: Floats | None = None

    def __post_init__(self) -> None:
        self.mesh = self.rows.mesh

    def _smoothers(self, weights: Floats) -> list[_Lines]:
        rows = self.rows
        return [_Lines(rows.x, weights[rows.order], rows.of_one_size(span)) for span in _SPANS]

    def _tied(self, lines: _Lines, y: Floats) -> Floats:
        return self.rows.shared(lines(y), lines.weights)[self.rows.codes]

    def _choose(self, smoothers: list[_Lines], y: Floats) -> Floats:
        y, middling = y[self.rows.order], smoothers[1]
        left_out = [abs(y - lines(y)) / np.maximum(1 - lines.leverage, 1e-3) for lines in smoothers]
        best = np.argmin([self._tied(middling, errors) for errors in left_out], axis=0)
        return np.clip(self._tied(middling, np.take(_SPANS, best)), _SPANS[0], _SPANS[-1])

    def _at_spans(self, smoothers: list[_Lines], spans: Floats) -> Apply:
        shares = [np.interp(spans, _SPANS, corner) for corner in np.eye(len(_SPANS))]

        def apply(y: Floats) -> Floats:
            y, narrow = y[self.rows.order], smoothers[0]
            fits = [self._tied(lines, y) for lines in smoothers]
            return self.rows.shared(narrow(np.einsum("ij,ij->j", shares, fits)), narrow.weights)

        return apply

    def weighted(self, weights: Floats) -> Weighted:
        smoothers = self._smoothers(weights)
        if self.spans is not None:
            return Weighted(self._at_spans(smoothers, self.spans), lambda: None)

        def holding(y: Floats) -> Apply:
            return self._at_spans(smoothers, self._choose(smoothers, y))

        return Weighted(lambda y: holding(y)(y), lambda: None, holding)

    def holding(self, y: Floats, weights: Floats) -> Scatterplot:
        return replace(self, spans=self._choose(self._smoothers(weights), y))
