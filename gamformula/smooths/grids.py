"""Grids along one variable: where to put knots and bins, and which cell holds each value."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gamformula.arrays import Floats, Integers

_FEW_EDGES = 12
_CELLS = 1 << 14


def locate(edges: Floats, x: Floats) -> Integers:
    """Count the increasing `edges` at or below each `x`, faster than bisection does."""
    if len(x) >= 500 and len(edges) <= _FEW_EDGES:
        return (x >= edges[:, None]).view(np.uint8).sum(axis=0, dtype=np.uint8).astype(np.intp)
    if len(x) < _CELLS:
        return edges.searchsorted(x, side="right")

    def cell(values: Floats) -> Integers:
        position = np.fmax(values, edges[0])
        np.fmin(position, edges[-1], out=position)
        position -= edges[0]
        position *= _CELLS / (edges[-1] - edges[0])
        return position.astype(np.intp)

    # All values in a cell that holds no edge share one answer; only the rest need a search.
    held = np.bincount(cell(edges), minlength=_CELLS + 1)
    found = np.where(held > 0, -1, held.cumsum()).take(cell(x))
    unsure = (found < 0).nonzero()[0]
    found[unsure] = edges.searchsorted(x[unsure], side="right")
    return found


def distinct_of(ordered: Floats) -> Floats:
    """Drop the repeats from sorted values."""
    new = ordered[1:] != ordered[:-1]
    return ordered if new.all() else ordered[np.concatenate([[True], new])]


def quantiles(ordered: Floats, count: int) -> Floats:
    """Give `count` evenly spaced quantiles of sorted values, from the least to the greatest."""
    below, over = np.divmod(np.arange(count) * (len(ordered) - 1), count - 1)
    low, high = ordered[below], ordered[below + (over > 0)]
    return low + (high - low) * (over / (count - 1))


def evenly_picked(values: NDArray[Any], most: int) -> NDArray[Any]:
    """Keep at most this many of the values, at equal steps from the first to the last."""
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(np.intp)]


def spread(distinct: Floats, count: int, evenness: float = 0.5) -> Floats:
    """Pick about `count` of the sorted values, the first and last among them.

    They lie between quantiles (`evenness` 0), which leave a long tail bare, and equal steps (1),
    which leave the bulk bare.
    """
    if len(distinct) <= count:
        return distinct
    lengths = (distinct[1:] - distinct[:-1]) ** evenness
    # Cap wide gaps, or several of the points would land on the same value beside one.
    while lengths.max() > 1.5 * (share := lengths.sum() / (count - 1)):
        np.minimum(lengths, share, out=lengths)
    along = lengths.cumsum()
    inner = (along - lengths / 2).searchsorted(np.arange(1, count - 1) * share)
    return distinct_of(distinct[np.concatenate([[0], inner, [-1]])])


def subdivided(grid: Floats, parts: int) -> Floats:
    """Cut each step of a grid into equal parts."""
    steps = (grid[1:] - grid[:-1])[:, None] * (np.arange(parts) / parts)
    return np.unique(np.append(grid[:-1, None] + steps, grid[-1]))
