"""Reading frames and their columns, however they are stored."""

import datetime
from collections.abc import Collection, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Integers
from gamformula.design.conversion import (
    FLOAT_EXACT,
    from_arrow,
    from_arrow_table,
    from_mapping,
    from_polars,
    from_records,
    library_of,
    without_view,
)
from gamformula.design.dates import DAY, dates_of, dates_of_objects, days_of, zone_of
from gamformula.design.factors import as_factor, logical, look_up, relabelled, text
from gamformula.design.labels import NumberLabels, number_label
from gamformula.design.missing_columns import explain_absence
from gamformula.design.values import Dates, Factor, Matrix, Operand
from gamformula.errors import GamformulaError, listing, plural
from gamformula.lazy import cached_property

_SCALARS = (Real, Decimal, str, np.bool_, datetime.date, datetime.timedelta, np.datetime64)
_INDEXED = (pd.Series, pd.DataFrame)
_VECTORS = (list, tuple, range, np.ndarray, pd.Series, pd.Index, pd.api.extensions.ExtensionArray)


def as_frame(data: Any) -> pd.DataFrame:
    """Accept a pandas, polars or Arrow table, a dict of columns, records, or a Series as a row."""
    if isinstance(data, pd.DataFrame):
        return data
    library = library_of(data)
    try:
        if isinstance(data, Mapping):
            return from_mapping(data)
        if isinstance(data, np.ndarray) and data.dtype.names:
            return pd.DataFrame(data)
        if isinstance(data, pd.Series) and data.index.inferred_type == "string":
            label = 0 if data.name is None else data.name
            return pd.DataFrame([data.tolist()], pd.Index([label]), data.index)
        if isinstance(data, list | tuple) and data and all(isinstance(x, Mapping) for x in data):
            return from_records(data)
        if library == "polars" and hasattr(data, "get_columns"):
            return pd.DataFrame({part.name: from_polars(part) for part in data.get_columns()})
        if library == "pyarrow" and hasattr(data, "schema") and hasattr(data, "to_pandas"):
            return from_arrow_table(data)
    except (ValueError, TypeError, OverflowError) as error:
        raise GamformulaError(f"The data cannot be read as a frame: {error}") from error
    if library in ("dask", "dask_expr"):
        raise GamformulaError(
            "This needs the rows in memory, and the data is a Dask frame. Pass frame.compute(), "
            "or a sample of it."
        )
    hint = " The formula comes first, then the data." if isinstance(data, str) else ""
    if isinstance(data, pd.Series):
        hint = " A Series is one row, indexed by column names. For one column, use .to_frame()."
    raise GamformulaError(
        "The data must be a pandas or polars DataFrame, an Arrow table, a dict of columns or a "
        f"list of dicts, not a {type(data).__name__}.{hint}"
    )


def with_levels(frame: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """The frame, with a column for each of `names` that only its index holds."""
    levels = {name: at for name, at in Columns(frame).levels.items() if name in names}
    added = {name: frame.index.get_level_values(at).array for name, at in levels.items()}
    return frame.assign(**added) if added else frame


def is_data(given: object) -> bool:
    """Whether `read` is meant for this kind of object."""
    return isinstance(given, (*_SCALARS, *_VECTORS, pd.DataFrame, set, frozenset)) or (
        library_of(given) in ("polars", "pyarrow") and hasattr(given, "__array__")
    )


def read(given: Any) -> Operand:
    """Read a scalar, a vector or a matrix. A float64 column is not copied."""
    if type(given) is np.ndarray and given.ndim == 1:
        return _read_numpy(given)
    if isinstance(given, pd.Series | pd.Index):
        plain = isinstance(given.dtype, np.dtype)
        return _read_numpy(given.values) if plain else _read_extension(given.array)
    if isinstance(given, pd.api.extensions.ExtensionArray):
        return _read_extension(given)
    if library_of(given) == "polars" and hasattr(given, "dtype") and not given.dtype.is_nested():
        return read(from_polars(given))
    if library_of(given) == "pyarrow" and hasattr(given, "null_count"):
        return read(pd.Series(from_arrow(given)))
    if isinstance(given, pd.DataFrame):
        values = given.to_numpy(dtype=float, na_value=np.nan)
        return Matrix(values.T, tuple(map(str, given.columns)))
    if isinstance(given, np.ma.MaskedArray):
        given = np.where(np.ma.getmaskarray(given), np.array(None), given.data.astype(object))
    if isinstance(given, list | tuple | set | frozenset | str):
        given = np.array([given] if isinstance(given, str) else list(given), dtype=object)
    array = np.atleast_1d(np.asarray(given))
    if array.ndim == 2:
        return Matrix(array.astype(float).T, tuple(str(j + 1) for j in range(array.shape[1])))
    if array.ndim > 2:
        raise GamformulaError(f"it has {array.ndim} dimensions.")
    return _read_numpy(array)


def _read_numpy(array: Any) -> Operand:
    kind = array.dtype.kind
    if kind == "f":
        return np.asarray(array, dtype=np.float32 if array.itemsize == 4 else float)
    if kind in "iu":
        fits = array.dtype != np.uint64 or array.max(initial=0) < 2**63
        return np.asarray(array, dtype=np.int64) if fits else _read_exact(array.astype(object))
    if kind == "b":
        return logical(array)
    if kind == "M":
        return Dates(days_of(array))
    if kind == "m":
        return np.asarray(array / DAY)
    if kind in "OUST":
        return _read_objects(array.astype(object, copy=False))
    raise GamformulaError(f"values of type {array.dtype} cannot be used.")


def _read_extension(array: Any) -> Operand:
    array = without_view(array)
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _read_categorical(array)
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
        return _read_categorical(array.__arrow_array__().to_pandas().array)
    if isinstance(dtype, pd.StringDtype) or dtype.kind == "U":
        codes, distinct = array.factorize()
        return text(codes, distinct.tolist())
    if isinstance(dtype, pd.SparseDtype):
        return _read_numpy(np.asarray(array))
    if isinstance(dtype, pd.PeriodDtype):
        return _read_numpy(array.to_timestamp().to_numpy())
    if dtype.kind == "b":
        return logical(array.to_numpy(dtype=bool, na_value=False), np.asarray(array.isna()))
    if dtype.kind in "iu" and not array.isna().any():
        return _read_numpy(array.to_numpy(dtype=dtype.numpy_dtype))
    if dtype.kind in "iuf":
        held = dtype.numpy_dtype if dtype.kind == "f" else float
        values = array.to_numpy(dtype=held, na_value=np.nan)
        if dtype.kind == "f" or not (np.abs(values) >= FLOAT_EXACT).any():
            return _read_numpy(values)
    if dtype.kind == "M":
        return dates_of(pd.DatetimeIndex(array))
    return _read_objects(array.to_numpy(dtype=object))


def labels_of(index: pd.Index) -> list[Any]:
    """The names of columns or categories. For text, `index.tolist()` is several times slower."""
    if index.nlevels > 1:
        raise GamformulaError(
            f"The columns have {index.nlevels} levels of names (a MultiIndex), such as "
            f"{listing(index[:1])}. Give each one name, as with data.columns = "
            "['_'.join(map(str, names)) for names in data.columns]."
        )
    array = index.array
    if isinstance(array, pd.arrays.ArrowStringArray):
        return list(array.__arrow_array__().to_pylist())
    return index.tolist()


def _read_categorical(array: Any) -> Factor:
    categories, codes = array.categories, array.codes.astype(np.intp)
    if categories.dtype.kind == "i":
        return Factor(codes, NumberLabels(categories.to_numpy(np.int64)).settled(), array.ordered)
    if categories.inferred_type == "string":
        return Factor(codes, tuple(map(str, labels_of(categories))), bool(array.ordered))
    if categories.dtype.kind in "Mm":
        days = as_factor(read(categories))
        labels = [days.levels[code] for code in days.codes]
    else:
        labels = [_label(category) for category in labels_of(categories.to_flat_index())]
    factor = Factor(codes, tuple(labels), bool(array.ordered))
    return factor if len(set(labels)) == len(labels) else relabelled(factor, factor.levels)


def _label(item: object) -> str:
    if isinstance(item, str):
        return str(item)
    if isinstance(item, bool | np.bool_):
        return "TRUE" if item else "FALSE"
    if isinstance(item, int | np.integer):
        return str(item)
    if isinstance(item, bytes):
        return item.decode(errors="backslashreplace")
    return number_label(float(item)) if isinstance(item, Real) else str(item)


def _read_exact(array: Any) -> Factor:
    """Integers that a float would round are identifiers: keep them apart, as text."""
    codes, distinct = pd.factorize(array)
    return text(codes, [_label(item) for item in distinct])


def _read_objects(array: Any) -> Operand:
    try:
        codes, distinct = pd.factorize(array)
    except TypeError:
        raise GamformulaError("it holds lists or other containers, not single values.") from None
    items = distinct.tolist()
    kinds = set(map(type, items))

    def are_all(*wanted: type) -> bool:
        return all(issubclass(kind, wanted) for kind in kinds)

    if items and are_all(bool, np.bool_):
        return logical(look_up(np.array(items), codes, False), codes < 0)
    if items and are_all(datetime.date, np.datetime64):
        found = dates_of_objects(items)
        local = None if found.local is None else look_up(found.local, codes, np.nan)
        return Dates(look_up(found.days, codes, np.nan), local)
    if items and are_all(datetime.timedelta, np.timedelta64):
        return look_up(pd.to_timedelta(items).to_numpy() / DAY, codes, np.nan)
    if not are_all(Real, Decimal, np.bool_):
        return text(codes, [_label(item) for item in items])
    if are_all(int, np.integer) and max(map(abs, items), default=0) >= FLOAT_EXACT:
        fits = codes.min() >= 0 and max(map(abs, items)) < 2**63
        return np.array(items, dtype=np.int64)[codes] if fits else _read_exact(array)
    return look_up(np.array(items, dtype=float), codes, np.nan)


class Columns:
    """The columns of a frame or mapping by name, each read at most once.

    A named level of the index counts as a column, unless a column has its name. It is not among
    the `keys`, so that the `.` of a formula does not take it in.
    """

    def __init__(self, data: pd.DataFrame | Mapping[str, Any]) -> None:
        self._data = data
        self.already_read: dict[str, Operand] = {}
        if isinstance(data, pd.DataFrame):
            keys, self.index = labels_of(data.columns), data.index
        else:
            keys = list(data)
            self.index = pd.RangeIndex(max(map(np.size, data.values()), default=1))
        self.n_rows = len(self.index)
        self.keys = {str(key): key for key in keys}
        self._names = None if len(self.keys) == len(keys) else [str(key) for key in keys]

    @cached_property
    def levels(self) -> dict[str, int]:
        """The positions of the index's levels that stand for columns, by name."""
        names = enumerate(self.index.names)
        return {str(x): at for at, x in names if x is not None and str(x) not in self.keys}

    def __contains__(self, name: object) -> bool:
        return name in self.keys or name in self.levels

    def __getitem__(self, name: str) -> Operand:
        if name not in self.already_read:
            what = f"The column {name!r}"
            self.already_read[name] = self.read(self._column(name), what, align=False)
        return self.already_read[name]

    def _column(self, name: str) -> Any:
        if name not in self.keys:
            return self.index.get_level_values(self.levels[name])
        if self._names and self._names.count(name) > 1:
            raise GamformulaError(f"The data has several columns called {name!r}. Rename them.")
        column = self._data[self.keys[name]]
        is_single = not isinstance(self._data, pd.DataFrame) and np.ndim(column) == 0
        return [column] * self.n_rows if is_single else column

    def zone(self, name: str) -> str:
        """The time zone of a column; "" if it has none."""
        value = self[name]
        is_zoned = isinstance(value, Dates) and value.local is not None
        return zone_of(self._column(name)) if is_zoned else ""

    def explain_absence(self, name: str) -> str:
        """What to add to the message that `name` is not a column."""
        return explain_absence(name, self._data) if isinstance(self._data, pd.DataFrame) else ""

    def read(self, given: object, what: str, *, align: bool = True) -> Operand:
        """Read values from outside the frame. A Series is matched to the rows by its index."""
        if align and isinstance(given, _INDEXED) and not given.index.equals(self.index):
            given = given.take(self._positions_in(given.index, what))
        try:
            return read(given)
        except (ValueError, TypeError, OverflowError) as error:
            raise GamformulaError(f"{what} cannot be used: {error}") from error

    def _positions_in(self, index: pd.Index, what: str) -> Integers:
        advice = "To match the rows by position, pass its .to_numpy()."
        if not index.is_unique or index.nlevels != self.index.nlevels:
            raise GamformulaError(
                f"{what} has an index that cannot be matched to the data's: it has repeated "
                f"labels or other levels. {advice}"
            )
        positions: Integers = index.get_indexer(self.index)
        if (positions < 0).any():
            absent = self.rows(np.flatnonzero(positions < 0))
            raise GamformulaError(
                f"{what} is matched by index, and has no value for {absent}. {advice}"
            )
        return positions

    def rows(self, positions: Integers) -> str:
        """Name rows by their labels, for a message: "rows 3, 17"."""
        shown = listing(self.index[positions[:5]].tolist())
        more = f" and {len(positions) - 5:,} more" if len(positions) > 5 else ""
        return f"{plural(len(positions), 'row')} {shown}{more}"
