"""The baseline hazard of a Cox model, and the curves and expected counts that it gives."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from gamformula.design.frames import Columns, as_frame
from gamformula.design.matrix import Design
from gamformula.design.recipe import NewRows
from gamformula.errors import GamformulaError, listing
from gamformula.fitting.figure import stored_as
from gamformula.fitting.model import FittedModel
from gamformula.fitting.scales import Transform
from gamformula.formula.expressions import parse_expression
from gamformula.likelihoods.base import Point
from gamformula.likelihoods.cox import Cox
from gamformula.reports.table import Table
from gamformula.survival.baseline import Baseline
from gamformula.survival.grouped_times import right_censored
from gamformula.survival.survfit import SurvivalCurves
from gamformula.tools.new_rows import column_means, target_of
from gamformula.tools.predict import Uncertainty, tabulate
from gamformula.tools.prediction import Prediction, point_at, posed_point
from gamformula.tools.random_effects import for_population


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
        _refuse_new_groups(target.rows)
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


def survfit(model: FittedModel, newdata: Any, conf_type: str, level: float) -> SurvivalCurves:
    """Predict a survival curve, with pointwise limits, for each row of `newdata`."""
    baseline, levels = baseline_of(model), model.recipe.strata_levels
    if model.recipe.bars and newdata is not None:
        groups = {n for term in model.recipe.bars for node in term.bar.groups for n in node.names()}
        newdata = as_frame(newdata)
        model = for_population(model, [name for name in groups if name in newdata], None)
    at, labels, strata = _subjects(model, newdata)
    if strata is not None or not model.recipe.strata:
        codes = np.zeros(len(labels), dtype=np.intp) if strata is None else strata
        wanted = list(zip(labels, range(len(labels)), codes, strict=True))
    else:
        wanted = [
            (f"{levels[code]}, {label}" if len(labels) > 1 else levels[code], row, code)
            for row, label in enumerate(labels)
            for code in np.flatnonzero(baseline.records).tolist()
        ]
    if empty := [label for label, _, code in wanted if not baseline.records[code]]:
        raise GamformulaError(f"Rows {listing(empty)} are in a stratum that has no weight.")
    with np.errstate(all="ignore"):
        curves = tuple(
            baseline.curve(at.take(slice(row, row + 1)), int(code), model.covariance)
            for _, row, code in wanted
        )
    heading = f"Survival predicted by a Cox model: {model.call.formula.text}\n"
    return SurvivalCurves(curves, tuple(label for label, *_ in wanted), heading, conf_type, level)


def _refuse_new_groups(rows: NewRows) -> None:
    if rows.new_groups:
        raise GamformulaError(
            f"Limits for survival cannot allow for a new group of {listing(rows.new_groups)}. For "
            "a group whose effects are zero, leave its column out, or exclude the term."
        )


def _subjects(model: FittedModel, newdata: Any) -> tuple[Point, list[str], Any]:
    """The rows whose curves are wanted, their labels, and their strata if they are given."""
    recipe, varying = model.recipe, bool(baseline_of(model).bases)
    if newdata is None:
        if varying:
            raise GamformulaError("A model with tv() terms needs newdata for its curves.")
        means = Design.of_columns(column_means(model)[:, None])
        return Point(means, np.array([baseline_offset(model)]), model.params), ["mean"], None
    frame = as_frame(newdata)
    if not len(frame):
        raise GamformulaError("newdata has no rows, so there is no curve to predict.")
    if varying:
        # The baseline holds the bases in time, so any time will do to build the columns.
        any_time = parse_expression(f"rep(0, {len(frame)})")
        recipe = replace(recipe, formula=replace(recipe.formula, response=any_time))
    names = {name for node in recipe.strata for name in node.names()} & set(recipe.columns)
    placed = bool(names) and all(name in Columns(frame) for name in names)
    rows = recipe.replay(frame, model.call.environment, response=varying, strata=placed)
    if not rows.complete.all():
        raise GamformulaError(
            f"Rows {listing(frame.index[~rows.complete])} of newdata have a missing value, so "
            "they have no curve. Fill them in or drop them."
        )
    _refuse_new_groups(rows)
    labels = frame.index if frame.index.is_unique else range(len(frame))
    strata = None if rows.strata is None else rows.strata.codes
    return point_at(model, rows), list(map(str, labels)), strata
