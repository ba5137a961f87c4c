"""Sums of scores within clusters, whether the rows are in memory or in any partitions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.design.build import ModelFrame
from gamformula.design.keys import Keys, mixed, summed_by
from gamformula.design.passes import added, run, tasks
from gamformula.room import check_room
from gamformula.solvers.distributed import DistributedProblem, refuse_rows
from gamformula.solvers.problem import Problem

# The columns of a table of units, before those of the scores.
LEADING = ["stratum", "unit", "weighted"]


@dataclass(frozen=True, eq=False)
class Labels:
    """Stands for the codes of a grouping of rows that lie in partitions.

    Each of `readers` gives the keys of one variable, for some rows of a partition with `columns`.
    """

    columns: tuple[Any, ...] = ()
    readers: tuple[Callable[[pd.DataFrame, Integers], Keys], ...] = ()

    def __add__(self, other: "Labels") -> "Labels":
        """Cross two groupings."""
        return Labels(self.columns + other.columns, self.readers + other.readers)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        refuse_rows()

    def keys(self, frame: pd.DataFrame, rows: Integers) -> Keys:
        """With no readers, all the rows are one group."""
        each = [read(frame, rows) for read in self.readers] if len(rows) else []
        return mixed(each or [np.zeros(len(rows), dtype=np.uint64)])


def _sums(
    theta: Floats | None, part: Problem, groups: Integers | None = None, n: int = 1
) -> Floats:
    """In each of n groups, the number of rows that have weight, and then any scores."""
    groups = np.zeros(part.design.n_rows, dtype=np.intp) if groups is None else groups
    weighted = np.bincount(groups, part.row_weights > 0, n)[None].astype(float)
    if theta is None:
        return weighted
    check_room(3.0 * n * len(theta), "The scores of a partition", "Use smaller partitions.")
    return np.vstack([weighted, part.likelihood.score_sums(part.at(theta), groups, n)])


def _table(
    units: Labels | None,
    strata: Labels | None,
    sums: Callable[[Integers, int], Floats],
    frame: pd.DataFrame,
    rows: ModelFrame | None,
) -> pd.DataFrame:
    fitted = np.empty(0, dtype=np.intp) if rows is None else rows.rows
    members = fitted if strata is None else np.arange(len(frame))
    outer = (strata or Labels()).keys(frame, members)
    inner = members.astype(np.uint64) if units is None else units.keys(frame, members)
    keys, first, codes = np.unique(mixed([outer, inner]), return_index=True, return_inverse=True)
    found = sums(codes[members.searchsorted(fitted)], max(len(keys), 1))[:, : len(keys)]
    table = pd.DataFrame(found.T, columns=[LEADING[-1], *map(str, range(len(found) - 1))])
    return pd.concat([pd.DataFrame({"stratum": outer[first], "unit": keys}), table], axis=1)


def over_units(
    problem: Problem,
    theta: Floats | None,
    units: Labels | None,
    strata: Labels | None,
    summary: Callable[[pd.DataFrame], Any],
) -> Any:
    """Add up a summary of tables that have a line for each unit: `LEADING`, and any scores.

    With `strata`, rows that are not fitted make units too. Without `units`, each row is one.
    """
    own = cast(DistributedProblem, problem)
    job = own.beside_rows(partial(_sums, theta), partial(_table, units, strata))
    frame = own.source.frame([key for way in (units, strata) if way for key in way.columns])
    meta = job(frame._meta)
    tables = frame.map_partitions(job, meta=meta, enforce_metadata=False)
    if units is None:
        whole = tables.to_delayed()
    else:
        whole = summed_by(LEADING[:2], tables, 8.0 * own.n_rows * meta.shape[1])
    return run([added(tasks(lambda table: [summary(table)], whole))])[0][0]


def scores_in(table: pd.DataFrame) -> Floats:
    """Those of a table of units, shape (parameters, units)."""
    return table.iloc[:, len(LEADING) :].to_numpy(float).T


def cluster_counts(problem: Problem, clusters: Integers | Labels) -> tuple[int, int]:
    """The number of clusters, and of those that have weight."""
    if not isinstance(clusters, Labels):
        return len(np.unique(clusters)), len(np.unique(clusters[problem.row_weights > 0]))
    count, weighted = over_units(
        problem, None, clusters, None, lambda t: np.array([len(t), (t.weighted > 0).sum()])
    )
    return int(count), int(weighted)


def score_products(
    problem: Problem, theta: Floats, inflation: Floats | float, clusters: Integers | Labels | None
) -> Floats:
    """Sum the outer products of the scores of clusters, or else of rows."""
    if isinstance(clusters, Labels):
        found = over_units(problem, theta, clusters, None, lambda t: scores_in(t) @ scores_in(t).T)
    else:
        found = problem.total(
            lambda part: part.likelihood.score_products(part.at(theta), inflation, clusters)
        )
    return cast(Floats, found)
