"""Reading the strata, clusters and sampling fractions of a survey."""

from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.design.environment import Environment
from gamformula.design.evaluate import side_value
from gamformula.design.factors import as_factor
from gamformula.design.passes import added, run, tasks
from gamformula.design.sketch import joined
from gamformula.errors import GamformulaError, listing
from gamformula.fitting.call import Robust
from gamformula.fitting.groupings import column_in, read_groupings, read_labels, variables_of
from gamformula.inference.cluster_sums import Labels, over_units
from gamformula.inference.multiway import crossed
from gamformula.inference.survey import PartitionedSurvey, SurveyDesign
from gamformula.solvers.problem import Problem

T = TypeVar("T")


def _first_stage(ways: list[T]) -> T:
    if len(ways) > 1:
        raise GamformulaError(
            "With strata= or fpc=, give cluster= the first stage of sampling only."
        )
    return ways[0]


def _read_fpc(given: Any, frame: pd.DataFrame, environment: Environment) -> Floats:
    values: Any = side_value("fpc", given, frame, environment)
    if not (getattr(values, "dtype", None) == np.float64 and (values >= 0).all()):
        raise GamformulaError("fpc= must be, in every row, a number of units or a sampled share.")
    return np.asarray(values)


def _fractions(
    asked: Robust, frame: pd.DataFrame, environment: Environment, strata: Integers, sizes: Integers
) -> Floats:
    """The sampled share of each stratum, from rows that show all the values of `fpc` in each."""
    examples = np.unique(strata, return_index=True)[1]

    def named(chosen: Integers) -> str:
        if asked.strata is None:
            return "the sample"
        values = variables_of("strata", asked.strata, frame, environment)
        labels = [
            [f.levels[code] for code in f.codes[examples[chosen]]] for f in map(as_factor, values)
        ]
        return f"stratum {listing(map(':'.join, zip(*labels, strict=True)))}"

    fractions: Floats = np.zeros(len(sizes))
    if asked.fpc is not None:
        given = _read_fpc(asked.fpc, frame, environment)
        if len(varying := np.unique(strata[given != given[examples][strata]])):
            raise GamformulaError(
                f"fpc= must be the same throughout a stratum, but varies in {named(varying)}."
            )
        fractions = (
            given[examples] if given.max() <= 1 else sizes / np.maximum(given[examples], 1e-300)
        )
        if len(excess := np.flatnonzero(fractions > 1)):
            raise GamformulaError(
                f"fpc= is less than the number of sampled units in {named(excess)}."
            )
    if len(lonely := np.flatnonzero((sizes == 1) & (fractions < 1))):
        raise GamformulaError(
            f"There is only one sampling unit in {named(lonely)}, which shows no variance. Merge "
            "it with a like stratum or, if it was certain to be chosen, say so with fpc=."
        )
    return fractions


def read_design(
    asked: Robust, frame: pd.DataFrame, environment: Environment, fitted: Integers
) -> SurveyDesign:
    """Every row of the frame is in the design, so a subset is a domain."""
    everything = np.arange(len(frame))
    strata: Integers = np.zeros(len(frame), np.intp)
    units: Integers = everything
    if asked.strata is not None:
        strata = crossed(read_groupings("strata", asked.strata, frame, environment, everything))
    if asked.cluster is not None:
        ways = read_groupings("cluster", asked.cluster, frame, environment, everything)
        units = crossed([strata, _first_stage(ways)])
    unit_strata = strata[np.unique(units, return_index=True)[1]]
    sizes = np.bincount(unit_strata)
    fractions = _fractions(asked, frame, environment, strata, sizes)
    return SurveyDesign(sizes, fractions, units[fitted], unit_strata)


def _examples(strata: Labels, frame: pd.DataFrame) -> pd.DataFrame:
    """A row of each stratum, and another if it has a second value of `fpc`."""
    frame = frame.drop_duplicates()
    return frame.groupby(strata.keys(frame, np.arange(len(frame)))).head(2)


def partitioned_design(asked: Robust, data: Any, problem: Problem) -> SurveyDesign:
    """The same for a Dask frame. Only a row or two of each stratum come back."""
    meta, strata, units = data._meta, Labels(), None
    if asked.strata is not None:
        strata = sum(read_labels("strata", asked.strata, meta), strata)
    if asked.cluster is not None:
        units = strata + _first_stage(read_labels("cluster", asked.cluster, meta))
    fpc = [] if asked.fpc is None else [column_in("fpc", asked.fpc, meta)]
    examples = partial(_examples, strata)
    partitions = data[list({*strata.columns, *fpc})].to_delayed()
    [frame] = run([added(tasks(examples, partitions), lambda *each: examples(joined(each)))])
    keys, codes = np.unique(strata.keys(frame, np.arange(len(frame))), return_inverse=True)

    def counts(table: pd.DataFrame) -> Floats:
        marks = np.array([np.ones(len(table)), table.weighted > 0])
        return sum_by(keys.searchsorted(table.stratum.to_numpy()), marks, len(keys))

    sizes, weighted = over_units(problem, None, units, strata, counts).astype(np.intp)
    fractions = _fractions(asked, frame, Environment(), codes, sizes)
    return PartitionedSurvey(sizes, fractions, units, strata, keys, weighted)
