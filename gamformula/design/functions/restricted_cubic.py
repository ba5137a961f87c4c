"""Restricted cubic splines in the truncated power basis, with the knots of R's rms."""

from typing import Any

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.functions.bases import finite
from gamformula.design.limits import check_basis
from gamformula.design.memory import Memory, remembered
from gamformula.design.operands import column_of_numbers
from gamformula.design.values import Matrix
from gamformula.errors import GamformulaError
from gamformula.formula.nodes import Node
from gamformula.formula.terms import called
from gamformula.smooths.splines import counted, ns_basis, observed

# A value is a heap if at least this share of the rows have it.
HEAP = 0.05


def rcs(x: object, knots: Any = 5, *, written: Any) -> Matrix:
    """The variable itself, and then a column that bends for each knot beyond two."""
    values = finite(column_of_numbers(x))
    at = remembered(lambda: _knots(values, knots))
    cubes = np.maximum(values - at[:, None], 0) ** 3 / (at[-1] - at[0]) ** 2
    # The last two cubes cancel the others' curvature beyond the last knot.
    share = ((at[-1] - at[:-2]) / (at[-1] - at[-2]))[:, None]
    bends = cubes[:-2] - share * cubes[-2] + (share - 1) * cubes[-1]
    name = next(iter(written[0][1].names()), "x")
    return Matrix(np.vstack([values, bends]), tuple(name + "'" * j for j in range(len(at) - 1)))


def _knots(x: Floats, given: Any) -> Floats:
    if np.ndim(given) == 0:
        count = counted("the number of knots", given, 3)
        check_basis(count, len(x))
        given = _usual_knots(np.sort(observed(x)), count)
    knots = np.unique(np.asarray(given, dtype=float))
    if len(knots) < 3 or not np.isfinite(knots).all():
        raise GamformulaError(
            "it needs three different knots. If the variable has few distinct values, use "
            "factor(), or give the knots, as in rcs(x, c(1, 2, 5))."
        )
    return knots


def _usual_knots(x: Floats, count: int) -> Floats:
    """Harrell's quantiles of sorted values. A heap at an end gets a knot at the next value."""
    distinct, counts = np.unique(x, return_counts=True)
    if len(distinct) <= count + 2:
        return distinct[1:-1]
    heaps = counts >= HEAP * len(x)
    low, high = heaps[[0, -1]] & ~heaps[1:-1].any()
    rest = x[(x > distinct[1] if low else True) & (x < distinct[-2] if high else True)].ravel()
    outer, free = 0.1 if count == 3 else 0.05 if count < 7 else 0.025, count - low - high
    shares = np.linspace(outer if free > 2 else 0.5, 1 - outer, free)
    knots = np.quantile(rest, shares)
    if len(rest) < 100 and not low:
        knots[0] = rest[min(4, len(rest) - 1)]
    if len(rest) < 100 and not high:
        knots[-1] = rest[max(len(rest) - 5, 0)]
    return np.concatenate([knots, distinct[[1, -2]][[low, high]]])


def straight_line(node: Node, memory: Memory, width: int) -> Floats | None:
    """The coefficients with which the columns of `ns()` or `rcs()` make the variable itself.

    That is up to a constant. Every other direction bends. None for any other expression.
    """
    name = (called(node) or "").removeprefix("gf.").removeprefix("gamformula.")
    if name not in ("ns", "rcs") or name in memory.functions or not memory.states.get(node.label):
        return None
    if name == "rcs":
        return np.eye(width)[0]
    inner, ends = memory.states[node.label][0]
    x = np.concatenate([inner, ends])
    has_constant = width > len(inner) + 1
    columns = ns_basis(x, inner, ends, has_constant)
    return np.linalg.lstsq(columns.T, x - ends[0], rcond=None)[0]
