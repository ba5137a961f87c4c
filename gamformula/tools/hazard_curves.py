"""Predictions from a log hazard that is a linear spline in time."""

from dataclasses import replace
from typing import Any

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.frames import as_frame
from gamformula.design.matrix import Design
from gamformula.design.time_terms import time_of, timeless, with_hinges
from gamformula.errors import GamformulaError, fraction, listing, one_of
from gamformula.fitting.model import FittedModel
from gamformula.fitting.scales import EXPONENTIAL, Transform
from gamformula.likelihoods.hazard import LogHazard
from gamformula.survival.survfit import numbers
from gamformula.tools.new_rows import Target, target_of
from gamformula.tools.predict import Uncertainty, predict, tabulate
from gamformula.tools.prediction import Prediction, point_at, posed_point

_CURVES = ("hazard", "survival", "density", "cumhaz")
# From the logarithm of the cumulative hazard.
_SURVIVAL = Transform(lambda x: np.exp(-np.exp(x)), lambda x: np.exp(x - np.exp(x)))


def _not_negative(argument: str, given: Any) -> list[float]:
    if (values := numbers(argument, given)).min() < 0:
        raise GamformulaError(f"{argument} must be 0 or more, not {values.min():g}.")
    return list(values.tolist())


@np.errstate(all="ignore")
def predict_hazard(
    model: FittedModel, newdata: Any, type: str | None, wanted: Uncertainty, times: Any, p: Any
) -> Any:
    """Predict a curve at some times, quantiles, or a type that every model has."""
    usual = (*model.kind.scales(model), "terms")
    type = one_of(
        "type", type or ("link" if times is None else "hazard"), (*usual, *_CURVES, "quantile")
    )
    if times is not None and type not in _CURVES:
        raise GamformulaError(f"times= belongs to the types {listing(map(repr, _CURVES))}.")
    if p is not None and type != "quantile":
        raise GamformulaError('p= belongs to type="quantile".')
    if type in usual:
        return predict(model, newdata, type, wanted)
    wanted.allow("confidence")
    if wanted and model.estimates.curves:
        raise GamformulaError(
            "With lo() or another local smoother, only the link and the response have standard "
            "errors. Use s() or ns()."
        )
    given = (0.5 if p is None else p) if type == "quantile" else times
    target, curve, own_times = _curves_of(model, newdata, needs_time=given is None)
    if given is None:
        return tabulate(target, {None: _read_off(model, curve, type, own_times)}, wanted)
    values = _not_negative("p" if type == "quantile" else "times", given)
    if type == "quantile":
        fraction("p", min(values)), fraction("p", max(values))
    found = {
        value if np.ndim(given) else None: _read_off(
            model, curve, type, np.full(len(own_times), value)
        )
        for value in values
    }
    return tabulate(target, found, wanted)


def _curves_of(
    model: FittedModel, newdata: Any, needs_time: bool
) -> tuple[Target, LogHazard, Floats]:
    """The rows, their log hazards, and their own times, which may be missing."""
    if newdata is None:
        times = model.solution.posed.likelihood.response()["time"]
        return target_of(model, None), LogHazard.of(posed_point(model)), times
    frame, recipe = as_frame(newdata), model.recipe
    target = target_of(model, frame, timeless(recipe))
    rows, times = target.rows, np.zeros(target.rows.design.n_rows)
    if needs_time:
        time = time_of(recipe.formula)
        if not set(time.names()) & set(map(str, frame.columns)):
            raise GamformulaError(f"Give times=, or {time.label} as a column of newdata.")
        times = np.asarray(recipe.values([time], frame, model.call.environment)[0])[rows.complete]
        _not_negative(time.label, np.append(times[~np.isnan(times)], 0))
    design = with_hinges(recipe, rows.design, np.nan_to_num(times))
    return target, LogHazard.of(point_at(model, replace(rows, design=design))), times


def _read_off(model: FittedModel, curve: LogHazard, type: str, at: Floats) -> Prediction:
    """Limits are symmetric in the logarithm. Survival takes those of the cumulative hazard."""
    times = curve.passage(-np.log1p(-at)) if type == "quantile" else np.nan_to_num(at)
    logs, gradient = curve.at(times)
    if type != "hazard":
        total, slopes = curve.cumulative(np.zeros(len(times)), times)
        if type == "density":
            logs, gradient = logs - total, gradient - slopes
        elif type == "quantile":
            logs, gradient = np.log(times), slopes / (np.exp(logs) * times)
        else:
            logs, gradient = np.log(total), slopes / np.where(total > 0, total, 1)
    logs, transform = (
        np.where(np.isnan(at), np.nan, logs),
        _SURVIVAL if type == "survival" else EXPONENTIAL,
    )
    return Prediction(model, logs, Design.of_columns(gradient), transform)
