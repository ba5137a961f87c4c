"""The parts of a fit that hold the user's rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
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
from gamformula.solvers.distributed import DistributedProblem
from gamformula.solvers.problem import Problem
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
        return _shown(self.rows, self.pads)

    def by_row(self, values: Floats, columns: Sequence[Any] | None = None) -> Any:
        """Put values of the fitted rows on the data's index."""
        rows, shown = self.rows, self.shown_rows
        if shown is rows.rows:
            return on_index(values, rows.index, slice(None), columns)
        index = self.dataset.frame.index[shown]
        return on_index(values, index, shown.searchsorted(rows.rows), columns)

    def each_row(
        self, problem: Problem, compute: Callable[[Problem], Floats], columns: Sequence[Any]
    ) -> Any:
        """As `by_row`, for values that each part of a problem can compute; on Dask, lazily."""
        if not isinstance(problem, DistributedProblem):
            return self.by_row(compute(problem), columns)
        job = problem.beside_rows(compute, partial(_labelled, self.pads, list(columns)))
        frame = problem.source.frame(())
        return frame.map_partitions(job, meta=job(frame._meta), enforce_metadata=False)


def _shown(rows: ModelFrame, pads: bool) -> Integers:
    return np.union1d(rows.rows, rows.omitted) if pads and len(rows.omitted) else rows.rows


def _labelled(
    pads: bool,
    columns: Sequence[Any],
    values: Callable[[], Floats],
    frame: pd.DataFrame,
    rows: ModelFrame | None,
) -> Any:
    """Put the values of a partition's fitted rows on its index."""
    shown = np.empty(0, dtype=np.intp) if rows is None else _shown(rows, pads)
    places = shown if rows is None else shown.searchsorted(rows.rows)
    found = on_index(values(), frame.index[shown], places, columns)
    return found if found.ndim == 1 else pd.DataFrame(found)


def on_index(values: Floats, index: pd.Index, places: Any, columns: Sequence[Any] | None) -> Any:
    """Make a Series or a frame that has `values` at `places`, and NaN in its other rows."""
    padded = np.full((len(index), *values.shape[1:]), np.nan)
    padded[places] = values
    if values.ndim == 1:
        return pd.Series(padded, index, copy=False)
    return Frame(padded, index, None if columns is None else list(columns), copy=False)
