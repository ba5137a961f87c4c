"""A frame as columns of unescaped text, from which every printed form is made.

The labels of the columns choose the style. A table with a column of R's degrees of freedom is an
analysis of variance or deviance; one with R's standard errors is a table of coefficients.
"""

import math
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandas.api.types import is_float_dtype, is_integer_dtype

from gamformula.arrays import Floats
from gamformula.reports.numbers import MISSING, aligned, p_value_texts, significant, stars

GAP = "..."

_STARRED = re.compile(r"Pr?\(.*\)")
_P_VALUE = re.compile(r"Pr?\(.*\)|p|p[-_]value|p_nonlinear")
_STATISTIC = re.compile(r"[Ftz]( value)?|LRT|Rao( score)?|Wald|(LR )?Chisq|scaled dev\.")
_DEGREES = re.compile(r"(.*[ .])?Df")
_STANDARD_ERRORS = {"Std. Error", "se(coef)"}
_ESTIMATES = {"Estimate", "Value", "coef", "exp(coef)", "robust se"} | _STANDARD_ERRORS
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


@dataclass(frozen=True)
class Column:
    """A header and its cells. Numbers go to the right, anything else to the left."""

    header: str
    cells: list[str]
    numeric: bool = False
    stars: list[str] | None = None


@dataclass(frozen=True)
class Cells:
    """The row labels and the body of a table, and a remark on rows that were left out."""

    labels: list[Column]
    body: list[Column]
    remark: str = ""

    @property
    def starred(self) -> bool:
        return any(column.stars for column in self.body)

    def flat(self) -> list[Column]:
        """List all columns, with significance codes as columns of their own."""
        columns = list(self.labels)
        for column in self.body:
            columns += [column, Column("", column.stars)] if column.stars else [column]
        return columns


def cells_of(frame: pd.DataFrame, index: bool = True, by_row: bool = False) -> Cells:
    """Write every row of a frame. With `by_row`, the numbers of a row share their decimals."""
    names = [_label(name) for name in frame.columns]
    columns = [frame.iloc[:, position] for position in range(len(names))]
    anova = any(_DEGREES.fullmatch(name) for name in names)
    coefficients = not _STANDARD_ERRORS.isdisjoint(names)
    written = _estimate_texts(names, columns) if coefficients else {}
    by_row = by_row and all(map(is_float_dtype, columns))
    if by_row:
        rows = [aligned(row, 4, least_decimals=2) for row in frame.to_numpy(float)]
        written = {j: [row[j] for row in rows] for j in range(len(names))}
    body = []
    for position, (name, column) in enumerate(zip(names, columns, strict=True)):
        codes = None
        if is_float_dtype(column):
            values = _floats(column)
            texts = written.get(position) or _number_texts(name, values, anova, coefficients)
            if _STARRED.fullmatch(name) and (values <= 0.1).any():
                codes = [stars(p) for p in values]
        else:
            texts = [_label(value) for value in column]
        if anova or by_row:
            texts = ["" if gap else text for text, gap in zip(texts, column.isna(), strict=True)]
        body.append(Column(name, texts, is_float_dtype(column) or is_integer_dtype(column), codes))
    labels = []
    for level, title in enumerate(frame.index.names if index else []):
        texts = [_label(value) for value in frame.index.get_level_values(level)]
        labels.append(Column("" if title is None else _label(title), texts))
    return Cells(labels, body)


def abridged_cells(frame: pd.DataFrame, by_row: bool = False) -> Cells:
    """Write only the two ends of a frame that has more rows than pandas would show."""
    most = pd.get_option("display.max_rows")
    if not most or len(frame) <= most:
        return cells_of(frame, by_row=by_row)
    half = max(1, min(most // 2, 10))
    ends = cells_of(frame.take([*range(half), *range(-half, 0)]), by_row=by_row)

    def parted(column: Column) -> Column:
        codes = column.stars and [*column.stars[:half], "", *column.stars[half:]]
        return replace(column, cells=[*column.cells[:half], GAP, *column.cells[half:]], stars=codes)

    remark = f"[{2 * half} of {len(frame):,} rows shown]"
    return Cells(list(map(parted, ends.labels)), list(map(parted, ends.body)), remark)


def _floats(column: pd.Series) -> Floats:
    return column.to_numpy(dtype=float, na_value=np.nan)


def _estimate_texts(names: list[str], columns: list[pd.Series]) -> dict[int, list[str]]:
    """Give estimates and their standard errors the same decimals."""
    chosen = [
        i for i, name in enumerate(names) if name in _ESTIMATES and is_float_dtype(columns[i])
    ]
    if not chosen:
        return {}
    values = np.concatenate([_floats(columns[i]) for i in chosen])
    texts, n = aligned(values), len(columns[0])
    return {i: texts[k * n : (k + 1) * n] for k, i in enumerate(chosen)}


def _number_texts(name: str, values: Floats, anova: bool, coefficients: bool) -> list[str]:
    digits = 3 if coefficients else 4
    if _P_VALUE.fullmatch(name):
        return p_value_texts(values, digits)
    if (anova or coefficients) and _STATISTIC.fullmatch(name):
        return aligned(_rounded(values, digits), digits + 1)
    if _DEGREES.fullmatch(name):
        return aligned(_rounded(values, 2), 12)
    if not anova:
        return aligned(values, 4, least_decimals=2)
    # Five digits of the largest entry, so that rounding error in a difference prints as zero.
    largest = np.abs(values[np.isfinite(values)]).max(initial=0.0)
    decimals = round(5 - math.log10(largest)) if largest else 0
    return aligned(_rounded(values, max(decimals, 1)), 5, least_decimals=1)


def _rounded(values: Floats, decimals: int) -> list[float]:
    return [round(value, decimals) for value in values.tolist()]


def _label(value: object) -> str:
    """Write any value on one line."""
    if isinstance(value, tuple):
        return " ".join(map(_label, value)).strip()
    if isinstance(value, float | np.floating):
        return significant(float(value), 7)
    if value is None or value is pd.NA or value is pd.NaT:
        return MISSING
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], str(value))
