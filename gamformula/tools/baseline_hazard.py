"""The baseline hazard of a Cox model, and the expected counts that it gives."""

from typing import Any, cast

import numpy as np
import pandas as pd

from gamformula.design.blocks import sum_by
from gamformula.design.matrix import Design
from gamformula.errors import GamformulaError
from gamformula.fitting.figure import stored_as
from gamformula.fitting.model import FittedModel
from gamformula.fitting.scales import Transform
from gamformula.likelihoods.cox import Cox
from gamformula.reports.table import Table
from gamformula.survival.baseline import Baseline
from gamformula.survival.grouped_times import right_censored
from gamformula.tools.absolute_risk import refuse_new_groups
from gamformula.tools.long_form import event_levels, long_form
from gamformula.tools.new_rows import column_means, target_of
from gamformula.tools.predict import Uncertainty, tabulate
from gamformula.tools.prediction import Prediction, point_at, posed_point


@stored_as("baseline")
@np.errstate(all="ignore")
def baseline_of(model: FittedModel) -> Baseline:
    """The hazard at a linear predictor of zero."""
    model = long_form(model)
    return Baseline.of(cast(Cox, model.solution.posed.likelihood), posed_point(model))


@stored_as("baseline_offset")
def baseline_offset(model: FittedModel) -> float:
    """The offset of R's baseline subject: a weighted mean, unlike that of its predictions."""
    rows = model.data.rows
    return (
        0.0
        if rows.offset is None
        else float(np.average(np.atleast_2d(rows.offset)[0], weights=rows.weights))
    )


def predict_expected(model: FittedModel, newdata: Any, type: str, wanted: Uncertainty) -> Any:
    """Predict the "expected" events in each row's follow-up, or the "survival" through it."""
    wanted.allow("confidence")
    if model.recipe.predictors or (type == "survival" and len(event_levels(model)) > 2):
        raise GamformulaError(
            f'With several kinds of event, type="{type}" has no one value for a row. Use '
            'type="incidence" with times=, or fitted for the expected transitions.'
        )
    target = target_of(model, newdata, response=True, strata=True)
    if wanted:
        refuse_new_groups(target.rows)
    rows, times = (
        target.rows,
        right_censored(model.recipe.formula, target.rows.response, states=True),
    )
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
    names = [own.name for own in model.recipe.predictors]
    order = baseline.grid.strata.argsort(kind="stable")
    strata, transitions = np.divmod(baseline.grid.strata[order], max(len(names), 1))
    owners = np.zeros(len(model.params), dtype=np.intp)
    for term, span in zip(model.recipe.terms, model.recipe.spans, strict=True):
        owners[span] = model.recipe.predictor_of(term)
    centres = sum_by(owners, centered * column_means(model) * model.params, max(len(names), 1))
    with np.errstate(all="ignore"):
        each = np.array([baseline.cumulative(baseline_offset(model) + eta) for eta in centres])
    table = Table({"time": baseline.grid_times[order], "hazard": each[transitions, order]})
    if model.recipe.strata:
        table["strata"] = pd.Categorical.from_codes(
            strata, pd.Index(list(model.recipe.strata_levels))
        )
    if names:
        table["transition"] = pd.Categorical.from_codes(transitions, pd.Index(names))
    return table
