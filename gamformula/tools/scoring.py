"""How well a fit predicts some rows: the measures of `score` and `validate`, and their plots."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.design.build import ModelFrame, build
from gamformula.design.evaluate import side_node
from gamformula.design.frames import as_frame
from gamformula.design.operands import take
from gamformula.design.partition import Partition
from gamformula.design.values import Surv
from gamformula.errors import GamformulaError, fraction, listing, warn
from gamformula.fitting.model import FittedModel
from gamformula.fitting.pooled import single_fits
from gamformula.inference.forecasts import (
    Forecast,
    calibration_intercept,
    calibration_slope,
    censoring_weights,
    mean_and_error,
)
from gamformula.inference.losses import (
    area_under_curve,
    first_response,
    level_shares,
    losses_for,
    ranked,
)
from gamformula.inference.resamples import need_rows
from gamformula.inference.tails import cutoff
from gamformula.likelihoods.base import Likelihood, Point
from gamformula.plots.canvas import Axes, Panels, Target, one_or_all, panels
from gamformula.plots.estimates import calibration_curve, roc_curves
from gamformula.reports.table import Table
from gamformula.tools.absolute_risk import prognosis_of, risks
from gamformula.tools.resampled_fits import scored


def plain_likelihood(model: FittedModel) -> Likelihood:
    """That of the fitted rows as new rows would have it: with no correlation, and not smoothed."""
    is_altered = model.conventions.correlated or model.conventions.estimating
    return model.kind.likelihood(model.data.rows) if is_altered else model.solution.posed.likelihood


@dataclass(frozen=True, eq=False)
class Scored:
    """A model's estimate, set on rows whose response is known."""

    model: FittedModel
    likelihood: Likelihood
    at: Point
    offset: Floats | None
    response: Any
    frame: pd.DataFrame | None = None

    @classmethod
    def of(cls, model: FittedModel, newdata: Any) -> "Scored":
        """On the complete rows of new data, or else on the fitted rows."""
        if newdata is None:
            need_rows(model.solution, "Scoring")
            rows = model.data.rows
            return cls(
                model, plain_likelihood(model), model.solution.at, rows.offset, rows.response
            )
        frame, keywords = as_frame(newdata), {**model.call.keywords, "subset": None}
        if not isinstance(keywords["offset"], str | None):
            raise GamformulaError("New rows have no offset= vector. Write offset() in the formula.")
        weights = keywords["weights"]
        if weights is not None and not (isinstance(weights, str) and _has_columns(frame, weights)):
            warn("The fit has weights, but no column of the new rows gives theirs. All count as 1.")
            keywords["weights"] = None
        call = replace(model.call, keywords=keywords)
        rows = build(call.specification(model.kind), frame, None, model.recipe)
        if len(rows.omitted):
            warn(f"{len(rows.omitted):,} of the {len(frame):,} rows are incomplete, and left out.")
        frame, rows = frame.take(rows.rows), _coded_as_fitted(model, rows)
        return cls.on(model, frame, model.kind.likelihood(rows), rows.offset, rows.response)

    @classmethod
    def on(
        cls,
        model: FittedModel,
        frame: pd.DataFrame,
        likelihood: Likelihood,
        offset: Floats | None,
        response: Any,
    ) -> "Scored":
        """On rows whose likelihood, offset and response have been read."""
        likelihood, at, complete = scored(model, frame, likelihood)
        if len(at.extra) != len(likelihood.extra_names):
            raise GamformulaError("These rows lack a level of the response or a stratum.")
        if not complete.all():
            frame, response = frame[complete], take(response, np.flatnonzero(complete))
            offset = None if offset is None else offset[..., complete]
        return cls(model, likelihood, at, offset, response, frame)

    @property
    def weights(self) -> Floats:
        weights = self.likelihood.weights
        return np.ones(self.at.design.n_rows) if weights is None else weights

    @property
    def _is_binary(self) -> bool:
        family = self.model.kind.fitted_family(self.model)
        return family is not None and family.name in ("binomial", "quasibinomial")

    def forecasts(self, times: Any) -> dict[str, Forecast]:
        """The mean; or the chance of each level; or that of each event by each time."""
        if isinstance(self.response, Surv):
            return dict(self._by_time(times))
        if times is not None:
            raise GamformulaError("times= belongs to survival fits.")
        fitted = self.likelihood.fitted(self.at)
        if fitted.ndim == 1:
            is_chance = self._is_binary or "case" in self.likelihood.response()
            return {"": Forecast(fitted, first_response(self.likelihood), self.weights, is_chance)}
        shares = level_shares(self.likelihood, fitted.shape[1])
        each = zip(self.model.outcomes, fitted.T, shares, strict=True)
        return {name: Forecast(chances, own, self.weights) for name, chances, own in each}

    def _by_time(self, times: Any) -> Iterator[tuple[str, Forecast]]:
        response, prognosis = cast(Surv, self.response), prognosis_of(self.model)
        if times is None:
            raise GamformulaError("A survival fit predicts for a time. Give it, as in times=365.")
        if response.kind != "right":
            raise GamformulaError(
                "Risks are checked against times that start at zero and are censored on the right. "
                "Leave times= out."
            )
        labels, chances = risks(self.model, self.frame, times)
        if labels["time"].max() > (last := response.time[self.weights > 0].max()):
            raise GamformulaError(f"times must not pass the end of follow-up, at {last:g}.")
        is_event = response.status == 1
        for label, own in zip(labels.to_dict("records"), chances.T, strict=True):
            time, event = label["time"], label.get("state", prognosis.event)
            had = is_event & (response.time <= time)
            had &= response.cause == response.levels.index(event) if event else True
            seen = censoring_weights(response.time, is_event, self.weights, time)
            at = f"at {time:g}" if np.size(times) > 1 else ""
            yield (
                f"{label.get('state', '')} {at}".strip(),
                Forecast(own, 1.0 * had, self.weights, True, seen),
            )

    def measures(self, times: Any) -> dict[str, tuple[float, float]]:
        """Those that suit the model, each with its standard error."""
        likelihood, at, found = self.likelihood, self.at, {}
        has_times, known = isinstance(self.response, Surv), losses_for(likelihood)
        own = {} if has_times and times is None else self.forecasts(times)
        is_nominal = at.design.has_several and len(own) > 1 and not has_times
        if "concordance" in known and not is_nominal:
            order = (area_under_curve if self._is_binary else ranked)(likelihood, at)
            found["concordance"] = order.estimate, order.se
        if has_times:
            found |= {
                f"brier {n}".strip(): mean_and_error(f.squares, f.weights) for n, f in own.items()
            }
        elif all(each.is_chance for each in own.values()):
            found["brier"] = mean_and_error(
                np.sum([f.squares for f in own.values()], 0), self.weights
            )
        has_one_score = not (at.design.has_several or at.design.time_blocks)
        if has_one_score:
            found["slope"] = calibration_slope(likelihood, at, self.offset)
        if has_times:
            for name, each in own.items():
                risk, error = mean_and_error(each.observed * each.seen, each.weights)
                expected = np.average(each.predicted, weights=each.weights)
                found[f"intercept {name}".strip()] = (
                    np.log(risk / expected),
                    error / np.float64(risk),
                )
        elif has_one_score and likelihood.is_differentiable and not likelihood.conventions.partial:
            found["intercept"] = calibration_intercept(likelihood, at, self.model.dispersion)
        return found | {"deviance": self._deviance()}

    def _deviance(self) -> tuple[float, float]:
        """For each unit of weight; it has an error where the rows' parts are known."""
        likelihood, weights = self.likelihood, self.weights
        if likelihood.conventions.models_mean:
            squares = likelihood.residuals(self.at, "deviance") ** 2
            return mean_and_error(squares / np.where(weights > 0, weights, 1), weights)
        return likelihood.deviance(self.at) / weights.sum(), np.nan


def _coded_as_fitted(model: FittedModel, rows: ModelFrame) -> ModelFrame:
    """Give a response the levels of the fit, whichever of them the new rows have."""
    own = single_fits(model)[0]
    if not isinstance(rows.response, Surv):
        parts: dict[str, Any] = {field.name: getattr(rows, field.name) for field in fields(rows)}
        parts["response"] = model.recipe.coded_response(rows.response)
        return Partition(**parts)
    if (
        own.has_rows
        and (levels := cast(Surv, own.data.rows.response).levels) != rows.response.levels
    ):
        raise GamformulaError(
            f"The event had the levels {listing(levels) or 'of a plain status'} in the fit. Give "
            "it the same in the new rows, in that order."
        )
    return rows


def _has_columns(frame: pd.DataFrame, text: str) -> bool:
    node = side_node(text, frame.columns)
    return node is not None and set(node.names()) <= set(frame.columns)


@np.errstate(all="ignore")
def score(model: FittedModel, newdata: Any, times: Any, level: float) -> Table:
    """Measure how well a fit predicts new rows, with limits that take the fit as given."""
    rows, reach = Scored.of(model, newdata), cutoff(fraction("level", level))
    found = {
        name: [value, value - reach * error, value + reach * error]
        for name, (value, error) in rows.measures(times).items()
    }
    table = pd.DataFrame.from_dict(found, "index", columns=["estimate", "lwr", "upr"])
    if "concordance" in found:
        table.loc["concordance"] = np.clip(found["concordance"], 0, 1)
    which = "fitted rows, which flatter the fit" if newdata is None else "new rows"
    count = np.count_nonzero(rows.weights)
    heading = f"Performance on {count:,} {which}, with {100 * level:g}% limits for independent rows"
    return Table(table, heading)


@np.errstate(all="ignore")
def plot_calibration(
    model: FittedModel, ax: Target, newdata: Any = None, times: Any = None, level: float = 0.95
) -> Axes | Panels:
    """Draw the mean outcome against the prediction, with a panel for each level or time."""
    found = Scored.of(model, newdata).forecasts(times)
    axes = panels(len(found), ax, (3.6, 3.6))
    for one, (name, own) in zip(axes, found.items(), strict=True):
        what = "risk" if own.is_chance else "mean"
        calibration_curve(one, own.predicted, own.curve(cutoff(level)), what, name)
    return one_or_all(axes)


@np.errstate(all="ignore")
def plot_roc(model: FittedModel, ax: Target, newdata: Any = None, times: Any = None) -> Axes:
    """Draw sensitivity against specificity: of each level against the rest, or at each time."""
    found = Scored.of(model, newdata).forecasts(times)
    if not all(own.is_chance for own in found.values()):
        raise GamformulaError('A ROC curve needs a model of chances. Use plot("calibration").')
    return roc_curves({name: own.roc() for name, own in found.items()}, ax)
