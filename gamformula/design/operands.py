"""What can be asked of any value in an expression."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.factors import look_up
from gamformula.design.values import Dates, Factor, Matrix, Surv, Value
from gamformula.errors import GamformulaError

_CLEAN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class RowError(GamformulaError):
    """A fault at some positions. Whoever knows the index adds the rows' labels."""

    def __init__(self, message: str, faulty: Flags) -> None:
        super().__init__(message)
        self.rows: Integers = np.flatnonzero(faulty)


def is_clean_number(label: str) -> bool:
    """Whether the text is a number and nothing else."""
    return _CLEAN_NUMBER.fullmatch(label) is not None


def worst_number(factor: Factor) -> str:
    """A level that shows why the text was not read as numbers."""
    odd = [level for level in factor.levels if not is_clean_number(level)]
    wordy = (level for level in odd if not any(map(str.isdigit, level)))
    return next(wordy, odd[0] if odd else factor.levels[0])


def numbers(value: object) -> Floats:
    """The value as floats, shape (n,), or (k, n) for a matrix. Truth counts as 1."""
    if isinstance(value, np.ndarray):
        return value.astype(float, copy=False)
    if isinstance(value, Dates):
        return value.days
    if isinstance(value, Matrix):
        return value.values
    if not isinstance(value, Factor):
        found = "NULL" if value is None else f"a {type(value).__name__}"
        raise GamformulaError(f"numbers are needed, not {found}.")
    if value.kind == "logical" or not len(value.levels):
        return look_up([0.0, 1.0], value.codes, np.nan)
    found = "text" if value.kind == "text" else "a factor"
    raise GamformulaError(
        f"numbers are needed, not {found} with values such as {worst_number(value)!r}. "
        "Convert the column first, for example with pd.to_numeric."
    )


def column_of_numbers(value: object) -> Floats:
    """The value as floats, shape (n,)."""
    found = numbers(value)
    if found.ndim > 1 and len(found) != 1:
        raise GamformulaError(f"one column of numbers is needed, not {len(found)}.")
    return found if found.ndim == 1 else found[0]


def like(other: object, values: Floats) -> Floats:
    """Round `values` as `other` was rounded, if that is float32, so that they can be compared."""
    is_single = isinstance(other, np.ndarray) and other.dtype == np.float32
    return values.astype(np.float32).astype(float) if is_single else values


def _rows_of(value: object) -> Any:
    """An array whose last axis runs over the value's rows."""
    if isinstance(value, Factor):
        return value.codes
    if isinstance(value, Surv):
        return value.status
    return value if isinstance(value, np.ndarray) else numbers(value)


def is_operand(value: object) -> bool:
    """Whether the value is data, as opposed to NULL or one of the caller's objects."""
    return isinstance(value, np.ndarray | Factor | Matrix | Dates | Surv)


def length(value: object) -> int:
    return int(_rows_of(value).shape[-1])


def missing(value: object) -> Flags:
    """Which rows are missing, in any of their columns."""
    if isinstance(value, Factor):
        return value.codes < 0
    if isinstance(value, Surv):
        absent = np.isnan(value.time) | np.isnan(value.status)
        return absent if value.start is None else absent | np.isnan(value.start)
    return _in_any_column(np.isnan(_rows_of(value)))


def _in_any_column(found: Flags) -> Flags:
    return found if found.ndim == 1 else np.asarray(found.any(axis=0))


def is_clean(value: object) -> bool:
    """A quick test that no row is missing or infinite. False may be a false alarm."""
    if isinstance(value, Factor):
        return bool(value.codes.min(initial=0) >= 0)
    if isinstance(value, Surv):
        return all(is_clean(part) for part in _parts(value).values())
    rows = _rows_of(value)
    return rows.dtype.kind != "f" or abs(np.add.reduce(rows, axis=None)) < np.inf


def infinite(value: object) -> Flags:
    """Which rows are infinite, in any of their columns."""
    return _in_any_column(np.isinf(value.time if isinstance(value, Surv) else _rows_of(value)))


def _parts(value: Surv) -> dict[str, Any]:
    return {name: part for name, part in vars(value).items() if isinstance(part, np.ndarray)}


def take(value: Any, rows: Integers | None) -> Any:
    """Copy some rows of a value, or with None all of them."""

    def of(array: Any) -> Any:
        return array.copy() if rows is None else array.take(rows, axis=-1)

    if isinstance(value, Factor):
        return Factor(of(value.codes), value.levels, value.ordered, value.kind, value.contrasts)
    if isinstance(value, Matrix):
        return Matrix(of(value.values), value.names)
    if isinstance(value, Surv):
        return replace(value, **{name: of(part) for name, part in _parts(value).items()})
    if isinstance(value, Dates):
        return Dates(of(value.days), None if value.local is None else of(value.local))
    return of(value)


def as_value(value: Any) -> Value:
    """The value as models take it: floats for numbers and dates, booleans for complete truths."""
    if isinstance(value, Factor):
        return value.codes > 0 if value.kind == "logical" and is_clean(value) else value
    if isinstance(value, Surv) or (isinstance(value, Matrix) and len(value.names) != 1):
        return value
    return column_of_numbers(value)


def as_option(value: object) -> Any:
    """The value as a Python argument: a float, str or bool if single, else an array or tuple."""
    found: Any
    if isinstance(value, Factor) and value.kind != "logical":
        found = tuple(look_up(np.array(value.levels, dtype=object), value.codes, None))
        return found[0] if len(found) == 1 else found
    if not isinstance(value, Factor | Dates | np.ndarray):
        return value
    found = as_value(value) if is_clean(value) else numbers(value)
    return found.item() if len(found) == 1 else found
