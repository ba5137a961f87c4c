"""Python's, polars' and Arrow's columns as pandas', with no value or meaning lost on the way."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

FLOAT_EXACT = 2**53
"""From this size on, a float cannot tell neighbouring integers apart."""

_VIEWS = {"string_view": "large_string", "binary_view": "large_binary"}


def library_of(given: object) -> str:
    """The package that defines an object's class, found without importing any."""
    return type(given).__module__.partition(".")[0]


def _from_list(values: Any) -> Any:
    """Keep as objects the integers that pandas would round to make room for a missing value."""
    if not isinstance(values, list | tuple) or len(set(map(type, values))) < 2:
        return values
    column = pd.Series(values)
    if column.dtype == float and (np.abs(column.to_numpy()) >= FLOAT_EXACT).any():
        integers = (int(value) for value in values if isinstance(value, int | np.integer))
        if any(float(value) != value for value in integers):
            return np.array(values, dtype=object)
    return column.array


def from_mapping(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """Make a frame of named columns. If each is a single value, they are one row."""
    if columns and all(map(pd.api.types.is_scalar, columns.values())):
        return pd.DataFrame(dict(columns), index=[0])
    return pd.DataFrame({key: _from_list(values) for key, values in columns.items()}, copy=False)


def from_records(records: Sequence[Mapping[Any, Any]]) -> pd.DataFrame:
    """Make a frame with a row for each record. A key that a record lacks is missing there."""
    keys = dict.fromkeys(key for record in records for key in record)
    return from_mapping({key: [record.get(key) for record in records] for key in keys})


def from_polars(column: Any) -> Any:
    """Convert a polars Series without Arrow, which polars does not require."""
    dtype, name = column.dtype, type(column.dtype).__name__
    if name == "Enum":
        return pd.Categorical(column.to_list(), dtype.categories.to_list())
    if name == "Categorical":
        return pd.Categorical(column.to_list())
    if name == "Datetime" and dtype.time_zone:
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(dtype.time_zone).array
    if name in ("Int128", "UInt128"):
        return np.array(column.to_list(), dtype=object)
    if dtype.is_integer() and column.null_count():
        return pd.array(column.to_list(), dtype="UInt64" if name == "UInt64" else "Int64")
    return pd.Series(column.to_list()) if dtype.is_nested() else column.to_numpy()


def from_arrow(column: Any) -> Any:
    """Convert an Arrow array."""
    return _from_list(column.to_pylist()) if _has_long_gaps(column) else column.to_pandas().array


def _has_long_gaps(column: Any) -> bool:
    """Whether it has long integers and missing values, which Arrow would make floats."""
    if not column.null_count or str(column.type) not in ("int64", "uint64"):
        return False
    return bool((column.to_pandas().abs() >= FLOAT_EXACT).any())


def from_arrow_table(table: Any) -> pd.DataFrame:
    """Convert an Arrow table. One that came from polars gives what the polars frame would."""
    frame: pd.DataFrame = table.to_pandas()
    for field, column in zip(table.schema, table.columns, strict=True):
        if field.name not in frame or not frame.columns.is_unique:
            continue
        marks = b" ".join(field.metadata or ())
        if b"_PL_ENUM" in marks:
            frame[field.name] = frame[field.name].cat.as_unordered()
        elif b"_PL_CATEGORICAL" in marks:
            frame[field.name] = pd.Categorical(column.to_pylist())
        elif _has_long_gaps(column):
            frame[field.name] = from_arrow(column)
    return frame


def without_view(array: Any) -> Any:
    """Copy a pandas array of Arrow's string views, on which most of pandas' methods fail."""
    plain = _VIEWS.get(str(getattr(array.dtype, "pyarrow_dtype", "")))
    return pd.arrays.ArrowExtensionArray(array.__arrow_array__().cast(plain)) if plain else array


def without_views(frame: pd.DataFrame) -> pd.DataFrame:
    """Apply `without_view` to the columns of a frame."""
    frame = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype):
            frame.isetitem(position, without_view(frame.iloc[:, position].array))
    return frame
