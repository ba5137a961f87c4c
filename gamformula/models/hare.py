"""Hazard regression: the log hazard as an adaptive spline in time and the covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from gamformula.design.build import ModelFrame
from gamformula.design.matrix import Design
from gamformula.design.recipe import NewRows
from gamformula.design.time_terms import time_of, timeless, timeless_columns, with_hinges
from gamformula.errors import GamformulaError, listing
from gamformula.fit import Fit, as_fit
from gamformula.fitting.figure import stored_as
from gamformula.fitting.keywords import SharedWithSearches, with_shared_keywords
from gamformula.fitting.model import FittedModel, ModelKind, SummaryLayout
from gamformula.fitting.pipeline import first_call
from gamformula.fitting.scales import EXPONENTIAL, Scale
from gamformula.fitting.search import search_with
from gamformula.fitting.search_options import Search, read_keywords
from gamformula.formula.response import response_label
from gamformula.likelihoods.base import Likelihood
from gamformula.likelihoods.hazard import Hazard
from gamformula.models.searched import AdaptiveFit
from gamformula.survival.grouped_times import right_censored
from gamformula.tools.absolute_risk import Prognosis, TimeToEventKind, predict_absolute
from gamformula.tools.adjusted_curves import CURVE_PLOTS
from gamformula.tools.hazard_curves import CURVES, HazardPrognosis, predict_curve, predict_quantiles


@stored_as("n_events")
def _n_events(model: FittedModel) -> int:
    return int(model.solution.posed.likelihood.response()["status"].sum())


@dataclass(frozen=True)
class HazardKind(TimeToEventKind):
    """The full likelihood of a hazard, whose logarithm is the linear predictor."""

    name = "hare"
    title = "hazard regression"
    specials = ("cluster",)
    distribution = "a hazard regression"
    ratio = "Hazard ratio"
    figures = (_n_events,)
    prediction_types = (*ModelKind.prediction_types, *CURVES, "quantile", "incidence", "rmst")
    own_predictions = (
        (CURVES, predict_curve),
        (("quantile",), predict_quantiles),
        (("incidence", "rmst"), predict_absolute),
    )
    plots = CURVE_PLOTS

    def likelihood(self, rows: ModelFrame) -> Likelihood:
        times = right_censored(rows.recipe.formula, rows.response)
        label = response_label(rows.recipe.formula)
        start = np.zeros(len(times.time)) if times.start is None else times.start
        if (early := np.minimum(start, times.time) < 0).any():
            raise GamformulaError(
                f"The times of {label} are negative in rows {listing(rows.index[early])}. Measure "
                "them from an origin before every row."
            )
        counted = np.ones(len(start), dtype=bool) if rows.weights is None else rows.weights > 0
        if not ((times.status == 1) & (times.time > 0) & counted).any():
            raise GamformulaError(
                f"The response {label} has no events after time 0. Check how the status is coded."
            )
        return Hazard(start, times.time, times.status == 1, rows.weights)

    def design(self, rows: ModelFrame) -> Design:
        recipe, times = rows.recipe, right_censored(rows.recipe.formula, rows.response).time
        return with_hinges(recipe, rows.design.select(timeless_columns(recipe)), times)

    def replay(self, model: FittedModel, frame: pd.DataFrame, likelihood: Likelihood) -> NewRows:
        rows = timeless(model.recipe).replay(frame, model.call.environment)
        times = likelihood.response()["time"][rows.complete]
        return replace(rows, design=with_hinges(model.recipe, rows.design, times))

    def scales(self, model: FittedModel) -> Mapping[str, Scale]:
        return {"link": Scale(quantity="Log hazard"), "response": Scale(EXPONENTIAL, "Hazard")}

    def prognosis(self, model: FittedModel) -> Prognosis:
        return HazardPrognosis(model)

    def summary(self, model: FittedModel) -> SummaryLayout:
        return SummaryLayout(opening=[f"n= {model.nobs}, number of events= {_n_events(model)}"])


class HazardFit(Fit, kind=HazardKind):
    """A hazard regression with a given formula, as `update` makes it from a fit of `hare`."""

    @property
    def n_events(self) -> int:
        """The number of events."""
        return _n_events(self._model)


class HareFit(AdaptiveFit, HazardFit, kind=HazardKind, searched=True):
    """A hazard regression, as `hare` returns it."""


@with_shared_keywords
def hare(
    formula: str,
    data: Any,
    *,
    interaction_order: int = 2,
    max_size: int | None = None,
    criterion: str | float = "BIC",
    keep: str | Sequence[str] | None = None,
    knots: Mapping[str, Any] | None = None,
    min_span: int | None = None,
    **shared: Unpack[SharedWithSearches],
) -> HareFit:
    """Fit the log hazard as a linear spline in time and the covariates, with knots from the data.

    The search is that of `adaptive`, under the full likelihood. Time enters as (c - t)+, so the
    hazard is constant after the last knot. A product with time is a non-proportional hazard.

    Parameters
    ----------
    formula
        `Surv(time, status)` or `Surv(start, stop, status)` against the candidates.
    interaction_order
        1 allows only the products that the formula names, so that hazards are proportional.
    max_size, criterion, keep, knots, min_span
        As for `adaptive`. Between knots in time, `min_span` counts events. The BIC counts rows.

    Returns
    -------
    Fit
        An ordinary fit, with `knots`, `path` and `select`. Its `predict` also gives hazards,
        survival, densities and quantiles.

    Examples
    --------
    >>> fit = gf.hare("Surv(time, status) ~ karno + age", gf.datasets.load("veteran"))
    >>> fit.predict({"karno": [40, 80], "age": 60}, type="quantile", p=0.5).round().tolist()
    [33.0, 151.0]
    """
    call, dataset = first_call(formula, data)
    options = {"interaction_order": interaction_order, "basis": "linear", "max_size": max_size}
    options |= {"criterion": criterion, "keep": keep, "knots": knots, "min_span": min_span}
    search = Search(call.formula, **read_keywords(options), time=time_of(call.formula))
    return as_fit(search_with(HazardKind(), call, dataset, search, shared))
