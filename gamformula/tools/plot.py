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
from gamformula.design.values import Surv
from gamformula.errors import GamformulaError, fraction, listing, one_of, warn, whole_number
from gamformula.fitting.model import FittedModel
from gamformula.formula.nodes import Name
from gamformula.inference.resamples import need_rows
from gamformula.inference.tails import cutoff
from gamformula.likelihoods.base import Point
from gamformula.plots.canvas import Axes, Panels, Target, one_or_all, panels
from gamformula.plots.diagnostics import (
    autocorrelations,
    quantile_diagnostics,
    residual_diagnostics,
    rootogram,
    unit_influence,
)
from gamformula.plots.random_effects import caterpillars
from gamformula.plots.terms import draw_pictures
from gamformula.survival.survfit import SurvivalCurves, survfit
from gamformula.tools import diagnostics
from gamformula.tools.paper_plots import (
    chosen_coefficients,
    plot_against,
    plot_forest,
    plot_means,
    plot_subgroups,
)
from gamformula.tools.predict import Uncertainty, predict
from gamformula.tools.random_effects import for_population, ranef, ranef_se
from gamformula.tools.scoring import plot_calibration, plot_roc
from gamformula.tools.search_plots import plot_path, plot_rao, summed_pictures
from gamformula.tools.term_pictures import effect_pictures, term_layouts, term_pictures
from gamformula.tools.typical_values import extent_of, extents, on_fitted_rows

Names = str | Sequence[str] | None

_MOST_PANELS = 36
_MOST_COUNTS = 200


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
    reference: Any = None,
    labels: Any = None,
) -> Axes | Panels:
    if reference is not None:
        return plot_against(model, ax, terms, reference, level, labels)
    if labels is not None:
        raise GamformulaError('A plot of "effects" takes labels= only with reference=.')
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


def _counted(model: FittedModel, values: pd.Series | pd.DataFrame) -> Any:
    """Keep, of results by row, those of the fitted rows that have weight."""
    data = model.data
    counted = data.rows.rows if data.rows.weights is None else data.rows.rows[data.rows.weights > 0]
    return values.iloc[data.shown_rows.searchsorted(counted)]


def _linear_predictor(model: FittedModel) -> Any:
    """That of each fitted row; of several, the first."""
    found = predict(model, None, "link", Uncertainty())
    return found if found.ndim == 1 else found.iloc[:, 0]


def _plot_diagnostics(model: FittedModel, ax: Target) -> Panels:
    measures, types = diagnostics.influence(model), model.conventions.residual_types
    kind = "deviance" if "deviance" in types else types[0]
    if (residuals := diagnostics.residuals(model, kind)).ndim > 1:
        raise GamformulaError("These residuals have a column for each transition. Fit one cause.")
    columns = {
        "fitted": _linear_predictor(model),
        "residual": residuals,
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
    fitted = _counted(model, _linear_predictor(model))
    return quantile_diagnostics(fitted.to_numpy(float), residuals, ax=ax)


def _plot_rootogram(model: FittedModel, ax: Target) -> Axes:
    likelihood, at = model.solution.working.likelihood, model.solution.at
    family, weights = model.kind.fitted_family(model), model.solution.posed.row_weights
    if family is None or family.name not in ("poisson", "negative_binomial"):
        raise GamformulaError(
            'A rootogram is for Poisson or negative binomial counts. Try "quantile".'
        )
    y, own = likelihood.response()["y"], cast(Any, likelihood.holding(at.extra))
    at = Point(at.design, at.offset, at.params[: at.design.width + len(own.extra_names)])
    counts = np.arange(min(y.max(), 2 * np.quantile(y, 0.99) + 5, _MOST_COUNTS) + 1)
    with np.errstate(all="ignore"):
        chances = (replace(own, y=0 * y + k).chances(at, model.dispersion)[1] for k in counts)
        expected = np.array([weights @ each for each in chances])
    return rootogram(np.array([weights @ (y == k) for k in counts]), expected, ax=ax)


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
    need_rows(model.solution, "Autocorrelation")
    kind = next(
        (k for k in ("normalized", "pearson") if k in model.conventions.residual_types), None
    )
    if (x := _counted(model, diagnostics.residuals(model, kind)).to_numpy()).ndim > 1:
        raise GamformulaError("Autocorrelation needs one residual for each row, not several.")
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
    "forest": plot_forest,
    "subgroups": plot_subgroups,
    "means": plot_means,
    "calibration": plot_calibration,
    "roc": plot_roc,
    "caterpillar": _plot_random,
    "diagnostics": _plot_diagnostics,
    "quantile": _plot_quantiles,
    "rootogram": _plot_rootogram,
    "influence": _plot_influence,
    "autocorrelation": _plot_autocorrelation,
    "schoenfeld": _no_schoenfeld,
    "log-minus-log": _plot_log_minus_log,
}
_OF_A_SEARCH: dict[str, Any] = {"path": plot_path, "rao": plot_rao}
