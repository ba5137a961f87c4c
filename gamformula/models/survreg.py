"""Parametric survival regression."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from gamformula.design.build import ModelFrame
from gamformula.design.values import Surv
from gamformula.errors import GamformulaError, listing, one_of
from gamformula.fit import Fit, fit_formula
from gamformula.fitting.keywords import Shared, with_shared_keywords
from gamformula.fitting.model import FittedModel, SummaryLayout
from gamformula.fitting.scales import EXPONENTIAL, Scale
from gamformula.likelihoods.accelerated import DISTRIBUTIONS, Accelerated, time_limits
from gamformula.likelihoods.base import Likelihood
from gamformula.models.distributional import check_spread
from gamformula.models.linear import given
from gamformula.reports.numbers import p_value_text, significant
from gamformula.reports.table import Table
from gamformula.survival.histories import refuse_states
from gamformula.tools import log_times
from gamformula.tools.absolute_risk import TYPES, Prognosis, TimeToEventKind, predict_absolute
from gamformula.tools.adjusted_curves import CURVE_PLOTS
from gamformula.tools.summary import by_predictor, likelihood_line, null_tests, wald_columns


@dataclass(frozen=True)
class SurvregKind(TimeToEventKind):
    """An accelerated failure-time model."""

    dist: str = "weibull"

    name = "survreg"
    title = "parametric survival model"
    specials = ("strata", "cluster")
    predictor_keywords = ("dispersion",)
    ratio = "Time ratio"
    null_has_intercept = True
    prediction_types = (
        "response",
        "link",
        "lp",
        "linear",
        "terms",
        "quantile",
        "uquantile",
        *TYPES,
    )
    own_predictions = (
        (("quantile", "uquantile"), log_times.predict_quantiles),
        (TYPES, predict_absolute),
    )
    plots = CURVE_PLOTS
    own_residuals = ((("matrix", "ldcase", "ldresp", "ldshape"), log_times.derivative_residuals),)

    def likelihood(self, rows: ModelFrame) -> Likelihood:
        dist = one_of("dist", self.dist, DISTRIBUTIONS)
        response, formula = rows.response, rows.recipe.formula.text
        if not isinstance(response, Surv) or response.kind == "counting":
            raise GamformulaError(
                f"The response of {formula} must be Surv(time, status), with or without "
                'type="left", or Surv(low, high, type="interval2"). For late entry, use coxph.'
            )
        refuse_states(response, formula)
        if (zero := (response.time == 0) & (response.status != 3)).any():
            raise GamformulaError(
                f"survreg models the log of time, which is 0 in rows {listing(rows.index[zero])}. "
                "Leave them out, or censor them on the left at the first time that could be seen."
            )
        models_scale = bool(rows.recipe.predictors)
        if (models_scale or rows.strata is not None) and not DISTRIBUTIONS[dist].has_scale:
            raise GamformulaError(
                "strata() and dispersion= let the scale vary, but the exponential distribution has "
                'none. Use dist="weibull", or factor() for a rate in each group.'
            )
        if models_scale and rows.strata is not None:
            raise GamformulaError(
                "strata() and dispersion= both model the scale. Move the groups to dispersion=."
            )
        check_spread(rows)
        cluster = None if rows.cluster is None else rows.cluster.codes
        likelihood = Accelerated(
            dist,
            *time_limits(response),
            rows.weights,
            rows.strata,
            cluster,
            by_limits=not rows.is_whole and response.kind != "right",
            models_scale=models_scale,
        )
        sides = likelihood.escapes()
        if rows.is_whole and (np.nanmin(sides) == 1 or np.nanmax(sides) == -1):
            raise GamformulaError(
                f"There are no events in {formula}: every time is censored on the same side. "
                "Check how the status is coded."
            )
        return likelihood

    @property
    def distribution(self) -> str:
        # The exponential is the Weibull of scale 1.
        return super().distribution.replace("exponential", "weibull")

    def scales(self, model: FittedModel) -> Mapping[str, Scale]:
        time = Scale(EXPONENTIAL, "Predicted time")
        found = {"response": time, "link": Scale(), "lp": Scale(), "linear": Scale()}
        if model.recipe.predictors:
            found["dispersion"] = Scale(EXPONENTIAL, "Scale", predictor=1)
        return found

    def prognosis(self, model: FittedModel) -> Prognosis:
        return log_times.LogTimePrognosis(model)

    def heading(self, model: FittedModel, lines: list[str]) -> list[str]:
        return [*lines, f"Distribution: {DISTRIBUTIONS[self.dist].title}"]

    def summary(self, model: FittedModel) -> SummaryLayout:
        if model.recipe.predictors:
            body = by_predictor(model, {"": "Log time", "dispersion": "Log scale"})
            return SummaryLayout(body=body, closing=[likelihood_line(model)])
        shown, recipe, tests = model.nameable, model.recipe, null_tests(model)
        table = wald_columns(model, shown).set_axis(["Value", "Std. Error", "z", "p"], axis=1)
        if model.is_robust:
            table = table.rename(columns={"Std. Error": "Std. Err"})
            table.insert(2, "(Naive SE)", model.errors_under(model.solution.covariance)[shown])
        scale: str | Table = "Scale fixed at 1"
        if recipe.strata:
            table.index = pd.Index([*model.index(model.parametric), *recipe.strata_levels])
            scale = Table(_scale(model).to_frame("").T, "Scale:")
        elif len(model.extra):
            scale = f"Scale= {significant(_scale(model), 3)}"
        null = -model.null_deviance / 2
        lines = [f"Loglik(model)= {model.loglik:.1f}   Loglik(intercept only)= {null:.1f}"]
        for name, (statistic, df, p_value) in tests.items():
            lines.append(
                f"{'Wald Chisq' if name == 'Wald' else 'Chisq'}= {significant(statistic)} on "
                f"{significant(df)} degrees of freedom, p= {p_value_text(p_value, 2)}"
            )
        lines += [f"Number of iterations: {len(model.estimates.history)}", f"n= {model.nobs}"]
        return SummaryLayout(
            Table(table, "Coefficients:"), tests=tests, closing=[scale, "\n".join(lines)]
        )


def _scale(model: FittedModel) -> Any:
    if model.recipe.predictors:
        raise GamformulaError('The scale differs among rows. Use predict(type="dispersion").')
    if model.recipe.strata:
        return pd.Series(np.exp(model.extra), list(model.recipe.strata_levels))
    return float(np.exp(model.extra.sum()))


class SurvregFit(Fit, kind=SurvregKind):
    """An accelerated failure-time model, as `survreg` returns it."""

    @property
    def scale(self) -> Any:
        """The scale of the log times; with `strata()`, a Series. A Weibull's shape is 1 / scale."""
        return _scale(self._model)

    def hazard_ratios(self, level: float = 0.95, method: str = "wald") -> Table:
        """Give a Weibull or exponential fit in its proportional-hazards form, exp(-coef / scale).

        Parameters
        ----------
        method
            "wald", by the delta method on the log scale, or "profile".

        Returns
        -------
        Table
            `hazard_ratio`, `lower`, `upper`, `log_ratio` and its `se`, for each coefficient but
            the intercept.

        Examples
        --------
        >>> fit = gf.survreg("Surv(time, status) ~ sex", gf.datasets.load("lung"))
        >>> fit.hazard_ratios().loc["sex", ["hazard_ratio", "lower", "upper"]].round(2).tolist()
        [0.59, 0.43, 0.82]
        """
        return log_times.hazard_ratios(self._model, level, method)


@with_shared_keywords
def survreg(
    formula: str,
    data: Any,
    *,
    dist: str = "weibull",
    dispersion: str | None = None,
    **shared: Unpack[Shared],
) -> SurvregFit:
    """Fit an accelerated failure-time model: log(time) = linear predictor + scale * error.

    Parameters
    ----------
    formula
        The response is `Surv(time, status)`, `Surv(time, status, type="left")` or
        `Surv(low, high, type="interval2")`. `strata()` gives each group its own scale, and
        `cluster()` brings robust standard errors.
    dist
        The distribution of the times: "weibull", "exponential", "loglogistic" or "lognormal".
    dispersion
        A one-sided formula for the log of the scale.

    Examples
    --------
    >>> fit = gf.survreg("Surv(time, status) ~ karno", gf.datasets.load("veteran"))
    >>> fit.coef.round(3).to_dict(), round(fit.scale, 3)
    ({'(Intercept)': 2.645, 'karno': 0.035}, 1.022)
    """
    return fit_formula(SurvregKind(dist), formula, data, {**shared, **given(dispersion=dispersion)})
