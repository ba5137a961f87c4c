"""What a fit can say about the correlation and the spread of its errors."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from gamformula.design.correlation import Autoregressive
from gamformula.errors import GamformulaError
from gamformula.fitting.figure import stored_as
from gamformula.fitting.model import FittedModel, Parts
from gamformula.likelihoods.correlated import Correlated, EstimatingEquations
from gamformula.reports.table import Table
from gamformula.solvers.solve import solve


@stored_as("correlation")
def correlation(model: FittedModel) -> pd.Series:
    """The parameters of `correlation=`; none if it was not given."""
    if not model.conventions.correlated:
        return pd.Series(dtype=float)
    own = cast(Correlated, model.solution.posed.likelihood)
    return pd.Series(own.pattern.reported(own.correlations), own.pattern.labels, dtype=float)


def need_likelihood(model: FittedModel, what: str) -> None:
    """Refuse a fit by estimating equations."""
    if model.conventions.estimating:
        raise GamformulaError(
            f"{what} needs a likelihood, and {model.kind.in_place_of_likelihood}."
        )


def error_parts(model: FittedModel) -> Parts:
    """The tables that a summary has for the correlation and the spread."""
    if not model.conventions.correlated:
        return []
    own, parts = cast(Correlated, model.solution.posed.likelihood), []
    if len(own.correlations):
        shown = correlation(model).copy()
        if isinstance(own.pattern, Autoregressive) and own.pattern.step not in (None, 1):
            shown[f"at a gap of {own.pattern.step:.4g}"] = own.correlations[0]
        parts.append(Table({"Estimate": shown}, "Correlation of the errors:"))
    if own.spread_labels:
        ratios = {"Estimate": own.spread_coef, "Ratio": np.exp(own.spread_coef)}
        parts.append(Table(ratios, "Log standard deviation:", index=list(own.spread_labels)))
    return parts


@stored_as("qic")
@np.errstate(all="ignore")
def qic(model: FittedModel) -> float:
    """Pan's (2001) criterion. A dispersion that the family does not fix is profiled out."""
    solution, own = model.solution, cast(EstimatingEquations, model.solution.posed.likelihood)
    first = solve(
        replace(solution.problem.holding_smoothness(), likelihood=own.independent),
        replace(solution.control, max_iter=None),
    )
    information = first.posed.evaluate(first.params).information.dense()
    scale = first.working.likelihood.pearson(first.at) / model.nobs
    misfit = model.deviance
    if not own.family.fixed_dispersion:
        misfit = model.nobs * np.log(model.deviance / model.nobs)
    return float(misfit + 2 * np.vdot(information, model.covariance.dense()) / scale)


def described(model: FittedModel) -> str:
    """The formula, with those of further predictors and any model of the errors."""
    formula, given = model.call.formula, model.call.keywords
    parts = [given.get("correlation"), None if formula.others else given.get("dispersion")]
    return ", ".join(filter(None, [formula.whole_text, *parts]))
