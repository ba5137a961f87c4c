"""Predictions and residuals under a partial likelihood, which compares rows within strata."""

from dataclasses import replace
from typing import Any

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.errors import GamformulaError, one_of
from gamformula.fitting.figure import stored_as
from gamformula.fitting.model import FittedModel
from gamformula.fitting.scales import EXPONENTIAL
from gamformula.tools import diagnostics
from gamformula.tools.new_rows import Target, column_means, target_of
from gamformula.tools.predict import Uncertainty, by_partition, check_normal, lazy_rows, tabulate
from gamformula.tools.prediction import each_predictor, less, linear_predictor, posed_point

REFERENCES = ("strata", "sample", "zero")


@stored_as("n_rows")
def n_rows(model: FittedModel) -> int:
    """The number of rows that have weight."""
    return int(model.solution.posed.total(lambda part: np.count_nonzero(part.row_weights)))


@stored_as("stratum_means")
def stratum_means(model: FittedModel) -> Floats:
    """The mean of each column in each stratum, shape (columns, strata)."""
    rows, weights = model.data.rows, model.solution.posed.row_weights
    if rows.strata is None:
        return np.empty((rows.design.width, 0))
    totals = sum_by(rows.strata.codes, weights, len(rows.strata.levels))
    fixed = rows.design.select(np.arange(len(model.recipe.fixed_names)))
    means = np.zeros((fixed.width, len(totals)))
    sums = fixed.group_sums(weights, rows.strata.codes, len(totals))
    means[model.parametric] = sums[model.parametric] / np.where(totals > 0, totals, np.nan)
    return means


@stored_as("mean_offset")
def mean_offset(model: FittedModel) -> float:
    """The unweighted mean of the offset, over the rows that have weight."""
    total = model.solution.posed.total(
        lambda part: (
            0 if part.offset is None else np.atleast_2d(part.offset)[0] @ (part.row_weights > 0)
        )
    )
    return float(total) / n_rows(model)


def _relative_to(model: FittedModel, reference: str, newdata: Any) -> Target:
    """The rows to predict for, less the reference's columns."""
    by_stratum = reference == "strata" and bool(model.recipe.strata)
    try:
        target = target_of(model, newdata, strata=by_stratum)
    except GamformulaError as error:
        target_of(model, newdata)
        raise GamformulaError(
            f'{error} Risks are relative to the mean of a row\'s stratum; reference="sample" '
            "needs no strata."
        ) from None
    if reference == "zero":
        return target
    rows, offset = target.rows, target.rows.offset
    centres = column_means(model)[:, None]
    if rows.strata is not None and by_stratum:
        # A bootstrap replicate lacks some strata and renumbers others, so it uses the data's means.
        owner = (model.estimates.original if target.is_new else None) or model
        centres = stratum_means(owner)[:, rows.strata.codes]
        offset = None if offset is None else offset - mean_offset(model)
    return replace(target, rows=replace(rows, design=less(rows.design, centres), offset=offset))


def predict_relative(
    model: FittedModel, newdata: Any, type: str, wanted: Uncertainty, reference: str = "strata"
) -> Any:
    """Predict "lp" or "risk" against a reference."""
    if (frame := lazy_rows(model, newdata)) is not None:
        return by_partition(model, frame, wanted, type=type, reference=reference)
    target = _relative_to(model, one_of("reference", reference, REFERENCES), newdata)
    check_normal(model, wanted)
    found = linear_predictor(model, target.rows)
    found = replace(found, transform=EXPONENTIAL) if type == "risk" else found
    names: list[Any] = [own.name for own in model.recipe.predictors] or [None]
    return tabulate(target, dict(zip(names, each_predictor(found), strict=True)), wanted)


def picking(model: FittedModel, positions: Integers) -> Floats:
    """The directions of some parameters, one in each column."""
    return np.asarray(np.arange(len(model.params))[:, None] == positions, dtype=float)


def residuals_along(model: FittedModel, type: str, directions: Floats) -> Floats:
    """Residuals that have a column for each coefficient, times `directions`."""
    likelihood, at = model.solution.posed.likelihood, posed_point(model)
    if at.design.time_blocks or at.design.has_several:
        return likelihood.residuals(at, type) @ directions
    return likelihood.residuals(at.along(directions), type)


def coefficient_residuals(model: FittedModel, type: str) -> Any:
    """Give the "score", "dfbeta" or "dfbetas" residuals, with a column for each coefficient."""
    shown = model.parametric
    if type == "score":
        scores = residuals_along(model, type, picking(model, shown))
        return model.data.by_row(scores, list(model.index(shown)))
    errors = model.errors_under(model.solution.covariance)[model.estimable(shown)]
    return diagnostics.dfbeta(model) / (errors if type == "dfbetas" else 1)
