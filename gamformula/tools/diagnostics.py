"""Fitted values, residuals and influence."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from gamformula.arrays import Floats
from gamformula.design.conversion import without_views
from gamformula.errors import GamformulaError, listing, one_of
from gamformula.fitting.model import FittedModel
from gamformula.inference.influence import influence_measures, parameter_changes, variance_inflation
from gamformula.inference.repetition import Seed, entropy
from gamformula.inference.resamples import need_rows
from gamformula.reports.frame import Frame
from gamformula.reports.table import Table
from gamformula.tools.new_rows import target_of
from gamformula.tools.prediction import by_term


@np.errstate(all="ignore")
def fitted(model: FittedModel) -> Any:
    """The fitted values; for a response of several levels, a column for the chance of each."""
    theta = model.solution.theta
    return model.data.each_row(
        model.solution.working, lambda part: part.likelihood.fitted(part.at(theta)), model.outcomes
    )


@np.errstate(all="ignore")
def residuals(model: FittedModel, type: str | None = None, seed: Seed = None) -> Any:
    """Give residuals on the data's index."""
    types, solution = model.conventions.residual_types, model.solution
    own = {name: function for names, function in model.kind.own_residuals for name in names}
    type = "coxsnell" if type in ("cox-snell", "cox_snell") and model.conventions.partial else type
    type = one_of("type", type or types[0], dict.fromkeys([*types, *own, "partial", "quantile"]))
    if type == "quantile":
        return model.data.by_row(quantile_residuals(model, seed))
    if seed is not None:
        raise GamformulaError('Only type="quantile" is random, and takes seed=.')
    if type in own:
        return own[type](model, type)
    if type == "partial":
        return model.data.by_row(partial_residuals(model), list(model.recipe.term_columns))
    theta = solution.theta
    return model.data.each_row(
        solution.working,
        lambda part: part.likelihood.residuals(part.at(theta), type),
        model.outcomes,
    )


@np.errstate(all="ignore")
def partial_residuals(model: FittedModel) -> Floats:
    """Each term plus the working residuals or, as in R's Cox models, the martingale residuals."""
    rows, solution = target_of(model, None).rows, model.solution
    terms = np.reshape(
        [term.values for term in by_term(model, rows).values()], (-1, len(rows.complete))
    )
    if model.conventions.partial:
        left = solution.working.likelihood.residuals(solution.at, "martingale").T
    else:
        left = working_residuals(model)
    owners = [model.recipe.predictor_of(term) for term in model.recipe.terms]
    return (terms + (left if left.ndim == 1 else left[owners])).T


@np.errstate(all="ignore")
def quantile_residuals(model: FittedModel, seed: Seed) -> Floats:
    """Dunn and Smyth's residuals, which are standard normal if the model is right.

    A count or a censored time covers a range of quantiles, from which one is drawn.
    """
    need_rows(model.solution, "A quantile residual")
    working = model.solution.working
    below, within, above = working.likelihood.chances(model.solution.at, model.dispersion)
    share = np.random.default_rng(entropy(seed)).random(len(below))
    below, above = below + share * within, above + (1 - share) * within
    nearer = ndtri(np.maximum(np.minimum(below, above), np.finfo(float).tiny))
    return np.where(working.row_weights > 0, np.where(below < above, nearer, -nearer), np.nan)


def working_residuals(model: FittedModel) -> Floats:
    """The residuals on the scale of the linear predictor."""
    likelihood, at = model.solution.working.likelihood, model.solution.at
    if "working" in model.conventions.residual_types:
        return likelihood.residuals(at, "working")
    rows = likelihood.working(at)
    return np.where(rows.weight > 0, rows.score / rows.weight, 0)


def influence(model: FittedModel) -> pd.DataFrame:
    """Give each row's leverage, standardised and studentised residual and Cook's distance."""
    measures = influence_measures(model.solution, model.kind.leverage(model.solution))
    table = np.column_stack(list(measures.values()))
    return model.data.by_row(table, list(measures))  # type: ignore[no-any-return]


def dfbeta(model: FittedModel) -> pd.DataFrame:
    """Give, for each row, how much larger each coefficient is with it than without it."""
    shown = model.estimable(model.parametric)
    changes = parameter_changes(model.solution, shown)
    return model.data.by_row(changes, list(model.index(shown)))  # type: ignore[no-any-return]


def augment(model: FittedModel) -> pd.DataFrame:
    """Give the model's columns of the data beside `fitted`, `resid` and those of `influence`."""
    table = Frame(without_views(model.data.dataset.used_frame()).iloc[model.data.shown_rows].copy())
    added = {"fitted": fitted(model), "resid": residuals(model), **dict(influence(model).items())}
    for name, values in added.items():
        if values.ndim == 1:
            table[f".{name}" if name in table else name] = values.to_numpy()
    return table


def vif(model: FittedModel) -> Table:
    """Give each term's generalised variance inflation factor."""
    if model.estimates.aliased.any():
        aliased = listing(model.index(np.flatnonzero(model.estimates.aliased)))
        raise GamformulaError(f"The inflation is infinite: {aliased} is aliased. Drop it first.")
    terms = {
        label: at
        for label, at in model.recipe.tested.items()
        if at[0] < len(model.recipe.fixed_names)
    }
    table = variance_inflation(model.covariance, terms)
    return Table(table, "Generalised variance inflation factors")
