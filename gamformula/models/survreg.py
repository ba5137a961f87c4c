"""Parametric survival regression."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from gamformula.arrays import Flags, Floats, Rows
from gamformula.design.build import ModelFrame
from gamformula.design.recipe import NewRows
from gamformula.design.values import Surv
from gamformula.errors import GamformulaError, fraction, listing, one_of
from gamformula.fit import Fit, fit_formula
from gamformula.fitting.keywords import Shared, with_shared_keywords
from gamformula.fitting.model import FittedModel, ModelKind, SummaryLayout
from gamformula.fitting.scales import EXPONENTIAL, IDENTITY, Scale
from gamformula.likelihoods.accelerated import DISTRIBUTIONS, Accelerated, time_limits
from gamformula.likelihoods.base import Likelihood
from gamformula.reports.numbers import p_value_text, significant
from gamformula.reports.table import Table
from gamformula.survival.survfit import numbers
from gamformula.tools import diagnostics
from gamformula.tools.intervals import check_profile, limits_of
from gamformula.tools.new_rows import target_of
from gamformula.tools.predict import Uncertainty, predict, tabulate
from gamformula.tools.prediction import joint_variance, linear_predictor
from gamformula.tools.quantities import Quantity
from gamformula.tools.summary import (
    null_tests,
    wald_columns,
)

_MATRIX_COLUMNS = ("g", "dg", "ddg", "ds", "dds", "dsg")
_DISPLACEMENTS = ("ldcase", "ldresp", "ldshape")


@dataclass(frozen=True)
class SurvregKind(ModelKind):
    """An accelerated failure-time model."""

    dist: str = "weibull"

    name = "survreg"
    title = "parametric survival model"
    specials = ("strata", "cluster")
    ratio = "Time ratio"
    null_has_intercept = True

    def likelihood(self, rows: ModelFrame) -> Likelihood:
        dist = one_of("dist", self.dist, DISTRIBUTIONS)
        response, formula = rows.response, rows.recipe.formula.text
        if not isinstance(response, Surv) or response.kind == "counting":
            raise GamformulaError(
                f"The response of {formula} must be Surv(time, status), with or without "
                'type="left", or Surv(low, high, type="interval2"). For late entry, use coxph.'
            )
        if (zero := (response.time == 0) & (response.status != 3)).any():
            raise GamformulaError(
                f"survreg models the log of time, which is 0 in rows {listing(rows.index[zero])}. "
                "Leave them out, or censor them on the left at the first time that could be seen."
            )
        if rows.strata is not None and not DISTRIBUTIONS[dist].has_scale:
            raise GamformulaError(
                "strata() gives each group its own scale, but the exponential distribution has "
                'none. Use dist="weibull", or factor() for a rate in each group.'
            )
        cluster = None if rows.cluster is None else rows.cluster.codes
        likelihood = Accelerated(dist, *time_limits(response), rows.weights, rows.strata, cluster)
        sides = likelihood.escapes()
        if np.nanmin(sides) == 1 or np.nanmax(sides) == -1:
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
        return {"response": time, "link": Scale(), "lp": Scale(), "linear": Scale()}

    def heading(self, model: FittedModel, lines: list[str]) -> list[str]:
        return [*lines, f"Distribution: {DISTRIBUTIONS[self.dist].title}"]

    def summary(self, model: FittedModel) -> SummaryLayout:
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
    if model.recipe.strata:
        return pd.Series(np.exp(model.extra), list(model.recipe.strata_levels))
    return float(np.exp(model.extra.sum()))


def _membership(model: FittedModel, rows: NewRows) -> Flags:
    """Which of the log scales is each row's: shape (rows, scales)."""
    codes = np.zeros(rows.design.n_rows, np.intp) if rows.strata is None else rows.strata.codes
    return codes[:, None] == np.arange(len(model.extra))


@np.errstate(all="ignore")
def _predict(
    model: FittedModel, newdata: Any, type: str | None, wanted: Uncertainty, p: Any
) -> Any:
    if type not in ("quantile", "uquantile"):
        if p is not None:
            raise GamformulaError('p= belongs to type="quantile" or "uquantile".')
        return predict(
            model,
            newdata,
            type,
            wanted,
            [*model.kind.scales(model), "terms", "quantile", "uquantile"],
        )
    shares = [fraction("p", each) for each in numbers("p", (0.1, 0.9) if p is None else p).tolist()]
    wanted.allow("confidence", "profile")
    target = target_of(model, newdata, strata=bool(model.recipe.strata))
    member, latent = (
        _membership(model, target.rows),
        DISTRIBUTIONS[model.kind.options["dist"]].latent,
    )

    def log_quantile(share: float, eta: Floats, extra: Floats, rows: Rows) -> Any:
        shift = latent.quantile(np.array(share)) * np.exp(member[rows] @ extra)
        return eta + shift, np.ones(len(eta)), member[rows] * shift[:, None]

    linear = replace(
        linear_predictor(model, target.rows),
        transform=EXPONENTIAL if type == "quantile" else IDENTITY,
    )
    found = {
        None if np.isscalar(p) else share: replace(linear, measure=partial(log_quantile, share))
        for share in shares
    }
    return tabulate(target, found, wanted)


@np.errstate(all="ignore")
def _residuals(model: FittedModel, type: str | None) -> Any:
    one_of("type", type, (None, *model.conventions.residual_types, "partial", *_DISPLACEMENTS))
    if type not in ("matrix", *_DISPLACEMENTS):
        return diagnostics.residuals(model, type)
    matrix = model.solution.working.likelihood.residuals(model.solution.at, "matrix")
    if type == "matrix":
        return model.data.by_row(matrix, _MATRIX_COLUMNS)
    _, dg, ddg, ds, dds, dsg = matrix.T
    rows = target_of(model, None).rows
    member = _membership(model, rows)
    scale = np.exp(member @ model.extra)
    pulls = {"ldcase": (dg, ds), "ldresp": (ddg * scale, dsg * scale), "ldshape": (dsg, dds)}
    in_eta, in_scale = pulls[type]
    model_based, in_extra = model.solution.covariance, member * in_scale[:, None]
    return model.data.by_row(joint_variance(model_based, rows.design, in_eta, in_extra))


def _hazard_ratios(model: FittedModel, level: float, method: str) -> Table:
    if model.kind.options["dist"] not in ("weibull", "exponential") or len(model.extra) > 1:
        raise GamformulaError(
            "Hazards are proportional only under the Weibull or exponential distribution, with "
            "one scale for all rows. tidy(exponentiate=True) gives ratios of times."
        )
    level, width = fraction("level", level), len(model.recipe.names)
    if one_of("method", method, ("wald", "profile")) == "profile":
        check_profile(model)

    def log_ratio(j: int, params: Floats) -> tuple[Floats, Floats]:
        rate, jacobian = np.exp(-params[width:].sum()), np.zeros((1, len(params)))
        jacobian[0, j], jacobian[0, width:] = -rate, params[j] * rate
        return -params[[j]] * rate, jacobian

    shown = model.parametric[int(model.recipe.intercept) :]
    table = np.full((len(shown), 5), np.nan)
    for line, j in zip(table, shown, strict=True):
        if not model.estimates.aliased[j]:
            (value,), jacobian = log_ratio(j, model.params)
            ends = limits_of(
                model, Quantity(model.estimates.labels[j], partial(log_ratio, j)), level, method
            )
            error = np.sqrt(model.covariance.of_combinations(jacobian)[0, 0])
            with np.errstate(over="ignore"):
                line[:] = *np.exp([value, *ends]), value, error
    heading = f"Hazard ratios, with {100 * level:g}% {method.replace('w', 'W')} limits"
    columns = ["hazard_ratio", "lower", "upper", "log_ratio", "se"]
    return Table(table, heading, index=model.index(shown), columns=columns)


class SurvregFit(Fit, kind=SurvregKind):
    """An accelerated failure-time model, as `survreg` returns it."""

    @property
    def scale(self) -> Any:
        """The scale of the log times; with `strata()`, a Series. A Weibull's shape is 1 / scale."""
        return _scale(self._model)

    def predict(
        self,
        newdata: Any = None,
        type: str | None = None,
        se_fit: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        *,
        p: Any = None,
    ) -> Any:
        """Predict times, or quantiles of them.

        Parameters
        ----------
        newdata, se_fit, interval, level
            As for any fit.
        type
            "response" is the exponential of the linear predictor, which is "link", "lp" or
            "linear". "quantile" is the time by which a share `p` have failed, and "uquantile" is
            its log. "terms" gives each term's part.
        p
            One share, or several, which then get a column each. By default 0.1 and 0.9, as in R.

        Examples
        --------
        >>> fit = gf.survreg("Surv(time, status) ~ karno", gf.datasets.load("veteran"))
        >>> fit.predict({"karno": [60]}, type="quantile", p=0.5, interval="confidence").round(1)
            fit   lwr   upr
        0  79.0  64.4  96.9
        """
        return _predict(self._model, newdata, type, Uncertainty.read(se_fit, interval, level), p)

    def residuals(self, type: str | None = None) -> Any:
        """Give residuals on the data's index. As in R, they carry no weights.

        Parameters
        ----------
        type
            "response", the default; "deviance", "working" or "partial"; "matrix", each row's
            log-likelihood and its derivatives; or the displacement of the likelihood by a change in
            the row's weight ("ldcase"), its time ("ldresp") or its scale ("ldshape").

        Examples
        --------
        >>> fit = gf.survreg("Surv(time, status) ~ karno", gf.datasets.load("veteran"))
        >>> int(fit.residuals("ldcase").idxmax())
        43
        """
        return _residuals(self._model, type)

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
        return _hazard_ratios(self._model, level, method)


@with_shared_keywords
def survreg(
    formula: str, data: Any, *, dist: str = "weibull", **shared: Unpack[Shared]
) -> SurvregFit:
    """Fit an accelerated failure-time model: log(time) = linear predictor + scale * error.

    Parameters
    ----------
    formula
        The response is `Surv(time, status)`, `Surv(time, status, type="left")` or
        `Surv(low, high, type="interval2")`. `strata()` gives each group its own scale, and
        `cluster()` brings robust standard errors.
    data
        A pandas or polars DataFrame, an Arrow table or a dict of columns.
    dist
        The distribution of the times: "weibull", "exponential", "loglogistic" or "lognormal".

    Examples
    --------
    >>> fit = gf.survreg("Surv(time, status) ~ karno", gf.datasets.load("veteran"))
    >>> fit.coef.round(3).to_dict(), round(fit.scale, 3)
    ({'(Intercept)': 2.645, 'karno': 0.035}, 1.022)
    """
    return fit_formula(SurvregKind(dist), formula, data, shared)
