"""The first look at a frame."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from gamformula.design.conversion import without_views
from gamformula.design.frames import as_frame
from gamformula.errors import GamformulaError, listing, one_of, suggestion
from gamformula.plots import exploration
from gamformula.plots.canvas import Axes, Panels, Target
from gamformula.reports.summary import Report
from gamformula.reports.table import Table

_MOST_PAIRS = 16
_MOST_LEVELS_SHOWN = 6


@dataclass(frozen=True, eq=False, repr=False)
class Description(Report):
    """What `describe` returns. It prints its tables, and `plot` draws them.

    Attributes
    ----------
    numeric
        For each numeric column: `min`, `q1`, `median`, `mean`, `q3`, `max`, `sd`, and the counts
        `distinct` and `missing`.
    categorical
        For each other column: the `count` and `percent` of rows at each level, missing ones last.
    missing
        For each column with missing values: their `count` and `percent`.
    correlations
        Spearman's correlations, each from the rows that have both values.
    """

    numeric: Table
    categorical: Table
    missing: Table
    correlations: Table
    _frame: pd.DataFrame

    def plot(
        self, kind: str = "pairs", *, columns: Sequence[str] | None = None, ax: Target = None
    ) -> Axes | Panels:
        """Draw the columns.

        Parameters
        ----------
        kind
            "pairs" is the scatterplot matrix, with smooths and rank correlations; "marginals" has
            a histogram or bars for each column; "correlations" is a map in clustered order.
        columns
            Which to draw. By default all of them.
        ax
            The axes to draw in, one for each panel.

        Returns
        -------
        The axes; for "pairs", a square array of them.

        Examples
        --------
        >>> gf.describe(gf.datasets.load("airquality")).plot(columns=["Ozone", "Temp"]).shape
        (2, 2)
        """
        one_of("kind", kind, ("pairs", "marginals", "correlations"))
        frame = self._frame if columns is None else self._chosen(columns)
        if kind == "marginals":
            return exploration.marginals(frame, ax=ax)
        if kind == "correlations":
            names = [name for name in frame if name in self.correlations.index]
            if len(names) < 2:
                raise GamformulaError("Correlations need two columns whose values have an order.")
            return exploration.correlation_map(self.correlations.loc[names, names], ax=ax)
        if columns is None and frame.shape[1] > _MOST_PAIRS:
            raise GamformulaError(
                f"{frame.shape[1]} columns are too many for a legible scatterplot matrix. "
                'Choose some with columns=[...], or use plot("correlations").'
            )
        return exploration.scatterplot_matrix(frame, self.correlations, ax=ax)

    def _chosen(self, columns: Sequence[str]) -> pd.DataFrame:
        names = [columns] if isinstance(columns, str) else list(dict.fromkeys(columns))
        for name in names:
            if name not in self._frame:
                raise GamformulaError(
                    f"There is no column {name!r} to plot.{suggestion(name, self._frame)}"
                )
        return self._frame[names]


def describe(data: object) -> Description:
    """Take a first look at a frame: marginal distributions, missing values, rank correlations.

    Text and logical columns count as factors. Dates are summarised by their range and not drawn.
    Factors enter the correlations if they are ordered or have two levels.

    Parameters
    ----------
    data
        A frame, in any form that the fitting functions accept.

    Examples
    --------
    >>> gf.describe(gf.datasets.load("airquality")).missing
    Missing values (111 of 153 rows are complete):
             count  percent
    Ozone       37   24.183
    Solar.R      7    4.575
    """
    given = without_views(as_frame(data))
    if not given.columns.is_unique:
        repeated = given.columns[given.columns.duplicated()].unique()
        raise GamformulaError(f"Column names must differ, but these repeat: {listing(repeated)}.")
    dated = [name for name in given if given[name].dtype.kind in "mM"]
    columns = {name: _plain(given[name]) for name in given if name not in dated}
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(given)))
    numeric = _numeric_table(frame.select_dtypes(float))
    categorical = _level_table(frame.select_dtypes("category"))
    missing, correlations = _missing_table(given), _correlation_table(frame)
    ranges = {"first": [given[x].min() for x in dated], "last": [given[x].max() for x in dated]}
    tables = [
        numeric,
        _commonest_levels(categorical),
        Table(ranges, "Dates and durations:", index=dated),
        missing.round(2),
        correlations.round(2) if len(correlations) > 1 else Table(),
    ]
    opening = f"{len(given):,} rows, {given.shape[1]:,} columns"
    opening += ", no missing values" if missing.empty else ""
    parts: list[str | Table] = [opening, *(table for table in tables if not table.empty)]
    return Description(parts, numeric, categorical, missing, correlations, frame)


def _plain(column: pd.Series) -> np.ndarray | pd.Categorical:
    """Copy a column as floats or as a categorical."""
    column = column.infer_objects()
    if types.is_any_real_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan, copy=True)
    if column.dtype.kind == "O" and isinstance(column.dtype, pd.ArrowDtype):
        column = column.astype(object)
    if column.dtype == object:  # Mixed values cannot be sorted, and lists cannot be counted.
        column = column.map(str, na_action="ignore")
    return pd.Categorical(column.copy())


def _numeric_table(frame: pd.DataFrame) -> Table:
    with np.errstate(all="ignore"):
        quartiles = frame.quantile([0.25, 0.5, 0.75])
        figures = {
            "min": frame.min(),
            "q1": quartiles.loc[0.25],
            "median": quartiles.loc[0.5],
            "mean": frame.mean(),
            "q3": quartiles.loc[0.75],
            "max": frame.max(),
            "sd": frame.std(),
            "distinct": frame.nunique(),
            "missing": frame.isna().sum(),
        }
    return Table(figures, "Numeric columns:")


def _level_table(frame: pd.DataFrame) -> Table:
    rows = [
        (name, level, count)
        for name, column in frame.items()
        for level, count in column.value_counts(sort=False, dropna=False).items()
    ]
    table = pd.DataFrame(rows, columns=["column", "level", "count"]).set_index(["column", "level"])
    return Table(table.assign(percent=100 * table["count"] / len(frame)), "Factors:")


def _commonest_levels(levels: Table) -> Table:
    """Give each factor one line, which names only the commonest levels if there are many."""
    lines = {}
    for name, counts in levels["count"].groupby(level=0, sort=False):
        counts = counts[counts.index.get_level_values(1).notna()].droplevel(0)
        many = len(counts) > _MOST_LEVELS_SHOWN
        shown = counts.nlargest(_MOST_LEVELS_SHOWN - 2) if many else counts
        pieces = [f"{level!s:.20}: {count}" for level, count in shown.items()]
        others = [f"(other): {counts.sum() - shown.sum()}"] if many else []
        lines[name] = (len(counts), ", ".join(pieces + others))
    return Table(list(lines.values()), "Factors:", index=list(lines), columns=["levels", "counts"])


def _missing_table(frame: pd.DataFrame) -> Table:
    gaps = frame.isna()
    counts = gaps.sum()[gaps.any()]
    complete = len(frame) - gaps.any(axis=1).sum()
    heading = f"Missing values ({complete:,} of {len(frame):,} rows are complete):"
    return Table({"count": counts, "percent": 100 * counts / len(frame)}, heading)


def _correlation_table(frame: pd.DataFrame) -> Table:
    ranked: dict[object, pd.Series] = {}
    for name, column in frame.items():
        if column.dtype == float:
            ranked[name] = column.rank()  # pandas would take an infinite value for a missing one.
        elif column.cat.ordered or column.nunique() == 2:
            ranked[name] = column.cat.codes.where(column.notna())
    return Table(pd.DataFrame(ranked).corr("spearman"), "Rank correlations (Spearman):")
