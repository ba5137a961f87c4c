"""Arithmetic, comparison and logic, with R's treatment of missing values."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.dates import parse_dates
from gamformula.design.factors import as_factor, crossed, logical, look_up, on_fitted_levels
from gamformula.design.limits import check_length
from gamformula.design.memory import remembered
from gamformula.design.operands import (
    column_of_numbers,
    is_clean,
    is_clean_number,
    like,
    missing,
    numbers,
    take,
)
from gamformula.design.values import Dates, Factor, Matrix, Operand
from gamformula.errors import GamformulaError, listing

_TRUTH_WORDS = dict.fromkeys(["TRUE", "true", "True", "T"], 1)
_TRUTH_WORDS |= dict.fromkeys(["FALSE", "false", "False", "F"], 0)


def is_categorical(value: object) -> bool:
    """Whether the value is text or a factor, as opposed to numbers or truth values."""
    return isinstance(value, Factor) and value.kind != "logical"


def elementwise(function: Callable[..., Any], *operands: object) -> Operand:
    """Apply a NumPy function to numbers. The columns of a matrix keep their names."""
    result = np.asarray(function(*map(numbers, operands)), dtype=float)
    if result.ndim == 1:
        return result
    names = (o.names for o in operands if isinstance(o, Matrix) and len(o.names) == len(result))
    return Matrix(result, next(names))


def in_fitted_order(factor: Factor) -> Factor:
    """The factor on the levels that it had in the fit, for uses in which their order matters."""
    return on_fitted_levels(factor, remembered(lambda: factor.levels), "the factor")


def parse_truths(factor: Factor) -> Factor:
    """Read text as truth values. Whatever is not one is missing."""
    codes = look_up([_TRUTH_WORDS.get(level, -1) for level in factor.levels], factor.codes)
    return logical(codes > 0, codes < 0)


def spells_truths(value: object) -> bool:
    """Whether the value is text of Python's True and False, as Dask makes of object booleans."""
    if not isinstance(value, Factor) or value.kind != "text":
        return False
    return value.levels in (("False",), ("True",), ("False", "True"))


def _against_text(dates: Dates, text: Factor) -> tuple[Floats, Floats]:
    """Text with an offset names an instant; other text, a time on the dates' own clock."""
    found = parse_dates(text)
    return dates.calendar if found.local is None else dates.days, found.days


def _comparable(left: Any, right: Any, by_order: bool) -> tuple[Floats, Floats]:
    """Two arrays of numbers that compare as the values do."""
    if isinstance(left, Dates) and is_categorical(right):
        return _against_text(left, right)
    if isinstance(right, Dates) and is_categorical(left):
        return _against_text(right, left)[::-1]
    if any(getattr(side, "kind", "") == "logical" for side in (left, right)):
        left, right = (parse_truths(x) if spells_truths(x) else x for x in (left, right))
    if not (is_categorical(left) or is_categorical(right)):
        return like(right, column_of_numbers(left)), like(left, column_of_numbers(right))
    ordered = [side for side in (left, right) if isinstance(side, Factor) and side.ordered]
    if by_order and not ordered and any(getattr(s, "kind", "") != "text" for s in (left, right)):
        raise GamformulaError(
            "only numbers, text with text, and ordered factors can be compared by size."
        )
    left, right = as_factor(left), as_factor(right)
    if by_order and ordered:
        levels = remembered(lambda: ordered[0].levels)
        left, right = (on_fitted_levels(side, levels, "the comparison") for side in (left, right))
    else:
        levels = sorted({*left.levels, *right.levels})
    rank = {level: float(at) for at, level in enumerate(levels)}
    first, second = (look_up([rank[x] for x in s.levels], s.codes, np.nan) for s in (left, right))
    return first, second


def _compare(test: np.ufunc, left: object, right: object) -> Factor:
    if getattr(left, "dtype", None) == getattr(right, "dtype", "") == np.int64:
        return logical(test(left, right))
    first, second = _comparable(left, right, test not in (np.equal, np.not_equal))
    complete = is_clean(first) and is_clean(second)
    return logical(test(first, second), None if complete else np.isnan(first) | np.isnan(second))


def _is_in(value: object, choices: object) -> Factor:
    found, allowed = _comparable(value, choices, by_order=False)
    return logical(np.isin(found, allowed) | (np.isnan(found) & np.isnan(allowed).any()))


def truth(value: object) -> Factor:
    """The value as truth values: a number is true unless it is zero."""
    if isinstance(value, Factor) and value.kind == "logical":
        return value
    found = column_of_numbers(value)
    return logical(found != 0, np.isnan(found))


def _connect(decisive: int, left: object, right: object) -> Factor:
    """`&`, for which a false side is `decisive` (0), or `|` (1), even if the other is missing."""
    first, second = truth(left).codes, truth(right).codes
    settled = (first == decisive) | (second == decisive)
    return logical(settled == bool(decisive), ~settled & ((first < 0) | (second < 0)))


def _negate(value: object) -> Factor:
    codes = truth(value).codes
    return logical(codes == 0, codes < 0)


def _colon(left: Any, right: Any) -> Operand:
    if is_categorical(left) and is_categorical(right):
        return crossed([left, right], ":")
    ends = np.concatenate([column_of_numbers(left), column_of_numbers(right)])
    if len(ends) != 2 or not is_clean(ends):
        raise GamformulaError("inside a call, ':' joins two single numbers or two factors.")
    first, last = ends
    return np.sign(last - first) * np.arange(check_length(abs(last - first) + 1 + 1e-10)) + first


def _power(base: Floats, exponent: Floats) -> Floats:
    return base * base if exponent.shape == (1,) and exponent[0] == 2 else base**exponent


def pick_rows(value: object, index: object) -> Operand:
    """`value[index]`: by truth values, or by positions from 1; negative positions leave out."""
    absent = missing(value)
    if is_categorical(index):
        raise GamformulaError("an index must be truth values or positions.")
    at = column_of_numbers(index)
    if isinstance(index, Factor):
        if len(at) != len(absent):
            raise GamformulaError(f"{len(at):,} truth values cannot index {len(absent):,} values.")
        return take(value, np.flatnonzero(at == 1))  # type: ignore[no-any-return]
    return take(value, counted_from_one(at, len(absent)))  # type: ignore[no-any-return]


def pick_columns(value: object, index: object) -> Operand:
    """`value[, index]`."""
    if not isinstance(value, Matrix):
        raise GamformulaError("only a matrix has columns to pick.")
    at = counted_from_one(column_of_numbers(index), len(value.names))
    return Matrix(value.values[at], tuple(value.names[j] for j in at))


def counted_from_one(at: Floats, size: int) -> Any:
    """Turn R's positions, of which negative ones leave out, into NumPy's."""
    if len(at) and (at < 0).all() and (at >= -size).all():
        return np.delete(np.arange(size), -at.astype(np.intp) - 1)
    if not (inside := (at >= 1) & (at <= size)).all():
        outside = listing(f"{position:g}" for position in np.unique(at[~inside]))
        raise GamformulaError(f"positions run from 1 to {size:,}, as in R; found {outside}.")
    return at.astype(np.intp) - 1


def parse_numbers(factor: Factor) -> Floats:
    """Read text as numbers. Whatever is not a number is missing."""
    found = [float(x) if is_clean_number(x.strip()) else np.nan for x in factor.levels]
    return look_up(found, factor.codes, np.nan)


UNARY: dict[str, Callable[[Any], Operand]] = {
    "-": partial(elementwise, np.negative),
    "+": partial(elementwise, np.positive),
    "!": _negate,
}

BINARY: dict[str, Callable[[Any, Any], Operand]] = {
    "+": partial(elementwise, np.add),
    "-": partial(elementwise, np.subtract),
    "*": partial(elementwise, np.multiply),
    "/": partial(elementwise, np.divide),
    "^": partial(elementwise, _power),
    "%%": partial(elementwise, np.mod),
    "%/%": partial(elementwise, np.floor_divide),
    "==": partial(_compare, np.equal),
    "!=": partial(_compare, np.not_equal),
    "<": partial(_compare, np.less),
    "<=": partial(_compare, np.less_equal),
    ">": partial(_compare, np.greater),
    ">=": partial(_compare, np.greater_equal),
    "&": partial(_connect, 0),
    "|": partial(_connect, 1),
    "%in%": _is_in,
    ":": _colon,
}
