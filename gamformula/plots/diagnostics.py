"""Pictures that check a fit: residuals, influence, proportional hazards and autocorrelation."""

import numpy as np
import pandas as pd
from scipy import special

from gamformula.arrays import Floats
from gamformula.plots import canvas
from gamformula.plots.canvas import GREY, Axes, Panels, Target, name_axes, one_or_all, panel, panels
from gamformula.plots.marks import REFERENCE, name_extremes, points, trend


def residual_diagnostics(
    rows: pd.DataFrame, *, fitted: str, residual: str, n_params: float, ax: Target = None
) -> Panels:
    """Draw residuals against fits, a normal quantile plot, scale against fits, and influence.

    `rows` has `fitted` and `residual`, which those two arguments name, `standardised` and
    `cooks_distance`. If it has `leverage` and `pearson` (standardised) too, the last panel sets
    these against one another; otherwise it has Cook's distances in order.
    """
    axes = panels(4, ax, (4.0, 3.3))
    x, raw, standard, cook = (
        rows[name].to_numpy(float)
        for name in ("fitted", "residual", "standardised", "cooks_distance")
    )
    names = rows.index
    _cloud(axes[0], x, raw, np.abs(raw), names)
    axes[0].axhline(0, **REFERENCE)
    name_axes(axes[0], fitted, residual, "Residuals against fit")
    _normal_quantiles(axes[1], standard, names)
    name_axes(axes[1], "Normal quantile", "Standardised residual", "Normal Q-Q")
    _cloud(axes[2], x, np.sqrt(np.abs(standard)), np.abs(standard), names)
    axes[2].set_ylim(bottom=0)
    name_axes(axes[2], fitted, "\N{SQUARE ROOT}|standardised residual|", "Scale and location")
    if "leverage" in rows:
        leverage, pearson = rows["leverage"].to_numpy(float), rows["pearson"].to_numpy(float)
        points(axes[3], leverage, pearson)
        name_extremes(axes[3], leverage, pearson, cook, names)
        _cook_contours(axes[3], n_params)
        axes[3].locator_params(axis="x", nbins=5)
        name_axes(axes[3], "Leverage", "Standardised residual", "Residuals against leverage")
    else:
        _spikes(axes[3], cook, names)
        name_axes(axes[3], "Row, in order", "Cook's distance", "Influence")
    return axes


def quantile_diagnostics(fitted: Floats, residuals: pd.Series, *, ax: Target = None) -> Panels:
    """Set residuals that should be standard normal against that law, and against the fit."""
    axes, values, label = panels(2, ax, (4.0, 3.3)), residuals.to_numpy(float), "Quantile residual"
    _normal_quantiles(axes[0], values, residuals.index, is_standard=True)
    name_axes(axes[0], "Normal quantile", label, "Normal Q-Q, with 95% pointwise limits")
    _cloud(axes[1], fitted, values, np.abs(values), residuals.index)
    for height in special.ndtri([0.025, 0.5, 0.975]):
        axes[1].axhline(height, **REFERENCE)
    name_axes(axes[1], "Linear predictor", label, "Residuals against fit")
    return axes


def unit_influence(changes: pd.DataFrame, *, unit: str, ax: Target = None) -> Axes | Panels:
    """Draw, for each coefficient, how far each unit moves it.

    `changes` has a row for each `unit`, such as a matched set, in standard errors.
    """
    axes = panels(changes.shape[1], ax)
    for one, (name, column) in zip(axes, changes.items(), strict=True):
        _spikes(one, column.to_numpy(float), changes.index)
        name_axes(one, f"{unit}, in order", "Change, in standard errors", str(name))
    return one_or_all(axes)


def autocorrelations(correlation: Floats, n_rows: int, *, ax: Target = None) -> Axes:
    """Draw correlations at lags 1, 2, ..., and the band in which 95% of independent ones lie."""
    ax = panel(ax, (5.5, 3.3))
    limit = special.ndtri(0.975) / np.sqrt(n_rows)
    ax.axhspan(-limit, limit, color="C0", alpha=0.18, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.vlines(np.arange(1, len(correlation) + 1), 0, correlation, color="C0", linewidth=2)
    ax.locator_params(axis="x", integer=True)
    name_axes(ax, "Lag, in rows", "Autocorrelation of residuals")
    return ax


def _cloud(ax: Axes, x: Floats, y: Floats, size: Floats, names: pd.Index) -> None:
    points(ax, x, y)
    trend(ax, x, y)
    name_extremes(ax, x, y, size, names)


def _spikes(ax: Axes, y: Floats, names: pd.Index) -> None:
    order = np.arange(1.0, len(y) + 1)
    tallest = np.argsort(-np.abs(y))[:5000]  # The rest would be hidden among these.
    ax.vlines(order[tallest], 0, y[tallest], color="C0", linewidth=1)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.locator_params(axis="x", integer=True)
    name_extremes(ax, order, y, np.abs(y), names)


def _normal_quantiles(ax: Axes, values: Floats, names: pd.Index, is_standard: bool = False) -> None:
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    n, ordered = len(order), values[order]
    if not n:
        return
    offset = 3 / 8 if n <= 10 else 1 / 2
    expected = special.ndtri((np.arange(1, n + 1) - offset) / (n + 1 - 2 * offset))
    points(ax, expected, ordered)
    low, high = np.quantile(ordered, [0.25, 0.75])
    if is_standard:
        low, high = special.ndtri([0.25, 0.75])
        ranks = np.arange(1, n + 1)
        limits = special.ndtri(special.betaincinv(ranks, n + 1 - ranks, [[0.025], [0.975]]))
        ax.fill_between(expected, *limits, color="C0", alpha=0.18, linewidth=0)
    slope = (high - low) / (2 * special.ndtri(0.75))
    ax.axline((0, (low + high) / 2), slope=slope, color="C0", linewidth=1.2)
    name_extremes(ax, expected, ordered, np.abs(ordered), names[order])


def _cook_contours(ax: Axes, n_params: float) -> None:
    """Mark where Cook's distance is 0.5 and 1, if that is within the plot."""
    ax.axhline(0, **REFERENCE)
    right = ax.set_xlim(0, 1.03 * ax.get_xlim()[1])[1]
    bottom, top = ax.set_ylim(ax.get_ylim())
    leverage = np.linspace(right / 100, min(right, 1), 100)
    for distance in (0.5, 1):
        label = f" D = {distance}"
        height = np.sqrt(distance * n_params * (1 - leverage) / leverage)
        for curve in (height, -height):
            ax.plot(leverage, curve, color=GREY, linewidth=0.8, linestyle="--")
            if bottom < curve[-1] < top:
                ax.text(right, curve[-1], label, color=GREY, fontsize="x-small", va="center")


def rootogram(observed: Floats, expected: Floats, *, ax: Target = None) -> Axes:
    """Hang the root of each count's frequency from that of its expectation."""
    ax, counts = canvas.panel(ax), np.arange(len(observed))
    tops, lengths = np.sqrt(expected), np.sqrt(observed)
    ax.bar(counts, lengths, 0.85, tops - lengths, color=GREY, alpha=0.45)
    ax.plot(counts, tops, "o-", color="C0", markersize=3.5)
    ax.axhline(0, **REFERENCE)
    ax.use_sticky_edges = False
    ax.locator_params(axis="x", integer=True)
    canvas.name_axes(ax, "Count", "Square root of the frequency")
    return ax
