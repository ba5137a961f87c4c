"""Values as JSON and numbered arrays, and back.

JSON's own values stand for themselves, and its lists for tuples. Anything else is an object whose
"$" names its kind.
"""

import datetime
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import fields
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gamformula.design.grouped import sparse_matrix
from gamformula.errors import GamformulaError
from gamformula.formula.expressions import parse_expression
from gamformula.formula.nodes import Node
from gamformula.likelihoods.families import FAMILIES, Family
from gamformula.likelihoods.links import Link, as_link
from gamformula.reports.table import Table
from gamformula.saving.archive import ARRAY_KINDS, Damaged
from gamformula.saving.schema import RECORDS, Record

Parts = tuple[str, dict[str, Any]]

_RECORD_NAMES = {record.kind: name for name, record in RECORDS.items()}


class Unsavable(GamformulaError):
    """A value has no place in the format."""


def stored_fields(record: Record, value: Any) -> dict[str, Any]:
    """The parts of a dataclass, under their names in a file."""
    return {field: getattr(value, name) for field, name in record.attributes.items()}


def restored(record: Record, stored: Mapping[str, Any], **others: Any) -> Any:
    """Make a dataclass from its `stored_fields`, and from attributes that are kept elsewhere."""
    names = record.attributes
    return record.kind(**{names[field]: value for field, value in stored.items()}, **others)


def _alike(first: Any, second: Any) -> bool:
    """Whether two families, links or functions are made in the same way."""
    if isinstance(first, Family | Link) and type(first) is type(second):
        return all(_alike(getattr(first, f.name), getattr(second, f.name)) for f in fields(first))
    if isinstance(first, partial) and isinstance(second, partial):
        return first.func is second.func and repr(first.args) == repr(second.args)
    return bool(first == second)


def _family(
    name: str, link: Link, theta: float | None, power: float | None, df: float | None = None
) -> Family:
    variance = {None: "mu(1-mu)", 0.0: "constant", 1.0: "mu", 2.0: "mu^2", 3.0: "mu^3"}.get(power)
    options: dict[str, dict[str, Any]] = {
        "negative_binomial": {"theta": theta},
        "tweedie": {"power": power},
        "t": {"df": df},
        "quasi": {"variance": variance},
    }
    return FAMILIES[name](link=link, **options.get(name, {}))


def _built_in(value: Family | Link) -> Parts | None:
    """How to make a family or a link again, unless it is the user's own."""
    parts: Parts = ("link", {"name": value.name})
    if isinstance(value, Family):
        parts = (
            "family",
            {key: getattr(value, key) for key in ("name", "link", "theta", "power", "df")},
        )
    try:
        return parts if _alike(value, _MAKERS[parts[0]](**parts[1])) else None
    except (KeyError, GamformulaError):
        return None


def _array_parts(values: Any) -> Parts:
    """Take apart a pandas array, or a NumPy array that does not hold numbers."""
    if isinstance(values, pd.Categorical):
        names = ("codes", "categories", "ordered")
        return "categorical", {name: getattr(values, name) for name in names}
    if hasattr(getattr(values.dtype, "pyarrow_dtype", None), "index_type"):
        return _array_parts(values.__arrow_array__().to_pandas().array)
    dtype = None if isinstance(values, np.ndarray) else str(values.dtype)
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return "zoned", {"utc": values.tz_convert(None).to_numpy(), "zone": str(values.tz)}
    if dtype and hasattr(values.dtype, "numpy_dtype") and values.dtype.kind in "biuf":
        filled = values.to_numpy(dtype=values.dtype.numpy_dtype, na_value=0)
        return "nullable", {"values": filled, "missing": np.asarray(values.isna()), "dtype": dtype}
    try:
        codes, distinct = pd.factorize(np.asarray(values, dtype=object).ravel())
    except TypeError:
        raise Unsavable("it holds lists or other containers.") from None
    return "items", {"codes": codes.reshape(values.shape), "items": (*distinct,), "dtype": dtype}


def _items(codes: NDArray[Any], items: tuple[Any, ...], dtype: str | None) -> Any:
    values = np.fromiter([*items, None], dtype=object)[codes]
    # Before pandas 3, "str" named a NumPy type, and text was held as objects. Arrow's decimals and
    # dictionaries have names that pandas cannot read back.
    try:
        is_plain = dtype is None or isinstance(pd.api.types.pandas_dtype(dtype), np.dtype)
    except (TypeError, NotImplementedError):
        is_plain = True
    return values if is_plain else pd.array(values, dtype=dtype)


def _zoned(utc: NDArray[Any], zone: str) -> Any:
    """dateutil's zones are written as "tzfile('/usr/share/zoneinfo/Europe/Oslo')" and the like."""
    found: Any = {"tzutc()": "UTC", "tzlocal()": "UTC"}.get(zone, zone)
    if named := re.fullmatch(r"tzfile\('(?:.*/zoneinfo/)?(.*)'\)", zone):
        found = named[1]
    elif shifted := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", zone):
        found = datetime.timezone(datetime.timedelta(seconds=int(shifted[1])))
    return pd.DatetimeIndex(utc, tz="UTC").tz_convert(found).array


def _nullable(values: NDArray[Any], missing: NDArray[Any], dtype: Any) -> Any:
    array = pd.array(values, dtype=dtype)
    array[missing] = None
    return array


def _values(column: Any) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _frame(columns: pd.Index, index: pd.Index, values: Any, heading: str | None) -> pd.DataFrame:
    series = {at: pd.Series(each, dtype=each.dtype) for at, each in enumerate(values)}
    frame = pd.DataFrame(series, pd.RangeIndex(len(values[0])) if values else index)
    frame.index, frame.columns = index, columns
    return frame if heading is None else Table(frame, heading)


def _pandas_parts(value: Any) -> Parts | None:
    match value:
        case pd.DataFrame():
            return "frame", {
                "columns": value.columns,
                "index": value.index,
                "values": tuple(_values(column) for _, column in value.items()),
                "heading": value.heading if isinstance(value, Table) else None,
            }
        case pd.Series():
            return "series", {"values": _values(value), "index": value.index, "name": value.name}
        case pd.MultiIndex():
            return "multi-index", {
                "levels": tuple(map(value.get_level_values, range(value.nlevels)))
            }
        case pd.RangeIndex():
            return "range index", {n: getattr(value, n) for n in ("start", "stop", "step", "name")}
        case pd.Index():
            return "index", {"values": _values(value), "name": value.name}
        case pd.api.extensions.ExtensionArray() | np.ndarray():
            return _array_parts(value)
    return None


def _parts(value: Any) -> Parts | None:
    """The kind of a value and what it is made from; None if the format has no such kind."""
    if (name := _RECORD_NAMES.get(type(value))) is not None:
        return name, stored_fields(RECORDS[name], value)
    match value:
        case float():
            return "float", {"text": repr(float(value))}
        case list() | range():
            return "list", {"items": tuple(value)}
        case set() | frozenset():
            return "set", {"items": tuple(sorted(value, key=repr))}
        case Mapping():
            return "dict", {"items": tuple(value.items())}
        case Node():
            return "expression", {"text": value.label}
        case Family() | Link():
            return _built_in(value)
        case Decimal():
            return "decimal", {"text": str(value)}
        case datetime.datetime() | np.datetime64():
            return "moment", {"text": pd.Timestamp(value).isoformat()}
        case datetime.date():
            return "date", {"text": value.isoformat()}
        case datetime.timedelta() | np.timedelta64():
            return "duration", {"nanoseconds": pd.Timedelta(value).value}
        case pd.Period():
            return "period", {"ordinal": value.ordinal, "freq": value.freqstr}
        case pd.Interval():
            return "interval", {n: getattr(value, n) for n in ("left", "right", "closed")}
    if getattr(value, "format", None) in ("csr", "csc") and hasattr(value, "tocoo"):
        listed = value.tocoo()
        parts = {"values": listed.data, "rows": listed.row, "columns": listed.col}
        return "sparse", parts | {"shape": listed.shape}
    return _pandas_parts(value)


_MAKERS: dict[str, Callable[..., Any]] = {
    "float": lambda text: float(text),
    "list": lambda items: list(items),
    "set": lambda items: frozenset(items),
    "dict": lambda items: dict(items),
    "expression": lambda text: parse_expression(text),
    "link": lambda name: as_link(name),
    "family": _family,
    "decimal": lambda text: Decimal(text),
    "moment": lambda text: pd.Timestamp(text),
    "date": lambda text: datetime.date.fromisoformat(text),
    "duration": lambda nanoseconds: pd.Timedelta(nanoseconds),
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": lambda left, right, closed: pd.Interval(left, right, closed),
    "sparse": sparse_matrix,
    "frame": _frame,
    "series": lambda values, index, name: pd.Series(values, index, values.dtype, name),
    "multi-index": lambda levels: pd.MultiIndex.from_arrays(levels),
    "range index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "categorical": lambda codes, categories, ordered: pd.Categorical.from_codes(
        codes, categories, ordered
    ),
    "zoned": _zoned,
    "nullable": _nullable,
    "items": _items,
}


class Encoder:
    """Writes values, and gathers their arrays.

    `own` has the user's objects by name. Those that the format cannot hold are written as that
    name, and are listed in `needs`.
    """

    def __init__(self, own: Mapping[str, Any]) -> None:
        self.arrays: list[NDArray[Any]] = []
        self.needs: set[str] = set()
        self._own = own
        self._numbers: dict[int, int] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or value is pd.NA:
            return None
        if isinstance(value, bool | int | str) or (
            isinstance(value, float) and math.isfinite(value)
        ):
            return value
        if isinstance(value, tuple):
            return list(map(self, value))
        if isinstance(value, np.ndarray) and value.dtype.kind in ARRAY_KINDS:
            return self._array(value)
        if (parts := _parts(value)) is not None:
            return {"$": parts[0]} | {key: self(part) for key, part in parts[1].items()}
        name = next((name for name, each in self._own.items() if each is value), None)
        if name is None:
            raise Unsavable(
                f"it holds a {type(value).__name__}, which the format has no place for."
            )
        self.needs.add(name)
        return {"$": "passed", "name": name}

    def _array(self, array: NDArray[Any]) -> Any:
        if isinstance(array, np.ma.MaskedArray):
            return self(np.where(np.ma.getmaskarray(array), np.array(None), array.data))
        if id(array) not in self._numbers:
            self._numbers[id(array)] = len(self.arrays)
            self.arrays.append(array)
        return {"$": "array", "number": self._numbers[id(array)]}


def decode(content: Any, arrays: list[NDArray[Any]], passed: Mapping[str, Any]) -> Any:
    """Make a value again. `passed` has the user's own objects."""
    if isinstance(content, list):
        return tuple(decode(item, arrays, passed) for item in content)
    if not isinstance(content, dict):
        return content
    kind = content["$"]
    if kind == "array":
        return arrays[content["number"]]
    if kind == "passed":
        return passed[content["name"]]
    parts = {key: decode(part, arrays, passed) for key, part in content.items() if key != "$"}
    if kind in RECORDS:
        return restored(RECORDS[kind], parts)
    if kind not in _MAKERS:
        raise Damaged(f"it holds an unknown kind of value, {kind!r}")
    return _MAKERS[kind](**parts)
