"""Transforms that learn from the data: splines, polynomials and scaling."""

import itertools
import math
from typing import Any

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.limits import check_basis
from gamformula.design.memory import no_effect, remembered
from gamformula.design.operands import RowError, column_of_numbers, infinite, length, numbers
from gamformula.design.values import Matrix
from gamformula.errors import GamformulaError
from gamformula.smooths.polynomials import poly_basis, poly_recurrence
from gamformula.smooths.splines import bs_basis, bs_knots, counted, ns_basis, ns_knots


def finite(values: Floats) -> Floats:
    """Refuse infinite values, by row."""
    if (faulty := infinite(values)).any():
        raise RowError("its input is infinite", faulty)
    return values


def _numbered(values: Floats) -> Matrix:
    return Matrix(values, tuple(str(j + 1) for j in range(len(values))))


def _check_size(x: Floats, knots: Any, df: Any, degree: Any = 0) -> None:
    if knots is not None and df is not None:
        no_effect("df", "beside knots=")
    counts = (count for count in (df, degree) if isinstance(count, int | float))
    check_basis(max([np.size(knots), *counts]), len(x))


def ns(
    x: object,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
) -> Matrix:
    values = finite(column_of_numbers(x))
    _check_size(values, knots, df)
    inner, ends = remembered(lambda: ns_knots(values, df, knots, boundary_knots, bool(intercept)))
    return _numbered(ns_basis(values, inner, ends, bool(intercept)))


def bs(
    x: object,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: bool = False,
    boundary_knots: Any = None,
) -> Matrix:
    values = finite(column_of_numbers(x))
    _check_size(values, knots, df, degree)
    inner, ends = remembered(
        lambda: bs_knots(values, df, knots, degree, boundary_knots, bool(intercept))
    )
    return _numbered(bs_basis(values, inner, ends, degree, bool(intercept)))


def poly(*values: object, degree: Any = None, raw: bool = False) -> Matrix:
    # In poly(x, z) with one new row, z would look like a degree, so remember which it was.
    if remembered(lambda: degree is None and len(values) == 2 and length(values[1]) == 1):
        values, degree = values[:1], numbers(values[1]).item()
    order = counted("degree", 1 if degree is None else degree)
    columns = [column for value in values for column in np.atleast_2d(finite(numbers(value)))]
    if not columns:
        raise GamformulaError("it needs a variable.")
    check_basis(order, len(columns[0]))
    check_basis(min(math.comb(order + len(columns), order) - 1, 10**15), len(columns[0]))

    def basis(x: Floats) -> Floats:
        if raw:
            return x ** np.arange(1.0, order + 1)[:, None]
        return poly_basis(x, *remembered(lambda: poly_recurrence(x, order)))

    bases = [basis(column) for column in columns]
    if len(bases) == 1:
        return _numbered(bases[0])
    choices = itertools.combinations_with_replacement(range(len(bases) + 1), order)
    every = ([choice.count(j + 1) for j in range(len(bases))] for choice in choices)
    powers = sorted(filter(any, every), key=lambda power: power[::-1])
    products = [
        math.prod(own[p - 1] for own, p in zip(bases, power, strict=True) if p) for power in powers
    ]
    return Matrix(np.array(products), tuple(".".join(map(str, power)) for power in powers))


def scale(x: object, center: Any = True, scale: Any = True) -> Matrix:
    values = finite(np.atleast_2d(numbers(x)))

    def learn() -> tuple[Floats, Floats]:
        counts = (~np.isnan(values)).sum(axis=1)
        middle = np.nansum(values, axis=1) / counts if center is True else np.float64(center)
        middle = np.broadcast_to(middle, len(values))[:, None].copy()
        spread = np.float64(1 if scale is False else scale)
        if scale is True:
            spread = np.sqrt(np.nansum((values - middle) ** 2, axis=1) / np.maximum(counts - 1, 1))
        if np.any(spread == 0):
            raise GamformulaError("a constant cannot be scaled.")
        return middle, np.broadcast_to(spread, len(values))[:, None].copy()

    middle, spread = remembered(learn)
    return Matrix((values - middle) / spread, x.names if isinstance(x, Matrix) else ("",))
