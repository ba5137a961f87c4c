"""Parametric survival regression."""

from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Rows
from gamformula.design.build import ModelFrame
from gamformula.design.matrix import Design
from gamformula.design.values import Surv
from gamformula.errors import GamformulaError, fraction, listing, one_of
from gamformula.inference.nesting import is_nested
from gamformula.inference.tails import chi_squared_tail
from gamformula.lazy import cached_property
from gamformula.likelihoods.accelerated import DISTRIBUTIONS, Accelerated, Distribution, time_limits
from gamformula.likelihoods.base import Likelihood
from gamformula.models.core import kept
from gamformula.models.fitting import fit_formula
from gamformula.models.latent_fit import LatentFit, joint_variance
from gamformula.models.prediction import Transform
from gamformula.models.quantities import Quantity
from gamformula.models.reporting import Parts
from gamformula.models.request import Shared, with_shared_keywords
from gamformula.reports.numbers import p_value_text, significant
from gamformula.reports.table import Table
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.solution import Solution
from gamformula.solvers.solve import solve
from gamformula.survival.survfit import numbers

_MATRIX_COLUMNS = ("g", "dg", "ddg", "ds", "dds", "dsg")
_DISPLACEMENTS = ("ldcase", "ldresp", "ldshape")


class SurvregFit(LatentFit):
    """An accelerated failure-time model."""

    _name = "survreg"
    _title = "Parametric survival model"
    _specials = ("strata", "cluster")
    _prediction_types = ("response", "link", "lp", "linear", "terms", "quantile", "uquantile")

    @classmethod
    def _likelihood(cls, rows: ModelFrame, **own: Any) -> Likelihood:
        dist = one_of("dist", own["dist"], DISTRIBUTIONS)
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
    def _distribution(self) -> str:
        # The exponential is the Weibull of scale 1.
        return super()._distribution.replace("exponential", "weibull")

    @property
    def _dist(self) -> Distribution:
        return DISTRIBUTIONS[self._request.own["dist"]]

    @property
    def scale(self) -> Any:
        """The scale of the log times; with `strata()`, a Series. A Weibull's shape is 1 / scale."""
        if self._recipe.strata:
            return pd.Series(np.exp(self._extra), list(self._recipe.strata_levels))
        return float(np.exp(self._extra.sum()))

    def _response_scale(self, kind: str) -> tuple[Transform, Transform] | None:
        return (np.exp, np.exp) if kind == "response" else None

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
        if type not in ("quantile", "uquantile"):
            if p is not None:
                raise GamformulaError('p= belongs to type="quantile" or "uquantile".')
            return super().predict(newdata, type, se_fit, interval, level)
        shares = [
            fraction("p", each) for each in numbers("p", (0.1, 0.9) if p is None else p).tolist()
        ]
        with np.errstate(all="ignore"):
            target = self._target(newdata, strata=bool(self._recipe.strata))
        strata = target.rows.strata
        codes = np.zeros(target.rows.design.n_rows, np.intp) if strata is None else strata.codes

        def log_quantile(z: Floats, eta: Floats, extra: Floats, rows: Rows) -> Any:
            member = codes[rows, None] == np.arange(len(extra))
            shift = z * np.exp(member @ extra)
            return eta + shift, np.ones(len(eta)), member * shift[:, None]

        latent = self._dist.latent
        measures = {each: partial(log_quantile, latent.quantile(np.array(each))) for each in shares}
        scale = (np.exp, np.exp) if type == "quantile" else (np.positive, np.ones_like)
        result = self._predict_measures(target, measures, scale, se_fit, interval, level)
        if not np.isscalar(p):
            return result
        return (
            result.droplevel(1, axis=1) if result.shape[1] > 1 else result.iloc[:, 0].rename(None)
        )

    @np.errstate(all="ignore")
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
        one_of("type", type, (None, *self._conventions.residual_types, "partial", *_DISPLACEMENTS))
        if type not in ("matrix", *_DISPLACEMENTS):
            return super().residuals(type)
        matrix = self._solution.working.likelihood.residuals(self._solution.at, "matrix")
        if type == "matrix":
            return self._by_row(matrix, _MATRIX_COLUMNS)
        _, dg, ddg, ds, dds, dsg = matrix.T
        rows = self._target(None).rows
        codes = np.zeros(len(dg), np.intp) if rows.strata is None else rows.strata.codes
        member = codes[:, None] == np.arange(len(self._extra))
        scale = np.exp(member @ self._extra)
        pulls = {"ldcase": (dg, ds), "ldresp": (ddg * scale, dsg * scale), "ldshape": (dsg, dds)}
        in_eta, in_scale = pulls[type]
        model_based, in_extra = self._solution.covariance, member * in_scale[:, None]
        return self._by_row(joint_variance(model_based, rows.design, in_eta, in_extra))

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
        if self._request.own["dist"] not in ("weibull", "exponential") or len(self._extra) > 1:
            raise GamformulaError(
                "Hazards are proportional only under the Weibull or exponential distribution, with "
                "one scale for all rows. tidy(exponentiate=True) gives ratios of times."
            )
        level, width = fraction("level", level), len(self._recipe.names)
        if one_of("method", method, ("wald", "profile")) == "profile":
            self._check_profile()

        def log_ratio(j: int, params: Floats) -> tuple[Floats, Floats]:
            rate, jacobian = np.exp(-params[width:].sum()), np.zeros((1, len(params)))
            jacobian[0, j], jacobian[0, width:] = -rate, params[j] * rate
            return -params[[j]] * rate, jacobian

        shown = self._parametric[int(self._recipe.intercept) :]
        table = np.full((len(shown), 5), np.nan)
        for line, j in zip(table, shown, strict=True):
            if not self._aliased[j]:
                (value,), jacobian = log_ratio(j, self._params)
                ends = self._limits(Quantity(self._labels[j], partial(log_ratio, j)), level, method)
                error = np.sqrt(self._covariance.of_combinations(jacobian)[0, 0])
                with np.errstate(over="ignore"):
                    line[:] = *np.exp([value, *ends]), value, error
        heading = f"Hazard ratios, with {100 * level:g}% {method.replace('w', 'W')} limits"
        columns = ["hazard_ratio", "lower", "upper", "log_ratio", "se"]
        return Table(table, heading, index=self._index(shown), columns=columns)

    @property
    def _heading(self) -> str:
        return f"{super()._heading}\nDistribution: {self._dist.title}"

    @kept
    def _naive_errors(self) -> Floats:
        return np.where(self._aliased, np.nan, np.sqrt(self._solution.covariance.diagonal()))

    def _coefficient_table(self) -> Table:
        shown = np.concatenate([self._parametric, self._extra_positions])
        table = self._wald_columns(shown).set_axis(["Value", "Std. Error", "z", "p"], axis=1)
        if self._recipe.strata:
            table.index = pd.Index([*self._index(self._parametric), *self._recipe.strata_levels])
        if self._is_robust:
            table = table.rename(columns={"Std. Error": "Std. Err"})
            table.insert(2, "(Naive SE)", self._naive_errors[shown])
        return Table(table, "Coefficients:")

    @cached_property
    def _null(self) -> Solution:
        """As in R, the null model has an intercept even if the formula has none."""
        if self._recipe.intercept:
            return super()._null
        posed = self._solution.posed
        constant = Design.of_columns(np.ones((1, posed.design.n_rows)))
        return solve(Problem(constant, posed.likelihood, posed.offset, intercept=True), Control())

    def _model_tests(self) -> dict[str, tuple[float, float, float]]:
        if self._recipe.intercept:
            return super()._model_tests()
        if self._is_robust or np.isnan(self.null_deviance):
            return {}
        df, drop = self.edf - self._null.edf, self.null_deviance - self.deviance
        if df < 1e-8 or not is_nested(self._null, self._solution):
            return {}
        return {"Likelihood ratio": (drop, df, float(chi_squared_tail(drop, df)))}

    def _closing_parts(self, tests: Table) -> Parts:
        scale: str | Table = "Scale fixed at 1"
        if self._recipe.strata:
            scale = Table(self.scale.to_frame("").T, "Scale:")
        elif self._dist.has_scale:
            scale = f"Scale= {significant(self.scale, 3)}"
        null = -self.null_deviance / 2
        lines = [f"Loglik(model)= {self.loglik:.1f}   Loglik(intercept only)= {null:.1f}"]
        for name, (statistic, df, p_value) in tests.iterrows():
            lines.append(
                f"{'Wald ' * (name == 'Wald')}Chisq= {significant(statistic)} on {significant(df)} "
                f"degrees of freedom, p= {p_value_text(p_value, 2)}"
            )
        lines += [f"Number of iterations: {len(self._history)}", f"n= {self.nobs}"]
        return [scale, "\n".join(lines)]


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
    return fit_formula(SurvregFit, formula, data, {"dist": dist}, shared)
