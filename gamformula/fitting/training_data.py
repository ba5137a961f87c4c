"""The parts of a fit that hold the user's rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.design.build import ModelFrame
from gamformula.fitting.dataset import Dataset
from gamformula.inference.marginal_profile import is_marginal
from gamformula.inference.mixed_tests import by_maximum_likelihood
from gamformula.inference.refit import for_tests
from gamformula.lazy import cached_property
from gamformula.reports.frame import Frame
from gamformula.solvers.solution import Solution


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The data, its fitted rows, and the solution on them; in memory or on Dask.

    `pads` says whether results by row have NaN for the rows that a missing value left out.
    """

    dataset: Dataset
    rows: ModelFrame
    solution: Solution
    pads: bool = False

    @cached_property
    def tested(self) -> Solution:
        """The solution that term tables and profiles start from."""
        if is_marginal(self.solution):
            return by_maximum_likelihood(self.solution)
        return self.solution if self.solution.posed.bars else for_tests(self.solution)

    @property
    def shown_rows(self) -> Integers:
        """The positions in the data of the rows that results by row have."""
        rows = self.rows
        return np.union1d(rows.rows, rows.omitted) if self.pads and len(rows.omitted) else rows.rows

    def by_row(self, values: Floats, columns: Sequence[Any] | None = None) -> Any:
        """Put values of the fitted rows on the data's index."""
        rows, shown = self.rows, self.shown_rows
        if shown is rows.rows:
            return on_index(values, rows.index, slice(None), columns)
        index = self.dataset.frame.index[shown]
        return on_index(values, index, shown.searchsorted(rows.rows), columns)


def on_index(values: Floats, index: pd.Index, places: Any, columns: Sequence[Any] | None) -> Any:
    """Make a Series or a frame that has `values` at `places`, and NaN in its other rows."""
    padded = np.full((len(index), *values.shape[1:]), np.nan)
    padded[places] = values
    if values.ndim == 1:
        return pd.Series(padded, index, copy=False)
    return Frame(padded, index, None if columns is None else list(columns), copy=False)
