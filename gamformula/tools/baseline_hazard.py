"""The baseline hazard of a Cox model, and the expected counts that it gives."""

from typing import Any, cast

import numpy as np
import pandas as pd

from gamformula.design.matrix import Design
from gamformula.fitting.figure import stored_as
from gamformula.fitting.model import FittedModel
from gamformula.fitting.scales import Transform
from gamformula.likelihoods.cox import Cox
from gamformula.reports.table import Table
from gamformula.survival.baseline import Baseline
from gamformula.survival.grouped_times import right_censored
from gamformula.tools.absolute_risk import refuse_new_groups
from gamformula.tools.new_rows import column_means, target_of
from gamformula.tools.predict import Uncertainty, tabulate
from gamformula.tools.prediction import Prediction, point_at, posed_point


@stored_as("baseline")
@np.errstate(all="ignore")
def baseline_of(model: FittedModel) -> Baseline:
    """The hazard at a linear predictor of zero."""
    return Baseline.of(cast(Cox, model.solution.posed.likelihood), posed_point(model))


@stored_as("baseline_offset")
def baseline_offset(model: FittedModel) -> float:
    """The offset of R's baseline subject: a weighted mean, unlike that of its predictions."""
    rows = model.data.rows
    return 0.0 if rows.offset is None else float(np.average(rows.offset, weights=rows.weights))


def predict_expected(model: FittedModel, newdata: Any, type: str, wanted: Uncertainty) -> Any:
    """Predict the "expected" events in each row's follow-up, or the "survival" through it."""
    wanted.allow("confidence")
    target = target_of(model, newdata, response=True, strata=True)
    if wanted:
        refuse_new_groups(target.rows)
    rows, times = target.rows, right_censored(model.recipe.formula, target.rows.response)
    strata = None if rows.strata is None else rows.strata.codes
    total, variance, gradient = baseline_of(model).expected(
        point_at(model, rows), times.time, times.start, strata
    )
    # Under Efron's correction a tied event is not at risk for the whole of its own jump.
    own = total if target.is_new else model.solution.posed.likelihood.fitted(model.solution.at)
    # Limits are symmetric in x, the logarithm of the ratio of the total to its estimate.
    transform = Transform(lambda x: own * np.exp(x), lambda x: total * np.exp(x))
    if type == "survival":
        transform = Transform(
            lambda x: np.exp(-own * np.exp(x)), lambda x: total * np.exp(x - own * np.exp(x))
        )
    unit = np.where(total > 0, total, np.inf)
    slopes, spread = Design.of_columns(gradient / unit), variance / unit / unit
    prediction = Prediction(model, np.zeros(len(total)), slopes, transform, other_variance=spread)
    return tabulate(target, {None: prediction}, wanted)


def basehaz(model: FittedModel, centered: bool) -> Table:
    """Give the cumulative baseline hazard at each time of an event or of censoring."""
    baseline = baseline_of(model)
    eta = baseline_offset(model) + (column_means(model) @ model.params if centered else 0)
    order = baseline.grid.strata.argsort(kind="stable")
    with np.errstate(all="ignore"):
        hazard = baseline.cumulative(float(eta))
    table = Table({"time": baseline.grid_times[order], "hazard": hazard[order]})
    if model.recipe.strata:
        levels = pd.Index(list(model.recipe.strata_levels))
        table["strata"] = pd.Categorical.from_codes(baseline.grid.strata[order], levels)
    return table
