"""What the search for smoothness found."""

import numpy as np
import pandas as pd

from gamformula.fitting.figure import stored_as
from gamformula.fitting.model import FittedModel
from gamformula.solvers.criteria import reported_score
from gamformula.solvers.lambdas import automatic, linked


@stored_as("smoothing_parameters")
def smoothing_parameters(model: FittedModel) -> dict[str, float]:
    """By name, the lambdas that were chosen or given, but not those that follow from a `df`."""
    if not model.recipe.smooths:
        return {}
    posed, found = model.solution.posed, {}
    for name, ((number, row), *_) in linked(posed, automatic(posed)).items():
        penalty = model.solution.problem.penalties[number]
        given = np.nan if penalty.given is None else penalty.given[row]
        found[name] = float(np.asarray(penalty.lambdas)[row] if np.isnan(given) else given)
    return found


def sp(model: FittedModel) -> pd.Series:
    """The smoothing parameters, as `sp=` takes them."""
    return pd.Series(smoothing_parameters(model), dtype=float)


@stored_as("smoothing_score")
def smoothing_score(model: FittedModel) -> float:
    """The criterion for smoothness at the fit, as mgcv reports it; NaN where none applies."""
    if not smoothing_parameters(model):
        return np.nan
    solution = model.solution
    # REML gives the unpenalised coefficients a flat prior, whose height depends on their units.
    volume = sum(smooth.log_volume for smooth, _ in model.recipe.smooths)
    if (triangle := solution.coordinates.triangle) is not None:
        volume -= 2 * float(np.log(np.abs(triangle.diagonal())).sum())
    return reported_score(solution.ascent, solution.control, volume)
