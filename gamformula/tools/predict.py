"""Predictions as the user asks for them and gets them."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.design.evaluate import with_lags
from gamformula.design.frames import as_frame
from gamformula.design.functions.lags import lag_on_dask, lags_in
from gamformula.design.passes import is_dask
from gamformula.errors import GamformulaError, fraction, one_of, warn
from gamformula.fitting.model import FittedModel
from gamformula.fitting.pooled import single_fits
from gamformula.fitting.scales import IDENTITY
from gamformula.inference.simultaneous import simultaneous_cutoff
from gamformula.inference.tails import cutoffs
from gamformula.tools.coefficient_basis import full_labels
from gamformula.tools.correlated_errors import need_likelihood
from gamformula.tools.new_responses import response_limits
from gamformula.tools.new_rows import Target, column_means, target_of
from gamformula.tools.prediction import (
    Prediction,
    by_term,
    linear_predictor,
    on_scale,
    term_centres,
)
from gamformula.tools.unconditional import unconditional

INTERVALS = (None, "confidence", "prediction", "profile", "simultaneous")


@dataclass(frozen=True)
class Uncertainty:
    """What `predict` is to add to its estimates."""

    se_fit: bool = False
    interval: str | None = None
    level: float = 0.95
    unconditional: bool = False

    @classmethod
    def read(
        cls, se_fit: bool, interval: str | None, level: float, unconditional: bool = False
    ) -> "Uncertainty":
        """Check the user's arguments."""
        interval = one_of("interval", None if interval == "none" else interval, INTERVALS)
        if unconditional and (interval == "profile" or not (se_fit or interval)):
            raise GamformulaError(
                'unconditional=True widens standard errors, so it needs se_fit=True or interval="'
                'confidence", "simultaneous" or "prediction". A profile holds the smoothness.'
            )
        return cls(bool(se_fit), interval, fraction("level", level), bool(unconditional))

    def __bool__(self) -> bool:
        return self.se_fit or self.interval is not None

    def allow(self, *intervals: str) -> None:
        """Refuse any other kind of interval. Pointwise limits bring simultaneous ones."""
        more = ("simultaneous",) if "confidence" in intervals else ()
        one_of("For this type, interval", self.interval, (None, *intervals, *more))


@np.errstate(all="ignore")
def predict(
    model: FittedModel, newdata: Any, type: str | None, wanted: Uncertainty, **given: Any
) -> Any:
    """Predict any type that the kind of model has. An option that is None was not given."""
    options = {name: value for name, value in given.items() if value is not None}
    offered = model.kind.prediction_types
    own = {name: function for types, function in model.kind.own_predictions for name in types}
    if type is None:
        type = "hazard" if "times" in options and "hazard" in offered else offered[0]
    one_of("type", type, (*offered, *model.further_types, "lpmatrix"))
    for option in options:
        takers = [name for name in own if option in inspect.signature(own[name]).parameters]
        if not takers:
            raise GamformulaError(f"A fit of {model.kind.name} takes no {option}= in predict().")
        if type not in takers:
            raise GamformulaError(f"{option}= belongs to type={' or '.join(map(repr, takers))}.")
    if wanted.unconditional:
        model, wanted = unconditional(model), replace(wanted, unconditional=False)
    if model.members and not wanted and type != "class" and (newdata is None or type == "expected"):
        # Each imputed frame has its own rows and its own baseline.
        each = [predict(one, newdata, type, wanted, **options) for one in single_fits(model)]
        return sum(each[1:], each[0]) / len(each)
    newdata = as_series(model, newdata)
    return own.get(type, _predict_usual)(model, newdata, type, wanted, **options)


def as_series(model: FittedModel, newdata: Any) -> Any:
    """New rows with their lags, which follow their own order, so that the first have none."""
    recipe, environment = model.recipe, model.call.environment
    if newdata is None or not (lags := lags_in(recipe.inputs, environment.functions)):
        return newdata
    if is_dask(newdata):
        raise GamformulaError(lag_on_dask(lags[0]))
    given = as_frame(newdata)
    frame = with_lags(given, recipe.inputs, environment, recipe.memory)
    if len(frame) and (empty := [n for n in frame if n not in given and frame[n].isna().all()]):
        warn(
            f"The new rows are too few to give {empty[0]}, so they have no prediction. Put the "
            f"earlier rows before them, add a column {empty[0]!r}, or use effects()."
        )
    return frame


def _predict_usual(model: FittedModel, newdata: Any, type: str, wanted: Uncertainty) -> Any:
    scales = model.kind.scales(model)
    if (frame := lazy_rows(model, newdata)) is not None:
        return by_partition(model, frame, wanted, type=type)
    target = target_of(model, newdata)
    if type == "terms":
        return _predict_terms(model, target, wanted)
    if type == "lpmatrix":
        return _predictor_matrix(model, target, wanted)
    has_link = scales["response"].transform is not IDENTITY
    is_response = type == "response" or (type == "link" and not has_link)
    below = model.kind.chance_below(model) if is_response else None
    if wanted.interval == "prediction" and below is not None:
        return _with_response_limits(model, target, wanted, below)
    if scales[type].measures is not None or type not in ("link", "response"):
        wanted.allow("confidence", "profile")
    check_normal(model, wanted)
    if wanted.interval == "prediction" and type != "response" and has_link:
        raise GamformulaError('interval="prediction" needs type="response".')
    return tabulate(target, on_scale(model, target.rows, scales[type]), wanted)


def check_normal(model: FittedModel, wanted: Uncertainty) -> None:
    """Refuse limits for a new response, unless it is normal."""
    if wanted.interval == "prediction":
        need_likelihood(model, 'interval="prediction"')
    if wanted.interval == "prediction" and not model.conventions.sum_of_squares:
        raise GamformulaError(
            'interval="prediction" needs a normal response. Use interval="confidence" for the '
            "mean, or simulate() for new responses."
        )
    keywords = model.call.keywords
    is_uneven = keywords.get("dispersion") or not keywords.get("correlation")
    if wanted.interval == "prediction" and model.conventions.correlated and is_uneven:
        raise GamformulaError(
            'interval="prediction" needs one variance for all rows, which this model of the errors '
            'lacks. Use interval="confidence", or simulate().'
        )


def tabulate(target: Target, predictions: Mapping[Any, Prediction], wanted: Uncertainty) -> Any:
    """Give `fit`, and if asked `se_fit`, `lwr` and `upr`.

    Under each stands a column for each prediction, unless there is only one, under None.
    """
    names = ["fit", "se_fit"] if wanted.se_fit else ["fit"]
    names += ["lwr", "upr"] if wanted.interval else []
    found = np.empty((len(names), target.rows.design.n_rows, len(predictions)))
    for j, prediction in enumerate(predictions.values()):
        found[0, :, j] = prediction.values
        if wanted.se_fit:
            found[1, :, j] = prediction.se
        if wanted.interval:
            found[-2:, :, j] = _limits(target, prediction, wanted)
    if list(predictions) == [None]:
        return target.wrap(found[:, :, 0].T, names) if wanted else target.wrap(found[0, :, 0])
    frames = {
        name: target.wrap(part, [*predictions]) for name, part in zip(names, found, strict=True)
    }
    return pd.concat(frames, axis=1) if wanted else frames["fit"]


def _limits(target: Target, prediction: Prediction, wanted: Uncertainty) -> Floats:
    if wanted.interval == "confidence":
        return prediction.limits(wanted.level)
    if wanted.interval == "simultaneous":
        df = float(np.min(prediction.df, initial=np.inf))
        return prediction.within(simultaneous_cutoff(error_root(prediction), wanted.level, df))
    if wanted.interval == "profile":
        return prediction.profile_limits(wanted.level)
    _need_groups(prediction.model)
    reach = cutoffs(wanted.level, prediction.df)
    weights = _new_weights(prediction.model, target)
    noise = prediction.model.dispersion / (1 if weights is None else weights)
    return prediction.values + np.outer([-1, 1], reach * np.sqrt(prediction.se**2 + noise))


def _with_response_limits(
    model: FittedModel, target: Target, wanted: Uncertainty, below: Callable[..., Floats]
) -> pd.DataFrame:
    _need_groups(model)
    mean = on_scale(model, target.rows, model.kind.scales(model)["response"])[None]
    table: pd.DataFrame = tabulate(target, {None: mean}, replace(wanted, interval="confidence"))
    linear, below = (
        linear_predictor(model, target.rows),
        partial(below, _new_weights(model, target)),
    )
    limits = response_limits(model, linear, mean, below, wanted.level)
    table[["lwr", "upr"]] = target.wrap(limits.T).to_numpy()
    return table


def _need_groups(model: FittedModel) -> None:
    recipe = model.recipe
    if absent := [
        term.label for term in recipe.terms if term.random and term not in recipe.counted
    ]:
        raise GamformulaError(
            f"A new response varies with its group, so its limits cannot exclude {absent[0]}. For "
            "a response in a new group, give a label that the fit has not seen."
        )


def error_root(prediction: Prediction) -> Floats:
    """A root of the covariance between the rows of a prediction, before its transform."""
    model, design, n = prediction.model, prediction.design, len(prediction.eta)
    in_eta: Floats = np.ones(n)
    in_extra: Floats = np.empty((n, 0))
    if prediction.measure is not None:
        _, in_eta, in_extra = prediction.measure(prediction.eta, model.extra, slice(None))
    centre = np.zeros(design.width) if prediction.centre is None else prediction.centre
    # Most levels of a large factor play no part.
    used = np.flatnonzero((design.gram(np.ones(n)).diagonal() != 0) | (centre != 0))
    slopes = np.hstack([in_eta[:, None] * (design.select(used).dense() - centre[used]), in_extra])
    at = np.append(used, design.width + np.arange(in_extra.shape[1]))
    covariance = model.covariance.select(
        at if prediction.columns is None else prediction.columns[at]
    )
    parts = [slopes @ covariance.full_factor()]
    parts += [(curve.root(x) * in_eta).T * model.dispersion**0.5 for curve, x in prediction.curves]
    # Taken as independent from row to row, these can only widen a band.
    alone = np.sqrt(prediction.other_variance + in_eta**2 * prediction.new_groups)
    return np.hstack([*parts, np.diag(alone)] if alone.any() else parts)


def _new_weights(model: FittedModel, target: Target) -> Floats | None:
    """The weights of new responses, if they have any."""
    if model.call.keywords["weights"] is None:
        return None
    if target.is_new:
        warn("The fit is weighted, so these are limits for a new response of weight 1.")
        return None
    return model.solution.posed.row_weights


def _predict_terms(model: FittedModel, target: Target, wanted: Uncertainty) -> pd.DataFrame:
    if wanted.interval not in (None, "confidence", "simultaneous"):
        raise GamformulaError('type="terms" takes only interval="confidence" or "simultaneous".')
    result: pd.DataFrame = tabulate(target, by_term(model, target.rows), wanted)
    centres = term_centres(model)
    result.attrs["constant"] = float(centres @ model.params[: len(centres)])
    return result


def _predictor_matrix(model: FittedModel, target: Target, wanted: Uncertainty) -> Any:
    """The matrix that takes all the coefficients to the link, less any offset."""
    if wanted:
        raise GamformulaError('type="lpmatrix" has no errors or limits. Use it with full_vcov.')
    labels, design = full_labels(model, 'type="lpmatrix"'), target.rows.design
    matrix = design.dense() - (column_means(model) if model.conventions.partial else 0)
    return target.wrap(np.pad(matrix, [(0, 0), (0, len(labels) - design.width)]), labels)


def lazy_rows(model: FittedModel, newdata: Any) -> Any:
    """The rows to predict for, if they are a Dask frame; otherwise None."""
    if newdata is None and model.has_rows:
        return model.data.dataset.lazy(model.data.rows)
    return newdata if is_dask(newdata) else None


def by_partition(model: FittedModel, frame: Any, wanted: Uncertainty, **arguments: Any) -> Any:
    """Predict for each partition of a Dask frame, as a lazy result."""
    if wanted.interval == "profile":
        raise GamformulaError(
            'interval="profile" refits the model for each row, so it takes rows in memory. On a '
            'Dask frame, use interval="confidence".'
        )
    if wanted.interval == "simultaneous":
        raise GamformulaError(
            'interval="simultaneous" needs all its rows at once. Give a grid of rows in memory.'
        )
    # Predicting no rows checks the arguments, and works out every figure that the workers need.
    meta = predict(model, frame._meta, wanted=wanted, **arguments)
    job = partial(predict, model.without_rows(), wanted=wanted, **arguments)
    needed = [key for key in frame.columns if str(key) in model.recipe.memory.kinds]
    return frame[needed].map_partitions(job, meta=meta, enforce_metadata=False)
