"""Regression splines: the bases of `ns` and `bs`, column for column as R gives them."""

import numpy as np
from numpy.typing import ArrayLike

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError, listing, whole_number
from gamformula.smooths.grids import quantiles
from gamformula.smooths.piecewise import Piecewise, b_splines


def ns_knots(
    x: Floats,
    df: float | None = None,
    knots: ArrayLike | None = None,
    boundary_knots: ArrayLike | None = None,
    intercept: bool = False,
) -> tuple[Floats, Floats]:
    """Choose the knots of a natural spline, which has as many columns as a broken line on them."""
    return bs_knots(x, df, knots, 1, boundary_knots, intercept)


def bs_knots(
    x: Floats,
    df: float | None = None,
    knots: ArrayLike | None = None,
    degree: float = 3,
    boundary_knots: ArrayLike | None = None,
    intercept: bool = False,
) -> tuple[Floats, Floats]:
    """Choose the interior and boundary knots of a B-spline basis. `knots` overrides `df`."""
    least_df = counted("degree", degree) + intercept
    if boundary_knots is None:
        x = observed(x)
        boundary = np.array([x.min(), x.max()], dtype=float)
        if boundary[0] == boundary[1]:
            raise GamformulaError("the variable has one distinct value; a spline needs more.")
    else:
        boundary = _numbers("Boundary.knots", boundary_knots)
        if len(boundary) != 2 or boundary[0] == boundary[1]:
            raise GamformulaError("Boundary.knots must be two different numbers.")
    if knots is not None:
        interior = _numbers("knots", knots)
        outside = interior[(interior < boundary[0]) | (interior > boundary[1])]
        if len(outside):
            raise GamformulaError(
                f"knots must lie between the boundary knots, {boundary[0]:g} and {boundary[1]:g}, "
                f"but {listing(f'{knot:g}' for knot in outside)} does not. "
                "Move it, or give Boundary.knots."
            )
        return interior, boundary
    count = 0 if df is None else counted("df", df, least_df) - least_df
    if not count:
        return np.empty(0), boundary
    if boundary_knots is not None:
        x = x[(x >= boundary[0]) & (x <= boundary[1])]
        if not len(x):
            raise GamformulaError("no value lies between the Boundary.knots.")
    if count > max(len(x), 1000):
        raise GamformulaError(f"df = {df:g} is more than {len(x):,} values can support.")
    return _moved_inside(quantiles(np.sort(x), count + 2)[1:-1], boundary), boundary


def ns_basis(x: Floats, interior: Floats, boundary: Floats, intercept: bool = False) -> Floats:
    """Evaluate the natural cubic splines, shape (columns, len(x)). The tails are straight."""
    splines = _clamped(interior, boundary, 3)
    # Only three splines have a second derivative at each end. Rounding error in the others could
    # flip signs in the QR below, and the columns would differ from R's.
    bends = np.zeros((splines.width, 2))
    low, high = interior.searchsorted(boundary[0], "right"), 3 + interior.searchsorted(boundary[1])
    left, right = slice(low, low + 3), slice(high - 2, high + 1)
    bends[left, 0] = splines.coefficients[2, left, 0]
    bends[right, 1] = splines.coefficients[2, right, -1] + 3 * splines.coefficients[3, right, -1]
    first = 0 if intercept else 1
    straight = np.linalg.qr(bends[first:], mode="complete")[0][:, 2:]
    natural = Piecewise(splines.breaks, straight.T @ splines.coefficients[:, first:])
    return natural.with_straight_tails()(x)


def bs_basis(
    x: Floats, interior: Floats, boundary: Floats, degree: float = 3, intercept: bool = False
) -> Floats:
    """Evaluate the B-splines, shape (columns, len(x)). The end polynomials continue outside."""
    splines = _clamped(interior, boundary, int(degree))
    return Piecewise(splines.breaks, splines.coefficients[:, 0 if intercept else 1 :])(x)


def counted(argument: str, value: object, least: int = 1) -> int:
    """Check a whole number that a formula may have given as a float."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return whole_number(argument, value, least)


def observed(x: Floats) -> Floats:
    """Drop missing values, and refuse infinite ones."""
    if not np.isfinite(x).all():
        x = x[~np.isnan(x)]
        if np.isinf(x).any():
            raise GamformulaError("the variable has infinite values. Remove or transform them.")
    if not len(x):
        raise GamformulaError("the variable has no observed value.")
    return x


def _clamped(interior: Floats, boundary: Floats, degree: int) -> Piecewise:
    ends = boundary.repeat(degree + 1)
    return b_splines(np.concatenate([ends[: degree + 1], interior, ends[degree + 1 :]]), degree)


def _numbers(argument: str, given: ArrayLike) -> Floats:
    try:
        values = np.sort(np.asarray(given, dtype=float), axis=None)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise GamformulaError(f"{argument} must be finite numbers, not {given!r:.60}.")
    return values


def _moved_inside(interior: Floats, boundary: Floats) -> Floats:
    """Move quantiles that fall on a boundary an eighth of the way to the next knot, as R does."""
    if boundary[0] < interior[0] and interior[-1] < boundary[1]:
        return interior
    for end, nearest in zip(boundary, (np.min, np.max), strict=True):
        on_end = interior == end
        if on_end.all():
            raise GamformulaError(
                f"so many values equal {end:g} that every quantile knot falls on that boundary. "
                "Give knots= instead of df=."
            )
        interior[on_end] = end + (nearest(interior[~on_end]) - end) / 8
    return interior
