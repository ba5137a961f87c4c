"""What a fit can say about the correlation and the spread of its errors."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import cast

import numpy as np
import pandas as pd

from gamformula.errors import GamformulaError, warn
from gamformula.fitting.figure import stored_as
from gamformula.fitting.model import FittedModel, Parts
from gamformula.inference.nesting import is_nested
from gamformula.inference.tails import chi_squared_tail
from gamformula.likelihoods.correlated import Correlated, EstimatingEquations
from gamformula.reports.table import Table
from gamformula.solvers.solution import Solution
from gamformula.solvers.solve import solve


@stored_as("correlation")
def correlation(model: FittedModel) -> pd.Series:
    """The parameters of `correlation=`; none if it was not given."""
    if not model.conventions.correlated:
        return pd.Series(dtype=float)
    own = cast(Correlated, model.solution.posed.likelihood)
    return pd.Series(own.correlations, own.pattern.labels, dtype=float)


def error_parts(model: FittedModel) -> Parts:
    """The tables that a summary has for the correlation and the spread."""
    if not model.conventions.correlated:
        return []
    own, parts = cast(Correlated, model.solution.posed.likelihood), []
    if len(own.correlations):
        parts.append(Table({"Estimate": correlation(model)}, "Correlation of the errors:"))
    if own.spread_labels:
        ratios = {"Estimate": own.spread_coef, "Ratio": np.exp(own.spread_coef)}
        parts.append(Table(ratios, "Log standard deviation:", index=list(own.spread_labels)))
    return parts


@stored_as("qic")
@np.errstate(all="ignore")
def qic(model: FittedModel) -> float:
    """Pan's (2001) criterion. A dispersion that the family does not fix is profiled out."""
    solution, own = model.solution, cast(EstimatingEquations, model.solution.posed.likelihood)
    first = solve(replace(solution.problem.holding_smoothness(), likelihood=own.independent), replace(solution.control, max_iter=None))
    information = first.posed.evaluate(first.params).information.dense()
    scale = first.working.likelihood.pearson(first.at) / model.nobs
    misfit = model.deviance
    if not own.family.fixed_dispersion:
        misfit = model.nobs * np.log(model.deviance / model.nobs)
    return float(misfit + 2 * np.vdot(information, model.covariance.dense()) / scale)


def _pattern_name(model: FittedModel) -> str:
    return str(model.call.keywords.get("correlation") or "independence").partition("(")[0].strip()


def _has_nested_errors(small: FittedModel, large: FittedModel) -> bool:
    inner, outer = _pattern_name(small), _pattern_name(large)
    same = small.call.keywords.get("correlation") == large.call.keywords.get("correlation")
    return same or inner == "independence" or outer == "unstructured"


def _refitted(solution: Solution, restricted: bool) -> Solution:
    """The fit by maximum likelihood, unless the `restricted` one serves."""
    if restricted or solution.errors is None or not solution.errors.restricted:
        return solution
    problem = replace(solution.posed, reml=False)
    own = replace(cast(Correlated, problem.likelihood), held=False)
    return solve(replace(problem, likelihood=own), solution.control)


def likelihood_ratios(fits: Sequence[FittedModel]) -> Table:
    """Test each of several fits, whose errors may differ in their model, against the one before."""
    if any(penalty.df is None for fit in fits for penalty in fit.solution.posed.penalties):
        raise GamformulaError(
            "Beside automatic smooths, the likelihoods of correlated errors give no valid test. "
            'Use test="F" for terms, and aic for the correlation.'
        )
    same_terms = len({fit.recipe.names for fit in fits}) == 1
    restricted = same_terms and all(fit.is_restricted for fit in fits)
    found = [_refitted(fit.solution, restricted) for fit in fits]
    sizes, logliks = np.array([[each.n_parameters, each.loglik] for each in found]).T
    df, drop = np.diff(sizes, prepend=np.nan), np.diff(2 * logliks, prepend=np.nan)
    lines = ["Likelihood ratio tests" + (" (REML)" if restricted else " (maximum likelihood)"), ""]
    lines += [f"Model {j}: {_described(fit)}" for j, fit in enumerate(fits, 1)]
    for number, pair in enumerate(pairwise(fits), 1):
        small, large = sorted(pair, key=lambda fit: fit.n_parameters)
        if not (_has_nested_errors(small, large) and is_nested(small.solution, large.solution)):
            text = f"Models {number} and {number + 1} are not nested, so the test between them is not valid. Compare them by AIC."
            warn(text)
            lines.append(f"Warning: {text}")
    statistic = np.maximum(drop * np.sign(df), 0)
    columns = {"npar": sizes, "AIC": 2 * (sizes - logliks), "logLik": logliks, "Chisq": statistic, "Df": np.abs(df)}
    columns["Pr(>Chisq)"] = chi_squared_tail(statistic, np.abs(df))
    return Table(columns, "\n".join(lines) + "\n", index=pd.RangeIndex(1, len(fits) + 1))


def _described(model: FittedModel) -> str:
    parts = (model.call.keywords.get(name) for name in ("correlation", "dispersion"))
    return ", ".join(filter(None, [model.call.formula.text, *parts]))
