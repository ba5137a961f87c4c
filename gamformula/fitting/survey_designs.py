"""Reading the strata, clusters and sampling fractions of a survey."""

from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.design.environment import Environment
from gamformula.design.evaluate import side_value
from gamformula.design.factors import as_factor
from gamformula.errors import GamformulaError, listing
from gamformula.fitting.call import Robust
from gamformula.fitting.groupings import read_groupings, variables_of
from gamformula.inference.multiway import crossed
from gamformula.inference.survey import SurveyDesign


def read_design(
    asked: Robust,
    frame: pd.DataFrame,
    environment: Environment,
    fitted: Integers,
    own_units: Integers | None,
) -> SurveyDesign:
    """Every row of the frame is in the design, so a subset is a domain.

    `own_units` are any that the model gives its fitted rows, such as matched sets.
    """
    if asked.cluster is None and own_units is not None:
        raise GamformulaError(
            "The rows of this fit come in groups. Name the sampling units, with cluster=."
        )
    everything = np.arange(len(frame))
    strata: Integers = np.zeros(len(frame), np.intp)
    units: Integers = everything
    if asked.strata is not None:
        strata = crossed(read_groupings("strata", asked.strata, frame, environment, everything))
    if asked.cluster is not None:
        first, *later = read_groupings("cluster", asked.cluster, frame, environment, everything)
        if later:
            raise GamformulaError(
                "With strata= or fpc=, give cluster= the first stage of sampling only."
            )
        units = crossed([strata, first])
    unit_strata = strata[np.unique(units, return_index=True)[1]]
    sizes, examples = np.bincount(unit_strata), np.unique(strata, return_index=True)[1]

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
        given: Any = side_value("fpc", asked.fpc, frame, environment)
        if not (getattr(given, "dtype", None) == np.float64 and (given >= 0).all()):
            raise GamformulaError(
                "fpc= must be, in every row, a number of units or a sampled share."
            )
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
    return SurveyDesign(units[fitted], unit_strata, fractions)
