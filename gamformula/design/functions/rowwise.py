"""Functions that work on each row by itself."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.dates import parse_dates
from gamformula.design.extents import positions_of
from gamformula.design.factors import as_factor, logical, on_levels, text
from gamformula.design.functions.operators import (
    elementwise,
    in_fitted_order,
    is_categorical,
    parse_numbers,
    parse_truths,
    truth,
)
from gamformula.design.memory import no_effect
from gamformula.design.operands import column_of_numbers, length, like, numbers
from gamformula.design.values import Dates, Factor, Matrix, Operand
from gamformula.errors import GamformulaError
from gamformula.formula.nodes import Name, Node


def of_numbers(function: Callable[[Floats], Any]) -> Callable[..., Operand]:
    """Make a formula function from a NumPy function of one array."""
    return lambda x: elementwise(function, x)


def special(name: str) -> Callable[..., Operand]:
    """Make a formula function from one of scipy.special, which is imported on first use."""

    def apply(x: object) -> Operand:
        import scipy.special

        return elementwise(getattr(scipy.special, name), x)

    return apply


def log(x: object, base: object = None) -> Operand:
    if base is None:
        return elementwise(np.log, x)
    # The exact logarithms keep floor(log(1000, 10)) at 3.
    exact = {2.0: np.log2, 10.0: np.log10}.get(numbers(base).item() if length(base) == 1 else 0)
    return elementwise(exact, x) if exact else elementwise(np.divide, log(x), log(base))


def _rounded(x: Floats, digits: Any) -> Floats:
    """The nearer of the two neighbours with that many decimals, or the even one in a tie."""
    scale = 10.0 ** np.abs(digits)
    units = np.where(digits < 0, x / scale, x * scale)
    low, high = np.floor(units), np.ceil(units)
    down, up = (np.where(digits < 0, end * scale, end / scale) for end in (low, high))
    goes_down = (x - down < up - x) | ((x - down == up - x) & (low % 2 == 0))
    return np.where(np.abs(units) < 1e15, np.where(goes_down, down, up), x)


def round_(x: object, digits: float = 0) -> Operand:
    return elementwise(lambda values: _rounded(values, np.floor(float(digits) + 0.5)), x)


def signif(x: object, digits: float = 6) -> Operand:
    def apply(values: Floats) -> Floats:
        decimals = max(round(digits), 1) - 1 - np.floor(np.log10(np.abs(values)))
        scale = 10.0 ** np.abs(decimals)
        whole, part = np.rint(values / scale) * scale, np.rint(values * scale) / scale
        return np.where(np.isfinite(scale), np.where(decimals < 0, whole, part), values)

    return elementwise(apply, x)


def pmin(*values: object, na_rm: bool = False) -> Operand:
    return elementwise(lambda *xs: reduce(np.fmin if na_rm else np.minimum, xs), *values)


def pmax(*values: object, na_rm: bool = False) -> Operand:
    return elementwise(lambda *xs: reduce(np.fmax if na_rm else np.maximum, xs), *values)


def on_shared_levels(*values: object) -> list[Factor]:
    """The values as text, all coded by the same levels."""
    factors = [as_factor(value) for value in values]
    levels = tuple(sorted({level for factor in factors for level in factor.levels}))
    return [Factor(on_levels(factor, levels).codes, levels, kind="text") for factor in factors]


def ifelse(test: object, yes: object, no: object) -> Operand:
    codes = truth(test).codes

    def choose(first: Any, second: Any, absent: float) -> Any:
        return np.where(codes < 0, absent, np.where(codes > 0, first, second))

    if is_categorical(yes) or is_categorical(no):
        yes, no = on_shared_levels(yes, no)
    if isinstance(yes, Factor) and isinstance(no, Factor):
        return replace(yes, codes=choose(yes.codes, no.codes, -1))
    return np.asarray(choose(column_of_numbers(yes), column_of_numbers(no), np.nan))


def xor(x: object, y: object) -> Factor:
    first, second = truth(x).codes, truth(y).codes
    return logical(first != second, (first < 0) | (second < 0))


def find_interval(x: object, vec: Any) -> Floats:
    values, ends = column_of_numbers(x), np.atleast_1d(np.asarray(vec, dtype=float))
    if np.isnan(ends).any() or (ends[1:] < ends[:-1]).any():
        raise GamformulaError("the breaks must be in rising order, with none missing.")
    return np.where(np.isnan(values), np.nan, like(x, ends).searchsorted(values, "right"))


def as_vector(x: object) -> object:
    if isinstance(x, Matrix):
        return column_of_numbers(x)
    return as_character(x) if is_categorical(x) else x


def drop(x: object) -> object:
    return x.values[0] if isinstance(x, Matrix) and len(x.names) == 1 else x


def as_numeric(x: object) -> Floats:
    if isinstance(x, Factor) and x.kind == "text":
        return parse_numbers(x)
    if isinstance(x, Factor) and x.kind == "factor":
        return positions_of(in_fitted_order(x)) + 1
    return column_of_numbers(x)


def as_logical(x: object) -> Factor:
    return parse_truths(x) if isinstance(x, Factor) and is_categorical(x) else truth(x)


def as_character(x: object) -> Factor:
    factor = as_factor(x)
    return text(factor.codes, factor.levels)


def of_text(change: Callable[[str], str]) -> Callable[..., Factor]:
    """Make a formula function from a function of one string."""

    def apply(x: object) -> Factor:
        factor = as_factor(x)
        return text(factor.codes, [change(level) for level in factor.levels])

    return apply


def substr(x: object, start: float, stop: float) -> Factor:
    return of_text(lambda level: level[max(int(start), 1) - 1 : max(int(stop), 0)])(x)


def as_date(x: object, format: str = "ISO8601", origin: str | float = 0) -> Dates:
    if isinstance(x, Factor) and is_categorical(x):
        x = parse_dates(x, str(format))
    elif format != "ISO8601":
        no_effect("format", "unless the dates are text")
    if isinstance(x, Dates):
        if origin != 0:
            no_effect("origin", "unless the dates are numbers")
        return Dates(np.floor(x.calendar))
    if isinstance(origin, str):
        origin = parse_dates(text(np.zeros(1, np.intp), [origin])).days[0]
    return Dates(column_of_numbers(x) + float(origin))


def format_date(x: object, format: str = "%Y-%m-%d") -> Factor:
    if not isinstance(x, Dates):
        raise GamformulaError("it needs dates. Convert text with as.Date().")
    days = as_factor(x)
    moments = np.array(days.levels, dtype="datetime64[s]").tolist()
    return text(days.codes, [moment.strftime(format) for moment in moments])


def cbind(*values: object, written: list[tuple[str | None, Node]]) -> Matrix:
    if not values:
        raise GamformulaError("it needs at least one column.")
    columns: list[Floats] = []
    names: list[str] = []
    for value, (key, node) in zip(values, written, strict=True):
        columns += list(np.atleast_2d(numbers(value)))
        own = key or (node.name if isinstance(node, Name) else "")
        names += value.names if isinstance(value, Matrix) else [own]
    if len(set(names)) < len(names) or not any(names):
        names = [str(j + 1) for j in range(len(names))]
    return Matrix(np.array(np.broadcast_arrays(*columns)), tuple(names))


def column_numbers(x: object) -> Matrix:
    if not isinstance(x, Matrix):
        raise GamformulaError("it takes a matrix, such as lag(x, 0:7).")
    return Matrix(np.indices(x.values.shape)[0] + 1.0, x.names)


def row_sums(x: object, na_rm: bool = False) -> Floats:
    return np.asarray((np.nansum if na_rm else np.sum)(np.atleast_2d(numbers(x)), axis=0))


def row_means(x: object, na_rm: bool = False) -> Floats:
    counted = ~np.isnan(np.atleast_2d(numbers(x)))
    return row_sums(x, na_rm) / counted.sum(axis=0)
