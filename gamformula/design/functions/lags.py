"""Earlier values of a variable, in the order of the rows."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gamformula.design.operands import length, numbers, take
from gamformula.design.values import Dates, Factor
from gamformula.errors import GamformulaError
from gamformula.formula.nodes import Call, Node
from gamformula.formula.terms import called
from gamformula.smooths.splines import counted


def lag(x: object, k: Any = 1) -> list[int]:
    """Check the arguments of `lag()`, and give the distances. The evaluator does the moving."""
    if not isinstance(x, np.ndarray | Factor | Dates):
        raise GamformulaError("it takes one column. Put the lag inside, as in ns(lag(x, 1), 3).")
    return [counted("k", each, 0) for each in np.ravel(k).tolist()]


def lags_in(nodes: Iterable[Node], own_functions: Iterable[str] = ()) -> list[Call]:
    """The calls of the built-in `lag` anywhere in some expressions."""
    calls = (part for node in nodes for part in node.walk() if isinstance(part, Call))
    return [c for c in calls if called(c) == "lag" and c.function not in own_functions]


def lag_on_dask(call: Call) -> str:
    """Why a Dask frame is refused."""
    return (
        f"{call.label} needs the rows in order, and a Dask frame is read one partition at a time. "
        'Make it a column first, as with frame["x"].shift(1).'
    )


def shifted(x: Any, distance: int) -> Any:
    """The value so many rows earlier; missing where there is no such row."""
    rows = np.arange(length(x)) - distance
    moved = take(x, np.maximum(rows, 0))
    if isinstance(moved, Factor):
        return replace(moved, codes=np.where(rows < 0, -1, moved.codes))
    days = np.where(rows < 0, np.nan, numbers(moved))
    return Dates(days) if isinstance(moved, Dates) else days


def as_column(value: Any) -> Any:
    """What `shifted` gave, as a column of a frame."""
    if isinstance(value, Dates):
        return pd.to_datetime(np.round(value.days * 86_400e3), unit="ms")
    if not isinstance(value, Factor):
        return value
    if value.kind == "logical":
        return pd.arrays.BooleanArray(value.codes > 0, value.codes < 0)
    levels = pd.Categorical.from_codes(value.codes, pd.Index(list(value.levels)), value.ordered)
    return levels if value.kind == "factor" else levels.astype(object)
