"""Diagnostics of whole matched sets."""

from typing import Any, cast

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.design.blocks import sum_by
from gamformula.fitting.model import FittedModel
from gamformula.inference.set_diagnostics import SetInfluence, set_influence
from gamformula.likelihoods.conditional import Conditional
from gamformula.plots import canvas
from gamformula.reports.frame import Frame
from gamformula.reports.table import Table
from gamformula.solvers.solution import Solution
from gamformula.tools.plot import Names, draw_influence


@np.errstate(all="ignore")
def influence_of_sets(solution: Solution) -> SetInfluence:
    """The leverage of each row and set, and how far each set moves the estimate."""
    return set_influence(
        cast(Conditional, solution.posed.likelihood), solution.at, solution.inverse.full_factor()
    )


def _by_set(model: FittedModel, values: dict[str, Floats]) -> pd.DataFrame:
    """Put values of the informative sets under the sets' labels."""
    shown = np.flatnonzero(cast(Conditional, model.solution.posed.likelihood).informative)
    index = pd.Index(list(model.recipe.strata_levels), name="set")[shown]
    return Frame({name: column[shown] for name, column in values.items()}, index)


def dfbeta_by_set(model: FittedModel) -> pd.DataFrame:
    """One Newton step without each informative set."""
    changes = model.solution.coordinates.outer(influence_of_sets(model.solution).changes.T)
    return _by_set(
        model, {model.estimates.labels[j]: changes[j] for j in model.estimable(model.parametric)}
    )


def influence_by_set(model: FittedModel) -> Table:
    """The fit, leverage and Cook's distance of each informative set."""
    own, at = cast(Conditional, model.solution.posed.likelihood), model.solution.at
    found = influence_of_sets(model.solution)
    with np.errstate(all="ignore"):
        deviances, chances = own.set_deviances(at), own.fitted(at)
        squares = np.nan_to_num((own.is_case - chances) ** 2 / chances, posinf=np.inf)
        columns: dict[str, Any] = {"n": own.sizes, "n_cases": own.n_cases}
        columns |= {"fitted": np.exp(-deviances / 2), "deviance": deviances}
        columns["pearson"] = sum_by(own.sets, squares, len(own.sizes))
        columns |= {"hat": found.leverage, "cooks_d": found.distance / model.edf}
    return Table(_by_set(model, columns), "Diagnostics of the matched sets")


def plot_influence(model: FittedModel, ax: canvas.Target, terms: Names = None) -> Any:
    """Draw how far each set moves each coefficient."""
    return draw_influence(model, dfbeta_by_set(model), "Matched set", ax, terms)
