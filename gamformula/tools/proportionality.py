"""Schoenfeld residuals, and the test of proportional hazards."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError
from gamformula.fitting.model import FittedModel
from gamformula.inference.proportionality import Transform, time_scale, trend_tests
from gamformula.likelihoods.cox import Cox
from gamformula.plots.canvas import Target
from gamformula.plots.proportionality import coefficients_over_time
from gamformula.reports.frame import Frame
from gamformula.reports.printable import Printable
from gamformula.reports.table import Table
from gamformula.room import check_square
from gamformula.tools.long_form import long_form
from gamformula.tools.paper_plots import chosen_coefficients
from gamformula.tools.plot import Names
from gamformula.tools.relative_risks import picking, residuals_along


@dataclass(frozen=True, eq=False, repr=False)
class ProportionalHazardsTest(Printable):
    """Score tests of a trend over time in the coefficients of a Cox fit.

    Attributes
    ----------
    table
        `chisq`, `df` and `p`, for each term and then for all together.
    time, x
        The time of each event, and its transform, against which the trend is tested.
    residuals
        The scaled Schoenfeld residuals of each event. Their local mean estimates the coefficient
        at that time.
    transform
        The name of the transform.
    """

    table: Table
    time: pd.Series
    x: pd.Series
    residuals: pd.DataFrame
    transform: str

    def _printed(self) -> Any:
        return self.table

    def plot(self, ax: Any = None) -> Any:
        """Draw each coefficient's scaled residuals against transformed time, with their trend.

        Examples
        --------
        >>> fit = gf.coxph("Surv(time, status) ~ karno", gf.datasets.load("veteran"))
        >>> fit.zph().plot().get_title("left")
        'karno'
        """
        return coefficients_over_time(self.residuals, self.x, self.time, self.transform, ax=ax)


def _cox(model: FittedModel) -> Cox:
    return cast(Cox, model.solution.posed.likelihood)


@np.errstate(all="ignore")
def schoenfeld_residuals(model: FittedModel, type: str) -> Any:
    """Give a row for each event, and a column for each coefficient."""
    model = long_form(model)
    cox, shown = _cox(model), model.parametric
    directions = picking(model, shown)
    if type == "scaledsch":
        directions = len(cox.sets.events) * (model.solution.covariance @ directions)
    values = residuals_along(model, "schoenfeld", directions)[cox.sets.events]
    values += model.reported[shown] if type == "scaledsch" else 0
    return _by_event(model, values, list(model.index(shown)))


def _by_event(model: FittedModel, values: Floats, columns: list[str] | None = None) -> Any:
    index = model.data.rows.index[_cox(model).sets.events]
    return pd.Series(values, index) if columns is None else Frame(values, index, columns)


def zph(model: FittedModel, transform: Transform, terms: bool) -> ProportionalHazardsTest:
    """Test whether the hazards are proportional, by a score test of a trend over time."""
    if not (directions := _trend_directions(model, terms)):
        raise GamformulaError("The model has no constant coefficient whose trend could be tested.")
    model = long_form(model)
    cox = _cox(model)
    with np.errstate(all="ignore"):
        scale = time_scale(cox, transform)
        table = trend_tests(cox, model.solution, scale, directions)
    name = transform if isinstance(transform, str) else "given"
    heading = f"Test of proportional hazards (time on the {name} scale)"
    heading += "\nThe tests are model-based, not robust." if model.is_robust else ""
    time, x = (_by_event(model, each[cox.sets.event_sets]) for each in (cox.set_times, scale))
    residuals = schoenfeld_residuals(model, "scaledsch").dropna(axis=1)
    return ProportionalHazardsTest(Table(table, heading), time, x, residuals, name)


def _trend_directions(model: FittedModel, together: bool) -> dict[str, Floats]:
    """What `zph` tests, as directions in the working parameters."""
    check_square(len(model.params), "The test of proportional hazards", copies=12)
    units, found = np.eye(len(model.recipe.fixed_names), len(model.params)), {}
    for term, columns in zip(model.recipe.terms, model.recipe.term_columns.values(), strict=True):
        columns = model.estimable(columns)
        if term.varies_in_time or term in model.recipe.bars or not len(columns):
            continue
        if term.smooths:
            found[term.label] = model.params[None, columns] @ units[columns]
        elif together:
            found[term.label] = units[columns]
        else:
            found |= {model.estimates.labels[j]: units[[j]] for j in columns}
    inner = model.solution.coordinates.inner
    return {label: np.column_stack(list(map(inner, rows))) for label, rows in found.items()}


def plot_schoenfeld(model: FittedModel, ax: Target, terms: Names = None) -> Any:
    """Draw some coefficients over time."""
    test = zph(model, "km", terms=True)
    labels = [label for label in chosen_coefficients(model, terms) if label in test.residuals]
    return replace(test, residuals=test.residuals[labels]).plot(ax)
