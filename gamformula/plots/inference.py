"""Pictures of uncertainty: profiles, bootstrap distributions, forest plots and model paths."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from gamformula.arrays import Floats
from gamformula.plots import canvas
from gamformula.plots.canvas import GREY, Axes, Panels, Target
from gamformula.plots.marks import REFERENCE, log_scale
from gamformula.reports.paper import interval_text

# The confidence levels that are marked on a profile of one parameter, and of two.
_CURVE_LEVELS = (0.8, 0.95, 0.99)
_CONTOUR_LEVELS = (0.5, *_CURVE_LEVELS)


def profile_curves(profiles: Mapping[str, pd.DataFrame], *, ax: Target = None) -> Axes | Panels:
    """Draw the rise in deviance against each parameter, with the cut-offs that it reaches.

    `profiles` has, by parameter, a frame with `value` and `z`, the signed root of the rise.
    """
    from scipy.interpolate import PchipInterpolator

    axes = canvas.panels(len(profiles), ax)
    for one, (name, profile) in zip(axes, profiles.items(), strict=True):
        known = profile[np.isfinite(profile["value"]) & np.isfinite(profile["z"])]
        value, first = np.unique(known["value"].to_numpy(float), return_index=True)
        z = known["z"].to_numpy(float)[first]
        if len(value) > 2:  # Interpolate z, which is nearly linear, and then square it.
            grid = np.linspace(value[0], value[-1], 200)
            one.plot(grid, PchipInterpolator(value, z)(grid) ** 2, color="C0", linewidth=1.6)
        one.plot(value, z**2, "o", color="C0", markersize=2.5)
        for level in _CURVE_LEVELS:
            cut = special.chdtri(1, 1 - level)
            if cut <= (z**2).max(initial=0):
                one.axhline(cut, **REFERENCE)
                _write_at(one, 0.5, cut, _percent(level), ha="center", va="bottom", color=GREY)
        one.set_ylim(bottom=0)
        canvas.name_axes(one, str(name), "Rise in deviance")
    return canvas.one_or_all(axes)


def profile_contours(
    x: ArrayLike,
    y: ArrayLike,
    deviance: ArrayLike,
    *,
    names: tuple[str, str],
    estimate: tuple[float, float] | None = None,
    ax: Target = None,
) -> Axes:
    """Draw joint confidence regions of two parameters, by chi-squared cut-offs on 2 df.

    `deviance` is the rise in scaled deviance at the points (x, y). The three are flat arrays for
    any set of points, or 2-D arrays for a grid, which may be sheared.
    """
    ax = canvas.panel(ax)
    x, y, rise = (np.asarray(values, dtype=float) for values in (x, y, deviance))
    # Contours interpolate linearly, which suits the root of the deviance better than the deviance.
    root = np.sqrt(np.maximum(rise, 0))
    cuts = {float(np.sqrt(special.chdtri(2, 1 - p))): _percent(p) for p in _CONTOUR_LEVELS}
    drawn: Any
    if rise.ndim == 2:
        drawn = ax.contour(x, y, np.ma.masked_invalid(root), list(cuts), colors="C0")
    else:
        from matplotlib.tri import Triangulation

        x, y, root = (values[np.isfinite(rise)] for values in (x, y, root))
        # Triangles are chosen where the points are uncorrelated, so that none is a sliver.
        mesh = Triangulation(*np.linalg.qr(np.c_[x - x.mean(), y - y.mean()])[0].T)
        drawn = ax.tricontour(Triangulation(x, y, mesh.triangles), root, list(cuts), colors="C0")
    ax.clabel(drawn, fmt=cuts, fontsize="small")
    if estimate is not None:
        ax.plot(*estimate, "+", color="C0", markersize=9)
    canvas.name_axes(ax, *names)
    return ax


def bootstrap_distributions(
    replicates: pd.DataFrame, estimates: ArrayLike, *, limits: Floats, ax: Target = None
) -> Axes | Panels:
    """Draw a histogram of each column, with a line at its estimate and dashes at its limits.

    `limits` has shape (columns, 2). Replicates that are not finite are left out.
    """
    axes = canvas.panels(replicates.shape[1], ax)
    for k, (one, estimate) in enumerate(zip(axes, np.ravel(estimates), strict=True)):
        values = replicates.iloc[:, k].to_numpy(float)
        values = values[np.isfinite(values)]
        shown = _without_far_outliers(values)
        bins = int(np.clip(np.sqrt(len(shown)), 5, 40))
        if len(shown) and np.ptp(shown) <= 1e-12 * np.abs(shown).max():
            shown = np.full_like(shown, shown[0])  # Rounding error cannot be split into bins.
        one.hist(shown, bins=bins, color="C0", alpha=0.45, linewidth=0)
        one.axvline(estimate, color="C0", linewidth=1.6)
        for limit in limits[k]:
            if np.isfinite(limit):
                one.axvline(limit, color="C0", linewidth=1, linestyle="--")
        beyond = len(values) - len(shown)
        remark = f" ({beyond:,} far outside, not shown)" if beyond else ""
        canvas.name_axes(one, f"{replicates.columns[k]}{remark}", "Resamples")
    return canvas.one_or_all(axes)


def forest(
    intervals: pd.DataFrame,
    *,
    xlabel: str,
    ratios: bool,
    ax: Target = None,
    beside: Mapping[str, Sequence[str]] | None = None,
) -> Axes:
    """Draw each row's `fit`, `lwr` and `upr`, with the figures beside it.

    A row with a `remark` shows that instead. `beside` has further columns of text, by their titles.

    An unbounded side ends in an arrow. Ratios are drawn on a log scale about 1.
    """
    values, null = intervals[["fit", "lwr", "upr"]].to_numpy(float), float(ratios)
    remarks = intervals.get("remark", [None] * len(intervals))
    figures = [
        remark
        if isinstance(remark, str)
        else interval_text(row, null).replace("-", "\N{MINUS SIGN}")
        for row, remark in zip(values, remarks, strict=True)
    ]
    columns = {"": figures, **(beside or {})}
    widths = [max(map(len, [title, *texts])) + 2 for title, texts in columns.items()]
    names = [textwrap.fill(str(name), 55, break_long_words=False) for name in intervals.index]
    height = 0.12 + 0.18 * max(name.count("\n") + 1 for name in names)
    letters = sum(widths) + max(len(line) for name in names for line in name.split("\n"))
    width = max(7.0, 3.5 + 0.08 * letters)
    ax = canvas.panel(ax, (width, 1.2 + height * len(intervals)))
    bounded = np.isfinite(values) & ((values > 0) | (not ratios))
    fit, lower, upper = np.where(bounded, values, np.nan).T
    rows = np.arange(len(intervals))
    ax.axvline(null, **REFERENCE)
    ax.plot(fit, rows, "s", color="C0", markersize=5)
    ax.update_datalim([(x, 0) for x in (*values[bounded], null)])
    if ratios:
        log_scale(ax, "x")
    left, right = ax.set_xlim(ax.get_xlim())
    known = ~np.isnan(values[:, 1:]).any(axis=1)
    ends = np.nan_to_num(lower, nan=left), np.nan_to_num(upper, nan=right)
    ax.hlines(rows[known], ends[0][known], ends[1][known], color="C0", linewidth=1.4)
    for limit, edge, arrow in ((lower, left, "<"), (upper, right, ">")):
        if len(open_rows := rows[known & np.isnan(limit)]):
            ax.plot(np.full(len(open_rows), edge), open_rows, arrow, color="C0", clip_on=False)
    for (title, texts), letters in zip(columns.items(), np.cumsum([1, *widths]), strict=False):
        place = {"xytext": (4.9 * letters, 0), "textcoords": "offset points", "va": "center"}
        for row, text in [*enumerate(texts), *([(-1, title)] if title else [])]:
            _write_at(ax, 1, row, text, annotation_clip=False, **place, **canvas.VERBATIM)
    canvas.name_ticks(ax, "y", names)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    canvas.name_axes(ax, xlabel)
    return ax


def selection_path(
    size: ArrayLike, criterion: ArrayLike, *, stage: ArrayLike, chosen: int, ylabel: str, ax: Target
) -> Axes:
    """Draw a criterion against the size of each model of a search, and ring the `chosen` one.

    `stage` names each model's part of the search, such as "addition". Each gets its own line.
    """
    ax = canvas.panel(ax)
    size, criterion = np.asarray(size, dtype=float), np.asarray(criterion, dtype=float)
    codes, names = pd.factorize(np.asarray(stage))
    lines = [
        ax.plot(size[codes == k], criterion[codes == k], "o-", color=f"C{k}", markersize=4)[0]
        for k in range(len(names))
    ]
    ax.plot(size[chosen], criterion[chosen], "o", color=GREY, fillstyle="none", markersize=13)
    ax.locator_params(axis="x", integer=True)
    canvas.name_axes(ax, "Number of basis functions", ylabel)
    canvas.add_legend(ax, lines, names)
    return ax


def _write_at(ax: Axes, across: float, y: float, text: str, **style: Any) -> None:
    """Write at the height `y`, and a share `across` of the panel's width."""
    ax.annotate(text, (across, y), xycoords=ax.get_yaxis_transform(), fontsize="small", **style)


def _percent(level: float) -> str:
    return f"{100 * level:g}%"


def _without_far_outliers(values: Floats) -> Floats:
    """Drop what would squeeze the bulk of a distribution into a few bins."""
    if not len(values):
        return values
    low, high = np.quantile(values, [0.05, 0.95])
    reach = 3 * (high - low) or np.inf
    return values[(values >= low - reach) & (values <= high + reach)]
