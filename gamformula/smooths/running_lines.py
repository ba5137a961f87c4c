"""Running lines and the supersmoother, both by running sums in O(n).

The supersmoother is that of Friedman (1984), A variable span smoother, Stanford report LCS 5.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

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
        return _Running(x, half)


@dataclass(frozen=True)
class SuperSmoother(BuiltIn):
    """Running lines whose span is chosen at each point by local cross-validation."""

    chooses_span = True

    def on(self, x: Floats) -> Scatterplot:
        return _Super(x)


class _Sorted(Scatterplot):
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


def _totals(values: Floats) -> Floats:
    """Running sums that start from the middle, so that an outlier at one end costs no digits."""
    middle, totals = len(values) // 2, np.zeros(len(values) + 1)
    values[middle:].cumsum(out=totals[middle + 1 :])
    totals[:middle] = -values[:middle][::-1].cumsum()[::-1]
    return totals


class _Lines:
    """Weighted least squares lines in windows of sorted rows, from `first` to before `last`."""

    def __init__(self, x: Floats, weights: Floats, first: Integers, last: Integers) -> None:
        self.x, self.weights, self.first, self.last = x, weights, first, last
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


class _Running(_Sorted):
    """Lines through `half` rows on each side, and fewer at the ends."""

    def __init__(self, x: Floats, half: int) -> None:
        super().__init__(x)
        self.half = half

    def weighted(self, weights: Floats) -> Weighted:
        each = np.arange(len(self.x))
        window = np.maximum(each - self.half, 0), np.minimum(each + self.half + 1, len(each))
        lines = _Lines(self.x, weights[self.order], *window)

        def trace() -> float:
            # A row's fit is the mean of those of its ties, whose windows hold only some of them.
            ends = self.counts.cumsum()[self.codes]
            first = np.maximum(lines.first, ends - self.counts[self.codes])
            totals = _totals(lines.weights)
            tied = totals[np.minimum(lines.last, ends)] - totals[first]
            return float(self.shared(lines.leverage * tied / lines.weights).sum())

        return Weighted(lambda y: self.shared(lines(y[self.order])), trace)

    def by_windows(self, fit: Callable[[Windows], Floats]) -> Floats:
        values = self.mesh.points[0]
        centres = np.arange(len(self.x))
        if len(centres) > _EVERY_WINDOW:
            steps = max(200, 5 * len(centres) // self.half)
            marked = values.searchsorted(spread(values, steps))
            middles = (self.counts.cumsum() - self.counts // 2 - 1)[marked]
            centres = np.union1d(middles, centres[:: max(len(centres) // steps, 1)])
        along = np.arange(-min(self.half, len(self.x)), min(self.half, len(self.x)) + 1)
        fits = []
        n_parts = min(len(centres), 1 + len(centres) * len(along) // WINDOW_CELLS)
        for part in np.array_split(centres, n_parts):
            wanted = part[:, None] + along
            members = np.clip(wanted, 0, len(self.x) - 1)
            gaps = self.x[members] - self.x[part, None]
            terms = np.array([np.ones(gaps.shape), gaps])
            fits.append(fit(Windows(self.order[members], (members == wanted) * 1.0, terms)))
        known, codes = np.unique(self.codes[centres], return_inverse=True)
        means = np.bincount(codes, np.concatenate(fits)) / np.bincount(codes)
        return np.interp(values, values[known], means)


class _Super(_Sorted):
    """`spans`, once they are held, are those to use at each sorted row."""

    spans: Floats | None = None

    def _lines(self, weights: Floats, span: float) -> _Lines:
        """Lines in windows of one size: those at the ends are moved inward, and not cut."""
        n_rows = len(self.x)
        half = max(int(span * n_rows / 2 + 0.5), 2)
        size = min(2 * half + 1, n_rows)
        first = np.clip(np.arange(n_rows) - half, 0, n_rows - size)
        return _Lines(self.x, weights[self.order], first, first + size)

    def _tied(self, lines: _Lines, y: Floats) -> Floats:
        return self.shared(lines(y), lines.weights)[self.codes]

    def _choose(self, smoothers: list[_Lines], y: Floats) -> Floats:
        y, middling = y[self.order], smoothers[1]
        left_out = [abs(y - lines(y)) / np.maximum(1 - lines.leverage, 1e-3) for lines in smoothers]
        best = np.argmin([self._tied(middling, errors) for errors in left_out], axis=0)
        return np.clip(self._tied(middling, np.take(_SPANS, best)), _SPANS[0], _SPANS[-1])

    def _at_spans(self, smoothers: list[_Lines], spans: Floats) -> Apply:
        shares = [np.interp(spans, _SPANS, corner) for corner in np.eye(len(_SPANS))]

        def apply(y: Floats) -> Floats:
            y, narrow = y[self.order], smoothers[0]
            fits = [self._tied(lines, y) for lines in smoothers]
            return self.shared(narrow(np.einsum("ij,ij->j", shares, fits)), narrow.weights)

        return apply

    def weighted(self, weights: Floats) -> Weighted:
        smoothers = [self._lines(weights, span) for span in _SPANS]
        if self.spans is not None:
            return Weighted(self._at_spans(smoothers, self.spans), lambda: None)

        def holding(y: Floats) -> Apply:
            return self._at_spans(smoothers, self._choose(smoothers, y))

        return Weighted(lambda y: holding(y)(y), lambda: None, holding)

    def holding(self, y: Floats, weights: Floats) -> Scatterplot:
        held = copy(self)
        held.spans = self._choose([self._lines(weights, span) for span in _SPANS], y)
        return held

    def unadapted(self) -> Scatterplot:
        held = copy(self)
        held.spans = np.full(len(self.x), _SPANS[1])
        return held
