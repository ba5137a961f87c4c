"""Predictions from a log hazard that is a linear spline in time."""

from dataclasses import replace
from typing import Any

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.frames import Columns, as_frame
from gamformula.design.matrix import Design
from gamformula.design.recipe import NewRows
from gamformula.design.time_terms import time_of, timeless, with_hinges
from gamformula.errors import GamformulaError, fraction
from gamformula.fitting.model import FittedModel
from gamformula.fitting.scales import EXPONENTIAL, Transform
from gamformula.likelihoods.hazard import LogHazard
from gamformula.survival.arguments import read_times
from gamformula.tools.new_rows import Target, target_of
from gamformula.tools.parametric_chances import CumulativeHazard, ParametricPrognosis
from gamformula.tools.predict import Uncertainty, tabulate
from gamformula.tools.prediction import Prediction, point_at, posed_point

CURVES = ("hazard", "survival", "density", "cumhaz")
# From the logarithm of the cumulative hazard.
_SURVIVAL = Transform(lambda x: np.exp(-np.exp(x)), lambda x: np.exp(x - np.exp(x)))


def _not_negative(argument: str, given: Any) -> list[float]:
    if (values := read_times(argument, given)).min() < 0:
        raise GamformulaError(f"{argument} must be 0 or more, not {values.min():g}.")
    return list(values.tolist())


def predict_curve(
    model: FittedModel, newdata: Any, type: str, wanted: Uncertainty, times: Any = None
) -> Any:
    """Predict one of `CURVES` at some times, or at each row's own."""
    target, curve, own = _curves_of(model, newdata, wanted, needs_time=times is None)
    if times is None:
        return tabulate(target, {None: _read_off(model, curve, type, own)}, wanted)
    places = {
        at if np.ndim(times) else None: np.full(len(own), at)
        for at in _not_negative("times", times)
    }
    found = {label: _read_off(model, curve, type, at) for label, at in places.items()}
    return tabulate(target, found, wanted)


def predict_quantiles(
    model: FittedModel, newdata: Any, type: str, wanted: Uncertainty, p: Any = 0.5
) -> Any:
    """Predict the time by which shares `p` have had the event."""
    for share in _not_negative("p", p):
        fraction("p", share)
    return predict_curve(model, newdata, type, wanted, p)


def _curves_of(
    model: FittedModel, newdata: Any, wanted: Uncertainty, needs_time: bool
) -> tuple[Target, LogHazard, Floats]:
    """The rows, their log hazards, and their own times, which may be missing."""
    wanted.allow("confidence")
    if wanted and model.estimates.curves:
        raise GamformulaError(
            "With lo() or another local smoother, only the link and the response have standard "
            "errors. Use s() or ns()."
        )
    if newdata is None:
        times = model.solution.posed.likelihood.response()["time"]
        return target_of(model, None), LogHazard.of(posed_point(model)), times
    frame, recipe = as_frame(newdata), model.recipe
    target = target_of(model, frame, timeless(recipe))
    rows, times = target.rows, np.zeros(target.rows.design.n_rows)
    if needs_time:
        time = time_of(recipe.formula)
        if not any(name in Columns(frame) for name in time.names()):
            raise GamformulaError(f"Give times=, or {time.label} as a column of newdata.")
        times = np.asarray(recipe.values([time], frame, model.call.environment)[0])[rows.complete]
        _not_negative(time.label, np.append(times[~np.isnan(times)], 0))
    design = with_hinges(recipe, rows.design, np.nan_to_num(times))
    return target, LogHazard.of(point_at(model, replace(rows, design=design))), times


class HazardPrognosis(ParametricPrognosis):
    """Survival is exp(-integral of the hazard)."""

    def target(self, newdata: Any) -> Target:
        recipe = self.model.recipe
        if newdata is None:
            target = target_of(self.model, None)
            design = self.model.solution.posed.design
        else:
            target = target_of(self.model, newdata, timeless(recipe))
            design = with_hinges(recipe, target.rows.design, np.zeros(target.rows.design.n_rows))
        return replace(target, rows=replace(target.rows, design=design))

    def cumulative_hazard(self, rows: NewRows, some: Integers) -> CumulativeHazard:
        curve, start = LogHazard.of(point_at(self.model, rows).take(some)), np.zeros(len(some))
        return lambda time: curve.cumulative(start, start + time)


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
    logs = np.where(np.isnan(at), np.nan, logs)
    transform = _SURVIVAL if type == "survival" else EXPONENTIAL
    return Prediction(model, logs, Design.of_columns(gradient), transform)
