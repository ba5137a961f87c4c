"""The plots of a fit."""

import inspect
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, cast

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.design.extents import positions_of
from gamformula.design.term import Term
from gamformula.design.values import Surv
from gamformula.errors import GamformulaError, fraction, listing, one_of, warn, whole_number
from gamformula.fitting.model import FittedModel
from gamformula.formula.nodes import Name
from gamformula.inference.tails import cutoff
from gamformula.plots.canvas import Axes, Panels, Target, one_or_all, panels
from gamformula.plots.diagnostics import (
    autocorrelations,
    quantile_diagnostics,
    residual_diagnostics,
    unit_influence,
)
from gamformula.plots.inference import forest
from gamformula.plots.random_effects import caterpillars
from gamformula.plots.terms import draw_pictures
from gamformula.survival.survfit import SurvivalCurves, survfit
from gamformula.tools import diagnostics
from gamformula.tools.intervals import confint
from gamformula.tools.predict import Uncertainty, predict
from gamformula.tools.quantities import named
from gamformula.tools.random_effects import for_population, ranef, ranef_se
from gamformula.tools.search_plots import plot_path, plot_rao, summed_pictures
from gamformula.tools.term_pictures import effect_pictures, term_layouts, term_pictures
from gamformula.tools.typical_values import extent_of, extents, on_fitted_rows

Names = str | Sequence[str] | None

_MOST_PANELS = 36


def plot(model: FittedModel, kind: str, ax: Target, **given: Any) -> Any:
    """Draw one kind of plot. The options that are not None go to the function that draws it."""
    kinds = {**_PLOTS, **(_OF_A_SEARCH if model.call.search else {}), **dict(model.kind.plots)}
    draw = kinds[one_of("kind", kind, sorted(kinds))]
    options = {name: value for name, value in given.items() if value is not None}
    if "level" in options:
        options["level"] = fraction("level", options["level"])
    if "lags" in options:
        options["lags"] = whole_number("lags", options["lags"])
    if unwanted := [name for name in options if name not in inspect.signature(draw).parameters]:
        raise GamformulaError(f"A plot of kind {kind!r} takes no {'= or '.join(unwanted)}=.")
    if isinstance(terms := options.get("terms", []), str):
        options["terms"] = [terms]
    elif not isinstance(terms, list | tuple | pd.Index | np.ndarray):
        raise GamformulaError(f"terms must be a label or a list of labels, not {terms!r:.60}.")
    return draw(model, ax, **options)


def _plot_terms(
    model: FittedModel,
    ax: Target,
    terms: Names = None,
    residuals: bool = False,
    bands: bool = True,
    rug: bool = True,
) -> Axes | Panels:
    every = list(model.recipe.term_columns)
    if model.call.search is not None and (summed := summed_pictures(model, terms, residuals)):
        return draw_pictures(summed, bands=bands, rugs=rug, zero=True, ax=ax)
    bars = [term.label for term in model.recipe.bars]
    fixed = [label for label in every if label not in bars]
    if bars and terms is None and not fixed:
        return _plot_random(model, ax)
    labels = _few(fixed, "terms") if terms is None else [model.term(name) for name in terms]
    if random := [label for label in labels if label in bars]:
        raise GamformulaError(f'To draw {listing(random)}, use plot("caterpillar").')
    if lost := [label for label in labels if label not in term_layouts(model)]:
        problem = f"{listing(lost)} has several columns and no variable to be drawn against."
        if len(lost) == len(labels):
            raise GamformulaError(f'{problem} Use plot("forest").')
        warn(f"{problem} It is left out.")
    partial = None
    if residuals:
        partial = diagnostics.partial_residuals(model)
        partial[model.solution.posed.row_weights == 0] = np.nan
    pictures = []
    for label in (label for label in labels if label not in lost):
        j = every.index(label)
        own = None if partial is None else partial[:, j]
        pictures += term_pictures(model, model.recipe.terms[j], own)
    return draw_pictures(pictures, bands=bands, rugs=rug, zero=True, ax=ax)


def _plot_effects(
    model: FittedModel,
    ax: Target,
    terms: Names = None,
    level: float = 0.95,
    bands: bool = True,
    rug: bool = True,
) -> Axes | Panels:
    pictures = []
    for name in _few(_predictors(model), "columns") if terms is None else terms:
        columns = [name] if name in extents(model) else [n.strip() for n in str(name).split(":")]
        pictures += effect_pictures(model, columns, level)
    ratios = model.conventions.partial
    return draw_pictures(pictures, bands=bands, rugs=rug, ratios=ratios, ax=ax)


def _predictors(model: FittedModel) -> list[str]:
    """The columns that the terms read."""
    terms = for_population(model, (), None).recipe.counted
    read = {name for term in terms for node in term.inputs for name in node.names()}
    return [name for name in extents(model) if name in read]


def _plot_random(
    model: FittedModel, ax: Target, terms: Names = None, level: float = 0.95
) -> Axes | Panels:
    modes, errors, reach = ranef(model), ranef_se(model), cutoff(level)
    effects = {}
    for grouping in modes if terms is None else (one_of("terms", name, modes) for name in terms):
        for j, effect in enumerate(modes[grouping]):
            fit, half = modes[grouping].iloc[:, j], reach * errors[grouping].iloc[:, j]
            table = pd.DataFrame({"fit": fit, "lwr": fit - half, "upr": fit + half})
            effects[grouping, str(effect)] = table
    return caterpillars(effects, ax)


def chosen_coefficients(model: FittedModel, terms: Names) -> list[str]:
    """The labels of the chosen coefficients; by default, of all but the intercept."""
    labels = [quantity.label for quantity in named(model, terms)]
    if not (labels := labels[int(terms is None and model.recipe.intercept) :]):
        raise GamformulaError("There is no coefficient to draw. For smooths, use plot().")
    return labels


def _plot_forest(
    model: FittedModel,
    ax: Target,
    terms: Names = None,
    exponentiate: bool | None = None,
    level: float = 0.95,
) -> Axes:
    ratio = model.kind.ratio
    is_ratio = ratio is not None if exponentiate is None else bool(exponentiate)
    labels = chosen_coefficients(model, terms)
    if terms is None:
        # The coefficients of a basis such as ns(x, 3) mean nothing one by one.
        bases = {name for term in model.recipe.terms if _has_basis(term) for name in term.names}
        labels = [label for label in labels if label not in bases] or labels
    coef = model.labelled(model.reported)
    if others := [label for label in labels if label not in coef.index]:
        raise GamformulaError(f"A forest plot is for the labels of coef, not {listing(others)}.")
    # A fit that was saved without its rows cannot be profiled.
    method, word = (None, "interval") if model.has_rows else ("wald", "Wald interval")
    values = np.column_stack([coef[labels], confint(model, labels, level, method)])
    with np.errstate(over="ignore"):
        table = pd.DataFrame(np.exp(values) if is_ratio else values, labels, ["fit", "lwr", "upr"])
    name = (ratio or "exp(coefficient)") if is_ratio else "Coefficient"
    return forest(table, xlabel=f"{name} ({100 * level:g}% {word})", ratios=is_ratio, ax=ax)


def _counted(model: FittedModel, values: pd.Series | pd.DataFrame) -> Any:
    """Keep, of results by row, those of the fitted rows that have weight."""
    data = model.data
    counted = data.rows.rows if data.rows.weights is None else data.rows.rows[data.rows.weights > 0]
    return values.iloc[data.shown_rows.searchsorted(counted)]


def _plot_diagnostics(model: FittedModel, ax: Target) -> Panels:
    measures, types = diagnostics.influence(model), model.conventions.residual_types
    kind = "deviance" if "deviance" in types else types[0]
    columns = {
        "fitted": predict(model, None, "link", Uncertainty()),
        "residual": diagnostics.residuals(model, kind),
        "standardised": measures["std_resid"],
        "cooks_distance": measures["cooks_d"],
    }
    plain = model.conventions.least_squares
    if model.conventions.models_mean:
        room = (1 - measures["hat"]).where(measures["hat"] < 1).to_numpy()
        columns["leverage"] = measures["hat"]
        columns["pearson"] = diagnostics.residuals(model, "pearson") / np.sqrt(
            model.dispersion * room
        )
    rows = pd.DataFrame({name: v.to_numpy() for name, v in columns.items()}, measures.index)
    return residual_diagnostics(
        _counted(model, rows),
        fitted="Fitted value" if plain else "Linear predictor",
        residual="Residual" if plain else f"{kind.capitalize()} residual",
        n_params=model.edf,
        ax=ax,
    )


def _plot_quantiles(model: FittedModel, ax: Target) -> Panels:
    residuals = _counted(model, diagnostics.residuals(model, "quantile", 0))
    fitted = _counted(model, predict(model, None, "link", Uncertainty()))
    return quantile_diagnostics(fitted.to_numpy(float), residuals, ax=ax)


def _plot_influence(model: FittedModel, ax: Target, terms: Names = None) -> Axes | Panels:
    return draw_influence(model, _counted(model, diagnostics.dfbeta(model)), "Row", ax, terms)


def draw_influence(
    model: FittedModel, changes: pd.DataFrame, unit: str, ax: Target, terms: Names
) -> Axes | Panels:
    """Draw how far each unit moves each coefficient, in standard errors."""
    labels = [label for label in chosen_coefficients(model, terms) if label in changes]
    labels = _few(labels, "coefficients") if terms is None else labels
    return unit_influence(changes[labels] / model.labelled(model.errors)[labels], unit=unit, ax=ax)


def _plot_autocorrelation(model: FittedModel, ax: Target, lags: int | None = None) -> Axes:
    kind = next(
        (k for k in ("normalized", "pearson") if k in model.conventions.residual_types), None
    )
    x = _counted(model, diagnostics.residuals(model, kind)).to_numpy()
    lags = min(lags or int(10 * np.log10(len(x))), len(x) - 1)
    x = x - x.mean()
    with np.errstate(all="ignore"):
        found = np.array([x[lag:] @ x[:-lag] for lag in range(1, lags + 1)]) / (x @ x)
    return autocorrelations(found, len(x), ax=ax)


def _plot_log_minus_log(model: FittedModel, ax: Target, terms: Names = None) -> Axes | Panels:
    rows = model.data.rows
    if not isinstance(rows.response, Surv) or rows.response.kind not in ("right", "counting"):
        raise GamformulaError("A log-minus-log plot needs times that are censored on the right.")
    names = _few(_predictors(model), "columns") if terms is None else terms
    groupings = [_groups(model, name) for name in names]
    if terms is None and rows.strata is not None:
        groupings.append((rows.strata.codes, list(rows.strata.levels)))
    axes = panels(len(groupings), ax)
    for one, (codes, labels) in zip(axes, groupings, strict=True):
        _kaplan_meier(rows.response, rows.weights, codes, labels).plot("log-minus-log", ax=one)
    return one_or_all(axes)


def _groups(model: FittedModel, name: str) -> tuple[Any, list[str]]:
    """Split the fitted rows by a column's levels or quartiles: their codes, and the names."""
    extent = extent_of(model, name)
    x = positions_of(on_fitted_rows(model, [Name(name)])[0])
    if extent.discrete:
        return extent.marks.searchsorted(x), [f"{name} = {v}" for v in extent.labels(extent.marks)]
    edges = np.r_[extent.marks[0], np.unique(extent.marks[1:])]
    spans = [f"{name} {low} to {high}" for low, high in pairwise(extent.labels(edges))]
    return edges[1:-1].searchsorted(x), spans


def _no_schoenfeld(model: FittedModel, ax: Target, terms: Names = None) -> None:
    raise GamformulaError("Schoenfeld residuals belong to a Cox model; see gf.coxph.")


def _has_basis(term: Term) -> bool:
    return any(c.levels is None and c.width > 1 for c in getattr(term, "codings", ()))


def _few(names: list[str], what: str) -> list[str]:
    if not names:
        raise GamformulaError(f'The model has no {what} to draw. Try plot("diagnostics").')
    if len(names) > _MOST_PANELS:
        raise GamformulaError(f"{len(names)} {what} are too many for a figure. Choose with terms=.")
    return names


def _kaplan_meier(
    times: Surv, weights: Floats | None, codes: Any, labels: list[str]
) -> SurvivalCurves:
    columns = {"start": times.start, "time": times.time, "status": times.status, "group": codes}
    frame = pd.DataFrame({name: value for name, value in columns.items() if value is not None})
    formula = f"Surv({', '.join(frame.columns[:-1])}) ~ group"
    curves = survfit(formula, frame, weights=weights, trusted=False)
    names = (labels[int(group.removeprefix("group="))] for group in curves.groups)
    return cast(SurvivalCurves, replace(curves, groups=tuple(names)))


_PLOTS: dict[str, Any] = {
    "terms": _plot_terms,
    "effects": _plot_effects,
    "forest": _plot_forest,
    "caterpillar": _plot_random,
    "diagnostics": _plot_diagnostics,
    "quantile": _plot_quantiles,
    "influence": _plot_influence,
    "autocorrelation": _plot_autocorrelation,
    "schoenfeld": _no_schoenfeld,
    "log-minus-log": _plot_log_minus_log,
}
_OF_A_SEARCH: dict[str, Any] = {"path": plot_path, "rao": plot_rao}
