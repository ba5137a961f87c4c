"""`Fit`: what users hold. Each method is a docstring and a call to a tool."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import pandas as pd

from gamformula.errors import GamformulaError
from gamformula.fitting.model import FittedModel, ModelKind
from gamformula.fitting.pipeline import first_call, fit_with
from gamformula.inference.repetition import Seed
from gamformula.likelihoods.families import Family
from gamformula.plots.canvas import Target
from gamformula.reports.printable import Printable
from gamformula.reports.summary import Summary
from gamformula.reports.table import Table
from gamformula.saving import stored_fits
from gamformula.tools import (
    coefficient_basis,
    comparisons,
    cross_validation,
    diagnostics,
    effects,
    intervals,
    means,
    plot,
    profiles,
    random_effects,
    resampling,
    robust,
    scoring,
    slopes,
    smooth_checks,
    smoothness,
    stepwise,
    subgroups,
    summary,
    term_tests,
    update,
    validation,
)
from gamformula.tools.bootstrap_result import Bootstrap
from gamformula.tools.correlated_errors import correlation
from gamformula.tools.cross_validation import FOLDS, CrossValidation
from gamformula.tools.intervals import WaldTest
from gamformula.tools.plot import Names
from gamformula.tools.predict import Uncertainty, predict
from gamformula.tools.profiles import Profile
from gamformula.tools.quantities import Of
from gamformula.tools.settings import Settings
from gamformula.tools.smooth_checks import SimulatedDf
from gamformula.tools.term_tests import Scope
from gamformula.tools.wald_tests import wald_test

Parm = str | int | Sequence[str | int] | None
Derived = Of | Sequence[Of] | Mapping[str, Of] | None

# The subclass for each kind of model, with and without a search, that has methods of its own.
_CLASSES: dict[tuple[type[ModelKind], bool], type["Fit"]] = {}


class Fit(Printable):
    """A fitted model, as `lm`, `glm`, `coxph` and the other fitting functions return it.

    A fit never changes. What is known is an attribute; what takes arguments or work is a method.

    Examples
    --------
    >>> fit = gf.lm("mpg ~ wt", gf.datasets.load("mtcars"))
    >>> isinstance(fit, gf.Fit), fit.coef.round(3).to_dict()
    (True, {'(Intercept)': 37.285, 'wt': -5.344})
    """

    _model: FittedModel

    def __init_subclass__(cls, kind: type[ModelKind] | None = None, searched: bool = False) -> None:
        if kind is not None:
            _CLASSES[kind, searched] = cls

    def __init__(self, model: FittedModel) -> None:
        object.__setattr__(self, "_model", model)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A fit cannot be changed. Use update() to make another.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (stored_fits.for_pickling(self._model),)

    def _printed(self) -> Any:
        return summary.brief(self._model)

    @property
    def formula(self) -> str:
        """The formula, with any dot written out."""
        return self._model.call.formula.text

    @property
    def terms(self) -> list[str]:
        """The labels of the terms, in R's order."""
        return list(self._model.recipe.tested)

    @property
    def family(self) -> Family | None:
        """The family and link, with any estimate of theta; None for a model that has none."""
        return self._model.kind.fitted_family(self._model)

    @property
    def coef(self) -> pd.Series:
        """The coefficients of the parametric terms. An aliased one is NaN."""
        return self._model.labelled(self._model.reported)

    @property
    def se(self) -> pd.Series:
        """The standard errors of `coef`."""
        return self._model.labelled(self._model.errors)

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of `coef`."""
        return summary.vcov(self._model)

    @property
    def full_coef(self) -> pd.Series:
        """Every coefficient, those of smooths and groups too. An aliased one is 0."""
        return coefficient_basis.full_coef(self._model)

    @property
    def full_vcov(self) -> pd.DataFrame:
        """The covariance matrix of `full_coef`; for smooths, the Bayesian one."""
        return coefficient_basis.full_vcov(self._model)

    @property
    def sp(self) -> pd.Series:
        """The smoothing parameters that were chosen or given, as `sp=` takes them."""
        return smoothness.sp(self._model)

    @property
    def smoothing_score(self) -> float:
        """The criterion that chose `sp`: GCV, UBRE, or minus the log marginal likelihood."""
        return smoothness.smoothing_score(self._model)

    @property
    def fitted(self) -> Any:
        """The fitted values on the data's index, lazily on Dask; for levels, the chance of each."""
        return diagnostics.fitted(self._model)

    @property
    def linear_predictor(self) -> pd.Series:
        """The linear predictor of the fitted rows, offset included."""
        return self.predict(type="link")

    @property
    def fits(self) -> list[Self]:
        """In a fit pooled over `Imputations`, the fit to each frame; empty for any other fit."""
        return [as_fit(member) for member in self._model.members]

    @property
    def converged(self) -> bool:
        """Whether the solver reached its tolerance."""
        return self._model.estimates.converged

    @property
    def estimate_exists(self) -> bool:
        """False if the likelihood keeps rising as some coefficients run to infinity."""
        return self._model.estimate_exists

    @property
    def history(self) -> Table:
        """The deviance, with any penalty, and the step length of each iteration."""
        return summary.history(self._model)

    @property
    def steps(self) -> Table:
        """The models that `step` passed through on its way to this fit; empty for any other fit."""
        return Table(
            list(self._model.estimates.steps), columns=["step", "edf", "deviance", "criterion"]
        )

    @property
    def nobs(self) -> float:
        """The number of observations: rows of positive weight, or the events of a Cox model."""
        return self._model.nobs

    @property
    def edf(self) -> float:
        """The degrees of freedom of the whole fit: its rank, or its trace if it has smooths."""
        return self._model.edf

    @property
    def df_residual(self) -> float:
        """`nobs` less `edf`."""
        return self._model.df_residual

    @property
    def deviance(self) -> float:
        """The residual deviance; for `lm`, the residual sum of squares."""
        return self._model.deviance

    @property
    def null_deviance(self) -> float:
        """The deviance with no terms: only the intercept, if there is one, and the offset."""
        return self._model.null_deviance

    @property
    def dispersion(self) -> float:
        """Pearson's estimate of the dispersion, or 1 where the model fixes it."""
        return self._model.dispersion

    @property
    def loglik(self) -> float:
        """The maximised log-likelihood; NaN for a quasi family."""
        return self._model.loglik

    @property
    def aic(self) -> float:
        """Akaike's information criterion. After REML or ML it counts the choice of smoothness."""
        return self._model.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return self._model.bic

    @property
    def r_squared(self) -> float:
        """The share of the null deviance that the model explains."""
        return summary.r_squared(self._model)

    @property
    def adj_r_squared(self) -> float:
        """`r_squared`, adjusted for the degrees of freedom."""
        return summary.adj_r_squared(self._model)

    @property
    def correlation(self) -> pd.Series:
        """The parameters of `correlation=`; empty if it was not given."""
        return correlation(self._model).copy()

    @property
    def var_corr(self) -> Table:
        """The variances of the random effects: `grp`, `var1`, `var2`, `vcov` and `sdcor`."""
        return random_effects.var_corr(self._model)

    def ranef(self) -> dict[str, pd.DataFrame]:
        """Give the random effects of the groups: their conditional modes, by grouping factor.

        Examples
        --------
        >>> fit = gf.lmer("Reaction ~ Days + (Days | Subject)", gf.datasets.load("sleepstudy"))
        >>> fit.ranef()["Subject"].loc["308"].round(1).to_dict()
        {'(Intercept)': 2.3, 'Days': 9.2}
        """
        return random_effects.ranef(self._model)

    def ranef_se(self) -> dict[str, pd.DataFrame]:
        """Give the standard deviations of `ranef`, were the other parameters known, as lme4 does.

        Examples
        --------
        >>> fit = gf.lmer("Reaction ~ Days + (Days | Subject)", gf.datasets.load("sleepstudy"))
        >>> fit.ranef_se()["Subject"].loc["308"].round(1).to_dict()
        {'(Intercept)': 12.1, 'Days': 2.3}
        """
        return random_effects.ranef_se(self._model)

    def summary(self) -> Summary:
        """Report on the fit, in R's layout.

        Returns
        -------
        Summary
            It prints as text or HTML, has `to_markdown` and `to_latex`, and holds the tables
            `coefficients`, `smooths` and `tests`.

        Examples
        --------
        >>> fit = gf.lm("mpg ~ wt", gf.datasets.load("mtcars"))
        >>> fit.summary().coefficients["t value"].round(2).tolist()
        [19.86, -9.56]
        """
        return copy.deepcopy(summary.summary(self._model))

    def tidy(
        self,
        exponentiate: bool = False,
        conf_int: bool = False,
        level: float = 0.95,
        method: str | None = None,
    ) -> Table:
        """Give a row for each coefficient, under the same column names for every model.

        Parameters
        ----------
        exponentiate
            Whether to give odds, rate or hazard ratios. Standard errors stay on the log scale.
        conf_int
            Whether to add `conf_low` and `conf_high`, from `confint`.
        level, method
            As for `confint`. The heading names the method; the p-values are always Wald's.

        Examples
        --------
        >>> fit = gf.glm("low ~ smoke", gf.datasets.load("birthwt"), family="binomial")
        >>> fit.tidy(exponentiate=True)["estimate"].round(3).tolist()
        [0.337, 2.022]
        """
        return summary.tidy(self._model, exponentiate, conf_int, level, method)

    def glance(self) -> Table:
        """Give the figures of the whole fit in one row.

        Examples
        --------
        >>> gf.lm("mpg ~ wt", gf.datasets.load("mtcars")).glance()["aic"].round(2).tolist()
        [166.03]
        """
        return summary.glance(self._model)

    def anova(self, test: str | None = None, type: int | str = 1) -> Table:
        """Test the terms in sequence, or each after the others.

        Parameters
        ----------
        test
            "F", "LRT" (or "Chisq"), "Rao" or "Wald". The default is F where a dispersion is
            estimated, Wald on a robust fit, and otherwise LRT.
        type
            1 adds the terms in order. 2 tests each after all terms that do not contain it. 3 tests
            each after all others, which is meaningful only with sum or polynomial contrasts.

        Examples
        --------
        >>> fit = gf.lm("breaks ~ wool * tension", gf.datasets.load("warpbreaks"))
        >>> fit.anova()["F value"].round(2).tolist()
        [3.77, 8.5, 4.19, nan]
        """
        if isinstance(test, Fit):
            raise GamformulaError("To compare fits, write gf.anova(first, second).")
        return term_tests.anova(self._model, test, type)

    def drop1(self, scope: Scope | None = None, test: str | None = None) -> Table:
        """Test each term by dropping it, on the same rows.

        Parameters
        ----------
        scope
            The terms to test, as a formula or a list. By default, those that no other contains.
        test
            As for `anova`.

        Examples
        --------
        >>> fit = gf.glm("low ~ lwt + smoke", gf.datasets.load("birthwt"), family="binomial")
        >>> fit.drop1()["LRT"].round(3).tolist()
        [nan, 5.464, 4.35]
        """
        return term_tests.drop1(self._model, scope, test)

    def add1(self, scope: Scope, test: str | None = None) -> Table:
        """Test each of some new terms by adding it, all on the same rows.

        Parameters
        ----------
        scope
            A list of terms, or a formula such as "~ . + x + a:b". A formula's interactions are
            tried only if the model has their margins.
        test
            As for `anova`.

        Examples
        --------
        >>> fit = gf.lm("mpg ~ wt", gf.datasets.load("mtcars"))
        >>> fit.add1("~ . + hp + qsec")["F value"].round(2).tolist()
        [nan, 12.38, 12.29]
        """
        return term_tests.add1(self._model, scope, test)

    def update(self, formula: str | None = None, *, data: Any = None, **keywords: Any) -> Self:
        """Fit again with a changed formula, other data or other keywords.

        Parameters
        ----------
        formula
            A dot stands for what that side was, as in ". ~ . + x". On a fit that a search chose, a
            formula changes the chosen model and gives an ordinary fit; without one, the search
            runs again on the same candidates.
        data
            By default, the data of this fit.
        **keywords
            Any keyword of the function that made this fit.

        Examples
        --------
        >>> gf.lm("mpg ~ wt + hp", gf.datasets.load("mtcars")).update(". ~ . - hp + qsec").formula
        'mpg ~ wt + qsec'
        """
        return as_fit(update.update(self._model, formula, data, keywords))

    def step(
        self,
        scope: Any = None,
        alternatives: Mapping[str, Sequence[str | None]] | None = None,
        direction: str | None = None,
        criterion: str | float = "AIC",
        n_jobs: int | None = None,
    ) -> Self:
        """Add, drop and exchange terms, one step at a time, while the criterion falls.

        Every model is fitted to the same rows, and an interaction keeps its margins. Tests and
        intervals of the chosen fit do not allow for the search.

        Parameters
        ----------
        scope
            The terms that may be added, as a formula such as "~ .^2" or a list. A dict gives those
            as "upper", and the terms that must stay as "lower".
        alternatives
            For a variable, the forms that it may take, as in {"x": ["x", "s(x, 2)", "s(x, 4)"]}.
            It takes one of them, or none unless the lower scope has it.
        direction
            "backward", "forward" or "both". The default is "both" with a scope or alternatives,
            and otherwise "backward".
        criterion
            "AIC", "BIC", or the cost of a degree of freedom.

        Returns
        -------
        Fit
            The last model. Its `steps` is the record of the search.

        Examples
        --------
        >>> best = gf.lm("mpg ~ wt + drat + disp + qsec", gf.datasets.load("mtcars")).step()
        >>> best.formula, best.steps["step"].tolist()
        ('mpg ~ wt + drat + qsec', ['', '- disp'])
        """
        return as_fit(stepwise.step(self._model, scope, alternatives, direction, criterion, n_jobs))

    def confint(
        self, parm: Parm = None, level: float = 0.95, method: str | None = None, of: Derived = None
    ) -> Table:
        """Give confidence intervals, by default from the profile likelihood.

        Parameters
        ----------
        parm
            Labels or positions of coefficients, or terms; also "theta", "scale", a threshold,
            "sigma" or "dispersion". By default, all of `coef`.
        method
            "profile", "wald" (the delta method, for `of`) or "empirical". A robust fit defaults
            to "wald".
        of
            A function of the coefficients: an expression in their labels, a function of the `coef`
            Series, or a list or dict of those. The heading shows its estimate.

        Examples
        --------
        >>> fit = gf.glm("am ~ wt", gf.datasets.load("mtcars"), family="binomial")
        >>> fit.confint("wt").round(2).to_numpy().tolist()
        [[-7.7, -1.83]]
        >>> fit.confint(of="-`(Intercept)` / wt").round(2).to_numpy().tolist()
        [[2.63, 3.27]]
        """
        return intervals.confint(self._model, parm, level, method, of)

    def profile(self, parm: Parm = None, at: Any = None, of: Derived = None) -> Profile:
        """Trace the likelihood, maximised over the other parameters.

        Parameters
        ----------
        parm, of
            As for `confint`. A list of exactly two gives their joint profile, on a grid.
        at
            The values to visit; for a pair, two lists of values. By default the grid reaches three
            standard deviations of the profile on each side.

        Returns
        -------
        Table
            `parameter`, `value`, `deviance` (the rise in scaled deviance) and `z` (its signed
            root); for a pair, their two values and `deviance`. It has `plot()`.

        Examples
        --------
        >>> fit = gf.glm("am ~ wt", gf.datasets.load("mtcars"), family="binomial")
        >>> fit.profile("wt", at=[-6, 0])["z"].round(2).tolist()
        [-1.17, 4.9]
        """
        return profiles.profile(self._model, parm, at, of)

    def wald_test(
        self, hypotheses: Names = None, *, terms: Names = None, nonlinear: bool = False
    ) -> WaldTest:
        """Test equations in the coefficients, or whole terms, jointly, with the fit's covariance.

        Parameters
        ----------
        hypotheses
            Equations such as "a = 2 * b". With no "=", the right side is 0, and a term stands for
            all its coefficients. Those that are not linear are tested by the delta method.
        terms
            Terms whose coefficients are all zero. A column that is not itself a term stands for
            every term that reads it.
        nonlinear
            Whether to test only that the `ns()` and `rcs()` in `terms` are straight lines.

        Examples
        --------
        >>> fit = gf.lm("mpg ~ wt + factor(cyl)", gf.datasets.load("mtcars"))
        >>> round(fit.wald_test("factor(cyl)6 = factor(cyl)8").statistic, 3)
        1.788
        """
        return wald_test(self._model, hypotheses, terms, nonlinear)

    def robust(
        self,
        kind: str | None = None,
        cluster: Any = None,
        *,
        strata: Any = None,
        fpc: Any = None,
        lags: int | None = None,
    ) -> Self:
        """Give the same fit with a sandwich covariance, which its tests and intervals then use.

        Parameters
        ----------
        kind
            "HC0", "HC1", "HC2" or "HC3". As in R's sandwich package, the default for `lm` and `glm`
            is "HC3", or with clusters "HC1" for `lm`; in every other case it is "HC0". "HAC" is
            Newey and West's, for rows that are one series, in order.
        cluster
            Which rows belong together: a column or expression, a Series or an array. A formula
            such as "~ firm + year", or a list, clusters in several ways at once, and `a:b` crosses
            two columns. Matched sets are clusters unless others are given.
        strata, fpc
            The strata of a survey, and each one's number of units or the share that was sampled.
            With either, errors and degrees of freedom are those of R's `svyglm`, `cluster` gives
            the sampling units, and rows outside `subset=` stay in the design.
        lags
            For "HAC", how many rows apart errors may be correlated; by default, their rule of 1994.

        Examples
        --------
        >>> fit = gf.lm("mpg ~ wt", gf.datasets.load("mtcars"))
        >>> fit.robust("HC3").se.round(3).tolist()
        [2.427, 0.738]
        """
        return as_fit(robust.robust(self._model, kind, cluster, strata, fpc, lags))

    def predict(
        self,
        newdata: Any = None,
        type: str | None = None,
        se_fit: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        *,
        reference: str | None = None,
        times: Any = None,
        p: Any = None,
        exclude: str | Sequence[str] | None = None,
        unconditional: bool = False,
    ) -> Any:
        """Predict for new rows, with the knots and levels of the fit, or for the fitted rows.

        Parameters
        ----------
        newdata
            A table with the predictors. A row with a missing value gets NaN.
        type
            "link", "response", "terms", or "lpmatrix" for the matrix that takes `full_coef` to the
            link, less any offset. The default is R's. Some models have more:

            - `coxph`, `clogit`: "lp" (the default) for the log relative risk, "risk" for its
              exponential, and "expected" for the events in a row's follow-up, or its chance of
              being the case, which needs the response. Cox's "survival" is exp(-expected). For
              `clogit`, "response" is that chance in new sets, each taken to have one case.
            - `survreg`: "quantile", the time by which a share `p` have failed, and its log,
              "uquantile". "lp" and "linear" are the link.
            - `polr`: "class" (the default), the likeliest level. "response" or "probs" has a
              column for the chance of each level, with limits symmetric in its log odds.
            - `hare`: "hazard", "cumhaz", "survival" and "density" at `times`, and "quantile".
              The link is the log hazard at each row's own time.
        se_fit
            Whether to add standard errors.
        interval
            "confidence" or "profile" for the mean; "prediction" for a new normal response;
            "simultaneous" for a band that holds the means of all these rows at once.
        reference
            What "lp" and "risk" are relative to: the means of the row's stratum ("strata", the
            default), those of the whole "sample", or "zero". As in R, the sample's means leave
            columns of 0 and 1 uncentred.
        times, p
            One value, or several, which then get a column each. By default each row's own time;
            and the shares 0.1 and 0.9 for `survreg`, as in R, or 0.5 for `hare`.
        exclude
            Terms to count as zero, whose columns are then not needed. "random" is every random
            effect, and predicts for the population. A new group counts as zero, with a warning.
        unconditional
            Whether errors and limits allow for the choice of smoothness by REML or ML.

        Returns
        -------
        Series or DataFrame
            A Series, or a frame of `fit`, `se_fit`, `lwr` and `upr`. For "terms", a column for each
            term, under those names if several are asked for.

        Examples
        --------
        >>> fit = gf.lm("mpg ~ wt", gf.datasets.load("mtcars"))
        >>> fit.predict({"wt": [3]}, interval="confidence").round(2)
             fit    lwr    upr
        0  21.25  20.12  22.38
        >>> fit = gf.survreg("Surv(time, status) ~ karno", gf.datasets.load("veteran"))
        >>> fit.predict({"karno": [60]}, type="quantile", p=0.5).round(1).tolist()
        [79.0]
        """
        model = random_effects.excluding(self._model, exclude)
        wanted = Uncertainty.read(se_fit, interval, level, unconditional)
        return predict(model, newdata, type, wanted, reference=reference, times=times, p=p)

    def effects(
        self,
        variables: str | Sequence[str],
        at: Any = None,
        given: Settings | None = None,
        type: str = "response",
        *,
        average: bool = False,
        level: float = 0.95,
        exclude: str | Sequence[str] | None = None,
        reference: Any = None,
        times: Any = None,
        se_fit: bool | None = None,
    ) -> Table:
        """Predict, with confidence limits, as one or more columns vary.

        Parameters
        ----------
        variables
            A column that the model reads, or a list of them, whose grids are then crossed.
        at
            Its values; for several, a dict of values by column. By default every level of a factor,
            and up to 50 steps over the range of a number.
        given
            Values of other columns; a list is crossed with the grid. Any column left is held at
            its median or, if it is a factor or has two values, at its commonest value.
        type
            "response" or "link". A Cox or matched model's response is its risk relative to the
            sample's means. An ordered response has a row for the chance of each `level`. A
            survival model also has "survival", "incidence" and "rmst", at `times`.
        average
            Whether to average the predictions over the fitted rows, each with its own values of the
            columns that are left, rather than hold those columns fixed.
        exclude
            As in `predict`. A bar counts as zero anyway, unless its groups vary or are given.
        reference
            A value of a column that varies, as in {"age": 60}. Each row is then compared with the
            same row at that value: as the model's ratio of odds, rates or hazards if it has one,
            and else as a difference. `type` may then also be "ratio", as in `contrast`.
        se_fit
            Whether to add `se_fit` and `df`, and for a comparison `p_value`. By default, only with
            `reference` or `times`.

        Returns
        -------
        Table
            The columns that vary, then `fit`, `lwr` and `upr`. The heading says what is held where.

        Examples
        --------
        >>> fit = gf.glm("low ~ lwt + smoke", gf.datasets.load("birthwt"), family="binomial")
        >>> fit.effects("lwt", at=[100, 160])
        Predicted low, with 95% confidence limits
        Held at smoke = 0
           lwt     fit     lwr     upr
        0  100  0.3295  0.2253  0.4537
        1  160  0.1810  0.1091  0.2849
        """
        options = {"times": times, "reference": reference, "se_fit": se_fit}
        return effects.effects(
            self._model, variables, at, given, type, average, level, exclude, **options
        )

    def contrast(
        self,
        a: Settings,
        b: Settings,
        exponentiate: bool = False,
        *,
        given: Settings | None = None,
        type: str = "link",
        level: float = 0.95,
        exclude: str | Sequence[str] | None = None,
        average: bool = False,
        times: Any = None,
        se_fit: bool | None = None,
    ) -> Table:
        """Compare two settings of the predictors: `a` less `b`, with Wald limits.

        Parameters
        ----------
        a, b
            Values by column. Lists give several contrasts, paired in order; a single value serves
            them all.
        exponentiate
            Whether to give the ratio: of odds under a logit link, of rates under a log link, of
            hazards in a Cox model.
        given
            Values that both settings share. Lists are paired with those of `a` and `b` if all are
            equally long, and are otherwise crossed. Any column left is held as in `effects`.
        type
            "link"; "response" for a difference of means or of risks; or "ratio" for their ratio,
            with limits that are symmetric in its log. A survival model also has "survival",
            "incidence" and "rmst", at `times`, whose ratios `exponentiate` gives.
        average
            Whether to standardise: to give every fitted row each setting in turn, and compare the
            two averages.
        se_fit
            Whether to add `se_fit`, `df` and `p_value`. By default, only with `average`, `times` or
            `type="ratio"`.
        exclude
            As in `effects`.

        Returns
        -------
        Table
            The values given as lists, then `fit`, `lwr` and `upr`.

        Examples
        --------
        >>> fit = gf.glm("low ~ ns(age, 3)", gf.datasets.load("birthwt"), family="binomial")
        >>> fit.contrast({"age": 35}, {"age": 20}, exponentiate=True)
        Odds ratio, with 95% confidence limits
        age = 35 against age = 20
             fit      lwr   upr
        0  0.112  0.01229  1.02
        """
        options = {"average": average, "times": times, "se_fit": se_fit}
        return comparisons.contrast(
            self._model, a, b, exponentiate, given, type, level, exclude, **options
        )

    def means(
        self,
        factors: Names = None,
        by: Names = None,
        at: Any = None,
        type: str = "response",
        *,
        level: float = 0.95,
        exclude: Names = None,
    ) -> Table:
        """Give estimated marginal means, as R's emmeans does.

        Other factors, and numbers with two values, are averaged over with equal weights on the
        scale of the link. Other numbers are held at their means.

        Parameters
        ----------
        factors, by
            Columns, or lists of them. There is a row for each combination of their levels, the
            first changing fastest. With none, this is the overall mean.
        at
            Values of any columns, in place of their levels or means.
        type, exclude
            As in `effects`.

        Returns
        -------
        Table
            The levels, then `fit`, `se_fit`, `df`, `lwr` and `upr`; NaN where the design cannot
            estimate the mean. The heading says what is held and what is averaged.

        Examples
        --------
        >>> gf.lm("breaks ~ wool + tension", gf.datasets.load("warpbreaks")).means("wool")
        Predicted breaks, with 95% confidence limits
        Averaged equally over the levels of tension
           wool    fit  se_fit  df    lwr    upr
        0  A     31.04   2.236  50  26.55  35.53
        1  B     25.26   2.236  50  20.77  29.75
        """
        return means.means(self._model, factors, by, at, type, level, exclude)

    def pairs(
        self,
        factor: str | Sequence[str],
        by: Names = None,
        against: Any = None,
        adjust: str | None = None,
        exponentiate: bool = False,
        *,
        at: Any = None,
        type: str = "link",
        level: float = 0.95,
        exclude: Names = None,
    ) -> Table:
        """Compare the `means` of a factor: each earlier level less each later one.

        Parameters
        ----------
        factor
            A column; or a list of them, whose combinations are then compared.
        by
            Columns within whose levels to compare. Each group is a family of its own.
        against
            A level to subtract from each of the others, such as a control.
        adjust
            "tukey", or with `against` "dunnett", by default; or "holm", "bonferroni" or "none".
            The limits are adjusted too, and for "holm" are Bonferroni's.
        exponentiate, type
            As in `contrast`.
        at, exclude
            As in `means`.

        Returns
        -------
        Table
            `contrast` and the levels of `by`, then `fit`, `se_fit`, `df`, `lwr`, `upr`, `p_value`.

        Examples
        --------
        >>> fit = gf.lm("breaks ~ wool + tension", gf.datasets.load("warpbreaks"))
        >>> fit.pairs("tension").set_index("contrast")["p_value"].round(4).to_dict()
        {'L - M': 0.0336, 'L - H': 0.0011, 'M - H': 0.4474}
        """
        return means.pairs(
            self._model, factor, by, against, adjust, exponentiate, at, type, level, exclude
        )

    def slopes(
        self,
        x: str,
        at: Any = None,
        by: Names = None,
        given: Settings | None = None,
        average: bool = False,
        type: str = "response",
        *,
        level: float = 0.95,
        exclude: Names = None,
    ) -> Table:
        """Give the derivative of the prediction in a column, through every term that reads it.

        Parameters
        ----------
        x
            A numeric column.
        at
            Its values. By default its median, or with `average` each row's own.
        by
            Columns with levels, each of which gets a slope. With `average`, that is the mean over
            the rows which have that level.
        given, average, type, exclude
            As in `effects`.

        Returns
        -------
        Table
            The columns that vary, then `fit`, `se_fit`, `df`, `lwr`, `upr` and `p_value`.

        Examples
        --------
        >>> fit = gf.lm("mpg ~ log(hp) * am", gf.datasets.load("mtcars"))
        >>> fit.slopes("hp", at=100, by="am")["fit"].round(3).tolist()
        [-0.087, -0.096]
        """
        return slopes.slopes(self._model, x, at, by, given, average, type, level, exclude)

    def residuals(self, type: str | None = None, *, seed: Seed = None) -> Any:
        """Give residuals on the data's index; for a fit to a Dask frame, lazily.

        Parameters
        ----------
        type
            The default is R's. Every model has "partial", with a column for each term. Where each
            row has a distribution, "quantile" residuals are standard normal if the model is right.

            - `lm`, `glm`: "deviance", "pearson", "working" or "response".
            - `coxph`, `clogit`: "martingale", "deviance" or "coxsnell"; with a column for each
              coefficient, "score", "dfbeta" or "dfbetas", of which the last two include the
              weights. `coxph` has "schoenfeld" and "scaledsch", for the rows with an event, and
              `clogit` has "response" and "pearson".
            - `survreg`, without the weights: "response", "deviance" or "working"; "matrix", each
              row's log-likelihood and its derivatives; or the displacement of the likelihood by a
              change in the row's weight ("ldcase"), its time ("ldresp") or its scale ("ldshape").
        seed
            For the quantile residuals of counts, levels and censored times, which are random.

        Examples
        --------
        >>> fit = gf.lm("mpg ~ wt", gf.datasets.load("mtcars"))
        >>> fit.residuals().round(2).tolist()[:3]
        [-2.28, -0.92, -2.09]
        """
        return diagnostics.residuals(self._model, type, seed)

    def influence(self) -> pd.DataFrame:
        """Give each row's leverage, standardised and studentised residual and Cook's distance.

        Examples
        --------
        >>> fit = gf.lm("mpg ~ wt", gf.datasets.load("mtcars"))
        >>> fit.influence().max().round(3).to_dict()
        {'hat': 0.195, 'std_resid': 2.335, 'stud_resid': 2.538, 'cooks_d': 0.532}
        """
        return diagnostics.influence(self._model)

    def dfbeta(self) -> pd.DataFrame:
        """Give, for each row, how much larger each coefficient is with it than without it.

        This is exact for `lm`, and otherwise R's one-step approximation.

        Examples
        --------
        >>> fit = gf.lm("mpg ~ wt", gf.datasets.load("mtcars"))
        >>> fit.dfbeta()["wt"].abs().max().round(3).item()
        0.525
        """
        return diagnostics.dfbeta(self._model)

    def augment(self) -> pd.DataFrame:
        """Give the model's columns of the data beside `fitted`, `resid` and those of `influence`.

        An added column whose name the data already has gets a leading dot.

        Examples
        --------
        >>> list(gf.lm("mpg ~ wt", gf.datasets.load("mtcars")).augment().columns)
        ['mpg', 'wt', 'fitted', 'resid', 'hat', 'std_resid', 'stud_resid', 'cooks_d']
        """
        return diagnostics.augment(self._model)

    def vif(self) -> Table:
        """Give each term's generalised variance inflation factor.

        Examples
        --------
        >>> fit = gf.lm("mpg ~ wt + factor(cyl)", gf.datasets.load("mtcars"))
        >>> fit.vif()["GVIF"].round(3).tolist()
        [2.58, 2.58]
        """
        return diagnostics.vif(self._model)

    def concurvity(self, full: bool = True) -> Table:
        """Measure, from 0 to 1, how nearly the other terms can reproduce each smooth.

        Parameters
        ----------
        full
            If False, the result is a square table of `worst` for each pair of terms, in which
            "para" is all the parametric ones.

        Returns
        -------
        Table
            `worst` is the greatest share of any shape that the smooth could take, and `observed`
            is that of its fitted curve. Above about 0.8, the data can hardly tell the terms apart.

        Examples
        --------
        >>> fit = gf.gam("Ozone ~ s(Wind) + s(Temp)", gf.datasets.load("airquality"))
        >>> bool((fit.concurvity()["worst"] < 0.8).all())
        True
        """
        return smooth_checks.concurvity(self._model, full)

    def check_basis(self) -> Table:
        """Check that each smooth has room for the pattern in the data.

        Returns
        -------
        Table
            `k` is the most degrees of freedom that the smooth could use, and `edf` what it does
            use. `k_index` falls below 1, with a small `p_value`, if neighbours have like residuals.
            If so, and `edf` is near `k`, raise `k` or `df`, or narrow the span.

        Examples
        --------
        >>> fit = gf.gam("accel ~ s(times, k=4)", gf.datasets.load("mcycle"))
        >>> bool(fit.check_basis()["p_value"].iloc[0] < 0.001)
        True
        """
        return smooth_checks.check_basis(self._model)

    def simulate_df(self, term: str, n: int = 200, *, seed: int | None = None) -> SimulatedDf:
        """Find a term's degrees of freedom as its mean drop in deviance when it has no effect.

        Responses are drawn from the model without the term, and both models are fitted to each.
        Where the dispersion is estimated, each drop is divided by it.

        Parameters
        ----------
        term
            The label of a term.
        n
            The number of replicates.
        seed
            For the random draws.

        Returns
        -------
        SimulatedDf
            With `df`, `variance`, `replicates`, `observed` and `p_value`; `shape` and `rate` of the
            gamma approximation; `scale` and `scaled_df` of the chi-squared one; and `quantiles()`.

        Examples
        --------
        >>> fit = gf.gam("survived ~ s(age, 3)", gf.datasets.load("haberman"), family="binomial")
        >>> 3 < fit.simulate_df("s(age, 3)", n=100, seed=1).df < 5
        True
        """
        return smooth_checks.simulate_df(self._model, term, n, seed)

    def bootstrap(
        self,
        n: int = 999,
        kind: str = "pairs",
        statistic: Any = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        groups: Any = None,
    ) -> Bootstrap:
        """Refit the model to `n` resamples, on the same bases.

        Parameters
        ----------
        kind
            "pairs" draws rows, or whole matched sets or clusters. "parametric" draws responses
            from the fitted model. "residual" adds resampled residuals to the fitted values.
        statistic
            An expression in the coefficient labels, a list or dict of those, or a function of a
            fit. By default, `coef`; for an adaptive fit, which searches again, its predictions.
        seed
            It gives the same replicates whatever `n_jobs` is.
        n_jobs
            The number of processes; -1 for one on each core.
        groups
            Rows to draw together, given as `weights=` is. By default, the fit's sets or clusters.

        Returns
        -------
        Bootstrap
            It has `estimate`, `replicates`, `se`, `bias`, `failed`, `confint()` and `plot()`.

        Examples
        --------
        >>> fit = gf.glm("Days ~ Eth", gf.datasets.load("quine"), family="poisson")
        >>> fit.se.round(2).tolist(), fit.bootstrap(499, seed=1).se.round(1).tolist()
        ([0.03, 0.04], [0.1, 0.2])
        """
        return resampling.bootstrap(
            self._model, n, kind, _of_models(statistic, self), seed, n_jobs, groups
        )

    def simulate(self, n: int = 1, seed: Seed = None) -> pd.DataFrame:
        """Draw `n` responses from the fitted model, for the fitted rows.

        Returns
        -------
        DataFrame
            Columns `sim_1`, `sim_2`, ... on the data's index. A response of several columns, such
            as a time and a status, has them under each of those names.

        Examples
        --------
        >>> fit = gf.glm("Days ~ Eth", gf.datasets.load("quine"), family="poisson")
        >>> fit.simulate(3, seed=1).shape
        (146, 3)
        """
        return resampling.simulate(self._model, n, seed)

    def cross_validate(
        self,
        folds: Any = FOLDS,
        loss: Any = "deviance",
        repeats: int | None = None,
        groups: Any = None,
        seed: Seed = None,
        kind: str = "folds",
        n_jobs: int | None = None,
    ) -> CrossValidation:
        """Estimate the loss on new rows. Knots, smoothness and searches are learnt in each fold.

        Parameters
        ----------
        folds
            Their number, "loo" to leave out one row or group at a time, or a label for each row.
        loss
            "deviance", "squared", "brier", "auc" or "concordance"; for the last two, more is
            better. Or a function of (observed, predicted), which gives a number for each row or
            one for them all.
        repeats
            How many times to deal the folds (1), or how many samples to draw (100).
        groups
            Rows to hold out together, given as `weights=` is. By default, the fit's sets or
            clusters. Matched sets are never split.
        kind
            "subsample" holds out a random `1 / folds` of the rows each time, or the share that
            `folds` gives. "bootstrap" trains on a resample and tests on the rows that it missed.
        seed, n_jobs
            As for `bootstrap`.

        Returns
        -------
        CrossValidation
            It has `loss`, `se`, `splits` and `failed`.

        Examples
        --------
        >>> fit = gf.lm("mpg ~ wt", gf.datasets.load("mtcars"))
        >>> round(fit.cross_validate("loo").loss, 3)
        10.251
        """
        return cross_validation.cross_validate(
            self._model, folds, loss, repeats, groups, seed, kind, n_jobs
        )

    def subgroups(
        self,
        treatment: str,
        by: str | Sequence[str],
        *,
        exponentiate: bool | None = None,
        level: float = 0.95,
        labels: Mapping[str, str] | None = None,
    ) -> Table:
        """Estimate a treatment's effect within subgroups, and test whether it differs among them.

        Parameters
        ----------
        treatment
            A column that is a term of the model. Each level is compared with the first.
        by
            Columns or expressions. Each is added to the model in turn, with its interaction.
        exponentiate
            Whether to give ratios. By default, where they have a meaning.
        labels
            Names for variables and levels, as in `{"sex": "Sex", "sex=F": "Women"}`.

        Examples
        --------
        >>> fit = gf.coxph("Surv(time, status) ~ sex", gf.datasets.load("lung"))
        >>> fit.subgroups("sex", "age > 65")["n"].tolist()
        [228, 136, 92]
        """
        return subgroups.subgroups(self._model, treatment, by, exponentiate, level, labels)

    def score(self, newdata: Any = None, times: Any = None, *, level: float = 0.95) -> Table:
        """Measure how well the fit predicts new rows, which must have the response.

        Parameters
        ----------
        times
            For a survival fit: when the risks are checked, for `brier` and `intercept`.

        Returns
        -------
        Table
            `estimate`, `lwr` and `upr` of those of `concordance`, `brier`, the calibration `slope`
            and `intercept`, and `deviance` for each row, that suit the model.

        Examples
        --------
        >>> births = gf.datasets.load("birthwt")
        >>> fit = gf.glm("low ~ lwt + smoke", births[::2], family="binomial")
        >>> list(fit.score(births[1::2]).index)
        ['concordance', 'brier', 'slope', 'intercept', 'deviance']
        """
        return scoring.score(self._model, newdata, times, level)

    def validate(
        self, n: int = 200, seed: Seed = None, times: Any = None, *, n_jobs: int | None = None
    ) -> Table:
        """Estimate, from `n` bootstrap resamples, how the fit would `score` on new subjects.

        Each resample learns its knots and smoothness again, and repeats any search and `step`.

        Returns
        -------
        Table
            The rows of `score`: `apparent` on the fitted rows, its `optimism`, and `corrected`.

        Examples
        --------
        >>> fit = gf.glm("low ~ age + lwt + smoke", gf.datasets.load("birthwt"), family="binomial")
        >>> bool(fit.validate(40, seed=1).loc["slope", "corrected"] < 1)
        True
        """
        return validation.validate(self._model, n, seed, times, n_jobs)

    def plot(
        self,
        kind: str = "terms",
        *,
        terms: Names = None,
        residuals: bool | None = None,
        bands: bool | None = None,
        rug: bool | None = None,
        exponentiate: bool | None = None,
        level: float | None = None,
        lags: int | None = None,
        ax: Target = None,
        **options: Any,
    ) -> Any:
        """Draw the fit. This needs matplotlib.

        Parameters
        ----------
        kind
            "terms": each term's part in the linear predictor, as `predict(type="terms")` gives it.
            "effects": the predicted response against each column, as `effects` gives it; with
            `reference=`, as a ratio or a difference against that value.
            "forest": the coefficients or their ratios, with the intervals of `confint`; those of
            bases such as `ns` only on request.
            With `labels=`, True or as in `subgroups`, they get plain names and reference rows.
            "subgroups": the table of `subgroups`, for the treatment in `terms` and `by=`.
            "means": those of `means` and their `pairs`, with `by=`, `against=` and `adjust=`.
            "calibration", "roc": on the fitted rows or `newdata=`; for survival, at `times=`.
            "survival", "incidence": adjusted curves for the column in `terms`.
            "caterpillar": the groups' effects, with their limits.
            "rootogram": how often each count was seen, and how often it was expected.
            "diagnostics": the four plots of residuals and influence.
            "quantile": quantile residuals, drawn with seed 0, against the normal law and the fit.
            "influence": how far each row, or each matched set, moves each coefficient.
            "autocorrelation": of the residuals, in the order of the rows.
            "schoenfeld": a Cox model's coefficients over time.
            "log-minus-log": Kaplan-Meier curves by each column, for a survival model.
        terms
            The terms or coefficients to draw. "effects" and "log-minus-log" take columns, and
            "effects" also takes "a:b" for a curve in `a` at each level or quartile of `b`.
        residuals
            For "terms": whether to add partial residuals to each curve. By default not.
        bands, rug
            For "terms" and "effects": whether to draw the limits, which for terms are two standard
            errors, and to mark the observed values. By default both.
        exponentiate
            For "forest": whether to draw ratios. By default, where they have a meaning.
        level
            For "forest" and "effects": the confidence level. By default 0.95.
        lags
            For "autocorrelation": how many. By default 10 log10(rows).
        ax
            The matplotlib axes to draw in, one for each panel. By default those of a new figure.

        Returns
        -------
        The axes of a lone panel, or a flat array of several.

        Examples
        --------
        >>> fit = gf.gam("Ozone ~ s(Temp, 4) + s(Wind, 4)", gf.datasets.load("airquality"))
        >>> [ax.get_xlabel() for ax in fit.plot(residuals=True)]
        ['Temp', 'Wind']
        """
        marks = {"residuals": residuals, "bands": bands, "rug": rug, "exponentiate": exponentiate}
        options |= {"terms": terms, "level": level, "lags": lags}
        return plot.plot(self._model, kind, ax, **marks, **options)

    def save(self, path: str | os.PathLike[str], data: bool = False) -> None:
        """Write the fit to a file that `gf.load` reads, in this or any later version.

        The file is a zip of JSON and arrays, with no code in it. It replaces any file at `path` in
        one step, so a failure leaves the old one as it was.

        Parameters
        ----------
        data
            Whether to write the data too, with all its columns. Without it the loaded fit prints
            and predicts, but cannot give residuals or refit.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> fit = gf.lm("mpg ~ wt", gf.datasets.load("mtcars"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(path := pathlib.Path(folder, "mpg.fit"), data=True)
        ...     gf.load(path).residuals().equals(fit.residuals())
        True
        """
        stored_fits.save(self._model, path, data)


def as_fit(model: FittedModel) -> Any:
    """Give a model the class of its kind."""
    return _CLASSES.get((type(model.kind), model.call.search is not None), Fit)(model)


def model_of(fit: object) -> FittedModel:
    """The values behind a fit."""
    if not isinstance(fit, Fit):
        raise GamformulaError(f"Only fits can be compared, not a {type(fit).__name__}.")
    return fit._model


def fit_formula(kind: ModelKind, formula: object, data: object, keywords: Mapping[str, Any]) -> Any:
    """All that a fitting function does: read its arguments, fit, and warn of any doubts."""
    return as_fit(fit_with(kind, *first_call(formula, data), keywords))


def _of_models(statistic: Any, original: Fit) -> Any:
    """Let the user's function of a fit take a model."""
    return partial(_through_fit, statistic, original) if callable(statistic) else statistic


def _through_fit(function: Callable[[Fit], Any], original: Fit, model: FittedModel) -> Any:
    return function(original if model is original._model else as_fit(model))


def load(path: str | os.PathLike[str], env: Mapping[str, Any] | None = None) -> Any:
    """Read a fit that `save` wrote. No code from the file is run.

    Parameters
    ----------
    env
        Your own functions and smoothers, under the names that the formula gives them, and your own
        `Family` or `Link`, under "family" or "link". An error names any that are needed.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> names = {"tonnes": lambda wt: 0.4536 * wt}
    >>> fit = gf.lm("mpg ~ tonnes(wt)", gf.datasets.load("mtcars"), env=names)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(path := pathlib.Path(folder, "mpg.fit"))
    ...     gf.load(path, env=names).predict({"wt": [3]}).round(2).tolist()
    [21.25]
    """
    return as_fit(stored_fits.load(path, env))
