"""Generalised least squares, and generalised estimating equations."""

from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from gamformula.errors import GamformulaError
from gamformula.fit import fit_formula
from gamformula.fitting.keywords import Shared, with_shared_keywords
from gamformula.fitting.model import FittedModel, SummaryLayout
from gamformula.models.linear import GlmFit, GlmKind, LmFit, LmKind
from gamformula.reports.numbers import significant
from gamformula.solvers.problem import Problem
from gamformula.tools.correlated_errors import qic


@dataclass(frozen=True)
class GlsKind(LmKind):
    """A linear model whose errors are correlated, or differ in spread."""

    reml: bool = True

    name = "gls"
    title = "generalised least squares"
    error_keywords = ("correlation", "dispersion")
    models_errors = "likelihood"

    def posed(self, problem: Problem) -> Problem:
        if self.reml not in (True, False):
            raise GamformulaError(f"reml must be True or False, not {self.reml!r:.60}.")
        return replace(problem, reml=bool(self.reml))

    def summary(self, model: FittedModel) -> SummaryLayout:
        if model.recipe.bars:
            return super().summary(model)
        sigma, left = significant(np.sqrt(model.dispersion)), significant(model.df_residual, 5)
        name = "Restricted log-likelihood" if model.is_restricted else "Log-likelihood"
        lines = [
            f"Residual standard error: {sigma} on {left} degrees of freedom",
            f"{name}: {significant(model.loglik, 6)}, AIC: {significant(model.aic, 6)}",
        ]
        return SummaryLayout(closing=["\n".join(lines)])


@dataclass(frozen=True)
class GeeKind(GlmKind):
    """A model for the means of rows that are correlated within groups."""

    name = "gee"
    title = "generalised estimating equations"
    predictor_keywords = ()
    in_place_of_likelihood = (
        'estimating equations have none. Use Wald limits, test="Wald" or test="Rao", and qic to '
        "compare fits"
    )
    models_errors = "equations"
    figures = (qic,)

    def summary(self, model: FittedModel) -> SummaryLayout:
        sizes = np.bincount(np.asarray(model.clusters))
        lines = [
            f"Dispersion: {significant(model.dispersion)}, QIC: {significant(qic(model), 6)}",
            f"{len(sizes):,} groups of {sizes.min():,} to {sizes.max():,} rows",
        ]
        return SummaryLayout(closing=["\n".join(lines)])

    def glance(self, model: FittedModel) -> dict[str, float]:
        return {"dispersion": model.dispersion, "qic": qic(model)}


class GlsFit(LmFit, kind=GlsKind):
    """A model fitted by generalised least squares, as `gls` returns it."""


class GeeFit(GlmFit, kind=GeeKind):
    """A model fitted by estimating equations, as `gee` returns it."""

    @property
    def qic(self) -> float:
        """Pan's information criterion, for comparing fits of one response. Less is better."""
        return qic(self._model)


@with_shared_keywords
def gls(
    formula: str,
    data: Any,
    *,
    correlation: str | None = None,
    dispersion: str | None = None,
    reml: bool = True,
    **shared: Unpack[Shared],
) -> GlsFit:
    """Fit a linear or additive model whose errors are correlated, or differ in spread.

    Parameters
    ----------
    formula
        An R formula.
    correlation
        "exchangeable(id)", "ar1(time | id)" or "unstructured(visit | id)". AR(1) is rho to the
        power of the gap in time; without `| id` the rows are one series.
    dispersion
        A model for the log standard deviation, such as "~ factor(visit)".
    reml
        Whether these maximise the restricted likelihood, or else the likelihood.

    Examples
    --------
    >>> sleep = gf.datasets.load("sleepstudy")
    >>> gf.gls("Reaction ~ Days", sleep, correlation="ar1(Days | Subject)").correlation.round(2)
    rho    0.8
    dtype: float64
    """
    keywords = {"correlation": correlation, "dispersion": dispersion, **shared}
    return fit_formula(GlsKind(reml), formula, data, keywords)


@with_shared_keywords
def gee(
    formula: str,
    data: Any,
    *,
    family: Any = "gaussian",
    correlation: str | None = None,
    **shared: Unpack[Shared],
) -> GeeFit:
    """Fit the means of correlated rows by estimating equations, with sandwich standard errors.

    Parameters
    ----------
    formula
        An R formula.
    family
        As in `glm`.
    correlation
        The groups and their working correlation: "independence(id)", "exchangeable(id)",
        "ar1(time | id)" or "unstructured(visit | id)". It must be given.

    Examples
    --------
    >>> visits = gf.datasets.load("epil")
    >>> fit = gf.gee("y ~ log(base)", visits, family="poisson", correlation="exchangeable(subject)")
    >>> fit.se.round(2).tolist()
    [0.49, 0.14]
    """
    return fit_formula(GeeKind(family), formula, data, {"correlation": correlation, **shared})
